"""The pseudo-two-dimensional model: adaptive BDF2 steps over particles and electrolyte."""

import math
from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import Limits
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.compiled import Outcome, inner, kernel
from batfit_lab.solvers.history import (
    History,
    find_cutoff_s,
    make_history,
    mean_potentials_v,
    resample,
    voltage_at,
    weigh,
)
from batfit_lab.solvers.lookup import kinetics_vanish
from batfit_lab.solvers.particles import (
    Particles,
    advance,
    bdf2,
    eliminate,
    eliminate_alike,
    extrapolate_diffusivity,
    fill,
    make_mesh,
    make_particles,
)
from batfit_lab.solvers.porous import Stack, first_cell, make_stack, newton, start

MAX_STEPS = 4000  # bounds the work, so that no draw can hang
MAX_GROWTH = 2.0  # variable-step BDF2 is stable below 1 + √2
OVERSHOOT_V = 0.01  # how far past the cut-off the last step aims
# A voltage that would reach the cut-off within this share of the elapsed time is there.
COLLAPSE = 1e-5
NEWTON_SHARE = 2.5  # of the step tolerance; the error left is about its square
MIN_SLOPE_V = 0.6  # an error in stoichiometry on a plateau matters once the plateau ends
# Lithium misplaced within an electrode barely moves the voltage; an error in the mean does.
NET_WEIGHT, EACH_WEIGHT = 8.0, 0.4
SALT_WEIGHT_V = 1.0
USUAL_GROWTH_V = 0.2
STEEP_END_V = 0.3  # |t dV/dt| at the cut-off, below which the end time needs a tighter tolerance


class Workspace(NamedTuple):
    stack: Stack
    particles: tuple[Particles, Particles]
    history: History
    recent: Array  # [step % 3, (ce, current), cell]
    lanes: Array  # [place]


def make_workspace(
    n_shells: int, n_electrode: int, n_separator: int, graded: bool = False
) -> Workspace:
    mesh = make_mesh(n_shells, graded)
    return Workspace(
        make_stack(n_electrode, n_separator),
        (make_particles(mesh, n_electrode), make_particles(mesh, n_electrode)),
        make_history(MAX_STEPS + 4, n_electrode),
        np.zeros((3, 2, 2 * n_electrode + n_separator)),
        np.zeros(n_electrode),
    )


@kernel
def solve_p2d(
    draws: Array,
    tables: Tables,
    limits: Limits,
    work: Workspace,
    tolerance_v: float,
    t_end_s: Array,
    voltage_v: Array,
    outcome: Array,
) -> None:
    """Fill t_end_s [n], voltage_v [n, 256] and outcome [n]."""
    for row in range(draws.size):
        draw = draws[row]
        span_s, tightening = draw.horizon_s, 1.0
        for _ in range(4):
            outcome[row], last, t_end_s[row] = march(
                draw, tables, limits, work, tightening * tolerance_v, span_s
            )
            needed = _tightening(work.history, tables, limits, outcome[row], last, t_end_s[row])
            ended_early = outcome[row] == Outcome.CUTOFF and t_end_s[row] < 0.2 * span_s
            if needed > 0.9 * tightening and not ended_early:
                break
            span_s, tightening = t_end_s[row] if ended_early else span_s, 0.5 * needed
        if outcome[row] <= Outcome.TIME_LIMIT:
            resample(work.history, draw, tables, last, t_end_s[row], voltage_v[row])


@inner
def _tightening(
    history: History, tables: Tables, limits: Limits, outcome: int, last: int, t_end_s: float
) -> float:
    """The share of the tolerance that this draw turned out to need.

    A flat end makes much of a small error, and so does a polarisation that runs away.
    """
    if outcome > Outcome.TIME_LIMIT:
        return 0.2 if outcome == Outcome.SOLVER_FAILURE else 1.0
    growth_v = abs(history.polarisation_v[last] - history.polarisation_v[0])
    needed = (USUAL_GROWTH_V / max(growth_v, USUAL_GROWTH_V)) ** 1.5
    if outcome == Outcome.CUTOFF:
        earlier_v = voltage_at(history, tables, last, last, 0.999 * t_end_s)
        needed = min(needed, (1000 * abs(limits.cutoff_v - earlier_v) / STEEP_END_V) ** 1.5)
    return max(needed, 0.01)


@kernel
def march(
    draw: Any, tables: Tables, limits: Limits, work: Workspace, tolerance_v: float, span_s: float
) -> tuple[Outcome, int, float]:
    """Step until the run ends. Returns why, the last step's number, and the end time."""
    if not draw.possible:
        return Outcome.IMPOSSIBLE_CELL, 0, 0.0
    stack, history = work.stack, work.history
    varies = begin(draw, tables, work)
    voltage_v = record(work, tables, 0, 0.0, newton(stack, draw, tables, 0.0, 1e-6))
    room_v = limits.direction * (limits.cutoff_v - voltage_v)
    if not room_v > 0.0:
        return Outcome.STARTS_PAST_CUTOFF if room_v <= 0.0 else Outcome.SOLVER_FAILURE, 0, 0.0
    remember(work, 0)
    # Steps go as the cube root of the tolerance, so that tightening it refines all of them.
    longest_s = span_s * 0.16 * tolerance_v ** (1 / 3)
    last, time_s, step_s = 0, 0.0, longest_s / 150
    for _ in range(MAX_STEPS):
        left_s = limits.time_limit_s - time_s
        step_s = left_s if step_s >= left_s else min(step_s, 0.5 * left_s)
        polarisation_v = try_step(draw, tables, work, varies, last, step_s, tolerance_v)
        voltage_v = record(work, tables, last + 1, time_s + step_s, polarisation_v)
        error = _error_v(work, last) / (tolerance_v if last >= 2 else 10 * tolerance_v)
        new_room_v = limits.direction * (limits.cutoff_v - voltage_v)
        if not (error < 2.0 and new_room_v > -5 * OVERSHOOT_V):
            step_s *= max(0.2, 0.8 * error ** (-1 / 3)) if error >= 2.0 else 0.4
            if step_s < 1e-10 * span_s:
                break
            continue
        last += 1
        accept(work, last)
        time_s += step_s
        if highest_of(stack.ce[: stack.n]) > tables.ce_max_kmol_m3:
            return Outcome.ELECTROLYTE_OUT_OF_RANGE, last, time_s
        if new_room_v <= 0.0:
            return Outcome.CUTOFF, last, find_cutoff_s(history, tables, limits, last)
        if step_s == left_s:
            return Outcome.TIME_LIMIT, last, limits.time_limit_s
        seconds_per_v = step_s / max(room_v - new_room_v, 1e-30)
        if new_room_v * seconds_per_v < COLLAPSE * time_s:
            return Outcome.CUTOFF, last, time_s
        room_v = new_room_v
        step_s *= min(MAX_GROWTH, 0.9 * max(error, 1e-9) ** (-1 / 3))
        step_s = min(step_s, longest_s, (room_v + OVERSHOOT_V) * seconds_per_v)
    return why_stuck(tables, history.surface_x[last], work.recent[last % 3, 0]), last, time_s


@inner
def begin(draw: Any, tables: Tables, work: Workspace) -> tuple[bool, bool]:
    """Put the cell at rest. Returns whether each electrode's diffusivity varies."""
    start(work.stack, draw)
    x0, m, diffusivity = work.stack.x_free[: work.stack.n], work.lanes.size, tables.diffusivity_m2_s
    return (
        fill(work.particles[0], x0[:m], diffusivity[0]),
        fill(work.particles[1], x0[-m:], diffusivity[1]),
    )


@inner
def try_step(
    draw: Any,
    tables: Tables,
    work: Workspace,
    varies: tuple[bool, bool],
    last: int,
    step_s: float,
    tolerance_v: float,
) -> float:
    """Solve the step after `last` without committing to it. Returns the polarisation or NaN."""
    times_s = work.history.time_s
    ratio = step_s / (times_s[last] - times_s[last - 1]) if last else 0.0
    tau_s = set_up_step(draw, tables, work, varies, last, step_s, ratio)
    return newton(work.stack, draw, tables, tau_s, NEWTON_SHARE * tolerance_v)


@inner
def set_up_step(
    draw: Any, tables: Tables, work: Workspace, varies: tuple[bool, bool], last: int,
    step_s: float, ratio: float,
) -> float:  # fmt: skip
    """Eliminate the particles, and put a first guess in the stack. Returns BDF2's tau."""
    stack = work.stack
    tau_s, memory = bdf2(step_s, ratio)
    n_places = work.lanes.size
    for side in range(2):
        particles, reach = work.particles[side], tau_s * draw.diffusion_scale_m2[side]
        if varies[side]:
            extrapolate_diffusivity(particles, tables.diffusivity_m2_s[side], ratio)
            for place in range(n_places):
                work.lanes[place] = reach
            eliminate(particles, work.lanes, memory)
        else:
            eliminate_alike(particles, reach, memory)
        outflow = tau_s * draw.flux_scale[side] * n_places / draw.surface_ratio[side]
        first, free, gain = first_cell(stack, side), particles.offset[-1], particles.gain[-1]
        x_free, x_yield = stack.x_free[first:], stack.x_yield[first:]
        for place in range(n_places):
            x_free[place], x_yield[place] = free[place], gain[place] * outflow
    now, before = work.recent[last % 3], work.recent[max(last - 1, 0) % 3]
    for k in range(stack.n):
        change = now[0, k] - before[0, k]
        stack.ce_history[k] = now[0, k] + memory * change
        stack.ce[k] = max(now[0, k] + ratio * change, 0.5 * now[0, k])
        stack.current[k + 1] = now[1, k] + ratio * (now[1, k] - before[1, k])
    return tau_s


@inner
def accept(work: Workspace, step: int) -> None:
    for side in range(2):
        advance(work.particles[side], work.history.surface_x[step, side])
    remember(work, step)


@inner
def remember(work: Workspace, step: int) -> None:
    slot = work.recent[step % 3]
    ce, current = slot[0], slot[1]
    for k in range(work.stack.n):
        ce[k], current[k] = work.stack.ce[k], work.stack.current[k + 1]


@inner
def record(
    work: Workspace, tables: Tables, step: int, time_s: float, polarisation_v: float
) -> float:
    """Write the stack's state into the history, and return its voltage."""
    history = work.history
    history.time_s[step], history.polarisation_v[step] = time_s, polarisation_v
    for side in range(2):
        for place in range(work.lanes.size):
            x = work.stack.x[first_cell(work.stack, side) + place]
            # Later draws weigh stale rows by zero, which a NaN would survive.
            history.surface_x[step, side, place] = x if math.isfinite(x) else 0.0
    return mean_potentials_v(tables, history.surface_x[step]) + polarisation_v


@inner
def _error_v(work: Workspace, last: int) -> float:
    """How far the new step lies from the parabola through the last three, as a voltage."""
    stack, history, w = work.stack, work.history, work.history.weights
    first = max(last - 2, 0)
    weigh(history, first, last + 1 - first, history.time_s[last + 1])
    x, new_x, total_v = history.surface_x[first:], history.surface_x[last + 1], 0.0
    w0, w1, w2, n_places = w[0], w[1], w[2], work.lanes.size
    for side in range(2):
        x0, x1, x2, solved = x[0, side], x[1, side], x[2, side], new_x[side]
        slopes = stack.potential_slope[first_cell(stack, side) :]
        net, each_v, slopes_v = 0.0, 0.0, 0.0
        for place in range(n_places):
            miss = solved[place] - (w0 * x0[place] + w1 * x1[place] + w2 * x2[place])
            slope_v = abs(slopes[place]) + MIN_SLOPE_V
            net, each_v, slopes_v = net + miss, each_v + slope_v * abs(miss), slopes_v + slope_v
        total_v += (NET_WEIGHT * abs(net) * slopes_v / n_places + EACH_WEIGHT * each_v) / n_places
    c0, c1, c2 = (
        work.recent[first % 3, 0],
        work.recent[(first + 1) % 3, 0],
        work.recent[(first + 2) % 3, 0],
    )
    relative = 0.0
    for k in range(stack.n):
        relative += abs(1.0 - (w0 * c0[k] + w1 * c1[k] + w2 * c2[k]) / stack.ce[k])
    total_v += SALT_WEIGHT_V * relative / stack.n
    ahead_v = 0.0
    for i in range(last + 1 - first):
        ahead_v += w[i] * history.polarisation_v[first + i]
    return total_v + abs(history.polarisation_v[last + 1] - ahead_v)


@inner
def highest_of(values: Array) -> float:
    highest = values[0]
    for k in range(values.size):
        highest = max(highest, values[k])
    return highest


@kernel
def why_stuck(tables: Tables, surface: Array, ce: Array) -> Outcome:
    """A solver that stops at the edge of the materials' range has not failed."""
    if highest_of(ce) > 0.995 * tables.ce_max_kmol_m3:
        return Outcome.ELECTROLYTE_OUT_OF_RANGE
    for side in range(2):
        for place in range(surface.shape[1]):
            x = surface[side, place]
            if min(x, 1.0 - x) < 1e-4 and not kinetics_vanish(tables.surface[side], x):
                return Outcome.STOICHIOMETRY_OUT_OF_RANGE
    return Outcome.SOLVER_FAILURE
