"""Read any cycler's export as time, current, voltage and cycle."""

import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.tabular.numbers import Column, decimal_mark, to_numbers
from batfit_lab.base.tabular.rows import read_sheets
from batfit_lab.cyclers import checks, clock, times
from batfit_lab.cyclers.formats import CLOCKS, NAMES, UNITS, name_and_unit, state_direction
from batfit_lab.cyclers.header import Reading, is_header
from batfit_lab.cyclers.log import Log, count_cycles, find_runs
from batfit_lab.cyclers.records import NoHeader, Records, read_records

MAX_BYTES = 2**30


def read_cycler(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    sign: str | None = None,
    sheet: int | None = None,
    capacity_ah: float | None = None,
) -> pd.DataFrame:
    """A table of time_s (from 0), current_a (positive on charge), voltage_v and cycle.

    `columns` maps time, current, voltage, cycle or state to a heading or a position from 1.
    `units` maps the first three to a unit. `sign` is the file's: 'charge_positive' or
    'discharge_positive'. With `capacity_ah`, the charge passed is checked against it.
    """
    given = {"columns": columns or {}, "units": units or {}, "sign": sign, "sheet": sheet}
    if capacity_ah is not None and not capacity_ah > 0:
        raise InputError(f"capacity_ah={capacity_ah} is not valid. Give a positive number.")
    log = read_log(Path(path).expanduser(), Reading.parse(given), capacity_ah)
    names = ("time_s", "current_a", "voltage_v", "cycle")
    return pd.DataFrame({name: getattr(log, name) for name in names})


def read_log(path: Path, reading: Reading, capacity_ah: float | None = None) -> Log:
    log = _as_log(_main_records(path, reading), reading, str(path))
    checks.check_voltage(log)
    if fault := checks.sign_fault(log):
        if reading.sign is not None:
            warnings.warn(f"{path}: with sign={reading.sign}, {fault}.", TrustWarning, 2)
        elif "flipped" in fault:
            raise InputError(
                f"{path}: {fault}. If discharge is positive, add sign=discharge_positive."
            )
        else:
            raise InputError(
                f"{path}: {fault}. Name its charge/discharge column with columns.state."
            )
    if capacity_ah is not None:
        checks.check_charge(log, capacity_ah)
    return log


def _main_records(path: Path, reading: Reading) -> Records:
    """Of a workbook's sheets the longest, with those that continue it."""
    found: list[Records] = []
    failures: list[NoHeader] = []
    sheets = read_sheets(path, MAX_BYTES, partial(is_header, given=reading.columns))
    for number, sheet in enumerate(sheets, 1):
        if reading.sheet in (None, number):
            try:
                found.append(read_records(sheet, reading.columns))
            except NoHeader as failure:
                failures.append(failure)
    if not found and not failures:
        raise InputError(f"{path} has no sheet {reading.sheet or 1}. Sheets count from 1.")
    if not found:
        raise max(failures, key=lambda failure: failure.n_found)
    longest = max(found, key=len)
    if len(longest) == 0:
        raise InputError(f"{path} has a header but no records. Export it again.")
    parts = [each for each in found if each.header == longest.header and len(each)]
    return _join(parts, path) if len(parts) > 1 else longest


def _join(parts: list[Records], path: Path) -> Records:
    def joined(pieces: tuple[Column, ...]) -> Column:
        cells = [cell for piece in pieces for cell in piece.cells]
        lines = [line for piece in pieces for line in piece.lines]
        return Column(str(path), pieces[0].name, cells, lines)

    columns = {
        role: [joined(pieces) for pieces in zip(*(p.columns[role] for p in parts), strict=True)]
        for role in parts[0].columns
    }
    whole = Records(str(path), parts[0].header, columns, parts[0].units)
    values = _Values(whole, Reading())
    clock_s = values.optional_clock("date")
    clock_s = values.main_clock()[1] if clock_s is None else clock_s
    seams = np.cumsum([len(part) for part in parts[:-1]])
    if (clock_s[seams] < clock_s[seams - 1]).any():
        raise InputError(f"{path} holds several tests, on several sheets. Choose one with sheet=N.")
    return whole


class _Values:
    """The records' columns as numbers in SI units, NaN where a cell is empty."""

    def __init__(self, records: Records, reading: Reading) -> None:
        self.records, self.given_units = records, reading.units
        voltage, current = (records.columns[role][0] for role in ("voltage", "current"))
        self.mark = decimal_mark(voltage.cells) or decimal_mark(current.cells)
        if self.mark is None and self._size(voltage, "voltage", self.given_units.voltage) == 1:
            self.mark = "," if any("," in cell for cell in voltage.cells) else "."  # 3,612 V

    def _size(self, column: Column, quantity: str, given: str | None) -> float:
        unit = given or self.records.units.get(column.name, "")
        if unit and unit not in UNITS[quantity]:
            raise InputError(
                f"{column.source}: the unit '{unit:.20}' of column '{column.name:.40}' is not one "
                f"of {quantity}. Give units.{quantity}, or another columns.{quantity}."
            )
        return UNITS[quantity].get(unit, 1.0)

    def measured(self, quantity: str) -> Array:
        def convert(column: Column) -> Array:
            given = getattr(self.given_units, quantity)
            return to_numbers(column, self.mark) * self._size(column, quantity, given)

        first, *others = self.records.columns[quantity]
        values = convert(first)
        for other in others:
            is_twin = name_and_unit(other.name)[0] == name_and_unit(first.name)[0]
            has_its_unit = self.records.units[other.name] in ("", *UNITS[quantity])
            if is_twin and has_its_unit and _disagree(values, convert(other)):
                raise InputError(
                    f"{first.source} has two different columns for {quantity}. "
                    f"Choose one by its position, as in columns.{quantity}=3."
                )
        return values

    def _clock(self, column: Column, given_unit: str | None) -> Array:
        spelling = times.spelling(column)
        if spelling in ("number", "empty"):
            numbers = to_numbers(column, self.mark)
            has_unit = given_unit or self.records.units[column.name]
            if not has_unit and name_and_unit(column.name)[0] in NAMES["date"]:
                return numbers * times.serial_unit_s(numbers)
            return numbers * self._size(column, "time", given_unit)
        return times.durations_s(column) if spelling == "duration" else times.dates_s(column)

    def main_clock(self) -> tuple[Column, Array]:
        candidates = [each for role in CLOCKS for each in self.records.columns.get(role, [])]
        column = next((c for c in candidates if times.spelling(c) != "empty"), candidates[0])
        return column, self._clock(column, self.given_units.time)

    def optional_clock(self, role: str) -> Array | None:
        """A second clock only refines or checks the first, so one that is unclear is dropped."""
        for column in self.records.columns.get(role, []):
            is_bare = times.spelling(column) == "number" and not self.records.units[column.name]
            if not (is_bare and (role == "date" or self.given_units.time)):
                try:
                    return self._clock(column, None)
                except InputError:
                    continue
        return None

    def direction(self) -> Array | None:
        for column in self.records.columns.get("state", []):
            directions = np.array([state_direction(cell) for cell in column.cells])
            if (np.abs(directions) == 1).any():
                return directions
        return None

    def cycle(self) -> Array | None:
        for column in self.records.columns.get("cycle", []):
            try:
                numbers = pd.Series(to_numbers(column, self.mark)).ffill().bfill().to_numpy()
            except InputError:
                numbers = pd.factorize(pd.Series(column.cells))[0] + 1.0
            if np.isfinite(numbers).all():
                is_whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53
                return (numbers if is_whole else pd.factorize(numbers)[0] + 1).astype(int)
        return None


def _disagree(one: Array, other: Array) -> bool:
    return bool((np.abs(one - other) > 1e-3 * np.abs(one[np.isfinite(one)]).max(initial=0)).any())


def _as_log(records: Records, reading: Reading, source: str) -> Log:
    values = _Values(records, reading)
    column, clock_s = values.main_clock()
    current_a, voltage_v = values.measured("current"), values.measured("voltage")
    rows = _complete_rows(np.isfinite(clock_s + current_a + voltage_v), column)
    if clock.runs_backwards(clock_s[rows]):
        rows = rows[::-1]
    clock_s = clock.without_stray_zeros(clock_s[rows])

    def kept(optional: Array | None) -> Array | None:
        return None if optional is None else optional[rows]

    current_a = _signed(current_a[rows], kept(values.direction()), reading)
    date_s = kept(values.optional_clock("date"))
    time_s = clock.unbroken(
        clock_s, _new_steps(records, rows, current_a), date_s,
        lambda row, problem: column.fault(rows[row], problem),
    )  # fmt: skip
    if date_s is not None and reading.units.time is None:
        clock.check_against_calendar(time_s, date_s, source)
    if len(rows) > 2 and time_s[-1] == 0:
        raise column.fault(rows[0], "never changes. Name another clock with columns.time.")
    cycle = kept(values.cycle())
    cycle = count_cycles(time_s, current_a) if cycle is None else cycle
    step_time_s = kept(values.optional_clock("step_time"))
    if step_time_s is None and (np.diff(clock_s) < -clock.JITTER_S).any():
        step_time_s = clock_s
    current_a, voltage_v = current_a + 0.0, voltage_v[rows]  # + 0.0 turns -0.0 into 0.0
    # A row that was written twice counts once.
    new = np.append(True, np.diff([time_s, current_a, voltage_v]).any(axis=0))
    step_time_s = None if step_time_s is None else step_time_s[new]
    return Log(source, time_s[new], current_a[new], voltage_v[new], cycle[new], step_time_s)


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


def _new_steps(records: Records, rows: Array, current_a: Array) -> Array:
    if "step" in records.columns:
        step = np.array(records.columns["step"][0].cells, dtype=object)[rows]
        if (changes := step[1:] != step[:-1]).any():
            return changes
    edges = np.zeros(len(rows) + 1, bool)
    first, last = find_runs(np.arange(len(rows)) * 60.0, current_a).T
    edges[first[last > first]] = edges[last[last > first] + 1] = True
    return edges[1:-1]


def _signed(current_a: Array, direction: Array | None, reading: Reading) -> Array:
    """The state column gives unsigned current its sign, and shows a signed one's convention."""
    stated = -current_a if reading.sign == "discharge_positive" else current_a
    if direction is None:
        return stated
    loaded = np.abs(direction) == 1
    agreeing = (np.abs(current_a) * (current_a * direction > 0))[loaded].sum()
    total = np.abs(current_a[loaded]).sum()
    is_one_signed = min(current_a.max(), -current_a.min()) <= 0.01 * np.abs(current_a).max()
    if is_one_signed and agreeing < 0.999 * total:
        # A word that gives no direction, such as Maccor's 'O', continues the step before it.
        carried = pd.Series(direction).ffill().fillna(0).to_numpy()
        return np.where(carried == 0, current_a, carried * np.abs(current_a))
    if reading.sign is None and agreeing < 0.1 * total:
        return -current_a
    return stated
