"""The SPM, the SPMe and the zoned model under any current, with blends and hysteresis.

Each site of `reaction.py` has a particle. The first two models have one zone in each electrode,
and the third has one for each of the electrolyte's cells. `port.py` says how a model is called.
"""

from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers import electrolyte
from batfit_lab.solvers.compiled import Outcome, inner
from batfit_lab.solvers.draws import MAX_MATERIALS
from batfit_lab.solvers.electrolyte import Liquid, make_liquid
from batfit_lab.solvers.lookup import kinetics_vanish, locate
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.particles import (
    Particles,
    bdf2,
    find_means,
    make_mesh,
    make_particles,
    sweep,
)
from batfit_lab.solvers.port import LANES, Port, warming
from batfit_lab.solvers.reaction import Sites, make_sites, share_current, site_of

REACH, MEMORY, RATIO, TAKEN = range(4)


class Workspace(NamedTuple):
    sites: Sites
    liquid: Liquid
    particles: Particles  # a lane for each site of each draw
    by_particle: Array  # [(REACH, MEMORY, RATIO, TAKEN), its lane]


def make_workspace(physics: Physics, sides: list[str]) -> Workspace:
    n_zones = physics.n_electrode if physics.name == "zones" else 1
    cells = (0, 0) if physics.name == "spm" else (physics.n_electrode, physics.n_separator)
    mesh, n_lanes = make_mesh(physics.n_shells, physics.graded_shells), n_zones * len(sides) * LANES
    return Workspace(
        make_sites(sides, n_zones),
        make_liquid(*cells, is_zoned=n_zones > 1),
        make_particles(mesh, n_lanes),
        np.zeros((4, n_lanes)),
    )


@inner
def begin(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    s, e = work.sites, work.liquid
    for m in range(s.n_materials):
        s.varies[m] = 0
    for lane in range(LANES):
        draw = draws[min(lane, draws.size - 1)]  # spare lanes repeat the last draw
        electrolyte.fill_lane(e, draw, lane)
        port.ratio[lane] = 0.0
        for kind in range(2):
            s.activation_k[MAX_MATERIALS, kind, lane] = draw.activation_k[MAX_MATERIALS, kind]
            s.ce[kind, 0, lane] = draw.ce0_kmol_m3
        for m in range(s.n_materials):
            _fill_material(work, draws[min(lane, draws.size - 1) :], tables, m, lane)
    for k in range(e.n):  # an earlier draw may have left NaN, which survives a zero
        for lane in range(LANES):
            e.forward[k, lane] = 0.0


@inner
def _fill_material(work: Workspace, draws: Array, tables: Tables, m: int, lane: int) -> None:
    s, p, draw = work.sites, work.particles, draws[0]
    surface_ratio = draw.surface_ratio[m] / s.n_zones
    s.flux[m, lane] = draw.flux_scale[m] / surface_ratio
    s.diffusion[m, lane] = draw.diffusion_scale_m2[m]
    s.half_density[m, lane] = 0.5 / (surface_ratio * draw.i0_scale[m])
    s.branch_rate[m, lane] = 1.5 * draw.hysteresis_rate[m] * s.flux[m, lane]
    s.rows[m, lane] = draw.table_rows[m]
    for kind in range(2):
        s.activation_k[m, kind, lane] = draw.activation_k[m, kind]
    table = tables.diffusivity_m2_s[s.rows[m, lane]]
    if not s.varies[m] and (lane == 0 or s.rows[m, lane] != s.rows[m, lane - 1]):
        for k in range(table.size):
            s.varies[m] |= table[k] != table[0]
    for site in range(m, s.n_zones * s.n_materials, s.n_materials):
        s.branch_now[site, lane] = s.branch_before[site, lane] = draw.branch0[m]
        s.current_now[site, lane] = s.direction[site, lane] = 0.0
        s.weight[site, lane] = s.weight_now[site, lane] = (m < 2) / s.n_zones
        for shell in range(p.x.shape[0]):
            own = site * LANES + lane
            p.x[shell, own] = p.x_before[shell, own] = draw.x0[m]
            p.diffusivity[shell, own] = table[0]


@inner
def warm(work: Workspace, draws: Array, port: Port) -> None:
    """The rates at the port's temperatures, with the diffusion's as the particles' reach."""
    s, e = work.sites, work.liquid
    thermal_v_k = draws[0].thermal_v / draws[0].temperature_k
    for lane in range(s.n_lanes):
        temperature_k = port.temperature_k[lane]
        inverse_k = s.inverse_k[lane] = 1.0 / port.own_k[lane] - 1.0 / temperature_k
        e.thermal_v[lane] = thermal_v_k * temperature_k
        slower = warming(e.series_activation_k[lane], -inverse_k)
        e.warm_series_ohm_m2[lane] = e.series_ohm_m2[lane] * slower
        e.faster_conduction[lane] = warming(s.activation_k[MAX_MATERIALS, 0, lane], inverse_k)
        e.faster_diffusion[lane] = warming(s.activation_k[MAX_MATERIALS, 1, lane], inverse_k)
    for m in range(s.n_materials):
        reach = work.by_particle[REACH, m * LANES :]
        for lane in range(s.n_lanes):
            slower = warming(s.activation_k[m, 0, lane], -s.inverse_k[lane])
            s.warm_half_density[m, lane] = s.half_density[m, lane] * slower
            faster = warming(s.activation_k[m, 1, lane], s.inverse_k[lane])
            reach[lane] = s.tau_s[lane] * s.diffusion[m, lane] * faster
    reach, per_zone = work.by_particle[REACH], s.n_materials * LANES
    for k in range(per_zone, reach.size):
        reach[k] = reach[k - per_zone]


@inner
def prepare(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    s, p, n_sites = work.sites, work.particles, work.sites.n_zones * work.sites.n_materials
    for lane in range(s.n_lanes):
        s.tau_s[lane], s.memory[lane] = bdf2(port.step_s[lane], port.ratio[lane])
    warm(work, draws, port)
    for site in range(n_sites):
        memory = work.by_particle[MEMORY, site * LANES :]
        ratio = work.by_particle[RATIO, site * LANES :]
        for lane in range(s.n_lanes):
            memory[lane], ratio[lane] = s.memory[lane], port.ratio[lane]
    for shell in range(p.x.shape[0]):
        _carry_on(p.x[shell], p.x_before[shell], work.by_particle[MEMORY], p.offset[shell])
        _carry_on(p.x[shell], p.x_before[shell], work.by_particle[RATIO], p.gain[shell])
    _look_up_diffusivity(s, p, tables.diffusivity_m2_s)
    sweep(p, work.by_particle[REACH])
    for site in range(n_sites):
        m, free, gain = (
            site % s.n_materials,
            p.offset[-1, site * LANES :],
            p.gain[-1, site * LANES :],
        )
        for lane in range(s.n_lanes):
            s.x_free[site, lane] = free[lane]
            s.x_yield[site, lane] = gain[lane] * s.tau_s[lane] * s.flux[m, lane]
            now = s.branch_now[site, lane]
            ahead = now + s.memory[lane] * (now - s.branch_before[site, lane])
            s.branch_free[site, lane] = min(max(ahead, -1.0), 1.0)
            s.branch_yield[site, lane] = s.tau_s[lane] * s.branch_rate[m, lane]
    electrolyte.conduct(work.liquid, tables, port.ratio)
    electrolyte.eliminate(work.liquid, s.tau_s, s.memory)


@inner
def _carry_on(x: Array, before: Array, share: Array, ahead: Array) -> None:
    for lane in range(x.size):
        ahead[lane] = x[lane] + share[lane] * (x[lane] - before[lane])


@inner
def _look_up_diffusivity(s: Sites, p: Particles, table: Array) -> None:
    """At the stoichiometries in `gain`, which is free until the sweep."""
    ahead, diffusivity, rows = p.flat[4], p.flat[2], p.table_rows
    for k in range(ahead.size):  # apart from the look-up, which cannot vectorise
        rows[k], ahead[k] = locate(ahead[k], table.shape[1] - 1)
    for m in range(s.n_materials):
        for lane in range(s.n_lanes * s.varies[m]):
            own, i = table[s.rows[m, lane]], np.uint64(m * LANES + lane)
            for _ in range(p.x.shape[0] * s.n_zones):
                low, high = own[rows[i]], own[rows[i] + np.uint32(1)]
                diffusivity[i] = low + ahead[i] * (high - low)
                i += np.uint64(s.n_materials * LANES)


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
def respond(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    s = work.sites
    share_current(s, work.liquid, tables, port.current_a_m2)
    for lane in range(s.n_lanes):
        port.voltage_v[lane] = s.mean_v[1, lane] - s.mean_v[0, lane]
        port.anode_v[lane] = s.mean_v[0, lane]
        port.x[0, lane] = port.x[1, lane] = 0.0
    electrolyte.add_losses(work.liquid, port)
    for side in range(2):
        for zone in range(s.n_zones):
            for lane in range(s.n_lanes):
                port.x[side, lane] += s.x[zone * s.n_materials + side, lane] / s.n_zones


@inner
def accept(work: Workspace, draws: Array, tables: Tables, port: Port) -> None:
    s, e, p = work.sites, work.liquid, work.particles
    taken = work.by_particle[TAKEN]
    for site in range(s.n_zones * s.n_materials):
        surface, own = p.offset[-1, site * LANES :], taken[site * LANES :]
        for lane in range(s.n_lanes):
            surface[lane], own[lane] = s.x[site, lane], port.taken[lane]
        _shift(s.branch_now[site], s.branch_before[site], s.branch[site], taken)
        for lane in range(s.n_lanes):
            if port.taken[lane]:
                s.current_now[site, lane] = s.current[site, lane]
                s.weight_now[site, lane] = s.weight[site, lane]
    for shell in range(p.x.shape[0] - 2, -1, -1):
        _substitute(p.gain[shell], p.offset[shell + 1], p.offset[shell])
    for shell in range(p.x.shape[0]):
        _shift(p.x[shell], p.x_before[shell], p.offset[shell], taken)
    for k in range(e.n):
        _shift(e.now[k], e.before[k], e.ce[k], taken)
    _find_faults(s, e, tables, port)
    if port.needs_losses:
        _find_rest_power(s, p, tables, port)


@inner
def _find_rest_power(s: Sites, p: Particles, tables: Tables, port: Port) -> None:
    """Midway between each material's branches, so that their gap is lost as heat."""
    mean_x, table = p.carry[0], tables.surface  # the first is free between steps
    find_means(p, mean_x)
    for lane in range(s.n_lanes):
        port.rest_power_w_m2[lane] = 0.0
    for site in range(s.n_zones * s.n_materials):
        rows, own_x = s.rows[site % s.n_materials], mean_x[site * LANES :]
        for lane in range(s.n_lanes):
            row, share = locate(own_x[lane], table.shape[1] - 1)
            own = np.uint64(rows[lane])
            low_v, high_v = table[own, row, 0], table[own, row + np.uint32(1), 0]
            port.rest_power_w_m2[lane] -= s.current[site, lane] * (low_v + share * (high_v - low_v))


@inner
def _find_faults(s: Sites, e: Liquid, tables: Tables, port: Port) -> None:
    for lane in range(s.n_lanes):
        port.fault[lane], port.beyond[lane] = 0, 0.0
    for k in range(0, e.n, max(e.n - 1, 1)):  # the collectors see the extremes
        for lane in range(s.n_lanes):
            if not 0.0 < e.ce[k, lane] < tables.ce_max_kmol_m3:
                port.fault[lane] = Outcome.ELECTROLYTE_OUT_OF_RANGE.value
    for side in range(2):
        beyond = s.along  # of the site that is least so: the others may well be full
        for lane in range(s.n_lanes):
            beyond[lane] = np.inf
        for zone in range(s.n_zones):
            for member in range(s.count[side]):
                site = site_of(s, side, zone, member)
                for lane in range(s.n_lanes):
                    beyond[lane] = min(beyond[lane], abs(s.x[site, lane] - 0.5) - 0.5)
        for lane in range(s.n_lanes):
            port.beyond[lane] = max(port.beyond[lane], beyond[lane])
            if beyond[lane] > 0.0 and not kinetics_vanish(tables.surface[side], s.x[side, lane]):
                port.fault[lane] = Outcome.STOICHIOMETRY_OUT_OF_RANGE.value
