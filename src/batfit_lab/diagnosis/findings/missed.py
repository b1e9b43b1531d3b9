"""How much more the fitted cell would pass than the measured one did, in capacities.

The fit replays the measured charge. Under the protocol itself, the cell would stop at the voltages
at which the measured one turned, and so sooner or later than that. Sooner can be read off its
curve. To find how much later, its step is run on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.history.records import CHARGE, DISCHARGE, PACE

FARTHER = np.linspace(0, 0.1, 11)  # in capacities


class End(NamedTuple):
    """Of a step that the fitted cell has not finished when the measured one has."""

    cycle: int
    point: int
    direction: float


def missed_capacities(fit: Fit, fitted_v: Sequence[Array]) -> Array:
    """[cycles], from the fitted voltage at each one's points."""
    records, missed, to_run_on = fit.problem.batch.records, np.zeros(len(fitted_v)), []
    for k, (record, own_v) in enumerate(zip(records, fitted_v, strict=True)):
        points = record.points
        for direction in (CHARGE, DISCHARGE):
            if not (rows := points.up_to_a_steep_end(direction)).size:
                continue
            is_late = direction * own_v[rows[-1]] < direction * points.voltage_v[rows[-1]]
            is_wall = fit.problem.model.has_flat_cathode and points.top_of_wall() is not None
            if is_late and (direction == DISCHARGE or is_wall):
                to_run_on.append(End(k, int(rows[-1]), direction))
            else:
                rising = (
                    direction * each[rows] for each in (points.charge, points.voltage_v, own_v)
                )
                missed[k] += _lag(*rising, slope_v=points.slope_v[rows[-1]])
    if to_run_on:
        np.add.at(missed, [each.cycle for each in to_run_on], _run_on(fit, to_run_on))
    return missed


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


def _run_on(fit: Fit, ends: Sequence[End]) -> Array:
    """From each of these points, until the voltage that was measured there is reached."""
    model, batch = fit.problem.model, fit.problem.batch
    courses = (batch.records[each.cycle].course.between(0, each.point) for each in ends)
    plans = [
        each._replace(points=each.points[-1:])
        .carried_on(model.capacity_ah * FARTHER[1:])
        .plan(model.capacity_ah, PACE)
        for each in courses
    ]
    cycles, (_, came_from, led_in) = [each.cycle for each in ends], batch.courses
    values = Values(fit.values.states[cycles], fit.values.shared)
    fitted_v = model.replay(values, plans, came_from[cycles], led_in[cycles]).traces[0]
    return np.array(
        [
            np.interp(
                direction * batch.records[cycle].points.voltage_v[point],
                np.fmax.accumulate(direction * own_v),
                FARTHER,
            )
            for (cycle, point, direction), own_v in zip(
                ends, fitted_v.reshape(len(ends), -1), strict=True
            )
        ]
    )
