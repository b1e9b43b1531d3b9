"""One clock that never runs backwards, from the clocks that a file has."""

from collections.abc import Callable

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cyclers.times import DAY_S

JITTER_S = 0.1  # rounding may set a clock back by this much
UNIT_MISTAKES = {1e3: "ms", 1 / 60: "min", 1 / 3600: "h", 1 / DAY_S: "d"}


def runs_backwards(clock_s: Array) -> bool:
    """Whether the newest row comes first."""
    steps = np.diff(clock_s)
    return bool((steps <= 0).all() and (steps < 0).any())


def without_stray_zeros(clock_s: Array) -> Array:
    """Some Neware exports write 0 on each step's first row, and then carry on where they were."""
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
    clock_s: Array, new_step: Array, date_s: Array | None, fault: Callable[[int, str], InputError]
) -> Array:
    """Seconds from the first row. `new_step` [n - 1] marks rows that begin another step."""
    steps = np.diff(clock_s)
    back = steps < -JITTER_S
    if not back.any():
        return np.maximum.accumulate(clock_s) - clock_s[0]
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
        raise fault(row, "goes back in time. Sort the rows by time, or name another columns.time.")
    # A step may be first logged later than the last one ended, and its restart then not show.
    is_step_clock = back[new_step].sum() > 0.5 * new_step.sum() or (
        back.any() and (clock_s[1:][new_step] <= 2 * usual_s + JITTER_S).all()
    )
    restarts = back | (new_step & is_step_clock & (clock_s[1:] <= 10 * usual_s))
    steps = np.where(restarts, clock_s[1:], steps)
    if date_s is not None:  # the calendar also knows how long the clock stood still
        waited_s = np.diff(date_s)
        steps = np.where(restarts & (waited_s > steps + 2), waited_s, steps)
    return np.maximum.accumulate(np.concatenate([[0.0], np.cumsum(steps)]))


def check_against_calendar(time_s: Array, date_s: Array, source: str) -> None:
    stride = max(len(time_s) // 20, 1)
    passed_s, by_date_s = np.diff(time_s[::stride]), np.diff(date_s[::stride])
    usable = (by_date_s >= 5) & (by_date_s % DAY_S != 0)
    if usable.sum() < 3:
        return
    ratio = np.median(passed_s[usable] / by_date_s[usable])
    for mistake in (*UNIT_MISTAKES, *(1 / each for each in UNIT_MISTAKES)):
        if abs(ratio / mistake - 1) < 0.1:
            raise InputError(
                f"{source}: its clock runs {mistake:.4g} times as fast as its dates, so its unit "
                f"is wrong. Give the right one, as in units.time={UNIT_MISTAKES.get(mistake, 's')}."
            )
