"""A measured current through any model. Its steps are planned beforehand."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.chain import MAX_BEYOND
from batfit_lab.solvers.compiled import allocating, inlined, inner, kernel
from batfit_lab.solvers.models import accept, begin, make_workspace, prepare, respond
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.particles import bdf2
from batfit_lab.solvers.port import LANES, Port, make_port

# The columns of a plan. A temperature of 0 is not known, and POINT is -1 between points.
STEP_S, CURRENT_A, LOGGED_K, SURROUNDINGS_K, POINT = range(5)
VOLTAGE, ANODE_V, TEMPERATURE, LOSS_W, ANODE_X, CATHODE_X = range(6)  # the channels of traces
ALL_CHANNELS = 6  # or else the first one or two
MAX_HALVINGS = 40
MAX_STRETCH, LEAST_STRETCHED_C = 0.2, 0.002
MAX_RATIO = 4.0  # BDF2 starts afresh after a step that was this much shorter, and over a jump
# Where a draw's steps and points lie among those of all the draws, and how far it has come.
COURSE = np.dtype(
    [(name, "i8") for name in ("first_step", "n_steps", "first_point", "n_points")]
    + [("n_done", "i8"), ("n_valid", "i8"), ("last_s", "f8")]
)


class Pace(NamedTuple):
    first_s: float  # the step after a jump of 1C in the current
    growth: float  # steps are at most this share of the time since then
    share: float  # of the capacity, passed in one step


EXACT = Pace(0.1, 0.15, 0.003)


@allocating
def plan_steps(
    time_s: Array, current_a: Array, temperature_k: Array, one_c_a: float, pace: Pace
) -> Array:
    """[steps, 5]. The current runs straight between points, and every point ends a step.

    `temperature_k` is the cell's own, or 0 where the energy balance is to find it.
    """
    steps = [(0.0, current_a[0], temperature_k[0], 0.0)]
    calm_s = pace.first_s / pace.growth  # how long the current has been smooth, in effect
    last_s = slope = 0.0
    for point in range(1, time_s.size):
        span_s, change = time_s[point] - time_s[point - 1], current_a[point] - current_a[point - 1]
        is_jump = span_s < 0.5 * pace.first_s
        size = (
            abs(change if is_jump else change - slope * min(span_s, 4 * last_s + pace.first_s))
            / one_c_a
        )
        # A ramp is as hard as a jump that lies its own length back.
        felt_s = (pace.first_s / pace.growth + (0.0 if is_jump else 2 * span_s)) / (
            size + 1e-9
        ) ** 0.5
        calm_s, slope = min(calm_s, felt_s), 0.0 if is_jump else change / span_s
        largest_a = max(abs(current_a[point]), abs(current_a[point - 1]), 1e-9 * one_c_a)
        done_s = 0.0
        while True:
            wanted_s = min(pace.growth * calm_s, 3600 * pace.share * one_c_a / largest_a)
            wanted_s = min(wanted_s, 2.5 * last_s + pace.first_s)
            n_left = 1 if is_jump else max(math.ceil((span_s - done_s) / wanted_s - 0.2), 1)
            step_s = (span_s - done_s) / n_left
            done_s, calm_s = done_s + step_s, calm_s + step_s
            last_s = step_s if not is_jump or size > 0.01 else last_s
            back = 0.0 if n_left == 1 else 1.0 - done_s / span_s
            warming_k = temperature_k[point] - temperature_k[point - 1]
            ends = (current_a[point] - back * change, temperature_k[point] - back * warming_k)
            steps.append((step_s, ends[0], ends[1], float(point if n_left == 1 else -1)))
            if n_left == 1:
                break
    plan = np.zeros((len(steps), POINT + 1))
    for k, step in enumerate(steps):
        plan[k, STEP_S], plan[k, CURRENT_A], plan[k, LOGGED_K], plan[k, POINT] = step
    _conserve_charge(plan, one_c_a)
    return plan


@inlined
def _ratio(step_s: float, last_s: float) -> float:
    return step_s / last_s if 0.0 < step_s <= MAX_RATIO * last_s else 0.0


@inner
def _conserve_charge(plan: Array, one_c_a: float) -> None:
    """Stretch the steps a little, so that BDF2 passes the charge that the current does.

    It would miss some wherever the current bends, and at a steep end that is many mV.
    """
    owed_as = passed_as = last_s = 0.0
    for k in range(1, plan.shape[0]):
        span_s, current_a = plan[k, STEP_S], plan[k, CURRENT_A]
        owed_as += span_s * (current_a + plan[k - 1, CURRENT_A]) / 2
        step_s = span_s
        for _ in range(3 * (abs(current_a) > LEAST_STRETCHED_C * one_c_a)):
            tau_s, memory = bdf2(step_s, _ratio(step_s, last_s))
            step_s += (owed_as - memory * passed_as) / current_a - tau_s
            step_s = min(max(step_s, (1 - MAX_STRETCH) * span_s), (1 + MAX_STRETCH) * span_s)
        tau_s, memory = bdf2(step_s, _ratio(step_s, last_s))
        passed_as = memory * passed_as + tau_s * current_a
        plan[k, STEP_S], last_s, owed_as = step_s, step_s, owed_as - passed_as


@kernel
def run_plans(
    draws: Array,
    tables: Tables,
    steps: Array,
    courses: Array,
    work: Any,
    port: Port,
    n_lanes: int,
    traces: Array,
) -> None:
    """Take each draw along its course, and fill its part of traces [channels, points]."""
    for first in range(0, draws.size, n_lanes):
        some, own = draws[first : first + n_lanes], courses[first : first + n_lanes]
        begin(work, some, tables, port)
        n_steps = 0
        for k in range(some.size):
            own[k].n_valid = own[k].n_points if some[k].possible else 0
            own[k].n_done, own[k].last_s = 0, 0.0
            n_steps = max(n_steps, own[k].n_steps)
        for number in range(n_steps):
            if not _take(some, tables, steps, own, number, work, port, n_lanes == 1):
                own[0].n_valid = min(own[0].n_valid, own[0].n_done)
                break
            for k in range(some.size):
                if number < own[k].n_steps:
                    point = steps[own[k].first_step + number, POINT]
                    _keep(own[k], point, some[k].area_m2, port, k, traces)


@inlined
def _keep(course: Any, point: float, area_m2: float, port: Port, k: int, traces: Array) -> None:
    if port.fault[k] or port.beyond[k] > MAX_BEYOND or not math.isfinite(port.voltage_v[k]):
        course.n_valid = min(course.n_valid, course.n_done)
    if point >= 0:
        course.n_done, place = int(point) + 1, course.first_point + int(point)
        traces[VOLTAGE, place] = port.voltage_v[k]
        if traces.shape[0] > ANODE_V:
            traces[ANODE_V, place] = port.anode_v[k]
        if traces.shape[0] == ALL_CHANNELS:
            traces[TEMPERATURE, place] = port.temperature_k[k]
            traces[LOSS_W, place] = port.loss_w_m2[k] * area_m2
            traces[ANODE_X, place], traces[CATHODE_X, place] = port.x[0, k], port.x[1, k]


@inner
def _take(
    draws: Array,
    tables: Tables,
    steps: Array,
    courses: Array,
    number: int,
    work: Any,
    port: Port,
    may_halve: bool,
) -> bool:
    """One planned step, in pieces if the P2D needs that. False if even those fail."""
    done, piece, n_halvings = 0.0, 1.0, 0
    while done < 1.0:
        piece = min(piece, 1.0 - done)
        for lane in range(LANES):
            k = min(lane, draws.size - 1)
            course = courses[k]
            is_running = number < course.n_steps  # a lane that has finished rests
            row = course.first_step + min(number, course.n_steps - 1)
            end_a, before_a = steps[row, CURRENT_A], steps[row - (number > 0), CURRENT_A]
            current_a = is_running * (end_a - (1.0 - done - piece) * (end_a - before_a))
            step_s = is_running * piece * steps[row, STEP_S]
            port.step_s[lane], port.taken[lane] = step_s, is_running
            port.ratio[lane] = _ratio(step_s, course.last_s)
            port.current_a_m2[lane] = -current_a / draws[k].area_m2
            port.logged_k[lane] = steps[row, LOGGED_K]
            port.surroundings_k[lane] = steps[row, SURROUNDINGS_K]
        prepare(work, draws, tables, port)
        respond(work, draws, tables, port)
        if may_halve and not math.isfinite(port.voltage_v[0]):
            piece, n_halvings = 0.5 * piece, n_halvings + 1
            if n_halvings > MAX_HALVINGS:
                return False
            continue
        accept(work, draws, tables, port)
        for k in range(draws.size):
            courses[k].last_s = port.step_s[k]
        done, piece = done + piece, 2.0 * piece
    return True


class Replayed(NamedTuple):
    traces: Array  # [channels, points]: the draws' points, end to end
    n_valid: Array  # [n]: how many of each draw's points stayed in the materials' range


def replay_draws(
    cell: Cell,
    physics: Physics,
    draws: Array,
    plans: Sequence[Array],
    plan_of: Array,
    n_channels: int = 1,
    tolerance_v: float = 0.0,
) -> Replayed:
    """Draw k follows plans[plan_of[k]]. Past its range, a draw's voltage is only a steep wall."""
    n_steps = np.array([len(plan) for plan in plans])
    n_points = np.array([int(plan[:, POINT].max()) + 1 for plan in plans])[plan_of]
    courses = np.zeros(len(draws), COURSE)
    courses["first_step"] = (np.cumsum(n_steps) - n_steps)[plan_of]
    courses["n_steps"] = n_steps[plan_of]
    courses["first_point"], courses["n_points"] = np.cumsum(n_points) - n_points, n_points
    traces = np.zeros((n_channels, n_points.sum()))
    work, n_lanes = make_workspace(cell, physics)
    port = make_port(tolerance_v, n_lanes, cell.design.heat)
    port["reports_losses"] = n_channels == ALL_CHANNELS
    run_plans(draws, cell.tables, np.concatenate(plans), courses, work, port, n_lanes, traces)
    return Replayed(traces, courses["n_valid"])
