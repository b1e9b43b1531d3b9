"""How much more the fitted cell would pass than the measured one did, in capacities.

The fit replays the measured charge. Under the protocol itself, the cell would stop at the voltages
at which the measured one turned, and so sooner or later than that. Sooner can be read off its
curve. To find how much later, its discharge is run on.
"""

from collections.abc import Sequence

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.history.records import PACE, Course, Points, Record

STEEP_V = 0.5  # per capacity: only on such a slope does a voltage say where a step ends
FARTHER = np.linspace(0, 0.1, 11)  # in capacities
LEAST_LOAD = 0.1  # of the usual current: a sensor reads a trickle in the rest that follows
CHARGE, DISCHARGE = 1.0, -1.0


def missed_capacities(fit: Fit, fitted_v: Sequence[Array]) -> Array:
    """[cycles], from the fitted voltage at each one's points."""
    records, missed, to_run_on = fit.problem.batch.records, np.zeros(len(fitted_v)), {}
    for k, (record, own_v) in enumerate(zip(records, fitted_v, strict=True)):
        points = record.points
        for direction in (CHARGE, DISCHARGE):
            if not (rows := _up_to_a_steep_end(points, direction)).size:
                continue
            if direction == DISCHARGE and own_v[rows[-1]] > points.voltage_v[rows[-1]]:
                to_run_on[k] = int(rows[-1])
            else:
                rising = (
                    direction * each[rows] for each in (points.charge, points.voltage_v, own_v)
                )
                missed[k] += _lag(*rising, slope_v=points.slope_v[rows[-1]])
    if to_run_on:
        missed[list(to_run_on)] += _run_on(fit, to_run_on)
    return missed


def _up_to_a_steep_end(points: Points, direction: float) -> Array:
    """The points of the longest move that way. There are none if it ends on a plateau."""
    charge = direction * points.charge
    end = int((charge - np.minimum.accumulate(charge)).argmax())
    rows = np.arange(charge[: end + 1].argmin(), end + 1)
    c_rates = direction * points.c_rate[rows]
    rows = rows[c_rates > max(LEAST_LOAD * np.median(c_rates), 0.0)]
    return rows if len(rows) > 1 and points.slope_v[rows[-1]] > STEEP_V else rows[:0]


def _lag(*rising: Array, slope_v: float) -> float:
    """How much later than the measured voltage the fitted one reaches its last.

    Args:
        rising: the charge, the measured voltage and the fitted one, each turned so that it rises.
    """
    charge, measured_v, fitted_v = rising
    level_v = min(measured_v[-1], fitted_v[-1])
    measured, fitted = (
        np.interp(level_v, np.maximum.accumulate(v), charge) for v in (measured_v, fitted_v)
    )
    # A hold's voltage is level, so there the slope of the step before it tells more.
    by_slope = (measured_v[-1] - fitted_v[-1]) / slope_v
    return float(min(fitted - measured, by_slope, key=abs))


def _run_on(fit: Fit, last_points: dict[int, int]) -> Array:
    """For each of these cycles, from that point until its measured voltage there is reached."""
    model, batch, cycles = fit.problem.model, fit.problem.batch, list(last_points)
    plans = [
        _carried_on(batch.records[k], point).plan(model.capacity_ah, PACE)
        for k, point in last_points.items()
    ]
    values, (_, came_from, led_in) = (
        Values(fit.values.states[cycles], fit.values.shared),
        batch.courses,
    )
    falling_v = (
        model.replay(values, plans, came_from[cycles], led_in[cycles])
        .traces[0]
        .reshape(len(cycles), -1)
    )
    ends_v = [batch.records[k].points.voltage_v[point] for k, point in last_points.items()]
    rising_v = np.fmax.accumulate(-falling_v, axis=1)
    return np.array([np.interp(-end, v, FARTHER) for end, v in zip(ends_v, rising_v, strict=True)])


def _carried_on(record: Record, point: int) -> Course:
    """Its course up to that point, and on at the same current, with a point at each of FARTHER."""
    course, row = record.course, record.course.points[point]
    later_s = course.time_s[row] + 3600 * FARTHER / abs(record.points.c_rate[point])
    rows = np.minimum(np.arange(row + len(FARTHER)), row)
    return course._replace(
        time_s=np.append(course.time_s[:row], later_s),
        current_a=course.current_a[rows],
        temperature_k=course.temperature_k[rows],
        points=row + np.arange(len(FARTHER)),
    )
