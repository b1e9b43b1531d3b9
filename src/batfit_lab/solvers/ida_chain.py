"""Chained steps, the SPMe and blends on IDA. The current is one more unknown, the last."""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq
from sksundae.ida import IDA

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.protocol import Protocol, Step
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers import electrolyte, heat, zones
from batfit_lab.solvers.compiled import N_POINTS, Outcome, kernel
from batfit_lab.solvers.ida import MAX_STEPS, ONE_AT_A_TIME, P2dSystem, particle_residual
from batfit_lab.solvers.lookup import kinetics_vanish
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.p2d import COLLAPSE, why_stuck
from batfit_lab.solvers.porous import newton
from batfit_lab.solvers.port import LANES, Port, make_port

OUTPUT_V = 3e-4  # between outputs, so that straight lines may join them
CURRENT_WEIGHT_V = 0.1  # what a relative change of current counts for
FIRST_STEP_SHARE, MOST_GROWTH = (
    1e-3,
    1.2,
)  # of a second or a shorter step; of one output to the next
MOST_PASSED, MOST_TO_END = 1e-3, 0.6  # in one output: of the capacity; of the way to the cut-off
FIRST_REACH_A_M2, MAX_WIDENINGS = 20.0, 14  # of the bracket in which a held step's current lies
ABSOLUTE_SHARE = 0.1  # IDA's absolute tolerance, over its relative one and each unknown's scale
ALGEBRAIC_SCALE = 100  # times the current density at 1C
MAX_INNER_STEPS = 2000  # of IDA's own, between two outputs
AT_END_SHARE = 0.1 * COLLAPSE  # of the time so far: a cut-off that is this near has been met


@kernel
def _begin(work: Any, draws: Array, tables: Tables, port: Port) -> None:
    zones.begin(work, draws, tables, port)
    heat.begin(draws, port)
    heat.prepare(port)
    zones.warm(work, draws, port)


@kernel
def _zones_residual(
    work: Any, draws: Array, tables: Tables, port: Port, y: Array, rate: Array, residual: Array
) -> float:
    """y is each site's shells, their branches, the electrolyte and the current."""
    s, e, n_shells = work.sites, work.liquid, work.particles.x.shape[0]
    n_sites, draw, mesh = s.n_zones * s.n_materials, draws[0], work.particles.mesh
    branch_at, ce_at = n_sites * n_shells, n_sites * (n_shells + 1)
    for lane in range(LANES):
        port.current_a_m2[lane] = y[-1]
        for site in range(n_sites):
            s.x_free[site, lane] = y[(site + 1) * n_shells - 1]
            s.branch_free[site, lane] = y[branch_at + site]
        for k in range(e.n):
            e.now[k, lane] = y[ce_at + k]
    electrolyte.conduct(e, tables, port.ratio)
    electrolyte.eliminate(e, s.tau_s, s.memory)  # a step of no length
    for _ in range(3):  # each pass starts from the last, and squares the error that it left
        zones.respond(work, draws, tables, port)
        for site in range(n_sites):
            for lane in range(LANES):
                s.current_now[site, lane] = s.current[site, lane]
    for site in range(n_sites):
        at, m = slice(site * n_shells, (site + 1) * n_shells), site % s.n_materials
        current, branch = s.current[site, 0], branch_at + site
        reaction = current * s.n_zones / draw.surface_ratio[m]
        particle_residual(draw, tables, mesh, m, reaction, y[at], rate[at], residual[at])
        turning = s.branch_rate[m, 0] * (current - abs(current) * y[branch])
        residual[branch] = rate[branch] - turning * (tables.hysteresis_v.shape[0] > 0)
    inflow = 0.0
    for k in range(e.n):
        rise = y[ce_at + k + 1] - y[ce_at + k]
        outflow = -e.coupling[k + 1, 0] * rise - e.carried[k + 1, 0] * e.current[k + 1, 0]
        residual[ce_at + k] = rate[ce_at + k] - e.per_pore_m[k, 0] * (inflow - outflow)
        inflow = outflow
    return port.voltage_v[0]


class _Zones:
    def __init__(self, draws: Array, cell: Cell, physics: Physics) -> None:
        sides = [side for side, _ in cell.design.materials]
        work = zones.make_workspace(physics, sides)
        self.arguments = (work, draws, cell.tables, make_port(0.0, LANES, None))
        _begin(*self.arguments)
        materials = np.tile(np.arange(len(sides)), work.sites["n_zones"])
        ce = np.full(work.liquid["n"], draws["ce0_kmol_m3"][0])
        shells = np.repeat(draws["x0"][0, materials], physics.n_shells)
        self.y0 = np.concatenate([shells, draws["branch0"][0, materials], ce, [0.0]])
        self.algebraic, self.band = [len(self.y0) - 1], None
        self.ce_at = len(shells) + len(materials) + np.arange(len(ce))
        self.surface_at = (np.arange(len(materials)) + 1) * physics.n_shells - 1
        self.sides = np.array(sides)[materials]

    def residual(self, y: Array, rate: Array, out: Array) -> float:
        return _zones_residual(*self.arguments, y, rate, out)

    def settle(self, y: Array) -> None:
        """Nothing but the current is algebraic."""

    def fault(self, y: Array, is_bounded: bool) -> Outcome | None:
        tables, ce = self.arguments[2], y[self.ce_at]
        if ce.size and not 0 < ce.min() <= ce.max() < tables.ce_max_kmol_m3:
            return Outcome.ELECTROLYTE_OUT_OF_RANGE
        for k, side in enumerate(("anode", "cathode")):
            x = y[self.surface_at[self.sides == side]]
            beyond = (np.abs(x - 0.5) - 0.5).min()
            stops = kinetics_vanish.py_func(tables.surface[k], x[0])  # type: ignore[attr-defined]
            if beyond > (0.0 if not stops else np.inf if is_bounded else 1e-3):
                return Outcome.STOICHIOMETRY_OUT_OF_RANGE
        return None


class _Porous:
    def __init__(self, draws: Array, cell: Cell, physics: Physics) -> None:
        self.draws, self.tables = draws.copy(), cell.tables
        self.draws["current_a_m2"] = 0.0
        self.system = P2dSystem(self.draws, cell.tables, physics)
        self.y0 = np.append(self.system.y0, 0.0)
        self.algebraic = [*(self.system.ce_at + 1), len(self.y0) - 1]
        self.band = physics.n_shells + 2

    def _load(self, y: Array) -> None:
        self.draws["current_a_m2"] = y[-1]
        self.draws["series_drop_v"] = y[-1] * self.draws["series_ohm_m2"]

    def residual(self, y: Array, rate: Array, out: Array) -> float:
        self._load(y)
        return self.system.residual(*self.system.arguments, y[:-1], rate[:-1], out[:-1])

    def settle(self, y: Array) -> None:
        """Solve for the electrolyte's currents, given the rest of y."""
        stack, faces = self.system.arguments[3], self.system.ce_at + 1
        n = len(faces)
        y[faces] += stack["share"][:n] * (y[-1] - y[faces[stack["n_electrode"] - 1]])
        self.residual(y, np.zeros_like(y), np.zeros_like(y))  # puts y in the stack
        stack["x_free"][:n] = np.where(stack["weight"][:n] != 0, stack["x"][:n], 0.5)
        newton(stack, self.draws[0], self.tables, 0.0, 1e-10)
        y[faces] = stack["current"][1 : n + 1]

    def fault(self, y: Array, is_bounded: bool) -> Outcome | None:
        surface, ce = y[self.system.surface_at], self.system.ce(y)
        if surface.min() > 0 and surface.max() < 1 and ce.max() < self.tables.ce_max_kmol_m3:
            return None
        return why_stuck(self.tables, surface, ce)


def solve_chain(
    draws: Array, cell: Cell, protocol: Protocol, physics: Physics, rtol: float, grid_end_s: Array
) -> tuple[Array, Array, Array]:
    """End times [steps], voltages and currents [2, steps, 256] and outcomes of the one draw."""
    t_end_s, curves = np.zeros(len(protocol)), np.zeros((2, len(protocol), N_POINTS))
    outcome = np.full(len(protocol), Outcome.IMPOSSIBLE_CELL)
    if not draws["possible"][0]:
        return t_end_s, curves, outcome
    system = (_Porous if physics.name == "p2d" else _Zones)(draws, cell, physics)
    y, area_m2 = system.y0, draws["area_m2"][0]
    for k, step in enumerate(protocol):
        with ONE_AT_A_TIME, contextlib.redirect_stdout(io.StringIO()):
            try:
                y, rows, ended = _integrate(system, y, step, area_m2, cell.design.rated_a, rtol)
            except (RuntimeError, ValueError):  # no consistent start
                ended = Outcome.SOLVER_FAILURE
        outcome[k:] = ended
        if ended <= Outcome.TIME_LIMIT:
            time_s, *values = np.array(rows).T
            t_end_s[k] = time_s[-1]
            grid_s = np.linspace(0, np.nan_to_num(grid_end_s[k], nan=time_s[-1]), N_POINTS)
            curves[:, k] = [np.interp(grid_s, time_s, each) for each in values]
        elif ended != Outcome.STARTS_PAST_CUTOFF:
            break
    return t_end_s, curves, outcome


def _off_target(step: Step, voltage_v: float, current_a: float) -> float:
    """In volts, of a step that holds a voltage or a power."""
    if step.power_w:
        return (current_a * voltage_v - step.power_w) / step.current_a
    return voltage_v - (step.hold_v or 0.0)


def _first_current(step: Step, loaded_v: Callable[[float], float], area_m2: float) -> float:
    """In A/m², as the step begins. `loaded_v` gives the voltage under any such current."""
    nominal = -step.current_a / area_m2
    if step.sets_current:
        return nominal

    def off_v(current_a_m2: float) -> float:
        return _off_target(step, loaded_v(current_a_m2), -current_a_m2 * area_m2)

    ends = nominal + np.array([-1, 1]) * (0.1 * abs(nominal) or FIRST_REACH_A_M2)
    for _ in range(MAX_WIDENINGS):
        if off_v(ends[0]) * off_v(ends[1]) <= 0:
            break
        ends = nominal + 2 * (ends - nominal)
    return brentq(off_v, *ends, xtol=1e-12 * FIRST_REACH_A_M2)


def _integrate(
    system: _Zones | _Porous, y: Array, step: Step, area_m2: float, one_c_a: float, rtol: float
) -> tuple[Array, list[tuple[float, float, float]], Outcome]:
    """The last state, rows of (time, voltage, current), and how the step ended."""
    y, scratch, at_rest = y.copy(), np.zeros_like(y), np.zeros_like(y)

    def loaded_v(current_a_m2: float) -> float:
        y[-1] = current_a_m2
        system.settle(y)
        return system.residual(y, at_rest, scratch)

    set_a_m2, one_c = _first_current(step, loaded_v, area_m2), one_c_a / area_m2

    def residual(_: float, y: Array, rate: Array, out: Array) -> None:
        if step.sets_current:  # it stays out of the other equations, which keeps them banded
            system.residual(np.append(y[:-1], set_a_m2), rate, out)
            out[-1] = y[-1] - set_a_m2
        else:
            out[-1] = _off_target(step, system.residual(y, rate, out), -y[-1] * area_m2)

    rows = [(0.0, loaded_v(set_a_m2), -set_a_m2 * area_m2)]
    direction = np.sign(rows[0][2] or (step.cutoff_v or 0.0) - rows[0][1])

    def room(row: tuple[float, float, float]) -> float:
        if step.cutoff_a:
            return CURRENT_WEIGHT_V * (direction * row[2] / step.cutoff_a - 1)
        return direction * (step.cutoff_v - row[1]) if step.cutoff_v else np.inf

    if not room(rows[0]) > 0:
        return y, rows, Outcome.STARTS_PAST_CUTOFF if room(rows[0]) <= 0 else Outcome.SOLVER_FAILURE
    rate0, scale = -scratch, np.ones_like(y)
    rate0[system.algebraic], scale[system.algebraic] = 0.0, ALGEBRAIC_SCALE * one_c
    scale[-1] = one_c
    band = {"linsolver": "band", "lband": system.band, "uband": system.band}
    solver = IDA(
        residual, rtol=rtol, atol=ABSOLUTE_SHARE * rtol * scale, algebraic_idx=system.algebraic,
        max_num_steps=MAX_INNER_STEPS,
        **(band if system.band and step.sets_current else {"linsolver": "lapackdense"}),
    )  # fmt: skip
    solver.init_step(0.0, y, rate0)
    step_s = FIRST_STEP_SHARE * min(1.0, step.time_limit_s)
    for _ in range(MAX_STEPS):
        result = solver.step(min(rows[-1][0] + step_s, step.time_limit_s))
        fault = system.fault(result.y, bool(step.cutoff_v or step.hold_v or not step.current_a))
        if fault is not None or not result.success:
            return y, rows, fault or Outcome.SOLVER_FAILURE
        y, last = result.y.copy(), rows[-1]
        rows.append((float(result.t), system.residual(y, at_rest, scratch), -y[-1] * area_m2))
        left, took_s = room(rows[-1]), rows[-1][0] - last[0]
        to_end_s = left * took_s / max(room(last) - left, 1e-30) if left < np.inf else np.inf
        if to_end_s < AT_END_SHARE * rows[-1][0]:
            return y, rows, Outcome.CUTOFF
        if rows[-1][0] >= step.time_limit_s:
            return y, rows, Outcome.TIME_LIMIT
        step_s = min(_next_output_s(last, rows[-1], one_c_a), MOST_TO_END * to_end_s)
    return y, rows, Outcome.SOLVER_FAILURE


def _next_output_s(before: tuple[float, ...], last: tuple[float, ...], one_c_a: float) -> float:
    """From the last two rows of (time, voltage, current)."""
    took_s, moved_v, moved_a = np.abs(np.subtract(last, before))
    moved_v += CURRENT_WEIGHT_V * moved_a / (abs(before[2]) + 0.01 * one_c_a)
    longest_s = 3600 * MOST_PASSED * one_c_a / (abs(before[2]) + 1e-9 * one_c_a)
    return float(min(took_s * min(MOST_GROWTH, 3 * OUTPUT_V / (moved_v + 1e-30)), longest_s))
