"""Which column of a header plays which role, by the formats' names or the user's own word."""

import contextlib
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Literal

from pydantic import field_validator

from batfit_lab.base.settings import Count, Settings
from batfit_lab.base.tabular.binary import Row
from batfit_lab.base.tabular.numbers import looks_like_number
from batfit_lab.cyclers.formats import (
    CHARGE_UNITS_AH,
    CLOCKS,
    CONTAINED,
    NAMES,
    NOT_MEASURED,
    OF_A_CELL,
    TEMPERATURE_UNITS,
    UNITS,
    clean_unit,
    current_direction,
    name_and_unit,
    unit_in,
)

MAX_COLUMNS = 4096


class Columns(Settings):
    """Each is a heading, or a position counted from 1."""

    time: str | None = None
    current: str | None = None
    voltage: str | None = None
    cycle: str | None = None
    state: str | None = None
    temperature: str | None = None
    channel: str | None = None


def unit_size(unit: str, quantity: str) -> float | None:
    """In SI. A unit may also be its number of seconds, amperes or volts."""
    if re.fullmatch(r"[\d.]{1,20}(e[+-]?\d\d?|/\d{1,20})?", unit):
        with contextlib.suppress(ValueError, ZeroDivisionError):
            return float(Fraction(unit)) or None
    return UNITS[quantity].get(unit)


class Units(Settings):
    time: str | None = None
    current: str | None = None
    voltage: str | None = None

    @field_validator("time", "current", "voltage")
    @classmethod
    def _is_known(cls, unit: str | None, field: object) -> str | None:
        examples = {
            "time": "s, ms, min, h, d, or its seconds as in 1/3600",
            "current": "A, mA, uA, or its amperes as in 0.00154",
            "voltage": "V or mV",
        }
        quantity = getattr(field, "field_name", "")
        if unit is not None and unit_size(clean_unit(unit), quantity) is None:
            raise ValueError(f"'{unit}' is not known. Use {examples[quantity]}.")
        return unit and clean_unit(unit)


class Reading(Settings):
    """What the user says of a file, over what the file says of itself."""

    columns: Columns = Columns()
    units: Units = Units()
    sign: Literal["charge_positive", "discharge_positive", "from_voltage"] | None = None
    sheet: Count | None = None  # counted from 1
    channel: str | None = None  # of a table that holds several cells


def find_roles(row: Row, given: Columns) -> dict[str, list[int]]:
    """For each role that the row names, the columns that might play it, the likeliest first."""
    cells = row[:MAX_COLUMNS]
    parsed = [name_and_unit(cell) for cell in cells]
    roles = {
        role: sorted(
            (
                k
                for k, (name, unit) in enumerate(parsed)
                if name in names and _fits(role, name, unit)
            ),
            key=lambda k: names.index(parsed[k][0]),
        )
        for role, names in NAMES.items()
    }
    roles["step_time"] += [
        k for k, (name, unit) in enumerate(parsed) if name == "step" and unit in UNITS["time"]
    ]
    for role in CONTAINED:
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


def _of(cells: Row, quantity: str) -> list[int]:
    """The headings that have its unit, or are a current of one direction. No setting is one."""
    return [
        k
        for k, (name, unit) in enumerate(map(name_and_unit, cells))
        if not NOT_MEASURED.search(name.removesuffix("min"))
        and (
            (unit or unit_in(cells[k], quantity)) in UNITS[quantity]
            or (quantity == "current" and not unit and current_direction(name))
        )
    ]


def _containing(cells: Row, role: str) -> list[int]:
    """The one heading that contains this quantity, or else the first of a pair of currents."""
    names = {k: name_and_unit(cells[k])[0] for k in _of(cells, role.removeprefix("any_"))}
    ways = {current_direction(name): k for k, name in names.items()}
    found = [k for k, name in names.items() if CONTAINED[role].search(name)]
    return [ways[1]] if ways.keys() >= {1, -1} else found * (len(found) == 1)


def _of_a_pack(cells: Row, voltage: list[int]) -> dict[str, list[int]]:
    """Numbered voltages and temperatures. With no voltage of the whole, the first stands in."""
    own = {k: name_and_unit(cell) for k, cell in enumerate(cells)}
    units = {k: unit or unit_in(cells[k], "voltage") for k, (_, unit) in own.items()}
    numbered = [k for k in own if cell_number(cells[k])]
    volts = [k for k in numbered if (units[k] or own[k][0][:1]) in UNITS["voltage"]]
    probes = [k for k in numbered if units[k] in TEMPERATURE_UNITS]
    found = {"voltage": voltage or volts[:1], "cell_voltage": volts, "cell_temperature": probes}
    return found if len(volts) > 1 else {}


def cell_number(heading: str) -> str:
    name = name_and_unit(heading)[0]
    return re.sub(r"\D", "", name) if len(name) < 40 and OF_A_CELL.fullmatch(name) else ""


def _fits(role: str, name: str, unit: str) -> bool:
    """A short name needs the right unit: 'T [°C]' is no time, and 'Step (Min)' no step number."""
    if role == "step":
        return unit not in UNITS["time"]
    if role == "temperature":
        return unit in TEMPERATURE_UNITS or (len(name) > 2 and not unit)
    if role in ("capacity", "charged", "discharged", "increment"):
        return unit in CHARGE_UNITS_AH or unit == name or not unit
    if role == "channel":
        return not unit
    quantity = "time" if role in CLOCKS else role
    if name in ("test", "control") or (len(name) == 1 and unit):
        return unit in UNITS[quantity]
    return True


def _named(cells: Row, wanted: str) -> list[int]:
    def plain(text: str) -> str:
        return "".join(text.casefold().split()).lstrip("~#")

    if wanted.isdecimal():
        return [int(wanted) - 1] if 0 < int(wanted) <= len(cells) else []
    exact = [k for k, cell in enumerate(cells) if cell.strip() == wanted.strip()]
    return exact or [k for k, cell in enumerate(cells) if plain(cell) == plain(wanted)]


def missing_roles(roles: Mapping[str, object], given: Columns) -> list[str]:
    clocks = ("any_time",) if given.time else CLOCKS
    wanted = {"current", "voltage", *given.model_dump(exclude_none=True)} - {"time"}
    missing = sorted(wanted - set(roles))
    return missing if any(clock in roles for clock in clocks) else ["time", *missing]


def is_header(row: Row, given: Columns) -> bool:
    """With all columns given by position, the first row of numbers stands in for the header."""
    n_words = sum(not cell.strip(" +-")[:1].isdigit() for cell in row)
    if len(row) < 3 or not (n_words or is_by_position(given)):
        return False
    roles = find_roles(row, given)
    if missing_roles(roles, given):
        return False
    return not is_by_position(given) or all(
        looks_like_number(row[roles[role][0]]) for role in ("current", "voltage")
    )


def is_by_position(given: Columns) -> bool:
    return all((wanted or "").isdecimal() for wanted in (given.time, given.current, given.voltage))
