"""Read any cycler's export as time, current, voltage and cycle."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, TrustWarning, unknown_name
from batfit_lab.base.tabular.binary import Sheet
from batfit_lab.base.tabular.numbers import Column
from batfit_lab.cyclers import checks, clock, times
from batfit_lab.cyclers.formats import (
    DISCHARGE_POSITIVE,
    UNITS,
    state_direction,
)
from batfit_lab.cyclers.gaps import with_gaps
from batfit_lab.cyclers.header import Columns, Reading
from batfit_lab.cyclers.log import Beginning, Log, count_cycles, find_runs
from batfit_lab.cyclers.records import Records, read_records
from batfit_lab.cyclers.sheets import by_channel, main_records
from batfit_lab.cyclers.sign import direction_by_counts, direction_by_voltage, signed
from batfit_lab.cyclers.values import Values

MAX_BYTES = 2**30
MAX_STRAY_SHARE = 0.002
HELD_V = 0.002


def read_cycler(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    sign: str | None = None,
    sheet: int | None = None,
    capacity_ah: float | None = None,
    channel: str | int | None = None,
) -> pd.DataFrame:
    """A table of time_s (from 0), current_a (positive on charge), voltage_v and cycle.

    It also has temperature_k where that was logged. `columns` maps time, current, voltage, cycle,
    state, temperature or channel to a heading or a position from 1. `units` maps the first three
    to a unit. `sign` is the file's: 'charge_positive', 'discharge_positive', or 'from_voltage' if
    it has none. With `capacity_ah`, the charge passed is checked against it.
    """
    given = {"columns": columns or {}, "units": units or {}, "sign": sign, "sheet": sheet}
    if capacity_ah is not None and not capacity_ah > 0:
        raise InputError(f"capacity_ah={capacity_ah} is not valid. Give a positive number.")
    reading = Reading.parse(given | {"channel": channel})
    return as_table(read_log(Path(path).expanduser(), reading, capacity_ah))


def as_table(log: Log) -> pd.DataFrame:
    """A proven pause becomes two rows at rest, so that the table's own charge is right."""
    names = ("time_s", "current_a", "voltage_v", "cycle", "temperature_k")
    table = pd.DataFrame({n: getattr(log, n) for n in names if getattr(log, n) is not None})
    if log.paused_s is None or not log.paused_s.any():
        return table
    before = table.iloc[np.flatnonzero(log.paused_s) - 1]
    resumed = before.assign(time_s=before["time_s"] + log.paused_s[log.paused_s > 0])
    pieces = [table, before.assign(current_a=0.0), resumed.assign(current_a=0.0), resumed]
    return pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)


def from_table(table: pd.DataFrame, source: str) -> Log:
    """A table like `read_cycler`'s goes through the same checks as a file."""
    rows = chain([list(map(str, table))], table.astype(str).fillna("").to_numpy().tolist())
    cells = by_channel(read_records(Sheet(source, rows), Columns()))
    return _checked(_only_cell(cells, source), Reading(), source, None)


def read_log(path: Path, reading: Reading, capacity_ah: float | None = None) -> Log:
    return _checked(_only_cell(_cells(path, reading), str(path)), reading, str(path), capacity_ah)


def read_channels(path: Path, reading: Reading, capacity_ah: float | None) -> dict[str, Log]:
    """A log for each cell in a file, by its channel. A file of one cell has the channel ''."""
    return {
        name: _checked(records, reading, f"{path} [{name}]" if name else str(path), capacity_ah)
        for name, records in _cells(path, reading).items()
    }


def _cells(path: Path, reading: Reading) -> dict[str, Records]:
    cells = by_channel(main_records(path, reading, MAX_BYTES))
    if reading.channel is None or "" in cells:
        return cells
    if reading.channel not in cells:
        raise unknown_name("channel", reading.channel, list(cells)[:20])
    return {"": cells[reading.channel]}


def _only_cell(cells: dict[str, Records], source: str) -> Records:
    if len(cells) > 1:
        raise InputError(
            f"{source} holds {len(cells)} cells: {', '.join(list(cells)[:8]):.200}. "
            f"Choose one, as in channel={next(iter(cells)):.40}."
        )
    return next(iter(cells.values()))


def _checked(records: Records, reading: Reading, source: str, capacity_ah: float | None) -> Log:
    values = Values(records, reading)
    log, rows, clock_has_unit = _as_log(values, reading, source)
    checks.check_voltage(log)
    # A row that was written twice counts once.
    new = np.append(True, np.diff([log.time_s, log.current_a, log.voltage_v]).any(axis=0))
    new[new] = checks.possible_rows(log[new])
    log = replace(log[new], time_s=log.time_s[new] - log.time_s[new][0])
    counted = values.counted(rows[new])
    if counted is not None and not (reading.units.time or reading.units.current):
        checks.check_count(log, counted, values.count_unit(), values.clock_unit)
    log = with_gaps(log, counted)  # first, since the voltage may go back between two sessions
    if fault := checks.sign_fault(log):
        if reading.sign is None:
            raise InputError(f"{source}: {fault}. {_sign_remedy(fault, records)}")
        warnings.warn(f"{source}: with sign={reading.sign}, {fault}.", TrustWarning, 2)
    if capacity_ah is not None:
        checks.check_charge(log, capacity_ah)
    checks.check_pace(log, clock_has_unit)
    return log


def _sign_remedy(fault: str, records: Records) -> str:
    if "flipped" in fault:
        return "If discharge is positive, add sign=discharge_positive."
    for column in records.columns.get("state", []):
        if words := [w for w in dict.fromkeys(column.cells) if np.isnan(state_direction(w))]:
            return (
                f"These words of column '{column.name:.30}' give no direction: "
                f"{', '.join(words[:6]):.80}. Add sign=from_voltage."
            )
    return "Add sign=from_voltage, or if a column says charge or discharge, columns.state=HEADING."


def _as_log(values: Values, reading: Reading, source: str) -> tuple[Log, Array, bool]:
    """Also the records' rows that it holds, and whether its clock's unit is known."""
    column, clock_s = values.main_clock()
    current_a, voltage_v = values.current_a(clock_s), values.voltage_v()
    rows = _complete_rows(np.isfinite(clock_s + current_a + voltage_v), column)
    if clock.runs_backwards(clock_s[rows]):
        rows = rows[::-1]
    date_s, cycle = values.optional_clock("date"), values.cycle()
    rows = _without_repeats(rows, column, clock_s, [current_a, voltage_v], [date_s, cycle])
    unit_s = _proven_unit_s(values, column, clock_s[rows], None if date_s is None else date_s[rows])
    clock_s[rows] = clock.without_clock_changes(clock.without_stray_zeros(clock_s[rows] * unit_s))
    if date_s is not None:
        date_s[rows] = clock.without_clock_changes(date_s[rows])
    current_a[rows] = _signed(values, reading, rows, current_a[rows], voltage_v[rows])

    def kept(optional: Array | None) -> Array | None:
        return None if optional is None else optional[rows]

    def unbroken() -> Array:
        return clock.unbroken(
            clock_s[rows], _new_steps(values.records, rows, current_a[rows], voltage_v[rows]),
            kept(date_s), lambda row, problem: column.fault(rows[row], problem),
        )  # fmt: skip

    try:
        time_s = unbroken()
    except InputError:
        strays = clock.strays(clock_s[rows])
        if not 0 < strays.sum() <= max(2, MAX_STRAY_SHARE * len(rows)):
            raise
        line, rows = column.lines[rows[strays][0]], rows[~strays]
        time_s = unbroken()
        warnings.warn(
            f"{source}: {strays.sum()} row(s) with a stray time were left out, "
            f"the first on line {line}.",
            TrustWarning,
            2,
        )
    if len(rows) > 2 and time_s[-1] == 0:
        raise column.fault(rows[0], "never changes. Name another clock with columns.time.")
    step_time_s = kept(values.optional_clock("step_time", unit_s))
    if step_time_s is None and (np.diff(clock_s[rows]) < -clock.JITTER_S).any():
        step_time_s = clock_s[rows]
    log = Log(
        source,
        time_s,
        current_a[rows] + 0.0,  # turns -0.0 into 0.0
        voltage_v[rows],
        count_cycles(time_s, current_a[rows]) if cycle is None else cycle[rows],
        step_time_s,
        kept(values.temperature_k()),
        began=_beginning(values, rows, clock_s[rows], kept(date_s), cycle is not None),
    )
    is_known = bool(reading.units.time) or date_s is not None or not values.is_bare(column)
    return log, rows, is_known


def _beginning(
    values: Values, rows: Array, clock_s: Array, date_s: Array | None, has_cycles: bool
) -> Beginning:
    """Dates without a time of day cannot place files that follow each other within a day."""
    has_times = date_s is not None and (date_s % times.DAY_S).any()
    calendar_s = date_s if date_s is not None and has_times else clock_s
    began = Beginning(None, float(clock_s[0]), has_cycles, counters=values.counters(rows))
    if not times.is_date(calendar_s[0]):
        return began
    is_day_first, swapped_s = times.order_of_day(values.written_date(rows[0]), calendar_s)
    first_s = float(calendar_s[0])
    return replace(began, date_s=first_s, is_day_first=is_day_first, if_day_first_s=swapped_s)


def _without_repeats(
    rows: Array, column: Column, clock_s: Array, readings: list[Array], places: list[Array | None]
) -> Array:
    """With a step clock alone, and no date or cycle number, alike rows may be another cycle's."""
    known = [each for each in places if each is not None]
    goes_back = (np.diff(clock_s[rows]) < -clock.JITTER_S).any()
    if not (goes_back and (known or times.is_date(clock_s[rows[0]]))):
        return rows
    is_repeat = clock.repeated(*(each[rows] for each in (clock_s, *readings, *known)))
    if is_repeat.any():
        warnings.warn(
            f"{column.source}: {is_repeat.sum():,} rows repeat earlier ones and count once, "
            f"the first on line {column.lines[rows[is_repeat][0]]}.",
            TrustWarning,
            2,
        )
    return rows[~is_repeat]


def _proven_unit_s(values: Values, column: Column, clock_s: Array, date_s: Array | None) -> float:
    """The dates give a clock the unit that its heading leaves out, and show a wrong one."""
    if date_s is None or values.given_units.time:
        return 1.0
    pace = clock.pace_against_calendar(clock_s, date_s)
    if pace != 1 and not (values.is_bare(column) and pace in clock.UNIT_MISTAKES):
        stated_s = UNITS["time"].get(values.records.units[column.name], 1.0)
        named = (n for each, n in clock.UNIT_MISTAKES.items() if np.isclose(each, pace / stated_s))
        raise InputError(
            f"{column.source}: its clock runs {pace:.4g} times as fast as its dates, so its unit "
            f"is wrong. Add units.time={next(named, f'{stated_s / pace:.9g}')}."
        )
    return 1 / pace


def _signed(
    values: Values, reading: Reading, rows: Array, current_a: Array, voltage_v: Array
) -> Array:
    if reading.sign == "from_voltage":
        return np.abs(current_a) * direction_by_voltage(60.0 * rows, current_a, voltage_v)
    given = reading.sign or (
        "discharge_positive" if values.name("current") == DISCHARGE_POSITIVE else None
    )
    direction = values.direction()
    if direction is not None:
        return signed(current_a, direction[rows], given)
    is_unsigned = current_a.min() >= 0 or current_a.max() <= 0
    counts = values.counts(rows) if is_unsigned and given is None else None
    return signed(current_a, None if counts is None else direction_by_counts(*counts), given)


def _complete_rows(is_complete: Array, column: Column) -> Array:
    if not is_complete.any():
        raise InputError(f"{column.source} has no row with a time, a current and a voltage.")
    if not is_complete.all():
        warnings.warn(
            f"{column.source}: {(~is_complete).sum():,} row(s) without a time, current or voltage "
            f"were left out, the first on line {column.lines[int(is_complete.argmin())]}.",
            TrustWarning,
            2,
        )
    return np.flatnonzero(is_complete)


def _new_steps(records: Records, rows: Array, current_a: Array, voltage_v: Array) -> Array:
    if "step" in records.columns:
        step = np.array(records.columns["step"][0].cells, dtype=object)[rows]
        if (changes := step[1:] != step[:-1]).any():
            return changes
    edges = np.zeros(len(rows) + 1, bool)
    first, last = find_runs(np.arange(len(rows)) * 60.0, current_a).T
    edges[first[last > first]] = edges[last[last > first] + 1] = True
    # In a hold the current may fall fast from row to row, and yet it is one step.
    is_held = (np.abs(np.diff(voltage_v)) < HELD_V) & (current_a[1:] * current_a[:-1] > 0)
    return edges[1:-1] & ~is_held
