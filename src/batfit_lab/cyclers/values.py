"""A table's columns as numbers in SI units."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.base.tabular.numbers import Column, decimal_mark, to_numbers
from batfit_lab.cyclers import formats, times
from batfit_lab.cyclers.formats import CHARGE_UNITS_AH, NAMES, UNITS, name_and_unit
from batfit_lab.cyclers.header import Reading, unit_size
from batfit_lab.cyclers.log import MOST_JUDGED_ROWS
from batfit_lab.cyclers.records import Records

CELL_RANGE_K = (200.0, 420.0)
RESTARTED_SHARE = 0.5  # a count of charge that falls to under this of itself has begun anew
COUNTS = ("charged", "discharged", "capacity", "increment", "record")
GALVANOSTATIC, AT_REST = 1, 3  # BioLogic's modes
IDLE_SHARE = 0.01  # of a column's largest value; and of the rows in which two columns are not idle


# By row: line, clock_s, current_a and voltage_v, and whichever others of `Values.numbers` it has.
Table = dict[str, Any]


class Headings(NamedTuple):
    """What else is needed of the records, whose text can then be let go."""

    clock_name: str
    clock_unit: str | None  # None if it is spelt out, and so can have no wrong one
    is_step_clock_bare: bool
    current_unit: str
    count_unit: str
    written_dates: tuple[str, str]  # in the first row and in the last
    sign: str | None  # if its heading says
    unknown_states: list[str]


class Values:
    """The records' columns as numbers in SI units, NaN where a cell is empty."""

    def __init__(self, records: Records, reading: Reading) -> None:
        if records.rows is not None:
            records = replace(records, table=records.table.iloc[records.rows], rows=None)
        self.columns, self.records = records.columns, records
        self.given_units, self.given = reading.units, reading.columns
        measured = self.columns("voltage", "current") or self.columns("temperature")
        self.mark = decimal_mark(*measured)
        if self.mark is None and (self.given_units.voltage or measured[0].unit) != "mv":
            self.mark = "," if measured[0].cells.str.contains(",").any() else "."  # 3,612 V

    def numbers(self) -> tuple[Table, Headings]:
        clock_s, clock = self.main_clock_s(), self._main_column
        counts = {role: each for role in COUNTS if (each := self.optional(role))}
        table = {
            "line": self.records.table.index, "clock_s": clock_s, "cycle": self.labels("cycle"),
            "step": self.labels("step"), "current_a": self.current_a(clock_s),
            "voltage_v": self.voltage_v(), "date_s": self.optional_clock("date"),
            "step_time_s": self.optional_clock("step_time"), "temperature_k": self.temperature_k(),
            "direction": self.direction(), **{role: each for role, (each, _) in counts.items()},
        }  # fmt: skip
        dates = (c.cells for c in [clock, *self.columns("date")] if times.spelling(c) == "date")
        counted = ("charged",) * ("discharged" in counts) + ("capacity", "increment")
        words = (word for c in self.columns("state")[:1] for word in c.cells.unique()[:50])
        return {name: each for name, each in table.items() if each is not None}, Headings(
            clock_name=clock.name[:40],
            clock_unit=clock.unit if times.spelling(clock) == "number" else None,
            is_step_clock_bare=all(map(_is_bare, self.columns("step_time"))),
            current_unit=self.columns("current")[0].unit,
            count_unit=next((counts[role][1] for role in counted if role in counts), ""),
            written_dates=next(((each.iloc[0], each.iloc[-1]) for each in dates), ("", "")),
            sign=formats.SIGNS.get(self.name("current")),
            unknown_states=[word for word in words if np.isnan(formats.state_direction(word))],
        )

    def _in_si(self, column: Column, quantity: str, given: str | None) -> Array:
        heading = re.sub("[_·]", " ", formats.plain(f"{column.name} {column.unit}"))
        where = f"{column.source}: column '{column.name:.40}'"
        if quantity == "current" and not given and formats.PER_SIZE.search(heading):
            raise InputError(
                f"{where} is per area or per mass. Give the amperes that one of its units is in "
                "your cell, as units.current=AMPERES."
            )
        size = unit_size(unit, quantity) if (unit := given or column.unit) else 1.0
        if size is None:
            raise InputError(
                f"{where} has the unit '{unit:.20}', which is not one of {quantity}. "
                f"Give units.{quantity}, or another columns.{quantity}."
            )
        return np.multiply(numbers := to_numbers(column, self.mark), size, out=numbers)

    def measured(self, quantity: str) -> Array:
        """Columns that take turns are joined: those of two techniques, or of two directions."""
        first, *others = self.columns(quantity, f"other_{quantity}")
        given, places = getattr(self.given_units, quantity), self.records.roles[quantity]
        values = self._in_si(first, quantity, given)
        for k, other in enumerate(others, 1):
            try:
                its = self._in_si(other, quantity, None if other.unit != first.unit else given)
            except InputError:
                continue
            is_twin = k < len(places) and self.name(quantity) == name_and_unit(other.name)[0]
            busy, its_busy = _is_busy(values), _is_busy(its)
            if np.sum(busy & its_busy) < IDLE_SHARE * min(busy.sum(), its_busy.sum()):
                both = (values, its) if quantity == "voltage" else map(self._one_way, (values, its))
                values = pd.DataFrame(dict(enumerate(both))).sum(axis=1, min_count=1).to_numpy()
            elif is_twin and (np.abs(values - its) > 1e-3 * np.nanmax(np.abs(values))).any():
                raise InputError(
                    f"{first.source} has two different columns for {quantity}. Choose "
                    f"'{first.name:.40}' with columns.{quantity}={places[0] + 1}, or "
                    f"'{other.name:.40}' with columns.{quantity}={places[k] + 1}."
                )
            elif is_twin:
                values = np.where(np.isnan(values), its, values)
        return values

    def _one_way(self, current_a: Array) -> Array:
        """A column of one sign is of charge if the voltage rises under it. Blank, it is off."""
        is_busy, current_a = _is_busy(current_a), np.nan_to_num(current_a)
        if len(set(np.sign(current_a[is_busy]))) > 1:
            return current_a
        rise_v = np.nansum(np.diff(self.voltage_v())[is_busy[1:]])
        return current_a * np.sign(current_a[is_busy][0]) * (-1 if rise_v < 0 else 1)

    def name(self, role: str) -> str:
        return name_and_unit(self.columns(role)[0].name)[0]

    def optional(self, role: str) -> tuple[Array, str] | None:
        """The first column for this role that holds numbers, and its unit."""
        return next(self._with_numbers(role), None)

    def _with_numbers(self, role: str) -> Iterator[tuple[Array, str]]:
        for column in self.columns(role):
            try:
                numbers = to_numbers(column, self.mark)
            except InputError:
                if getattr(self.given, role, None):
                    raise
                continue
            if np.isfinite(numbers).any():
                yield numbers, column.unit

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
            caution(
                f"{self.records.source} logs only the set current, so a voltage hold cannot be "
                "read. Export <I>/mA too."
            )
            return current_a
        steps_s = np.diff(clock_s, prepend=np.nan)
        mean_a = 3600 * CHARGE_UNITS_AH[unit] * passed / np.where(steps_s > 0, steps_s, np.nan)
        is_unset = np.isnan(current_a) | ((current_a == 0) & (mode != AT_REST))
        return np.where(is_unset & np.isfinite(mean_a), mean_a, current_a)

    def temperature_k(self) -> Array | None:
        """Of the first probe that is connected. Others read 0 throughout, or nothing possible."""
        for values, stated in self._with_numbers("temperature"):
            likely = "k" if np.nanmedian(values[:MOST_JUDGED_ROWS]) > CELL_RANGE_K[0] else "c"
            unit = stated if stated in formats.TEMPERATURE_UNITS else likely
            scale, offset_k = formats.TEMPERATURE_UNITS[unit]
            low, high = (np.array(CELL_RANGE_K) - offset_k) / scale
            known = (low < values) & (values < high)
            if values[known].any():
                if not known.all():
                    values = np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])
                return np.add(np.multiply(values, scale, out=values), offset_k, out=values)
        return None

    def _clock_s(self, column: Column, given_unit: str | None) -> Array:
        if (spelling := times.spelling(column)) in ("duration", "date"):
            return times.durations_s(column) if spelling == "duration" else times.dates_s(column)
        if (unit := given_unit or column.unit) in CHARGE_UNITS_AH:
            count = to_numbers(column, self.mark)
            if column.name in (each.name for each in self.columns("charged")):
                count = count + np.abs((self.optional("discharged") or (0.0, ""))[0])
            return self._from_charge_s(count * CHARGE_UNITS_AH[unit])
        seconds = self._in_si(column, "time", given_unit)
        if not unit and name_and_unit(column.name)[0] in NAMES["date"]:
            return times.serial_dates_s(seconds)
        return seconds if given_unit else times.long_numbers_s(seconds)

    def _from_charge_s(self, count_ah: Array) -> Array:
        """Charge over current. The count may begin anew with each step."""
        caution(
            f"{self.records.source} has no time, so that was taken as charge over current. "
            "Rests then take none."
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
        candidates = self.columns(*formats.CLOCKS)
        running = (c for c in candidates if times.spelling(c) != "empty" and _changes(c))
        return next(running, candidates[0])

    def main_clock_s(self) -> Array:
        column = self._main_column
        clock_s = self._clock_s(column, self.given_units.time)
        if name_and_unit(column.name)[0] in NAMES["time"]:  # the test's own, and no time of day
            return clock_s
        for days in self.columns("date")[:1]:
            is_bare = _is_bare(column) and not self.given_units.time
            if times.spelling(column) == "duration":
                clock_s = times.with_days_s(clock_s, days)
            elif is_bare and days.name != column.name and times.spelling(days) == "number":
                joined_s = times.with_days_s(times.bare_time_of_day_s(clock_s), days)
                clock_s = joined_s if times.is_date(np.nanmax(joined_s)) else clock_s
        return clock_s

    def optional_clock(self, role: str) -> Array | None:
        """A second clock only refines or checks the first, so one that is unclear is dropped."""
        for column in filter(_changes, self.columns(role)):
            if not (_is_bare(column) and (role == "date" or self.given_units.time)):
                with suppress(InputError):
                    return self._clock_s(column, None)
        return None

    def direction(self) -> Array | None:
        for column in self.columns("state"):
            places, words = pd.factorize(column.cells)
            directions = np.array([*map(formats.state_direction, words)], np.float32)
            if (np.abs(directions) == 1).any():
                return directions[places]
        return None

    def labels(self, role: str) -> Array | None:
        """Whole numbers: the column's own, or else from 1. An empty cell repeats the one above."""
        for column in self.columns(role):
            try:
                own = pd.Series(to_numbers(column, self.mark), copy=False)
                own = own.ffill().bfill() if own.hasnans else own
            except InputError:
                return pd.factorize(column.cells.replace("", None).ffill().bfill())[0] + 1
            if own.notna().all():
                with np.errstate(invalid="ignore"):
                    whole = own.to_numpy().astype(np.int32)
                return whole if (whole == own).all() else pd.factorize(own)[0] + 1
        return None


def _is_bare(column: Column) -> bool:
    return times.spelling(column) == "number" and not column.unit


def _changes(column: Column) -> bool:
    return len(column.cells) < 3 or (column.cells != column.cells.iloc[0]).any()


def _is_busy(values: Array) -> Array:
    sizes = np.abs(np.nan_to_num(values))
    return sizes > IDLE_SHARE * sizes.max()
