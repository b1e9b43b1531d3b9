"""The P2D under any current, as `port.py` describes a model. It takes one draw at a time."""

import math
from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers import p2d
from batfit_lab.solvers.compiled import Outcome, inner
from batfit_lab.solvers.draws import DRAW, MAX_MATERIALS
from batfit_lab.solvers.lookup import interpolate
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.particles import advance, find_means
from batfit_lab.solvers.porous import first_cell, newton, solved_gap_v
from batfit_lab.solvers.port import Port, warming

STATE = np.dtype(
    [("last", "i8"), ("varies", "i8", 2), ("tau_s", "f8"), ("is_guessed", "?")], align=True
)


class Workspace(NamedTuple):
    model: p2d.Workspace
    warmed: Array  # [1] of DRAW: the draw at the step's temperature and current
    state: Array  # [1] of STATE


def make_workspace(physics: Physics) -> Workspace:
    mesh = (physics.n_shells, physics.n_electrode, physics.n_separator, physics.graded_shells)
    return Workspace(p2d.make_workspace(*mesh), np.zeros(1, DRAW), np.zeros(1, STATE))


@inner
def begin(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    work.warmed[0] = draws[0]
    work.warmed[0].current_a_m2 = 0.0
    state = work.state[0]
    state.varies[0], state.varies[1] = p2d.begin(work.warmed[0], tables, work.model)
    state.last = 0
    p2d.remember(work.model, 0)


@inner
def prepare(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    draw, warmed, stack = draws[0], work.warmed[0], work.model.stack
    inverse_k = 1.0 / draw.temperature_k - 1.0 / port.temperature_k[0]
    warmed.thermal_v = draw.thermal_v * port.temperature_k[0] / draw.temperature_k
    warmed.series_ohm_m2 = draw.series_ohm_m2 * warming(draw.series_activation_k, -inverse_k)
    for side in range(2):
        faster = warming(draw.activation_k[side, 1], inverse_k)
        warmed.diffusion_scale_m2[side] = draw.diffusion_scale_m2[side] * faster
        faster = warming(draw.activation_k[MAX_MATERIALS, 1 - side], inverse_k)
        warmed.electrolyte_scale[side] = draw.electrolyte_scale[side] * faster
        i0_scale = draw.i0_scale[side] * warming(draw.activation_k[side, 0], inverse_k)
        for k in range(first_cell(stack, side), first_cell(stack, side) + stack.n_electrode):
            stack.half_density[k] = 0.5 * stack.n_electrode / (draw.surface_ratio[side] * i0_scale)
    work.state[0].is_guessed = False


@inner
def respond(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    draw, state, model, stack = work.warmed[0], work.state[0], work.model, work.model.stack
    if not state.is_guessed:  # after a failure too, which leaves nothing to go on from
        varies, step_s, ratio = (
            (state.varies[0] > 0, state.varies[1] > 0),
            port.step_s[0],
            port.ratio[0],
        )
        state.tau_s = p2d.set_up_step(draw, tables, model, varies, state.last, step_s, ratio)
    draw.current_a_m2 = port.current_a_m2[0]
    draw.series_drop_v = draw.current_a_m2 * draw.series_ohm_m2
    change_a_m2 = draw.current_a_m2 - stack.current[stack.n_electrode]
    for k in range(stack.n):
        stack.current[k + 1] += stack.share[k] * change_a_m2
        if port.step_s[0] == 0.0:  # across a jump, an even reaction is the better guess
            stack.current[k + 1] = stack.share[k] * draw.current_a_m2
    polarisation_v = newton(stack, draw, tables, state.tau_s, p2d.NEWTON_SHARE * port.tolerance_v)
    port.voltage_v[0] = p2d.record(model, tables, 0, 0.0, polarisation_v)
    state.is_guessed = math.isfinite(polarisation_v)
    for side in range(2):
        total = 0.0
        for place in range(stack.n_electrode):
            total += model.history.surface_x[0, side, place]
        port.x[side, 0] = total / stack.n_electrode
    last = stack.n_electrode - 1
    port.anode_v[0] = 1.5 * solved_gap_v(stack, last) - 0.5 * solved_gap_v(stack, last - 1)


@inner
def _rest_power_w_m2(model: p2d.Workspace, tables: Tables) -> float:
    stack, power_w_m2 = model.stack, 0.0
    for side in range(2):
        mean_x = model.particles[side].carry[0]  # which is free between steps
        find_means(model.particles[side], mean_x)
        for place in range(stack.n_electrode):
            k = first_cell(stack, side) + place
            potential_v, _ = interpolate(tables.surface[side], 0, mean_x[place])
            power_w_m2 -= (stack.current[k + 1] - stack.current[k]) * potential_v
    return power_w_m2


@inner
def accept(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    """Where nothing is taken, `fault` says what a solver that gets no farther has run into."""
    model, state = work.model, work.state[0]
    ce = model.recent[state.last % 3, 0]
    if not port.taken[0]:
        port.fault[0] = p2d.why_stuck(tables, model.history.surface_x[1], ce).value
        port.beyond[0] = 0.0
        for side in range(2):
            for x in model.history.surface_x[1, side]:
                port.beyond[0] = max(port.beyond[0], abs(x - 0.5) - 0.499)
        return
    for side in range(2):
        advance(model.particles[side], model.history.surface_x[0, side])
        for place in range(model.lanes.size):
            model.history.surface_x[1, side, place] = model.history.surface_x[0, side, place]
    if port.needs_losses:
        port.rest_power_w_m2[0] = _rest_power_w_m2(model, tables)
    state.last += 1
    p2d.remember(model, state.last)
    is_out = p2d.highest_of(model.recent[state.last % 3, 0]) > tables.ce_max_kmol_m3
    port.fault[0], port.beyond[0] = Outcome.ELECTROLYTE_OUT_OF_RANGE.value * is_out, 0.0
