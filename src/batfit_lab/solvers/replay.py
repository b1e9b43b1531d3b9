"""A measured current through any model. All draws take the same steps, planned beforehand."""

import math
from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.chain import MAX_BEYOND
from batfit_lab.solvers.compiled import allocating, inner, kernel
from batfit_lab.solvers.models import accept, begin, prepare, respond
from batfit_lab.solvers.port import LANES, Port

STEP_S, CURRENT_A, TEMPERATURE_K, POINT = range(4)  # the columns of a plan; POINT is -1 between
VOLTAGE, ANODE_V, CATHODE_V, FIRST_MATERIAL = range(4)  # of traces; then x and branch of each
MAX_HALVINGS = 40


class Pace(NamedTuple):
    first_s: float  # the step after a jump of 1C in the current
    growth: float  # steps are at most this share of the time since then
    share: float  # of the capacity, passed in one step


EXACT = Pace(0.1, 0.15, 0.003)


@allocating
def plan_steps(
    time_s: Array, current_a: Array, temperature_k: Array, one_c_a: float, pace: Pace
) -> Array:
    """[steps, 4]. The current runs straight between points, and every point ends a step."""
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
    plan = np.empty((len(steps), 4))
    for k, step in enumerate(steps):
        plan[k, 0], plan[k, 1], plan[k, 2], plan[k, 3] = step
    return plan


@kernel
def run_plan(
    draws: Array, tables: Tables, plan: Array, work: Any, port: Port, n_lanes: int, traces: Array,
    n_valid: Array,
) -> None:  # fmt: skip
    """Fill traces [channels, points, n], and n_valid [n]: the points that stayed in range."""
    for first in range(0, draws.size, n_lanes):
        some = draws[first : first + n_lanes]
        begin(work, some, tables, port)
        last_s, point = 0.0, -1
        for k in range(some.size):
            n_valid[first + k] = traces.shape[1] if some[k].possible else 0
        for number in range(plan.shape[0]):
            last_s = _take(some, tables, plan, number, last_s, work, port, n_lanes == 1)
            for k in range(some.size):
                is_out = port.fault[k] or port.beyond[k] > MAX_BEYOND
                if is_out or not math.isfinite(port.voltage_v[k]):
                    n_valid[first + k] = min(n_valid[first + k], point + 1)
            if math.isnan(last_s):
                break
            if plan[number, POINT] >= 0:
                point = int(plan[number, POINT])
                _keep(port, traces[:, point, first : first + some.size])


@kernel
def run_plans(
    draws: Array, tables: Tables, plans: Array, ends: Array, work: Any, port: Port, traces: Array,
    n_valid: Array,
) -> None:  # fmt: skip
    """Several plans end to end, parted by `ends` [plans + 1, (step, point)]. Draws [plans, n]."""
    for k in range(draws.shape[0]):
        plan, own = plans[ends[k, 0] : ends[k + 1, 0]], traces[:, ends[k, 1] : ends[k + 1, 1]]
        run_plan(draws[k], tables, plan, work, port, LANES, own, n_valid)


@inner
def _keep(port: Port, traces: Array) -> None:
    for k in range(traces.shape[1]):
        traces[VOLTAGE, k] = port.voltage_v[k]
        if traces.shape[0] > 1:
            traces[ANODE_V, k], traces[CATHODE_V, k] = (
                port.potential_v[0, k],
                port.potential_v[1, k],
            )
        for m in range((traces.shape[0] - FIRST_MATERIAL) // 2):
            traces[FIRST_MATERIAL + 2 * m, k] = port.x[m, k]
            traces[FIRST_MATERIAL + 2 * m + 1, k] = port.branch[m, k]


@inner
def _take(
    draws: Array, tables: Tables, plan: Array, number: int, last_s: float, work: Any, port: Port,
    may_halve: bool,
) -> float:  # fmt: skip
    """One planned step, in pieces if the P2D needs that. Returns the last one's length, or NaN."""
    span_s, end_a = plan[number, STEP_S], plan[number, CURRENT_A]
    change_a = end_a - plan[max(number - 1, 0), CURRENT_A]
    port.temperature_k = plan[number, TEMPERATURE_K]
    done, piece, n_halvings = 0.0, 1.0, 0
    while done < 1.0:
        piece = min(piece, 1.0 - done)
        step_s, current_a = piece * span_s, end_a - (1.0 - done - piece) * change_a
        # BDF2 starts afresh after a far shorter step, and over a jump.
        ratio = step_s / last_s if 0.0 < step_s <= 4.0 * last_s else 0.0
        for k in range(LANES):
            port.step_s[k], port.ratio[k], port.taken[k] = step_s, ratio, 1
            port.current_a_m2[k] = -current_a / draws[min(k, draws.size - 1)].area_m2
        prepare(work, draws, tables, port)
        respond(work, draws, tables, port)
        if may_halve and not math.isfinite(port.voltage_v[0]):
            piece, n_halvings = 0.5 * piece, n_halvings + 1
            if n_halvings > MAX_HALVINGS:
                return np.nan
            continue
        accept(work, draws, tables, port)
        done, last_s, piece = done + piece, step_s, 2.0 * piece
    return last_s
