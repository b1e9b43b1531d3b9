"""A measured cycle, made ready to fit: the current to replay, and the points to compare at."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from batfit_lab.base.arrays import Array
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.gaps import describe_gap
from batfit_lab.cyclers.log import LULL, MIN_LULL_S
from batfit_lab.solvers import replay

PACE = replay.Pace(first_s=3.0, growth=0.8, share=0.02)
SPACING = 0.02  # between points, along the curve: a whole discharge is about 1.5 long
MAX_POINTS = 400
JUMP_C = 0.02  # a change of current that is followed row by row, unless it is a small share
SETTLING_S = 1.0  # after a jump, while the double layer and the cycler's own loop still act


@dataclass(frozen=True)
class Record:
    """Arrays are over the points. Charge is in capacities from the cycle's start."""

    file: str
    number: int
    age: float
    plan: Array
    time_s: Array
    c_rate: Array
    voltage_v: Array
    charge: Array
    temperature_k: Array
    along: Array  # the place along the curve, by which errors are correlated
    slope_v: Array  # of the voltage against the charge
    came_from: float
    capacity_ah: float  # its largest discharge, or its charge if it has none
    fault: str  # why its charge is not known, if so


def prepare(cycle: WholeCycle, file: str, age: float, capacity_ah: float) -> Record | None:
    """None if too little of it was logged."""
    log, rows = cycle.log, cycle.rows
    time_s, current_a, voltage_v = log.running_s[rows], log.current_a[rows], log.voltage_v[rows]
    warmth_k = np.zeros(len(time_s)) if log.temperature_k is None else log.temperature_k[rows]
    began_s = time_s - log.step_time_s[rows] if log.step_time_s is not None else None
    table = _with_switches(
        np.array([time_s, current_a / capacity_ah, voltage_v, warmth_k]), began_s
    )
    time_s, c_rate, voltage_v, warmth_k = table
    time_s -= time_s[0]
    steps_s, change = np.diff(time_s), np.abs(np.diff(c_rate))
    passed = steps_s * (c_rate[1:] + c_rate[:-1]) / 7200
    charge = np.append(0.0, np.cumsum(passed))
    is_jump = np.append(True, change > np.maximum(JUMP_C, 0.05 * np.abs(c_rate[1:])))
    is_switch = is_jump & np.append(True, steps_s < SETTLING_S)
    since_s = time_s - np.maximum.accumulate(np.where(is_switch, time_s, 0))
    is_usable = np.isfinite(voltage_v) & ((since_s >= SETTLING_S) | (is_switch.mean() > 0.2))
    if is_usable.sum() < 8:
        return None
    usable = np.flatnonzero(is_usable)
    filled_v = np.interp(np.arange(len(time_s)), usable, voltage_v[usable])
    smooth_v = uniform_filter1d(filled_v, 1 + 2 * (len(filled_v) // 1000), mode="nearest")
    is_calm = (since_s[:-1] >= SETTLING_S) & ~is_jump[1:]
    moved = 0.3 * np.abs(np.diff(smooth_v)) * is_calm
    settled = 0.03 * np.maximum(np.diff(np.log1p(since_s / 20)), 0) * (np.abs(c_rate[1:]) < JUMP_C)
    along = np.append(
        0.0, np.cumsum(np.abs(passed) + moved + settled + 0.05 * change * ~is_switch[1:])
    )
    spacing = max(SPACING, along[-1] / MAX_POINTS)
    points = np.append(
        usable[np.unique(along[usable] // spacing, return_index=True)[1]], usable[-1]
    )
    points = np.unique(points)
    kept = is_jump | np.append(is_jump[1:], True)
    kept[points] = True
    kept = np.flatnonzero(kept)
    plan = replay.plan_steps(
        time_s[kept], capacity_ah * _conserving(time_s[kept], c_rate[kept], charge[kept]),
        warmth_k[kept], capacity_ah, PACE,
    )  # fmt: skip
    numbers = np.full(len(kept) + 1, -1.0)  # the last stands for the steps between rows
    numbers[np.searchsorted(kept, points)] = np.arange(len(points))
    plan[:, replay.POINT] = numbers[plan[:, replay.POINT].astype(int)]
    fallen = (np.maximum.accumulate(charge) - charge).max()
    return Record(
        file, cycle.number, age, plan, time_s[points], c_rate[points], voltage_v[points],
        charge[points], warmth_k[points], along[points],
        _slope_v(charge[points], voltage_v[points], c_rate[points]), cycle.came_from,
        capacity_ah * (fallen if fallen > 0.3 * np.ptp(charge) else np.ptp(charge)),
        describe_gap(log, rows),
    )  # fmt: skip


def _with_switches(table: Array, began_s: Array | None) -> Array:
    """Rows of (time, C-rate, voltage, temperature), with one at each switch that was not logged.

    A step's current starts at the last row before it, unless that is long ago. A hold starts
    where the voltage, at its last slope, would have reached it. New rows have no voltage.
    """
    time_s, c_rate, voltage_v, _ = table
    steps_s = np.diff(time_s)
    jumps = np.abs(np.diff(c_rate)) > np.maximum(JUMP_C, 0.1 * np.abs(c_rate[1:]))
    places, rows = [], []
    for k in np.flatnonzero(jumps & (steps_s >= SETTLING_S / 2)):
        old, new, when_s = c_rate[k], c_rate[k + 1], time_s[k]
        is_level = abs(voltage_v[min(k + 2, len(time_s) - 1)] - voltage_v[k + 1]) < 0.003
        rise_v = (voltage_v[k + 1] - voltage_v[k]) * np.sign(old)
        if (
            old * new > 0
            and abs(new) < abs(old)
            and (abs(rise_v) < 0.003 or (is_level and rise_v > 0))
        ):
            rate_v_s = abs(voltage_v[k] - voltage_v[k - 1]) / max(steps_s[k - 1], 1e-9)
            when_s += min(max(rise_v, 0) / (rate_v_s + 1e-12), 0.9 * steps_s[k]) * (rise_v > 0.003)
            added = [
                (when_s, old),
                ((when_s + time_s[k + 1]) / 2, np.sign(old) * np.sqrt(old * new)),
            ]
        else:
            starts_s = when_s
            if began_s is not None and when_s < began_s[k + 1] <= time_s[k + 1]:
                starts_s = began_s[k + 1]
            elif (
                steps_s[k] > LULL * steps_s[k + 1 : k + 6].max(initial=0)
                and steps_s[k] > MIN_LULL_S
            ):
                starts_s = time_s[k + 1]
            waited = (
                [(when_s, 0.0), (starts_s, 0.0)]
                if starts_s - when_s > MIN_LULL_S
                else [(starts_s, old)]
            )
            added = [(when_s, old), *waited, (starts_s, new)]
        places += [k + 1] * len(added)
        rows += [(*each, np.nan, table[3, k]) for each in added]
    return np.insert(table, places, np.reshape(rows, (-1, 4)).T, axis=1)


def _conserving(time_s: Array, c_rate: Array, charge: Array) -> Array:
    """The kept rows' currents, nudged so that lines between them pass the logged charge."""
    steps_s = np.diff(time_s)
    for _ in range(3):
        missed = np.pad(3600 * np.diff(charge) - steps_s * (c_rate[1:] + c_rate[:-1]) / 2, 1)
        spans_s = np.pad(steps_s, 1)
        c_rate = c_rate + (missed[1:] + missed[:-1]) / np.maximum(spans_s[1:] + spans_s[:-1], 1e-9)
    return c_rate


def _slope_v(charge: Array, voltage_v: Array, c_rate: Array) -> Array:
    """Where the current is steady. A rest or a drive cycle takes that at the nearest charge."""
    steady = np.flatnonzero(
        (np.abs(np.diff(c_rate)) < 0.05 * np.abs(c_rate[1:])) & (np.abs(np.diff(charge)) > 1e-4)
    )
    if len(steady) < 3:
        return np.ones(len(charge))
    slopes_v = np.abs(np.diff(voltage_v)[steady] / np.diff(charge)[steady])
    apart = np.abs(charge[:, None] - (charge[steady] + charge[steady + 1]) / 2)
    apart += 1e-4 * np.abs(np.arange(len(charge))[:, None] - steady - 0.5)
    return slopes_v[apart.argmin(axis=1)]
