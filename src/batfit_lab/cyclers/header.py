"""Which column of a header plays which role, by the formats' names or the user's own word."""

import re
from collections import defaultdict
from contextlib import suppress
from fractions import Fraction
from typing import Any, Literal

from pydantic import field_validator

from batfit_lab.base.settings import Count, Settings
from batfit_lab.base.tabular.numbers import Row, looks_like_number
from batfit_lab.cyclers import formats
from batfit_lab.cyclers.formats import CLOCKS, UNITS, current_direction, name_and_unit, unit_in

Roles = dict[str, list[int]]  # the places of the columns that might play each, the likeliest first
MAX_COLUMNS = 4096
USUAL_UNITS = {
    "time": "s, ms, min, h, d, or its seconds as in 1/3600",
    "current": "A, mA, uA, or its amperes as in 0.00154",
    "voltage": "V or mV",
}


class Columns(Settings):
    """Each is a heading, or a position counted from 1."""

    time: str | None = None
    current: str | None = None
    voltage: str | None = None
    cycle: str | None = None
    state: str | None = None
    temperature: str | None = None
    channel: str | None = None

    @property
    def are_positions(self) -> bool:
        return all((each or "").isdecimal() for each in (self.time, self.current, self.voltage))


def unit_size(unit: str, quantity: str) -> float | None:
    """In SI. A unit may also be its number of seconds, amperes or volts."""
    if re.fullmatch(r"[\d.]{1,20}(e[+-]?\d\d?|/\d{1,20})?", unit):
        with suppress(ValueError, ZeroDivisionError):
            return float(Fraction(unit)) or None
    return UNITS[quantity].get(unit)


class Units(Settings):
    time: str | None = None
    current: str | None = None
    voltage: str | None = None

    @field_validator("*")
    @classmethod
    def _is_known(cls, unit: str | None, field: Any) -> str | None:
        if unit is not None and unit_size(formats.clean_unit(unit), field.field_name) is None:
            raise ValueError(f"'{unit}' is not known. Use {USUAL_UNITS[field.field_name]}.")
        return unit and formats.clean_unit(unit)


class Reading(Settings):
    """What the user says of a file, over what the file says of itself."""

    columns: Columns = Columns()
    units: Units = Units()
    sign: Literal["charge_positive", "discharge_positive", "from_voltage"] | None = None
    sheet: Count | None = None  # counted from 1
    channel: str | None = None  # of a table that holds several cells


def find_roles(row: Row, given: Columns) -> Roles:
    """Those that the row names."""
    cells, roles = row[:MAX_COLUMNS], Roles()
    parsed = [name_and_unit(cell) for cell in cells]
    for role, names in formats.NAMES.items():
        ranked = [(names.index(name), k) for k, (name, _) in enumerate(parsed) if name in names]
        roles[role] = [k for _, k in sorted(ranked) if _fits(role, *parsed[k])]
    for role in formats.CONTAINED:
        if not any(roles[each] for each in (CLOCKS if role in CLOCKS else [role])):
            roles[role] = _containing(cells, role)
    for role, wanted in given.model_dump(exclude_none=True).items():
        if role == "time":
            roles["time"], role = [], "any_time"
        roles[role] = _named(cells, wanted)
    roles |= {} if given.voltage else _of_a_pack(cells, roles["voltage"])
    for quantity in ("current", "voltage"):  # which may take turns with the first
        roles[f"other_{quantity}"] = [k for k in _of(cells, quantity) if k not in roles[quantity]]
    return {role: found for role, found in roles.items() if found}


def _of(cells: Row, quantity: str) -> dict[int, str]:
    """The names that have its unit, or are a current of one direction. No setting is one."""
    found = {}
    for k, (name, unit) in enumerate(map(name_and_unit, cells)):
        has_its_unit = (unit or unit_in(cells[k], quantity)) in UNITS[quantity]
        is_one_way = quantity == "current" and not unit and current_direction(name)
        if (has_its_unit or is_one_way) and not formats.NOT_MEASURED.search(name):
            found[k] = name
    return found


def _containing(cells: Row, role: str) -> list[int]:
    """The one heading that contains this quantity, or else the first of a pair of currents."""
    names = _of(cells, role.removeprefix("any_"))
    ways = {current_direction(name): k for k, name in names.items()}
    found = [k for k, name in names.items() if formats.CONTAINED[role].search(name)]
    return [ways[1]] if ways.keys() >= {1, -1} else found * (len(found) == 1)


def _of_a_pack(cells: Row, voltage: list[int]) -> Roles:
    """Voltages that differ only in a number. With none of the whole, the first stands in."""
    volts, probes = defaultdict(list), []
    for k, (name, unit) in enumerate(map(name_and_unit, cells)):
        stem, n_numbers = formats.OF_A_CELL.subn("", name)
        if n_numbers != 1 or formats.NOT_MEASURED.search(stem.removeprefix("aux")):
            continue
        unit = unit or unit_in(cells[k], "voltage")
        if unit in UNITS["voltage"] or (not unit and formats.BARE_VOLTAGE.fullmatch(stem)):
            volts[stem].append(k)
        probes += [k] * (unit in formats.TEMPERATURE_UNITS)
    own = max(volts.values(), key=len, default=[])
    found = {"voltage": voltage or own[:1], "cell_voltage": own, "cell_temperature": probes}
    return found if len(own) > 1 else {}


def _fits(role: str, name: str, unit: str) -> bool:
    """A short name needs the right unit: 'T [°C]' is no time, and 'Step (Min)' no step number."""
    if role == "step" or name == "step":
        return (unit in UNITS["time"]) == (role == "step_time")
    if role == "temperature":
        return unit in formats.TEMPERATURE_UNITS or (len(name) > 2 and not unit)
    if role in ("capacity", "charged", "discharged", "increment"):
        return unit in (*formats.CHARGE_UNITS_AH, name, "")
    if name in ("test", "control") or (len(name) == 1 and unit):
        return unit in UNITS["time" if role in CLOCKS else role]
    return role != "channel" or not unit


def _named(cells: Row, wanted: str) -> list[int]:
    def plain(text: str) -> str:
        return "".join(text.casefold().split()).lstrip("~#")

    if wanted.isdecimal():
        return [int(wanted) - 1] if 0 < int(wanted) <= len(cells) else []
    exact = [k for k, cell in enumerate(cells) if cell.strip() == wanted.strip()]
    return exact or [k for k, cell in enumerate(cells) if plain(cell) == plain(wanted)]


def missing_roles(roles: Roles, given: Columns) -> list[str]:
    clocks = ("any_time",) if given.time else CLOCKS
    wanted = {"current", "voltage", *given.model_dump(exclude_none=True)} - {"time"}
    missing = sorted(wanted - set(roles))
    return missing if any(clock in roles for clock in clocks) else ["time", *missing]


def is_header(row: Row, given: Columns) -> bool:
    """With all columns given by position, the first row of numbers stands in for the header."""
    may_be = given.are_positions or any(not cell.strip(" +-")[:1].isdigit() for cell in row)
    if len(row) < 3 or not may_be or missing_roles(roles := find_roles(row, given), given):
        return False
    measured = [row[roles[role][0]] for role in ("current", "voltage")]
    return not given.are_positions or all(map(looks_like_number, measured))
