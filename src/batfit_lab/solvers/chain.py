"""Chained steps through any model, by adaptive BDF2. Each lane keeps a clock of its own."""

import math
from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import Protocol
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.compiled import N_POINTS, Outcome, inlined, inner, kernel
from batfit_lab.solvers.models import accept, begin, prepare, respond
from batfit_lab.solvers.port import LANES, Port

MAX_NODES, MAX_TRIES = 3000, 8000  # in one step; they bound the work, so that no draw can hang
TIME, VOLTAGE, CURRENT, ANODE_X, CATHODE_X, ANODE_V, TEMPERATURE = range(7)
FIRST_STEP_S = 0.2  # at 1C and below
MAX_STEP_SHARE = 0.25  # of the capacity, times the tolerance's cube root
END_V = 2e-5  # a step has ended when it is this near to its cut-off
HOLD_SHARE, HOLD_ITERATIONS = 3e-5, 60  # how exactly a hold's current is found
# What a miss counts for in volts: of a surface's x, and of a hold's current as a share.
X_WEIGHT_V, CURRENT_WEIGHT_V = 1.0, 0.3
CUTOFF_WEIGHT_V = 0.05  # likewise of the current that ends a hold
COLLAPSE = 1e-6  # a voltage that would reach the cut-off within this share of the time is there
MAX_BEYOND = 1e-3
USUAL_LOSS_V = 0.05  # at 1C: where the search for a hold's current starts from

STEP_FIELDS = ("current_a", "hold_v", "power_w", "cutoff_v", "cutoff_a", "time_limit_s")
STEP = np.dtype([(name, "f8") for name in STEP_FIELDS])
LANE = np.dtype(
    [(name, "i8") for name in ("n_nodes", "outcome", "is_running", "is_open", "is_last")]
    + [(name, "f8") for name in ("direction", "room_v", "next_s", "last_s", "one_c", "cutoff")]
    + [(name, "f8") for name in ("slope", "low", "high", "tried", "tried_v")]  # a hold's search
)


class Clocks(NamedTuple):
    lanes: Array  # [lane] of LANE
    nodes: Array  # [lane, node, (TIME to TEMPERATURE)]


def make_clocks(n_lanes: int) -> Clocks:
    return Clocks(np.zeros(n_lanes, LANE), np.empty((n_lanes, MAX_NODES, TEMPERATURE + 1)))


def as_steps(protocol: Protocol) -> Array:
    """NaN stands for what a step does not have."""
    return np.array([tuple(getattr(s, name) for name in STEP_FIELDS) for s in protocol], STEP)


@kernel
def solve_chain(
    draws: Array, tables: Tables, steps: Array, one_c_a: float, grid_end_s: Array, work: Any,
    port: Port, clocks: Clocks, t_end_s: Array, curves: Array, outcome: Array,
) -> None:  # fmt: skip
    """Fill t_end_s and outcome [n, steps], and curves [channels, n, steps, 256].

    The channels are the voltage and the current, and perhaps the anode's potential and the
    cell's temperature.
    """
    lanes = clocks.lanes
    for first in range(0, draws.size, lanes.size):
        some = draws[first : first + lanes.size]
        begin(work, some, tables, port)
        for k in range(LANES):
            port.current_a_m2[k] = port.step_s[k] = port.ratio[k] = 0.0
            port.taken[k] = 0
        for k in range(some.size):
            lanes[k].outcome = 0 if some[k].possible else Outcome.IMPOSSIBLE_CELL.value
            lanes[k].one_c = one_c_a / some[k].area_m2
            lanes[k].slope = USUAL_LOSS_V / lanes[k].one_c
        for number in range(steps.size):
            _run_step(some, tables, steps[number], work, port, clocks)
            for k in range(some.size):
                row, nodes = first + k, clocks.nodes[k, : lanes[k].n_nodes]
                outcome[row, number] = lanes[k].outcome
                if lanes[k].outcome <= Outcome.TIME_LIMIT.value:
                    end_s = t_end_s[row, number] = nodes[-1, TIME]
                    end_s = (
                        end_s if math.isnan(grid_end_s[row, number]) else grid_end_s[row, number]
                    )
                    _resample(nodes, VOLTAGE, end_s, 1.0, curves[0, row, number])
                    _resample(nodes, CURRENT, end_s, -some[k].area_m2, curves[1, row, number])
                    if curves.shape[0] > 2:
                        _resample(nodes, ANODE_V, end_s, 1.0, curves[2, row, number])
                        _resample(nodes, TEMPERATURE, end_s, 1.0, curves[3, row, number])


@inner
def _run_step(
    draws: Array, tables: Tables, step: Any, work: Any, port: Port, clocks: Clocks
) -> None:
    lanes = clocks.lanes[: draws.size]
    for k in range(draws.size):
        lane = lanes[k]
        # A step that starts past its cut-off is skipped, and the chain goes on.
        skipped = lane.outcome == Outcome.STARTS_PAST_CUTOFF.value
        lane.is_running = lane.outcome <= Outcome.TIME_LIMIT.value or skipped
        lane.n_nodes, lane.next_s, lane.last_s = 0, 0.0, 0.0
        lane.cutoff = step.cutoff_a / draws[k].area_m2
        if math.isnan(step.hold_v):
            port.current_a_m2[k] = -step.current_a / draws[k].area_m2
    for _ in range(MAX_TRIES):
        n_running = 0
        for k in range(draws.size):
            n_running += lanes[k].is_running
            _choose_step(lanes[k], clocks.nodes[k], step, port, k)
        if n_running == 0:
            return
        prepare(work, draws, tables, port)
        _respond_to(step, draws, tables, work, port, lanes)
        for k in range(draws.size):
            port.taken[k] = lanes[k].is_running and _judge(lanes[k], clocks.nodes[k], step, port, k)
        accept(work, draws, tables, port)
        for k in range(draws.size):
            _look_for_faults(lanes[k], clocks.nodes[k], step, port, k)
    for k in range(draws.size):
        if lanes[k].is_running:
            lanes[k].outcome = Outcome.SOLVER_FAILURE.value


@inlined
def _sets_current(step: Any) -> bool:
    return math.isnan(step.hold_v) and math.isnan(step.power_w)


@inlined
def _above_v(step: Any, area_m2: float, lane: Any, port: Port, k: int) -> float:
    """How far the response is from what the step holds. It falls as the current rises."""
    voltage_v = port.voltage_v[k]
    if math.isnan(step.power_w):
        return voltage_v - step.hold_v
    wanted = -step.power_w / area_m2 / voltage_v if voltage_v > 0.0 else np.nan
    return USUAL_LOSS_V * (wanted - port.current_a_m2[k]) / lane.one_c


@inlined
def _choose_step(lane: Any, nodes: Array, step: Any, port: Port, k: int) -> None:
    port.step_s[k] = port.ratio[k] = 0.0  # the first has no length: it finds the jump on loading
    lane.is_open = lane.is_running
    if lane.is_running and lane.n_nodes:
        n = lane.n_nodes
        left_s = step.time_limit_s - nodes[n - 1, TIME]
        lane.is_last = lane.next_s >= left_s
        port.step_s[k] = left_s if lane.is_last else min(lane.next_s, 0.5 * left_s)
        port.ratio[k] = port.step_s[k] / lane.last_s if lane.last_s else 0.0
        if not _sets_current(step):
            port.current_a_m2[k] = _ahead(nodes, n, CURRENT, nodes[n - 1, TIME] + port.step_s[k])


@inlined
def _ahead(nodes: Array, n: int, column: int, time_s: float) -> float:
    """Along the parabola through the last three nodes, or through as many as there are."""
    t0, value = nodes[n - 1, TIME], nodes[n - 1, column]
    if n < 2:
        return value
    t1 = nodes[n - 2, TIME]
    slope = (value - nodes[n - 2, column]) / (t0 - t1)
    if n > 2:
        earlier = (nodes[n - 2, column] - nodes[n - 3, column]) / (t1 - nodes[n - 3, TIME])
        slope += (time_s - t1) * (slope - earlier) / (t0 - nodes[n - 3, TIME])
    return value + (time_s - t0) * slope


@inner
def _respond_to(
    step: Any, draws: Array, tables: Tables, work: Any, port: Port, lanes: Array
) -> None:
    """At a held voltage or power, find the current by secants, within the bracket so far."""
    for k in range(lanes.size):
        lanes[k].low, lanes[k].high, lanes[k].tried = -np.inf, np.inf, np.nan
    for _ in range(HOLD_ITERATIONS):
        respond(work, draws, tables, port)
        if _sets_current(step):
            return
        n_open = 0
        for k in range(lanes.size):
            lane, current = lanes[k], port.current_a_m2[k]
            above_v = _above_v(step, draws[k].area_m2, lane, port, k)
            allowed = HOLD_SHARE * (abs(current) + 1e-3 * lane.one_c)
            is_pinned = lane.high - lane.low < allowed and abs(above_v) < 1e-3
            lane.is_open = lane.is_open and not (abs(above_v) < allowed * lane.slope or is_pinned)
            if not lane.is_open:
                continue
            n_open += 1
            if math.isnan(above_v):  # too large a current for the model
                port.current_a_m2[k] = 0.5 * (
                    current + (0.0 if math.isnan(lane.tried) else lane.tried)
                )
                continue
            slope = (lane.tried_v - above_v) / (current - lane.tried)
            lane.slope = slope if 0.0 < slope < np.inf else lane.slope
            lane.low, lane.high = (current, lane.high) if above_v > 0.0 else (lane.low, current)
            lane.tried, lane.tried_v, farthest = current, above_v, 2.0 * abs(current) + lane.one_c
            current += min(max(above_v / lane.slope, -farthest), farthest)
            is_inside = lane.low < current < lane.high
            port.current_a_m2[k] = current if is_inside else 0.5 * (lane.low + lane.high)
        if n_open == 0:
            return
    for k in range(lanes.size):
        if lanes[k].is_open:
            port.voltage_v[k] = np.nan


@inlined
def _room_v(lane: Any, step: Any, port: Port, k: int) -> float:
    """What is left before the step's cut-off."""
    if not math.isnan(step.cutoff_a):
        return CUTOFF_WEIGHT_V * (lane.direction * port.current_a_m2[k] / lane.cutoff - 1.0)
    return (
        np.inf
        if math.isnan(step.cutoff_v)
        else lane.direction * (step.cutoff_v - port.voltage_v[k])
    )


@inlined
def _end(lane: Any, outcome: Outcome) -> None:
    lane.outcome, lane.is_running = outcome.value, False


@inlined
def _shrinking(error: float) -> float:
    """Of a step that was refused. BDF2's error goes as the cube of the step."""
    if math.isnan(error):
        return 0.4
    return max(0.2, 0.8 * error ** (-1 / 3)) if error >= 2.0 else 1.0


@inner
def _judge(lane: Any, nodes: Array, step: Any, port: Port, k: int) -> bool:
    """Whether to take the step that was tried. Records it, and sizes the next."""
    n, step_s, tolerance_v = lane.n_nodes, port.step_s[k], port.tolerance_v
    voltage_v, current = port.voltage_v[k], port.current_a_m2[k]
    c_rate, time_s = abs(current) / lane.one_c, nodes[n - 1, TIME] + step_s if n else 0.0
    if n == 0:
        if not math.isnan(step.cutoff_a):
            lane.direction = math.copysign(1.0, current)
        else:  # a rest goes whichever way its cut-off lies
            lane.direction = math.copysign(1.0, step.current_a or step.cutoff_v - voltage_v)
        lane.room_v = _room_v(lane, step, port, k)
        if not (math.isfinite(voltage_v) and lane.room_v > END_V):
            _end(
                lane,
                Outcome.STARTS_PAST_CUTOFF if math.isfinite(voltage_v) else Outcome.SOLVER_FAILURE,
            )
            return False
        lane.outcome = Outcome.CUTOFF.value
        lane.next_s = (
            min(FIRST_STEP_S / max(c_rate, 1.0), step.time_limit_s / 100)
            * (tolerance_v / 1e-3) ** 0.5
        )
    else:
        miss_v = abs(voltage_v - _ahead(nodes, n, VOLTAGE, time_s))
        miss_v += X_WEIGHT_V * abs(port.x[0, k] - _ahead(nodes, n, ANODE_X, time_s))
        miss_v += X_WEIGHT_V * abs(port.x[1, k] - _ahead(nodes, n, CATHODE_X, time_s))
        miss = abs(current - _ahead(nodes, n, CURRENT, time_s))
        miss_v += CURRENT_WEIGHT_V * miss / (abs(current) + 0.01 * lane.one_c)
        error = miss_v / (tolerance_v if n > 2 else 10 * tolerance_v)
        room_v = _room_v(lane, step, port, k)
        seconds_per_v = step_s / max(lane.room_v - room_v, 1e-30) if room_v < np.inf else np.inf
        is_tiny = step_s < COLLAPSE * time_s  # the tables' own corners show at this scale
        if not (math.isfinite(error) and (error < 2.0 or is_tiny) and room_v > -END_V):
            lane.next_s = step_s * _shrinking(error)
            if room_v < 0.0:
                lane.next_s = min(lane.next_s, max(lane.room_v * seconds_per_v, 0.1 * step_s))
            return False
        lane.room_v, lane.last_s = room_v, step_s
        lane.next_s = (
            step_s * min(2.0, 0.9 * max(error, 1e-9) ** (-1 / 3)) if not is_tiny else 2 * step_s
        )
        longest_s = MAX_STEP_SHARE * tolerance_v ** (1 / 3) * 3600 / max(c_rate, 1e-9)
        lane.next_s = min(lane.next_s, longest_s, room_v * seconds_per_v)
        if room_v < END_V or room_v * seconds_per_v < COLLAPSE * time_s:
            _end(lane, Outcome.CUTOFF)
        elif lane.is_last:
            _end(lane, Outcome.TIME_LIMIT)
            time_s = step.time_limit_s
        elif n == MAX_NODES - 1:
            _end(lane, Outcome.SOLVER_FAILURE)
        if n > 1 and step_s < 0.02 * (nodes[n - 1, TIME] - nodes[n - 2, TIME]):
            n -= 1  # nodes this close would turn rounding into a slope
    nodes[n, TIME], nodes[n, VOLTAGE], nodes[n, CURRENT] = time_s, voltage_v, current
    nodes[n, ANODE_X], nodes[n, CATHODE_X], lane.n_nodes = port.x[0, k], port.x[1, k], n + 1
    nodes[n, ANODE_V], nodes[n, TEMPERATURE] = port.anode_v[k], port.temperature_k[k]
    return True


@inlined
def _look_for_faults(lane: Any, nodes: Array, step: Any, port: Port, k: int) -> None:
    is_bounded = not (math.isnan(step.cutoff_v) and math.isnan(step.hold_v))
    if port.taken[k]:
        if port.fault[k]:
            lane.outcome, lane.is_running = port.fault[k], False
        elif port.beyond[k] > MAX_BEYOND and step.current_a and not is_bounded:
            _end(lane, Outcome.STOICHIOMETRY_OUT_OF_RANGE)
    elif lane.is_running and lane.next_s < 1e-3 * COLLAPSE * (nodes[lane.n_nodes - 1, TIME] + 1.0):
        # Where the reaction stops at an electrode's end, the voltage passes any cut-off at once.
        lane.outcome, lane.is_running = port.fault[k] or Outcome.SOLVER_FAILURE.value, False
        if lane.outcome == Outcome.SOLVER_FAILURE.value and port.beyond[k] > 0.0:
            has_cutoff = lane.n_nodes > 1 and not math.isnan(step.cutoff_v)
            _end(lane, Outcome.CUTOFF if has_cutoff else Outcome.STOICHIOMETRY_OUT_OF_RANGE)


@inner
def _resample(nodes: Array, column: int, end_s: float, scale: float, values: Array) -> None:
    """Cubics through the four nearest nodes, in Newton's form."""
    n, point = nodes.shape[0], 0
    count = min(n, 4)
    for after in range(1, n):
        first = min(max(after - 2, 0), n - count)
        t0, t1 = nodes[first, TIME], nodes[first + 1, TIME]
        y0 = nodes[first, column]
        d1 = (nodes[first + 1, column] - y0) / (t1 - t0)
        t2, d2, d3 = t1, 0.0, 0.0
        if count > 2:
            t2 = nodes[first + 2, TIME]
            e1 = (nodes[first + 2, column] - nodes[first + 1, column]) / (t2 - t1)
            d2 = (e1 - d1) / (t2 - t0)
            if count > 3:
                t3 = nodes[first + 3, TIME]
                f1 = (nodes[first + 3, column] - nodes[first + 2, column]) / (t3 - t2)
                d3 = ((f1 - e1) / (t3 - t1) - d2) / (t3 - t0)
        while point < N_POINTS:
            time_s = min(end_s * point / (N_POINTS - 1), nodes[n - 1, TIME])
            if time_s > nodes[after, TIME]:
                break
            values[point] = scale * (
                y0 + (time_s - t0) * (d1 + (time_s - t1) * (d2 + (time_s - t2) * d3))
            )
            point += 1
