"""The capacity that the fitted cell would give in a measured cycle, under that cycle's protocol.

A cycler turns at voltages. So the cell is placed to have the measured voltage where the step
before ended, and runs the measured current, on past its end, until it has the last voltage too.
Whatever raises the voltage at either place by dV moves that end by -dV / (dV / d start).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.history.records import (
    CHARGE,
    DISCHARGE,
    LEAST_DISCHARGE,
    LEAST_MOVE,
    PACE,
    STEADY_SHARE,
    Course,
    Record,
)
from batfit_lab.diagnosis.posterior.posterior import Rival
from batfit_lab.diagnosis.quantities.capacity import LEAST_SLOPE_V
from batfit_lab.solvers.port import LANES

MOSTLY_STEADY = 0.8  # of its points
RUN_UP = 0.3  # of the charge before a discharge, which by its end has forgotten the rest
FARTHER = np.linspace(0.01, 0.15, 15)  # in capacities
HELD_V = 0.003  # a charge has reached its limit this near to it, and what follows is the hold
BEYOND_WINDOW, N_NARROWINGS = 0.15, 3  # in capacities; each narrows the search by LANES


@dataclass(frozen=True)
class Run:
    """A measured discharge, or else a charge, with what led up to it."""

    course: Course  # on past its end
    came_from: float
    direction: float
    begins: int  # the point whose voltage places the cell
    first_v: float
    loaded: Array  # the points of the step itself, and those past its end
    passed: Array  # in capacities, by each of those, less all that was measured
    last_v: float

    @classmethod
    def of(cls, record: Record, capacity_ah: float) -> "Run | None":
        """None if no voltage says what the capacity was: under pulses, or on a plateau."""
        points, charged = record.points, record.points.longest_move(CHARGE)
        discharged = (np.maximum.accumulate(points.charge) - points.charge).max()
        direction = DISCHARGE if discharged > LEAST_DISCHARGE * np.ptp(points.charge) else CHARGE
        if not (rows := points.up_to_a_steep_end(direction)).size:
            return None
        if direction == DISCHARGE and not _is_steady(points.c_rate[rows[0] : rows[-1] + 1]):
            return None
        first, begins, came_from = 0, 0, record.came_from
        if direction == CHARGE:
            rows = rows[: (points.voltage_v[rows] > points.voltage_v.max() - HELD_V).argmax() + 1]
        elif len(charged) > 1 and charged[-1] < rows[0]:
            to_go = points.charge[charged[-1]] - points.charge[charged]
            first, begins = charged[(to_go <= RUN_UP * to_go[0]).argmax()], charged[-1]
            came_from = CHARGE
        passed = direction * (points.charge[rows] - points.charge[rows[-1]])
        return cls(
            record.course.between(first, rows[-1]).carried_on(capacity_ah * FARTHER),
            came_from,
            direction,
            begins - first,
            points.voltage_v[begins],
            np.append(rows, rows[-1] + 1 + np.arange(len(FARTHER))) - first,
            np.append(passed, FARTHER),
            points.voltage_v[rows[-1]],
        )


def _is_steady(c_rate: Array) -> bool:
    usual = np.median(c_rate)
    return bool(np.mean(np.abs(c_rate - usual) < STEADY_SHARE * abs(usual)) >= MOSTLY_STEADY)


def excess_capacities(rival: Rival, runs: Sequence[Run]) -> Jacobian:
    """In capacities: how much more than was measured each of the rival's states would pass."""
    own, came_from = rival.type_in_rig, np.array([each.came_from for each in runs])
    states, model = rival.states.copy(), own.model
    states[:, at.SLOWNESS] = 0.0
    states[:, at.START] = _starts(rival, states, runs)
    plans = [each.course.plan(model.capacity_ah, PACE) for each in runs]
    voltage_v = model.jacobian(Values(states, own.shared), plans, came_from, with_shared=True)[0]
    firsts = np.cumsum([0, *(len(each.course.points) for each in runs[:-1])])
    excess, ends, last_slopes_v = [], [], []
    for run, first in zip(runs, firsts, strict=True):
        rising_v = np.fmax.accumulate(run.direction * voltage_v.value[first + run.loaded])
        excess.append(np.interp(run.direction * run.last_v, rising_v, run.passed))
        last = np.searchsorted(rising_v[1:-1], run.direction * run.last_v)
        last_slopes_v.append((np.diff(rising_v) / np.diff(run.passed).clip(LEAST_MOVE))[last])
        ends.append(first + np.array([run.begins, run.loaded[last]]))
    by_state, by_shared = (each[np.array(ends)] for each in voltage_v[1:])  # [runs, 2, values]
    slopes_v = by_state[..., at.START].clip(LEAST_SLOPE_V)
    slopes_v[:, 1] = np.fmax(slopes_v[:, 1], last_slopes_v)  # a steep end may have a short shelf
    per_v = (np.outer([each.direction for each in runs], [1, -1]) / slopes_v)[..., None]
    by_state, by_shared = ((per_v * each).sum(axis=1) for each in (by_state, by_shared))
    by_state[:, at.START] = 0.0  # which the first voltage sets, whatever the draw
    return Jacobian(np.array(excess), by_state, by_shared)


def _starts(rival: Rival, states: Array, runs: Sequence[Run]) -> Array:
    """[runs]: from which each has its first voltage, by narrowing a grid of them."""
    own, model = rival.type_in_rig, rival.cell_type.model
    up_to = (each.course.between(0, each.begins) for each in runs)
    plans = [c._replace(points=c.points[-1:]).plan(model.capacity_ah, PACE) for c in up_to]
    came_from, first_v = np.array([(each.came_from, each.first_v) for each in runs]).T
    low, high = own.window(states, rival.range_v) + BEYOND_WINDOW * np.array([[-1], [1]])
    tried, each_run = np.repeat(states, LANES, axis=0), np.arange(len(runs))
    for _ in range(N_NARROWINGS):
        grid = np.linspace(low, high, LANES).T
        tried[:, at.START] = grid.ravel()
        replayed = model.replay(
            Values(tried, own.shared),
            [plan for plan in plans for _ in range(LANES)],
            np.repeat(came_from, LANES),
        )
        voltage_v = np.where(replayed.n_valid, replayed.traces[0], np.nan).reshape(grid.shape)
        # A cell that cannot hold its lithium is too empty below the others, and too full above.
        is_below = np.fmax.accumulate(voltage_v, axis=1) < first_v[:, None]
        is_below &= np.isfinite(voltage_v)
        is_below |= ~np.logical_or.accumulate(np.isfinite(voltage_v), axis=1)
        below = (is_below.sum(axis=1) - 1).clip(0, LANES - 2)
        low, high = grid[each_run, below], grid[each_run, below + 1]
    return np.where(np.isfinite(voltage_v[each_run, below]), low, high)
