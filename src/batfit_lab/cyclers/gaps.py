"""Time under load that was not measured: mended where a witness proves it, else flagged.

The witnesses are the file's own count of charge, its step clock, and the voltage's continuity.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import caution
from batfit_lab.cyclers.log import Log

REACH = 3  # intervals on either side that show how the log was being written
LONG = 2.0  # times the longest of those
VERY_LONG = 5.0
EVEN = 1.7  # intervals within this ratio of each other were logged by the clock
MIN_SHARE = 0.003  # of its run; a shorter gap cannot move a mode visibly
MIN_GAP_S = 5.0
PAUSED_SHARE = 0.8  # of an interval: a witness that shows less than this has stood still
ERROR, TRUE_SHARE = 0.1, 0.8  # a witness is believed if it is this close in this share of the rows
CARRIED_SHARE = 0.6  # of the voltage's expected move, which shows that the current flowed
NOISE_V = 0.002
RELAXED_V = 0.05  # about as far as a pause sets the voltage back
BETWEEN_SESSIONS_S = 6 * 3600.0  # as between the charges of a vehicle, whose driving is not logged


def with_gaps(log: Log, counted_ah: Array | None) -> Log:
    """`counted_ah` [n - 1] is what the file says passed between rows, in any unit and sign."""
    runs, steps_s = log.runs, np.diff(log.time_s).astype(np.float32)
    run = np.zeros(len(steps_s), np.int32)  # from 1; 0 between runs
    least_s = np.full_like(steps_s, np.inf)
    for number, (first, last) in enumerate(runs, 1):
        run[first:last] = number
        least_s[first:last] = max(MIN_GAP_S, MIN_SHARE * (log.time_s[last] - log.time_s[first]))
    paused_s, gaps = np.zeros(len(log.time_s)), np.zeros(len(log.time_s), bool)
    if not (steps_s > least_s).any():
        return replace(log, paused_s=paused_s, gaps=gaps, resumes=gaps)
    mean_a = np.abs(log.current_a[1:] + log.current_a[:-1]).astype(np.float32) / 2
    counted_s = _counted_s(counted_ah, mean_a, steps_s, run > 0)
    # A count that restarts with its step seems to have lost charge, so it must not go down.
    lost_s = np.where(counted_s < PAUSED_SHARE * steps_s, steps_s - counted_s, 0.0)
    if log.step_time_s is not None:
        by_step_s = np.diff(log.step_time_s)
        stood = (by_step_s >= 0) & (by_step_s < PAUSED_SHARE * steps_s) & np.isnan(counted_s)
        # The clock of a step that began in between shows less too, but starts from nothing.
        stood &= log.step_time_s[1:] > np.minimum(steps_s, 2 * by_step_s)
        if np.nanmedian(np.abs(by_step_s - steps_s)[run > 0]) < ERROR * np.median(steps_s[run > 0]):
            lost_s = np.where(stood, steps_s - by_step_s, lost_s)
    paused_s[1:] = np.where(lost_s > least_s, lost_s, 0.0)
    suspect = np.isnan(counted_s) & (paused_s[1:] == 0) & (steps_s > least_s)
    gaps[1:] = suspect & _voltage_shows_gaps(log, run, least_s)
    resumes = np.append(False, suspect & _begins_a_session(log, gaps[1:]))
    gaps &= ~resumes
    _warn(log, resumes, "the cell was used while its log had stopped. What follows is a new piece")
    _warn(log, paused_s > 0, "the test was paused under load. That time is not counted as charge")
    _warn(log, gaps, "the log has a gap under load. The charge passed in it is not known")
    return replace(log, paused_s=paused_s, gaps=gaps, resumes=resumes)


def _begins_a_session(log: Log, is_gap: Array) -> Array:
    """[n - 1]: stops in which the cell was used unlogged, and not just left."""
    back_v = -np.diff(log.voltage_v) * np.sign(log.current_a[1:])
    is_long = (np.diff(log.time_s) > BETWEEN_SESSIONS_S) & (is_gap | (back_v > NOISE_V))
    was_used = (np.diff(log.cycle) != 0) | (log.is_one_way & (back_v > RELAXED_V))
    return is_long | (is_gap & was_used)


def _counted_s(counted_ah: Array | None, mean_a: Array, steps_s: Array, loaded: Array) -> Array:
    """How long the current flowed, by the file's count. NaN where that cannot tell."""
    unknown = np.full_like(steps_s, np.nan)
    usable = loaded & (steps_s > 0) & (mean_a > 0)
    if counted_ah is None or (usable := usable & np.isfinite(counted_ah)).sum() < 2 * REACH:
        return unknown
    per_ampere = np.divide(counted_ah, mean_a, out=unknown.copy(), where=usable)
    rate = per_ampere[usable] / steps_s[usable]
    usual = np.median(rate)
    if not usual > 0 or np.mean(np.abs(rate / usual - 1) < ERROR) < TRUE_SHARE:
        return unknown  # rounded too coarsely, or not a count of this current
    seconds = per_ampere / usual
    # Nor can it tell at currents too small for its last digit.
    resolution = counted_ah[usable & (counted_ah > 0)].min()
    is_blind = (counted_ah == 0) & (usual * mean_a * steps_s < 4 * resolution)
    return np.where(is_blind | (seconds > (1 + 2 * ERROR) * steps_s), np.nan, seconds)


def _voltage_shows_gaps(log: Log, run: Array, least_s: Array) -> Array:
    """Intervals far longer than those around them, over which the voltage did not carry on."""
    steps_s = np.diff(log.time_s)
    moved_v = np.diff(log.voltage_v) * np.sign(log.current_a[1:])
    is_gap, is_timed = np.zeros(len(steps_s), bool), (run > 0) & (steps_s > 0)
    # A quick test of the neighbours leaves few to look at.
    is_long = is_timed & (steps_s > least_s) & (steps_s > LONG * minimum_filter1d(steps_s, 3))
    for row in np.flatnonzero(is_long).tolist():
        near = np.arange(max(row - REACH, 0), min(row + REACH + 1, len(run)))
        around = near[(near != row) & (run[near] == run[row]) & is_timed[near]]
        longest_s = steps_s[around].max(initial=0)
        if len(around) < REACH or steps_s[row] <= max(LONG * longest_s, longest_s + least_s[row]):
            continue
        sides = [side for side in (around[around < row], around[around > row]) if side.size]
        expected_v = steps_s[row] * min(moved_v[s].sum() / steps_s[s].sum() for s in sides)
        if expected_v > NOISE_V and moved_v[row] > CARRIED_SHARE * expected_v:
            continue  # rows are missing, but the current flowed
        usual_v = np.median(moved_v[around])
        is_inside = min(map(len, sides)) >= 2 and len(sides) == 2  # a step settles at first
        by_clock = is_inside and steps_s[around].max() <= EVEN * steps_s[around].min()
        by_voltage = usual_v > NOISE_V and moved_v[row] > 0.5 * usual_v
        is_plateau = steps_s[around].max() > VERY_LONG * steps_s[around].min() or len(sides) == 1
        is_very_long = steps_s[row] > VERY_LONG * longest_s
        is_gap[row] = by_clock or (is_very_long and not (by_voltage and is_plateau))
    return is_gap


def _warn(log: Log, rows: Array, what: str) -> None:
    if rows.any():
        row = int(rows.argmax())
        caution(
            f"{log.source}: in {rows.sum():,} place(s) {what}. The first is in cycle "
            f"{log.cycle[row]}, from {log.time_s[row - 1]:,.0f} to {log.time_s[row]:,.0f} s."
        )


def describe_gap(log: Log, rows: slice) -> str:
    """The first gap among these rows, in words, or nothing."""
    if log.gaps is None or not log.gaps[rows][1:].any():
        return ""
    row = rows.start + 1 + int(log.gaps[rows][1:].argmax())
    return f"a gap of {(log.time_s[row] - log.time_s[row - 1]) / 60:,.0f} min under load"
