"""One clock that never runs backwards, from the clocks that a file has."""

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cyclers.formats import UNITS
from batfit_lab.cyclers.log import INTERVAL_QUANTILE, find_runs, largest_beside
from batfit_lab.cyclers.times import DAY_S, HOUR_S, is_date
from batfit_lab.cyclers.values import Table

JITTER_S = 0.1  # rounding may set a clock back by this much
HELD_V = 0.002
STRAY_ZERO_SHARE = 0.75  # of a clock's zeros are followed by where it was, if it never restarted
MOST_BACK_SHARE = 0.4  # of the rows may restart a clock. With more, they are shuffled.
LEAST_STILL_S = 2.0  # a shorter standstill may be the dates' rounding
N_SPANS, LEAST_SPAN_S, PACE_ERROR = 20, 5.0, 0.1  # a clock and its dates are compared in such spans
SOON, LATEST = 2.0, 10.0  # logging intervals that a restarted clock mostly shows, and at most
# Between them, these change their clocks on the days and at the hours that most labs do.
SUMMER_TIME_ZONES = (
    "Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland", "America/Santiago", "Asia/Jerusalem",
)  # fmt: skip
UNIT_MISTAKES = {1e3: "ms", 1 / 60: "min", 1 / HOUR_S: "h", 1 / DAY_S: "d"}  # by a clock's pace


def goes_back(clock_s: Array) -> Array:
    return np.diff(clock_s) < -JITTER_S


def without_stray_zeros(clock_s: Array) -> Array:
    """Some Neware exports write 0 on each step's first row, and then carry on where they were."""
    if clock_s[1:].all():
        return clock_s
    known = np.flatnonzero(clock_s != 0)
    steps_s, spans_zero = np.diff(clock_s[known]), np.diff(known) > 1
    carries_on = spans_zero & (steps_s >= -JITTER_S)
    # A step clock may carry on by chance, but seldom, and from about one logging interval.
    next_s = np.append(steps_s, -np.inf)[1:]
    leaps = carries_on & (next_s > 0) & (clock_s[known[:-1]] > np.maximum(SOON * next_s, steps_s))
    if not leaps.any() or carries_on.sum() <= STRAY_ZERO_SHARE * spans_zero.sum():
        return clock_s
    mended_s = clock_s.copy()
    for before, after in zip(known[:-1][carries_on], known[1:][carries_on], strict=True):
        mended_s[before + 1 : after] = clock_s[before]
    return mended_s


def unbroken_s(table: Table, source: str, clock_name: str) -> Array:
    """Seconds from the first row, across the clock's restarts."""
    clock_s, back = table["clock_s"], goes_back(table["clock_s"])
    if not back.any():
        if len(clock_s) > 2 and clock_s.max() == clock_s[0]:
            raise InputError(f"{source}: '{clock_name}' never changes. Give columns.time=HEADING.")
        return np.maximum.accumulate(clock_s) - clock_s[0]
    steps_s, new_step = np.diff(clock_s), _new_steps(table)
    usual_s = np.quantile(steps_s[~back], INTERVAL_QUANTILE) if (~back).any() else 0.0
    for period_s in (DAY_S, HOUR_S):  # a time of day, or a spreadsheet's mm:ss
        may_wrap = back & (clock_s.max() < period_s) & (steps_s + period_s <= SOON * usual_s)
        wraps = may_wrap & ~new_step
        wraps = back if wraps.any() and may_wrap[back].all() else wraps
        steps_s[wraps] += period_s
        back = back & ~wraps
    is_soon, may_restart = (clock_s[1:] <= n * usual_s + JITTER_S for n in (SOON, LATEST))
    misplaced = back & ~is_soon & ~(new_step & may_restart)
    if misplaced.any() or back.mean() > MOST_BACK_SHARE:
        row = int((misplaced if misplaced.any() else back).argmax())
        is_an_hour = abs(steps_s[row] + HOUR_S) <= SOON * usual_s and back.sum() == 1
        remedy = "If the clocks went back, name" if is_an_hour else "Sort the rows by time, or name"
        where = f"{source}, line {table['line'][row + 1]}: '{clock_name}'"
        raise InputError(f"{where} goes back in time. {remedy} another clock with columns.time.")
    # A step may be first logged later than the last one ended, and its restart then not show.
    mostly_restarts = back[new_step].sum() > new_step.sum() / 2
    is_step_clock = mostly_restarts or (back.any() and is_soon[new_step].all())
    restarts = back | (new_step & is_step_clock & may_restart)
    steps_s[restarts] = clock_s[1:][restarts]
    if "date_s" in table:  # the calendar also knows how long the clock stood still
        # A date may be that of its step's or cycle's start, and so stand on many rows.
        dated = np.append(0, np.flatnonzero(np.diff(table["date_s"])) + 1)
        unclocked_s = np.diff(table["date_s"][dated] - np.append(0.0, np.cumsum(steps_s))[dated])
        ends = dated[1:] - 1
        steps_s[ends] += np.where(restarts[ends] & (unclocked_s > LEAST_STILL_S), unclocked_s, 0.0)
    return np.maximum.accumulate(np.append(0.0, np.cumsum(steps_s)))


def _new_steps(table: Table) -> Array:
    """[n - 1]: the rows that begin another step."""
    if "step" in table and (changes := np.diff(table["step"]) != 0).any():
        return changes
    current_a = table["current_a"]
    edges, (first, last) = np.zeros(len(current_a) + 1, bool), find_runs(current_a).T
    edges[first[last > first]] = edges[last[last > first] + 1] = True
    # In a hold the current may fall fast from row to row, and yet it is one step.
    is_held = (np.abs(np.diff(table["voltage_v"])) < HELD_V) & (current_a[1:] * current_a[:-1] > 0)
    return edges[1:-1] & ~is_held


def strays(clock_s: Array) -> Array:
    """Lone rows that are out of order between two that are in order."""
    back = goes_back(clock_s)
    is_stray = (clock_s[:-2] <= clock_s[2:]) & (back[:-1] | back[1:])
    is_stray[1:] &= ~is_stray[:-1]
    return np.pad(is_stray, 1)[: len(clock_s)]


def without_summer_time(date_s: Array) -> Array:
    """Wall-clock dates, less the hour that summer time adds or takes where the log leaps by it."""
    steps_s = np.diff(date_s)
    rows = np.flatnonzero((steps_s >= HOUR_S) | (steps_s < -JITTER_S))
    if not (rows := rows[is_date(date_s[rows]) & is_date(date_s[rows + 1])]).size:
        return date_s
    longest_s = 1.5 * largest_beside(steps_s, 3)[rows]  # that the logging there explains
    is_leap = (steps_s[rows] < 0) | (steps_s[rows] > longest_s)
    before, after = (pd.to_datetime(date_s[rows + k], unit="s") for k in (0, 1))
    for zone in SUMMER_TIME_ZONES:
        passed = after.tz_localize(zone, False, "NaT") - before.tz_localize(zone, True, "NaT")
        passed_s = passed.total_seconds().to_numpy()
        is_even = is_leap & (passed_s >= 0) & (passed_s <= longest_s)
        steps_s[rows[is_even]] = passed_s[is_even]
    return date_s + np.append(0.0, np.cumsum(steps_s - np.diff(date_s)))


def proven_unit_s(clock_s: Array, date_s: Array, unit: str | None, source: str) -> float:
    """The dates give a clock the unit that its heading leaves out, and show a wrong one."""
    goes_on, stride = np.diff(clock_s) >= 0, max(len(clock_s) // N_SPANS, 1)
    clocked_s, dated_s = (
        np.diff(np.append(0.0, np.cumsum(np.diff(each) * goes_on))[::stride])
        for each in (clock_s, date_s)
    )
    usable = (dated_s >= LEAST_SPAN_S) & (dated_s % DAY_S != 0)  # or else rounding spoils it
    measured = np.median(clocked_s[usable] / dated_s[usable]) if usable.sum() >= 3 else 1.0
    mistakes = (*UNIT_MISTAKES, *(1 / each for each in UNIT_MISTAKES))
    pace = next((each for each in mistakes if abs(measured / each - 1) < PACE_ERROR), 1.0)
    if pace != 1 and not (unit == "" and pace in UNIT_MISTAKES):
        true_s = UNITS["time"].get(unit or "", 1.0) / pace
        named = (name for each, name in UNIT_MISTAKES.items() if np.isclose(each * true_s, 1))
        raise InputError(
            f"{source}: its clock runs {pace:.4g} times as fast as its dates, so its unit "
            f"is wrong. Add units.time={next(named, f'{true_s:.9g}')}."
        )
    return 1 / pace
