"""A measured segment as the curve that a protocol's step would have logged."""

from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import Step
from batfit_lab.cyclers.gaps import describe_gap
from batfit_lab.cyclers.segments import MIN_ROWS, NEAR_V, STEADY_SHARE, Segment
from batfit_lab.solvers.compiled import N_POINTS

REACH_V = 0.001  # a cycler that holds the cut-off may stay this far short of it
MAX_EXTENSION = 0.01  # of the duration, to carry a curve on to a cut-off that it nearly met


@dataclass(frozen=True)
class Curve:
    """A segment's logged points, from time 0 to the step's cut-off or time limit."""

    segment: Segment
    time_s: Array
    voltage_v: Array
    current_a: Array | float

    def resampled(self, values: Array | float) -> Array:
        grid_s = np.linspace(0, self.time_s[-1], N_POINTS)
        return np.interp(grid_s, self.time_s, np.broadcast_to(values, self.time_s.shape))


def cut(segment: Segment, step: Step) -> Curve | str:
    """The curve that this step would have logged, or the reason why there is none."""
    log, direction = segment.log, step.limits.direction
    if gap := describe_gap(log, segment.rows):
        return f"has {gap}"
    # A current slightly off the protocol's passes the same charge in another time.
    time_s = (log.running_s[segment.rows] - segment.start_s) * segment.current_a / step.current_a
    distinct = np.append(np.diff(time_s) > 0, True) & ~log.spikes[segment.rows]
    time_s, voltage_v = time_s[distinct], segment.voltage_v[distinct]
    cutoff_v = step.cutoff_v or direction * np.inf  # a step may end on its time alone
    room_v = direction * (cutoff_v - voltage_v)
    reached = room_v <= REACH_V
    if reached[0]:
        return f"starts at or past the cut-off of {cutoff_v:g} V"
    n = int(reached.argmax()) + 1 if reached.any() else len(time_s)
    if min(n, int(np.searchsorted(time_s, step.time_limit_s)) + 1) < MIN_ROWS:
        return f"has fewer than {MIN_ROWS} points"
    has_sagged = log.current_a[segment.rows][distinct][n - 1] / segment.current_a < 1 - STEADY_SHARE
    stays_level = n < len(room_v) and np.abs(room_v[n - 1 :]).max() <= REACH_V
    is_held = reached.any() and (has_sagged or stays_level)
    end_s = _time_of_cutoff(time_s[:n], room_v[:n], is_held) if step.cutoff_v else None
    if end_s is None and time_s[-1] + _slack_s(time_s) < step.time_limit_s:
        return f"stops before the cut-off of {cutoff_v:g} V" if step.cutoff_v else "stops early"
    if end_s is None or end_s > step.time_limit_s:
        end_s = step.time_limit_s
        end_v = float(np.interp(end_s, time_s, voltage_v))
    else:
        end_v = cutoff_v
    inside = (time_s > 0) & (time_s < end_s) & (np.arange(len(time_s)) < n)
    # Back to time 0 along the first slope, but no farther than noise would allow.
    n_intervals = min(time_s[0] / (time_s[1] - time_s[0]), 2)
    start_v = voltage_v[0] - n_intervals * (voltage_v[1] - voltage_v[0])
    time_s, voltage_v = np.r_[0.0, time_s[inside], end_s], np.r_[start_v, voltage_v[inside], end_v]
    return Curve(segment, time_s, voltage_v, step.current_a)


def _slack_s(time_s: Array) -> float:
    """A step that was logged by the clock ends up to one interval after its last row."""
    return min(1.5 * (time_s[-1] - time_s[-2]), MAX_EXTENSION * time_s[-1])


def _time_of_cutoff(time_s: Array, room_v: Array, is_held: bool) -> float | None:
    """From the last two rows; or the two before, if the last is already in a voltage hold."""
    k = -2 if is_held else -1
    fall_v_s = (room_v[k - 1] - room_v[k]) / (time_s[k] - time_s[k - 1])
    end_s = time_s[k] + room_v[k] / fall_v_s if fall_v_s > 0 else np.inf
    if is_held:
        return float(min(end_s, time_s[-1]))
    if end_s <= time_s[-1] + _slack_s(time_s):
        return float(end_s)
    return float(time_s[-1]) if room_v[-1] <= NEAR_V else None
