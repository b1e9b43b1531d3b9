"""A table's columns as numbers in SI units."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.tabular.numbers import Column, decimal_mark, to_numbers
from batfit_lab.cyclers import times
from batfit_lab.cyclers.formats import (
    CHARGE_UNITS_AH,
    CLOCKS,
    NAMES,
    TEMPERATURE_UNITS,
    UNITS,
    name_and_unit,
    state_direction,
)
from batfit_lab.cyclers.header import Reading, unit_size
from batfit_lab.cyclers.records import Records

CELL_RANGE_K = (200.0, 420.0)
RESTARTED_SHARE = 0.5  # a count of charge that falls to under this of itself has begun anew
BOTH_COUNTS = ("charged", "discharged")
GALVANOSTATIC, AT_REST = 1, 3  # BioLogic's modes


class Values:
    """The records' columns as numbers in SI units, NaN where a cell is empty."""

    def __init__(self, records: Records, reading: Reading) -> None:
        self.records, self.given_units, self.given = records, reading.units, reading.columns
        self._parsed: dict[str, tuple[Array, str] | None] = {}
        voltage, current = (records.columns[role][0] for role in ("voltage", "current"))
        self.mark = decimal_mark(voltage.cells) or decimal_mark(current.cells)
        if self.mark is None and self._size(voltage, "voltage", self.given_units.voltage) == 1:
            self.mark = "," if any("," in cell for cell in voltage.cells) else "."  # 3,612 V

    def _size(self, column: Column, quantity: str, given: str | None) -> float:
        unit = given or self.records.units.get(column.name, "")
        size = unit_size(unit, quantity) if unit else 1.0
        if size is None:
            raise InputError(
                f"{column.source}: the unit '{unit:.20}' of column '{column.name:.40}' is not one "
                f"of {quantity}. Give units.{quantity}, or another columns.{quantity}."
            )
        return size

    def measured(self, quantity: str) -> Array:
        def convert(column: Column) -> Array:
            given = getattr(self.given_units, quantity)
            return to_numbers(column, self.mark) * self._size(column, quantity, given)

        first, *others = self.records.columns[quantity]
        values = convert(first)
        places = [k + 1 for k in self.records.places[quantity]]
        for other, place in zip(others, places[1:], strict=True):
            is_twin = name_and_unit(other.name)[0] == name_and_unit(first.name)[0]
            has_its_unit = self.records.units[other.name] in ("", *UNITS[quantity])
            if is_twin and has_its_unit and _disagree(values, convert(other)):
                raise InputError(
                    f"{first.source} has two different columns for {quantity}. Choose "
                    f"'{first.name:.40}' with columns.{quantity}={places[0]}, or "
                    f"'{other.name:.40}' with columns.{quantity}={place}."
                )
        return values

    def name(self, role: str) -> str:
        return name_and_unit(self.records.columns[role][0].name)[0]

    def optional(self, role: str) -> tuple[Array, str] | None:
        """The first column for this role that holds numbers, and its unit."""
        if role not in self._parsed:
            self._parsed[role] = next(self._with_numbers(role), None)
        return self._parsed[role]

    def _with_numbers(self, role: str) -> Iterator[tuple[Array, str]]:
        for column in self.records.columns.get(role, []):
            try:
                numbers = to_numbers(column, self.mark)
            except InputError:
                if getattr(self.given, role, None):
                    raise
                continue
            if np.isfinite(numbers).any():
                yield numbers, self.records.units[column.name]

    def voltage_v(self) -> Array:
        """With a reference electrode, BioLogic's Ewe and Ece are each against that."""
        voltage_v = self.measured("voltage")
        if self.name("voltage") == "ewe" and not self.given.voltage:
            counter, unit = self.optional("counter") or (0.0, "")
            return voltage_v - counter * UNITS["voltage"].get(unit, 1.0)
        return voltage_v

    def current_a(self, clock_s: Array) -> Array:
        """BioLogic may log only the set current, which says nothing of a hold, and the charge."""
        current_a = self.measured("current")
        if self.name("current") != "control":
            return current_a
        mode = (self.optional("state") or (np.full(len(clock_s), GALVANOSTATIC), ""))[0]
        current_a = np.where(mode == GALVANOSTATIC, current_a, np.where(mode == AT_REST, 0, np.nan))
        passed, unit = self.optional("increment") or (None, "")
        if passed is None or unit not in CHARGE_UNITS_AH:
            warnings.warn(
                f"{self.records.source} logs only the set current, so a voltage hold cannot be "
                "read. Export <I>/mA too.",
                TrustWarning,
                2,
            )
            return current_a
        steps_s = np.diff(clock_s, prepend=np.nan)
        mean_a = 3600 * CHARGE_UNITS_AH[unit] * passed / np.where(steps_s > 0, steps_s, np.nan)
        is_unset = np.isnan(current_a) | ((current_a == 0) & (mode != AT_REST))
        return np.where(is_unset & np.isfinite(mean_a), mean_a, current_a)

    def temperature_k(self) -> Array | None:
        """Of the first probe that is connected. Others read 0 throughout, or nothing possible."""
        for values, stated in self._with_numbers("temperature"):
            likely = "k" if np.nanmedian(values) > CELL_RANGE_K[0] else "c"
            scale, offset_k = TEMPERATURE_UNITS.get(stated, TEMPERATURE_UNITS[likely])
            kelvin = values * scale + offset_k
            known = np.flatnonzero((kelvin > CELL_RANGE_K[0]) & (kelvin < CELL_RANGE_K[1]))
            if values[known].any():
                return np.interp(np.arange(len(kelvin)), known, kelvin[known])
        return None

    def counts(self, rows: Array) -> tuple[Array, Array] | None:
        """Between these rows, how much the counts of charge and of discharge rose."""
        charged, discharged = self.optional("charged"), self.optional("discharged")
        if charged is None or discharged is None:
            return None
        return np.diff(np.abs(charged[0][rows])), np.diff(np.abs(discharged[0][rows]))

    def counted(self, rows: Array) -> Array | None:
        """The size of the charge between these rows, by the file. NaN where its count restarts."""
        if counts := self.counts(rows):
            return np.where(np.minimum(*counts) < 0, np.nan, np.maximum(*counts))
        if count := self.optional("capacity"):
            change = np.diff(count[0][rows])
            turns = change * np.concatenate([[0.0], change[:-1]]) < 0
            return np.where(turns, np.nan, np.abs(change))
        return np.abs(step[0][rows][1:]) if (step := self.optional("increment")) else None

    def counters(self, rows: Array) -> dict[str, tuple[float, float]]:
        """The first and last values of those that only rise, and so may go on in another file."""
        found = {}
        if record := self.optional("record"):
            found["row numbers"] = record[0][rows]
        counts = [np.abs(each[0][rows]) for each in map(self.optional, BOTH_COUNTS) if each]
        if len(counts) == len(BOTH_COUNTS) and all(each[-1] > 0 for each in counts):
            found["counts of charge"] = np.sum(counts, axis=0)
        return {
            name: (float(each[0]), float(each[-1]))
            for name, each in found.items()
            if each[-1] > each[0] and (np.diff(each) >= 0).all()
        }

    def written_date(self, row: int) -> str:
        columns = [self._main_column, *self.records.columns.get("date", [])]
        return next((c.cells[row] for c in columns if times.spelling(c) == "date"), "")

    def _clock(self, column: Column, given_unit: str | None) -> Array:
        spelling = times.spelling(column)
        if spelling in ("number", "empty"):
            numbers = to_numbers(column, self.mark)
            has_unit = given_unit or self.records.units[column.name]
            if not has_unit and name_and_unit(column.name)[0] in NAMES["date"]:
                return times.serial_dates_s(numbers)
            if not has_unit:
                return times.long_numbers_s(numbers)
            if has_unit in CHARGE_UNITS_AH:
                if column in self.records.columns.get("charged", []):
                    numbers = numbers + np.abs((self.optional("discharged") or (0.0, ""))[0])
                return self._from_charge_s(numbers * CHARGE_UNITS_AH[has_unit])
            seconds = numbers * self._size(column, "time", given_unit)
            return seconds if given_unit else times.long_numbers_s(seconds)
        return times.durations_s(column) if spelling == "duration" else times.dates_s(column)

    def _from_charge_s(self, count_ah: Array) -> Array:
        """Charge over current. The count may begin anew with each step."""
        warnings.warn(
            f"{self.records.source} has no time, so that was taken as charge over current. "
            "Rests then take none.",
            TrustWarning,
            2,
        )
        current_a = pd.Series(self.measured("current")).ffill().to_numpy()
        count_ah = np.abs(pd.Series(count_ah).ffill().to_numpy())
        passed_ah, least_ah = np.diff(count_ah), RESTARTED_SHARE * count_ah[:-1]
        is_anew = (count_ah[1:] < least_ah) & (-passed_ah > 2 * np.nanmedian(np.abs(passed_ah)))
        goes_on = (current_a[1:] * current_a[:-1] > 0) & ~is_anew
        mean_a = np.abs(np.where(goes_on, (current_a[1:] + current_a[:-1]) / 2, current_a[1:]))
        passed_as = 3600 * np.where(is_anew, count_ah[1:], np.abs(passed_ah))
        return np.append(0.0, np.nancumsum(passed_as / np.where(mean_a > 0, mean_a, np.nan)))

    @cached_property
    def _main_column(self) -> Column:
        candidates = [each for role in CLOCKS for each in self.records.columns.get(role, [])]
        running = (c for c in candidates if times.spelling(c) != "empty" and _changes(c))
        return next(running, candidates[0])

    @property
    def clock_unit(self) -> str | None:
        """As its heading has it. None if the clock is spelt out, and so can have no wrong one."""
        column = self._main_column
        return self.records.units[column.name] if times.spelling(column) == "number" else None

    def main_clock(self) -> tuple[Column, Array]:
        column = self._main_column
        clock_s = self._clock(column, self.given_units.time)
        if name_and_unit(column.name)[0] in NAMES["time"]:  # the test's own, and no time of day
            return column, clock_s
        for days in self.records.columns.get("date", [])[:1]:
            is_bare = self.is_bare(column) and not self.given_units.time
            if times.spelling(column) == "duration":
                clock_s = times.with_days_s(clock_s, days)
            elif is_bare and days is not column and times.spelling(days) == "number":
                joined_s = times.with_days_s(times.bare_time_of_day_s(clock_s), days)
                clock_s = joined_s if times.is_date(np.nanmax(joined_s)) else clock_s
        return column, clock_s

    def count_unit(self) -> str:
        """Of what `counted` gives."""
        roles = ("charged",) * bool(self.optional("discharged")) + ("capacity", "increment")
        return next((found[1] for found in map(self.optional, roles) if found), "")

    def is_bare(self, column: Column) -> bool:
        return times.spelling(column) == "number" and not self.records.units[column.name]

    def optional_clock(self, role: str, bare_unit_s: float = 1.0) -> Array | None:
        """A second clock only refines or checks the first, so one that is unclear is dropped."""
        for column in self.records.columns.get(role, []):
            is_bare = self.is_bare(column)
            if _changes(column) and not (is_bare and (role == "date" or self.given_units.time)):
                try:
                    return self._clock(column, None) * (bare_unit_s if is_bare else 1.0)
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


def _changes(column: Column) -> bool:
    return len(column.cells) < 3 or any(cell != column.cells[0] for cell in column.cells)


def _disagree(one: Array, other: Array) -> bool:
    return bool((np.abs(one - other) > 1e-3 * np.abs(one[np.isfinite(one)]).max(initial=0)).any())
