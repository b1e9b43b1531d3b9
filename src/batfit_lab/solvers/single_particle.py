"""The SPM and the SPMe under any current: a particle for each material, with hysteresis.

The materials of an electrode share one potential. `port.py` says how the model is called.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers import electrolyte
from batfit_lab.solvers.compiled import Outcome, inlined, inner, vector_log
from batfit_lab.solvers.draws import MAX_MATERIALS
from batfit_lab.solvers.electrolyte import Liquid, make_liquid
from batfit_lab.solvers.lookup import kinetics_vanish, locate
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.particles import (
    Particles,
    bdf2,
    make_mesh,
    make_particles,
    sweep,
)
from batfit_lab.solvers.port import LANES, Port, warming

WALL_V = 100.0  # per unit of x beyond 0 or 1, so that every current has a voltage
LEAST_I0_SQUARED = 1e-6  # of its value at x = 0.5
MAX_ITERATIONS = 60
BLEND_TOLERANCE_V = 2e-5  # the error left is about its square

_BY_MATERIAL = (
    # From the draw. Currents are per area of electrode, and positive out of the material.
    "flux diffusion half_density branch_rate warm_half_density "
    # x = x_free - x_yield * current, and likewise the branch from branch_free and branch_yield
    "x_free x_yield branch_now branch_before branch_free branch_yield "
    "current current_now weight weight_now base direction "
    "u_v u_slope gap_half_v i0_squared i0_squared_slope potential_v slope"
)
SOLID = np.dtype(
    [
        ("n", "i8"),
        ("n_lanes", "i8"),
        ("padding", "i8", 2),
        ("count", "i8", 2),
        ("members", "i8", (2, MAX_MATERIALS)),
    ]
    + [("varies", "i8", MAX_MATERIALS), ("rows", "i8", (MAX_MATERIALS, 2, LANES))]
    + [("activation_k", "f8", (MAX_MATERIALS + 1, 2, LANES))]
    + [(name, "f8", (MAX_MATERIALS, LANES)) for name in _BY_MATERIAL.split()]
    + [(name, "f8", LANES) for name in ("tau_s", "memory", "descent", "reach", "is_solved")]
)


class Workspace(NamedTuple):
    solid: Any  # a record of SOLID
    liquid: Liquid
    particles: Particles  # a lane for each material of each draw
    by_particle: Array  # [(reach, memory, ratio, whether taken), its lane]


def make_workspace(physics: Physics, sides: list[str]) -> Workspace:
    solid = np.zeros(1, SOLID)[0]
    solid["n"], solid["n_lanes"] = len(sides), LANES
    for side, name in enumerate(("anode", "cathode")):
        members = [k for k, each in enumerate(sides) if each == name]
        solid["count"][side], solid["members"][side, : len(members)] = len(members), members
    cells = (physics.n_electrode, physics.n_separator) if physics.name == "spme" else (0, 0)
    mesh, n_lanes = make_mesh(physics.n_shells, physics.graded_shells), len(sides) * LANES
    return Workspace(
        solid, make_liquid(*cells), make_particles(mesh, n_lanes), np.zeros((4, n_lanes))
    )


@inner
def begin(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    s, p = work.solid, work.particles
    for m in range(s.n):
        s.varies[m] = 0
    for lane in range(LANES):
        draw = draws[min(lane, draws.size - 1)]  # spare lanes repeat the last draw
        electrolyte.fill_lane(work.liquid, draw, lane)
        for kind in range(2):
            s.activation_k[MAX_MATERIALS, kind, lane] = draw.activation_k[MAX_MATERIALS, kind]
        for m in range(s.n):
            s.flux[m, lane] = draw.flux_scale[m] / draw.surface_ratio[m]
            s.diffusion[m, lane] = draw.diffusion_scale_m2[m]
            s.half_density[m, lane] = 0.5 / (draw.surface_ratio[m] * draw.i0_scale[m])
            s.branch_rate[m, lane] = 1.5 * draw.hysteresis_rate[m] * s.flux[m, lane]
            s.branch_now[m, lane] = s.branch_before[m, lane] = draw.branch0[m]
            s.current_now[m, lane], s.weight_now[m, lane] = 0.0, 1.0 if m < 2 else 0.0
            for kind in range(2):
                s.rows[m, kind, lane] = draw.table_rows[m, kind]
                s.activation_k[m, kind, lane] = draw.activation_k[m, kind]
            table = tables.diffusivity_m2_s[s.rows[m, 1, lane]]
            if lane == 0 or s.rows[m, 1, lane] != s.rows[m, 1, lane - 1]:
                for k in range(table.size):
                    s.varies[m] |= table[k] != table[0]
            for shell in range(p.x.shape[0]):
                p.x[shell, m * LANES + lane] = p.x_before[shell, m * LANES + lane] = draw.x0[m]
                p.diffusivity[shell, m * LANES + lane] = table[0]
    e = work.liquid
    for k in range(e.n):  # an earlier draw may have left NaN, which survives a zero
        for lane in range(LANES):
            e.free[k, lane] = e.gain[k, lane] = e.forward[k, lane] = 0.0
    e.varies = 0
    for row in range(tables.electrolyte.shape[0]):
        for column in range(4):
            e.varies |= tables.electrolyte[row, column] != tables.electrolyte[0, column]
    for lane in range(LANES):
        port.ratio[lane] = 0.0
    electrolyte.conduct(e, tables, port.ratio)


@inner
def warm(work: Workspace, draw: Any, port: Port) -> None:
    """The rates at the port's temperature, with the diffusion's as the particles' reach."""
    s, e = work.solid, work.liquid
    temperature_k = port.temperature_k if port.temperature_k else draw.temperature_k
    inverse_k = 1.0 / draw.temperature_k - 1.0 / temperature_k
    for lane in range(s.n_lanes):
        e.thermal_v[lane] = draw.thermal_v * temperature_k / draw.temperature_k
        e.warmed[0, lane] = warming(s.activation_k[MAX_MATERIALS, 0, lane], inverse_k)
        e.warmed[1, lane] = warming(s.activation_k[MAX_MATERIALS, 1, lane], inverse_k)
    for m in range(s.n):
        reach = work.by_particle[0, m * LANES :]
        for lane in range(s.n_lanes):
            slower = warming(s.activation_k[m, 0, lane], -inverse_k)
            s.warm_half_density[m, lane] = s.half_density[m, lane] * slower
            faster = warming(s.activation_k[m, 1, lane], inverse_k)
            reach[lane] = s.tau_s[lane] * s.diffusion[m, lane] * faster


@inner
def prepare(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    s, p = work.solid, work.particles
    for lane in range(s.n_lanes):
        s.tau_s[lane], s.memory[lane] = bdf2(port.step_s[lane], port.ratio[lane])
    warm(work, draws[0], port)
    for m in range(s.n):
        memory, ratio = work.by_particle[1, m * LANES :], work.by_particle[2, m * LANES :]
        for lane in range(s.n_lanes):
            memory[lane], ratio[lane] = s.memory[lane], port.ratio[lane]
    for shell in range(p.x.shape[0]):
        _carry_on(p.x[shell], p.x_before[shell], work.by_particle[1], p.offset[shell])
        _carry_on(p.x[shell], p.x_before[shell], work.by_particle[2], p.gain[shell])
    _look_up_diffusivity(s, p, tables.diffusivity_m2_s)
    sweep(p, work.by_particle[0])
    for m in range(s.n):
        free, gain = p.offset[-1, m * LANES :], p.gain[-1, m * LANES :]
        for lane in range(s.n_lanes):
            s.x_free[m, lane] = free[lane]
            s.x_yield[m, lane] = gain[lane] * s.tau_s[lane] * s.flux[m, lane]
            now = s.branch_now[m, lane]
            ahead = now + s.memory[lane] * (now - s.branch_before[m, lane])
            s.branch_free[m, lane] = min(max(ahead, -1.0), 1.0)
            s.branch_yield[m, lane] = s.tau_s[lane] * s.branch_rate[m, lane]
    if work.liquid.n and work.liquid.varies:
        electrolyte.conduct(work.liquid, tables, port.ratio)
    electrolyte.eliminate(work.liquid, s.tau_s, s.memory)


@inner
def _carry_on(x: Array, before: Array, share: Array, ahead: Array) -> None:
    for lane in range(x.size):
        ahead[lane] = x[lane] + share[lane] * (x[lane] - before[lane])


@inner
def _look_up_diffusivity(s: Any, p: Particles, table: Array) -> None:
    """At the stoichiometries in `gain`, which is free until the sweep."""
    ahead, diffusivity, rows = p.flat[4], p.flat[2], p.table_rows
    for k in range(ahead.size):  # apart from the look-up, which cannot vectorise
        rows[k], ahead[k] = locate(ahead[k], table.shape[1] - 1)
    for m in range(s.n):
        for lane in range(s.n_lanes * s.varies[m]):
            own, i = table[s.rows[m, 1, lane]], np.uint64(m * LANES + lane)
            for _ in range(p.x.shape[0]):
                low, high = own[rows[i]], own[rows[i] + np.uint32(1)]
                diffusivity[i] = low + ahead[i] * (high - low)
                i += np.uint64(s.n * LANES)


@inner
def _substitute(gain: Array, outer: Array, x: Array) -> None:
    for lane in range(x.size):
        x[lane] += gain[lane] * outer[lane]


@inner
def _shift(x: Array, before: Array, new: Array, taken: Array) -> None:
    for lane in range(x.size):
        now, earlier, later = x[lane], before[lane], new[lane]
        before[lane], x[lane] = (now, later) if taken[lane] != 0.0 else (earlier, now)


@inner
def _react(s: Any, e: Liquid, tables: Tables, port: Port, m: int, side: int) -> None:
    """A material's potential at its current, and the slope of one against the other."""
    table, gaps_v = tables.surface, tables.hysteresis_v
    n_intervals, one = table.shape[1] - 1, np.uint32(1)
    least = LEAST_I0_SQUARED * table[m, n_intervals // 2, 1]
    for lane in range(s.n_lanes):
        port.x[m, lane] = s.x_free[m, lane] - s.x_yield[m, lane] * s.current[m, lane]
    for lane in range(s.n_lanes):
        row, share = locate(port.x[m, lane], n_intervals)
        own = np.uint64(s.rows[m, 0, lane])
        rise_v, rise = (
            table[own, row + one, 0] - table[own, row, 0],
            table[own, row + one, 1] - table[own, row, 1],
        )
        s.u_v[m, lane], s.u_slope[m, lane] = table[own, row, 0] + share * rise_v, rise_v
        s.i0_squared[m, lane], s.i0_squared_slope[m, lane] = table[own, row, 1] + share * rise, rise
        if gaps_v.shape[0]:
            rise_v = gaps_v[m, row + one] - gaps_v[m, row]
            s.gap_half_v[m, lane] = gaps_v[m, row] + share * rise_v
            s.u_slope[m, lane] += s.branch_free[m, lane] * rise_v
    for lane in range(s.n_lanes):
        current, x, x_yield = s.current[m, lane], port.x[m, lane], s.x_yield[m, lane]
        beyond = x - min(max(x, 0.0), 1.0)
        turned = s.branch_yield[m, lane] * current
        settled = 1.0 / (1.0 + abs(turned))
        branch = port.branch[m, lane] = (s.branch_free[m, lane] + turned) * settled
        per_i0_squared = 1.0 / max(s.i0_squared[m, lane], least)
        z_slope = s.warm_half_density[m, lane] * math.sqrt(per_i0_squared / e.mean_ce[side, lane])
        z = z_slope * current
        root = math.sqrt(1.0 + z * z)
        overpotential_v = math.copysign(e.thermal_v[lane] * vector_log(abs(z) + root), z)
        rest_v = s.u_v[m, lane] + branch * s.gap_half_v[m, lane] - WALL_V * beyond
        s.potential_v[m, lane] = rest_v + overpotential_v
        steepness = WALL_V if beyond != 0.0 else max(-s.u_slope[m, lane] * n_intervals, 0.0)
        fading = 0.5 * z * per_i0_squared * s.i0_squared_slope[m, lane] * n_intervals * x_yield
        fading = max(fading, -0.5 * z_slope) if s.i0_squared[m, lane] > least else 0.0
        turning = s.branch_yield[m, lane] * settled * (1.0 - math.copysign(1.0, current) * branch)
        s.slope[m, lane] = (
            steepness * x_yield + turning * s.gap_half_v[m, lane]
            + e.thermal_v[lane] * (z_slope + fading) / root
        )  # fmt: skip


@inlined
def _improve_split(s: Any, port: Port, side: int, lane: int) -> None:
    """A Newton step towards one potential, or a shorter try at the last if that overshot.

    Potentials rise with their currents, so the split minimises a convex function.
    """
    along_v = conductance = weighted_v = 0.0
    for k in range(s.count[side]):
        m = s.members[side, k]
        along_v += s.potential_v[m, lane] * s.direction[m, lane]
        conductance += 1.0 / s.slope[m, lane]
        weighted_v += s.potential_v[m, lane] / s.slope[m, lane]
    shared_v = port.potential_v[side, lane] = weighted_v / conductance
    if s.descent[lane] > 0.0 and along_v > 0.5 * s.descent[lane]:
        s.reach[lane] *= max(s.descent[lane] / (s.descent[lane] + along_v), 0.2)
    else:
        s.reach[lane], s.descent[lane], apart_v = 1.0, 0.0, 0.0
        for k in range(s.count[side]):
            m = s.members[side, k]
            miss_v = shared_v - s.potential_v[m, lane]
            s.base[m, lane], s.direction[m, lane] = s.current[m, lane], miss_v / s.slope[m, lane]
            s.weight[m, lane] = 1.0 / (s.slope[m, lane] * conductance)
            s.descent[lane] += miss_v * s.direction[m, lane]
            apart_v = max(apart_v, abs(miss_v))
        s.is_solved[lane] = not apart_v > BLEND_TOLERANCE_V
    for k in range(s.count[side]):
        m = s.members[side, k]
        s.current[m, lane] = s.base[m, lane] + s.reach[lane] * s.direction[m, lane]


@inner
def _share_current(work: Workspace, tables: Tables, port: Port, side: int) -> None:
    s = work.solid
    for lane in range(s.n_lanes):
        change = (1 - 2 * side) * port.current_a_m2[lane]
        for k in range(s.count[side]):
            change -= s.current_now[s.members[side, k], lane]
        for k in range(s.count[side]):
            m = s.members[side, k]
            s.current[m, lane] = s.current_now[m, lane] + s.weight_now[m, lane] * change
        s.descent[lane] = s.is_solved[lane] = 0.0
    for _ in range(MAX_ITERATIONS):
        for k in range(s.count[side]):
            _react(s, work.liquid, tables, port, s.members[side, k], side)
        n_open = 0
        for lane in range(s.n_lanes):
            if not s.is_solved[lane]:
                _improve_split(s, port, side, lane)
                n_open += not s.is_solved[lane]
        if n_open == 0:
            break
    for k in range(s.count[side]):  # from the final currents, however long other lanes took
        m = s.members[side, k]
        for lane in range(s.n_lanes):
            port.x[m, lane] = s.x_free[m, lane] - s.x_yield[m, lane] * s.current[m, lane]
            turned = s.branch_yield[m, lane] * s.current[m, lane]
            port.branch[m, lane] = (s.branch_free[m, lane] + turned) / (1.0 + abs(turned))


@inner
def respond(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    s = work.solid
    electrolyte.polarise(work.liquid, port)
    for side in range(2):
        if s.count[side] > 1:
            _share_current(work, tables, port, side)
            continue
        for lane in range(s.n_lanes):
            s.current[side, lane] = (1 - 2 * side) * port.current_a_m2[lane]
        _react(s, work.liquid, tables, port, side, side)
        for lane in range(s.n_lanes):
            port.potential_v[side, lane] = s.potential_v[side, lane]
    for lane in range(s.n_lanes):
        port.voltage_v[lane] += port.potential_v[1, lane] - port.potential_v[0, lane]


@inner
def accept(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    s, e, p = work.solid, work.liquid, work.particles
    taken = work.by_particle[3]
    for m in range(s.n):
        surface, own = p.offset[-1, m * LANES :], taken[m * LANES :]
        for lane in range(s.n_lanes):
            surface[lane], own[lane] = port.x[m, lane], port.taken[lane]
    for shell in range(p.x.shape[0] - 2, -1, -1):
        _substitute(p.gain[shell], p.offset[shell + 1], p.offset[shell])
    for shell in range(p.x.shape[0]):
        _shift(p.x[shell], p.x_before[shell], p.offset[shell], taken)
    for k in range(e.n):
        _shift(e.now[k], e.before[k], e.ce[k], taken)
    for m in range(s.n):
        for lane in range(s.n_lanes):
            if port.taken[lane]:
                s.branch_before[m, lane] = s.branch_now[m, lane]
                s.branch_now[m, lane] = port.branch[m, lane]
                s.current_now[m, lane], s.weight_now[m, lane] = (
                    s.current[m, lane],
                    s.weight[m, lane],
                )
    for lane in range(s.n_lanes):
        port.fault[lane], port.beyond[lane] = 0, 0.0
    for k in range(0, e.n, max(e.n - 1, 1)):  # the collectors see the extremes
        for lane in range(s.n_lanes):
            if not 0.0 < e.ce[k, lane] < tables.ce_max_kmol_m3:
                port.fault[lane] = Outcome.ELECTROLYTE_OUT_OF_RANGE.value
    for side in range(2):
        for lane in range(s.n_lanes):
            beyond = np.inf  # one material of a blend may well be full
            for k in range(s.count[side]):
                beyond = min(beyond, abs(port.x[s.members[side, k], lane] - 0.5) - 0.5)
            port.beyond[lane] = max(port.beyond[lane], beyond)
            if beyond > 0.0 and not kinetics_vanish(tables.surface[side], port.x[side, lane]):
                port.fault[lane] = Outcome.STOICHIOMETRY_OUT_OF_RANGE.value
