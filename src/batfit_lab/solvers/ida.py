"""The same equations on SUNDIALS' IDA: the tight-tolerance check, and the fallback."""

import contextlib
import io
import threading
from typing import Any

import numpy as np
from sksundae.ida import IDA

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import Limits
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.compiled import N_POINTS, Outcome, inner, kernel
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.p2d import COLLAPSE, why_stuck
from batfit_lab.solvers.particles import diffusivity_at, make_mesh
from batfit_lab.solvers.porous import Stack, assemble, first_cell, make_stack, newton, start
from batfit_lab.solvers.spm import reaction_a_m2, spm_voltage

MAX_STEPS = 20_000
# IDA calls back into Python, so threads gain nothing, and it prints its errors to stdout.
ONE_AT_A_TIME = threading.Lock()


@inner
def particle_residual(
    draw: Any,
    tables: Tables,
    mesh: Array,
    side: int,
    reaction: float,
    x: Array,
    rate: Array,
    residual: Array,
) -> None:
    table, n_shells = tables.diffusivity_m2_s[side], x.size
    inner_flow, outer_diffusivity = 0.0, diffusivity_at(table, x[0])
    for shell in range(n_shells):
        if shell < n_shells - 1:
            both, outer_diffusivity = outer_diffusivity, diffusivity_at(table, x[shell + 1])
            both += outer_diffusivity
            conductance = mesh[1, shell] * draw.diffusion_scale_m2[side] * both
            outer_flow = conductance * (x[shell] - x[shell + 1])
        else:
            outer_flow = reaction * draw.flux_scale[side]
        residual[shell] = rate[shell] - (inner_flow - outer_flow) / mesh[0, shell]
        inner_flow = outer_flow


@kernel
def _spm_residual(
    draws: Array, tables: Tables, mesh: Array, y: Array, rate: Array, residual: Array
) -> float:
    """y is the anode's shells, then the cathode's. Returns the voltage."""
    draw, n = draws[0], y.size // 2
    for side in range(2):
        shells = slice(side * n, (side + 1) * n)
        reaction = reaction_a_m2(draw, side)
        particle_residual(
            draw, tables, mesh, side, reaction, y[shells], rate[shells], residual[shells]
        )
    return spm_voltage(draw, tables, y[n - 1], y[-1])


@kernel
def _p2d_residual(
    draws: Array,
    tables: Tables,
    mesh: Array,
    stack: Stack,
    ce_at: Array,
    y: Array,
    rate: Array,
    residual: Array,
) -> float:
    """Cell k's shells, if any, lie just before y[ce_at[k]], and its current just after."""
    draw, n_shells, m = draws[0], ce_at[0], stack.n_electrode
    for k in range(stack.n):
        stack.ce[k], stack.current[k + 1] = max(y[ce_at[k]], 1e-30), y[ce_at[k] + 1]
        stack.ce_history[k] = stack.ce[k] - rate[ce_at[k]]
    for side in range(2):
        for k in range(first_cell(stack, side), first_cell(stack, side) + m):
            shells = slice(ce_at[k] - n_shells, ce_at[k])
            reaction = (stack.current[k + 1] - stack.current[k]) * m / draw.surface_ratio[side]
            particle_residual(
                draw, tables, mesh, side, reaction, y[shells], rate[shells], residual[shells]
            )
            stack.x[k] = y[ce_at[k] - 1]
    voltage_v = assemble(stack, draw, tables, 1.0)
    for k in range(stack.n):
        residual[ce_at[k]] = stack.ce_residual[k]
        residual[ce_at[k] + 1] = stack.current_residual[k + 1]
        voltage_v += stack.weight[k] * stack.potential_v[k]
    return voltage_v


class _Spm:
    def __init__(self, draws: Array, tables: Tables, physics: Physics) -> None:
        self.arguments: tuple[Any, ...] = (
            draws,
            tables,
            make_mesh(physics.n_shells, physics.graded_shells),
        )
        self.residual: Any = _spm_residual
        self.y0 = np.repeat(draws["x0"][0, :2], physics.n_shells)
        self.scale = np.ones_like(self.y0)
        self.surface_at = np.array([[physics.n_shells - 1], [2 * physics.n_shells - 1]])
        self.options: dict[str, Any] = {"lband": 1, "uband": 1}

    def ce(self, y: Array) -> Array:
        return np.zeros(1)


class P2dSystem:
    def __init__(self, draws: Array, tables: Tables, physics: Physics) -> None:
        m, n_shells = physics.n_electrode, physics.n_shells
        sizes = np.repeat([n_shells + 2, 2, n_shells + 2], [m, physics.n_separator, m])
        self.ce_at = np.cumsum(sizes) - 2
        stack = make_stack(m, physics.n_separator)
        start(stack, draws[0])
        newton(stack, draws[0], tables, 0.0, 1e-10)
        mesh = make_mesh(n_shells, physics.graded_shells)
        self.arguments: tuple[Any, ...] = (draws, tables, mesh, stack, self.ce_at)
        self.residual: Any = _p2d_residual
        self.y0 = np.repeat(draws["x0"][0, :2], sizes.sum() // 2)
        self.y0[self.ce_at] = stack["ce"][: sizes.size]
        self.y0[self.ce_at + 1] = stack["current"][1 : sizes.size + 1]
        self.scale = np.ones_like(self.y0)
        self.scale[self.ce_at + 1] = 100 * abs(draws["current_a_m2"][0])
        self.surface_at = np.array([self.ce_at[:m], self.ce_at[-m:]]) - 1
        self.options: dict[str, Any] = {
            "lband": n_shells + 2,
            "uband": n_shells + 2,
            "algebraic_idx": self.ce_at + 1,
        }

    def ce(self, y: Array) -> Array:
        return y[self.ce_at]


def solve_ida(
    draws: Array, tables: Tables, limits: Limits, physics: Physics, rtol: float
) -> tuple[float, Array, Outcome]:
    """End time, voltages and outcome of the one draw in `draws`."""
    no_curve = np.zeros(N_POINTS)
    if not draws["possible"][0]:
        return 0.0, no_curve, Outcome.IMPOSSIBLE_CELL
    system = (_Spm if physics.name == "spm" else P2dSystem)(draws, tables, physics)
    with ONE_AT_A_TIME, contextlib.redirect_stdout(io.StringIO()):
        try:
            times_s, voltages_v, outcome = _integrate(system, tables, limits, rtol)
        except RuntimeError:  # no consistent start
            return 0.0, no_curve, Outcome.SOLVER_FAILURE
    if outcome > Outcome.TIME_LIMIT:
        return 0.0, no_curve, outcome
    grid_end_s = np.nan_to_num(draws["grid_end_s"][0], nan=times_s[-1])
    return (
        times_s[-1],
        np.interp(np.linspace(0, grid_end_s, N_POINTS), times_s, voltages_v),
        outcome,
    )


def _integrate(
    system: _Spm | P2dSystem, tables: Tables, limits: Limits, rtol: float
) -> tuple[list[float], list[float], Outcome]:
    """Voltages so close in time that straight lines join them, up to the end of the step."""
    scratch, at_rest = np.zeros_like(system.y0), np.zeros_like(system.y0)

    def residual(_: float, y: Array, rate: Array, out: Array) -> None:
        system.residual(*system.arguments, y, rate, out)

    def room_v(y: Array) -> float:
        voltage_v = system.residual(*system.arguments, y, at_rest, scratch)
        return limits.direction * (limits.cutoff_v - voltage_v)

    times_s, rooms_v, y = [0.0], [room_v(system.y0)], system.y0
    if not rooms_v[0] > 0:
        return [], [], Outcome.STARTS_PAST_CUTOFF if rooms_v[0] <= 0 else Outcome.SOLVER_FAILURE
    rate0 = -scratch
    rate0[system.options.get("algebraic_idx", [])] = 0.0
    solver = IDA(
        residual, rtol=rtol, atol=0.1 * rtol * system.scale, linsolver="band",
        max_num_steps=2000, **system.options,
    )  # fmt: skip
    solver.init_step(0.0, y, rate0)
    horizon_s = system.arguments[0]["horizon_s"][0]
    step_s, outcome = 1e-7 * horizon_s, Outcome.SOLVER_FAILURE
    for _ in range(MAX_STEPS):
        result = solver.step(min(times_s[-1] + step_s, limits.time_limit_s))
        surface = result.y[system.surface_at]
        if not (result.success and surface.min() > 0 and surface.max() < 1):
            y = result.y if result.success else y
            outcome = why_stuck(tables, y[system.surface_at], system.ce(y))
            break
        y = result.y
        times_s.append(float(result.t))
        rooms_v.append(room_v(y))
        fall_v = max(rooms_v[-2] - rooms_v[-1], 1e-30)
        to_cutoff_s = rooms_v[-1] * (times_s[-1] - times_s[-2]) / fall_v
        if system.ce(y).max() > tables.ce_max_kmol_m3:
            outcome = Outcome.ELECTROLYTE_OUT_OF_RANGE
            break
        if to_cutoff_s < COLLAPSE * times_s[-1]:
            times_s[-1], rooms_v[-1], outcome = times_s[-1] + to_cutoff_s, 0.0, Outcome.CUTOFF
            break
        if times_s[-1] >= limits.time_limit_s:
            outcome = Outcome.TIME_LIMIT
            break
        # Aim at a millivolt between outputs.
        step_s = min(step_s * min(1.1, 1e-3 / fall_v), horizon_s / 1500)
    return times_s, [limits.cutoff_v - limits.direction * room for room in rooms_v], outcome
