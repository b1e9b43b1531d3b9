"""A cycle's rows, with one added wherever the cycler switched steps between two of them."""

from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.log import JUMP_SHARE, LULL, MIN_LULL_S

JUMP_C = 0.02  # a smaller change of current is never a jump
SETTLING_S = 1.0  # after a jump, while the double layer and the cycler's own loop still act
HELD_V = 3.045e-3  # a voltage that moves by less is held. It is off every logger's grid.
LATEST_HOLD = 0.9  # of the interval in which a hold began
ROWS_AHEAD = 5  # that show how often the next step was logged


class Rows(NamedTuple):
    time_s: Array  # from the cycle's start
    c_rate: Array
    voltage_v: Array  # NaN in an added row, and for a stray reading
    temperature_k: Array  # 0 if it was not logged


def with_switches(cycle: WholeCycle, capacity_ah: float) -> Rows:
    log, at = cycle.log, cycle.rows
    time_s = log.running_s[at] - log.running_s[at.start]
    temperature_k = 0 * time_s if log.temperature_k is None else log.temperature_k[at]
    voltage_v = np.where(log.spikes[at], np.nan, log.voltage_v[at])
    rows = Rows(time_s, log.current_a[at] / capacity_ah, voltage_v, temperature_k)
    began_s = None if log.step_time_s is None else time_s - log.step_time_s[at]
    least_c = np.maximum(JUMP_C, JUMP_SHARE * np.abs(rows.c_rate[1:]))
    is_unlogged = (np.abs(np.diff(rows.c_rate)) > least_c) & (np.diff(time_s) >= SETTLING_S / 2)
    places, added = [], []
    for k in np.flatnonzero(is_unlogged).tolist():
        for when_s, c_rate in _into_hold(rows, k) or _into_step(rows, k, began_s):
            places.append(k + 1)
            added.append((when_s, c_rate, np.nan, temperature_k[k]))
    return Rows(*np.insert(np.array(rows), places, np.reshape(added, (-1, 4)).T, axis=1))


def _into_hold(rows: Rows, k: int) -> list[tuple[float, float]]:
    """A hold starts where the voltage, at its last slope, would have reached it."""
    time_s, c_rate, voltage_v, _ = rows
    old, new, when_s = c_rate[k], c_rate[k + 1], time_s[k]
    rise_v = (voltage_v[k + 1] - voltage_v[k]) * np.sign(old)
    is_level = abs(voltage_v[min(k + 2, len(time_s) - 1)] - voltage_v[k + 1]) < HELD_V
    is_fading = old * new > 0 and abs(new) < abs(old)
    if not (is_fading and (abs(rise_v) < HELD_V or (is_level and rise_v > 0))):
        return []
    if rise_v > HELD_V and k > 0:
        seconds_per_v = (when_s - time_s[k - 1]) / (abs(voltage_v[k] - voltage_v[k - 1]) + 1e-12)
        when_s += min(rise_v * seconds_per_v, LATEST_HOLD * (time_s[k + 1] - when_s))
    return [(when_s, old), ((when_s + time_s[k + 1]) / 2, np.sign(old) * np.sqrt(old * new))]


def _into_step(rows: Rows, k: int, began_s: Array | None) -> list[tuple[float, float]]:
    """A step's current starts at the last row before it, unless that is long ago."""
    old, new, (before_s, after_s) = rows.c_rate[k], rows.c_rate[k + 1], rows.time_s[k : k + 2]
    usual_s = np.diff(rows.time_s[k + 1 : k + 2 + ROWS_AHEAD]).max(initial=0)
    if began_s is not None and before_s < began_s[k + 1] <= after_s:
        starts_s = began_s[k + 1]
    else:
        starts_s = after_s if after_s - before_s > max(LULL * usual_s, MIN_LULL_S) else before_s
    if starts_s - before_s > MIN_LULL_S:
        return [(before_s, old), (before_s, 0.0), (starts_s, 0.0), (starts_s, new)]
    return [(before_s, old), (starts_s, old), (starts_s, new)]
