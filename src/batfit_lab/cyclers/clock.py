"""One clock that never runs backwards, from the clocks that a file has."""

from collections.abc import Callable
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cyclers.log import largest_beside
from batfit_lab.cyclers.times import DAY_S, is_date

JITTER_S = 0.1  # rounding may set a clock back by this much
HOUR_S = 3600.0
MAX_LEAPS = 1000
LEAST_REPEATED = 20  # rows in turn, which no two steps have alike by chance
# Between them, these change their clocks on the days and at the hours that most labs do.
SUMMER_TIME_ZONES = (
    "Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland", "America/Santiago", "Asia/Jerusalem",
)  # fmt: skip
UNIT_MISTAKES = {1e3: "ms", 1 / 60: "min", 1 / 3600: "h", 1 / DAY_S: "d"}


def runs_backwards(clock_s: Array) -> bool:
    """Whether the newest row comes first."""
    steps = np.diff(clock_s)
    return bool((steps <= 0).all() and (steps < 0).any())


def without_stray_zeros(clock_s: Array) -> Array:
    """Some Neware exports write 0 on each step's first row, and then carry on where they were."""
    if clock_s[1:].all():
        return clock_s
    known = np.flatnonzero(clock_s != 0)
    steps, spans_zero = np.diff(clock_s[known]), np.diff(known) > 1
    carries_on = spans_zero & (steps >= -JITTER_S)
    # A step clock may carry on by chance, but seldom, and from about one logging interval.
    next_s = np.append(steps[1:], -np.inf)[: len(steps)]
    leaps = carries_on & (next_s > 0) & (clock_s[known[:-1]] > np.maximum(2 * next_s, steps))
    if not leaps.any() or carries_on.sum() <= 0.75 * spans_zero.sum():
        return clock_s
    mended_s = clock_s.copy()
    for before, after in zip(known[:-1][carries_on], known[1:][carries_on], strict=True):
        mended_s[before + 1 : after] = clock_s[before]
    return mended_s


def unbroken(
    clock_s: Array, new_steps: Callable[[], Array], date_s: Array | None,
    fault: Callable[[int, str], InputError],
) -> Array:  # fmt: skip
    """Seconds from the first row. `new_steps` [n - 1] marks rows that begin another step."""
    back = np.diff(clock_s) < -JITTER_S
    if not back.any():
        return np.maximum.accumulate(clock_s) - clock_s[0]
    steps, new_step = np.diff(clock_s), new_steps()
    usual_s = np.quantile(steps[~back], 0.95) if (~back).any() else 0.0
    for period_s in (DAY_S, 3600.0):  # a time of day, or a spreadsheet's mm:ss
        if clock_s.max() < period_s:
            wraps = back & ~new_step & (steps + period_s <= 2 * usual_s)
            if wraps.any() and (steps[back] + period_s <= 2 * usual_s).all():
                wraps = back
            steps, back = steps + period_s * wraps, back & ~wraps
    # A restarted clock shows about one logging interval; rows out of order show anything.
    misplaced = back & (clock_s[1:] > 2 * usual_s + JITTER_S) & ~new_step
    misplaced |= back & (clock_s[1:] > 10 * usual_s + JITTER_S)
    if misplaced.any() or back.mean() > 0.4:
        row = int((misplaced if misplaced.any() else back).argmax()) + 1
        is_an_hour = abs(steps[row - 1] + HOUR_S) <= 2 * usual_s and back.sum() == 1
        remedy = "If the clocks went back, name" if is_an_hour else "Sort the rows by time, or name"
        raise fault(row, f"goes back in time. {remedy} another clock with columns.time.")
    # A step may be first logged later than the last one ended, and its restart then not show.
    is_step_clock = back[new_step].sum() > 0.5 * new_step.sum() or (
        back.any() and (clock_s[1:][new_step] <= 2 * usual_s + JITTER_S).all()
    )
    restarts = back | (new_step & is_step_clock & (clock_s[1:] <= 10 * usual_s))
    steps = np.where(restarts, clock_s[1:], steps)
    if date_s is not None:  # the calendar also knows how long the clock stood still
        # A date may be that of its step's or cycle's start, and so stand on many rows.
        dated = np.append(0, np.flatnonzero(np.diff(date_s)) + 1)
        unclocked_s = np.diff(date_s[dated]) - np.diff(np.append(0.0, np.cumsum(steps))[dated])
        ends = dated[1:] - 1
        steps[ends] += np.where(restarts[ends] & (unclocked_s > 2), unclocked_s, 0.0)
    return np.maximum.accumulate(np.concatenate([[0.0], np.cumsum(steps)]))


def repeated(table: pd.DataFrame) -> Array:
    """Long stretches of rows that the file has had before, as where exports were pasted."""
    is_repeat, clock_s = table.duplicated().to_numpy(), table["clock_s"].to_numpy()
    stretch = np.cumsum(~is_repeat)
    distinct = pd.Series(clock_s[is_repeat]).groupby(stretch[is_repeat]).transform("nunique")
    found = np.zeros(len(clock_s), bool)
    found[is_repeat] = distinct >= LEAST_REPEATED
    return found


def strays(clock_s: Array) -> Array:
    """Lone rows that are out of order between two that are in order."""
    before, own, after = clock_s[:-2], clock_s[1:-1], clock_s[2:]
    is_stray = (before <= after) & ((own < before - JITTER_S) | (own > after + JITTER_S))
    is_stray[1:] &= ~is_stray[:-1]
    return np.concatenate([[False], is_stray, [False]])[: len(clock_s)]


def without_clock_changes(date_s: Array) -> Array:
    """Wall-clock dates, less the hour that summer time adds or takes where the log leaps by it."""
    steps = np.diff(date_s)
    if not (is_date(date_s[0]) and ((steps >= HOUR_S) | (steps < -JITTER_S)).any()):
        return date_s
    usual_s = largest_beside(steps, 3)
    forward = (steps >= HOUR_S) & (steps > 1.5 * usual_s)
    back = (steps < -JITTER_S) & (steps >= -HOUR_S)
    shifts_s = np.zeros(len(date_s))
    for row in np.flatnonzero(forward | back)[:MAX_LEAPS]:
        shift_s = HOUR_S if forward[row] else -HOUR_S
        before_s, after_s = date_s[row : row + 2]
        is_even = steps[row] - shift_s <= 1.5 * usual_s[row]
        if is_even and _clocks_changed(before_s, after_s, shift_s):
            shifts_s[row + 1] = shift_s
    return date_s - np.cumsum(shifts_s)


def _clocks_changed(before_s: float, after_s: float, shift_s: float) -> bool:
    if not 0 < before_s < 1e10:
        return False
    before, after = (datetime(1970, 1, 1) + timedelta(seconds=s) for s in (before_s, after_s))
    for zone in map(ZoneInfo, SUMMER_TIME_ZONES):
        earlier, later = zone.utcoffset(before), zone.utcoffset(after.replace(fold=1))
        if earlier is not None and later == earlier + timedelta(seconds=shift_s):
            return True
    return False


def pace_against_calendar(clock_s: Array, date_s: Array) -> float:
    """How many times as fast as its dates a clock runs, if that is a mistake of unit; else 1."""
    forward = np.concatenate([[True], np.diff(clock_s) >= 0])
    passed_s, by_date_s = (
        np.diff(np.cumsum(np.diff(each, prepend=each[0]) * forward)[:: max(len(each) // 20, 1)])
        for each in (clock_s, date_s)
    )
    usable = (by_date_s >= 5) & (by_date_s % DAY_S != 0)
    if usable.sum() < 3:
        return 1.0
    ratio = np.median(passed_s[usable] / by_date_s[usable])
    mistakes = (*UNIT_MISTAKES, *(1 / each for each in UNIT_MISTAKES))
    return next((each for each in mistakes if abs(ratio / each - 1) < 0.1), 1.0)
