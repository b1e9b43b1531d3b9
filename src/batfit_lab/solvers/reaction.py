"""How each electrode's current shares itself out among its sites.

A site is one material in one zone of an electrode. Zones are counted from the collector. The
materials of a zone share one potential, and neighbouring zones differ by what the current between
them loses in the liquid and the solid. Newton's method solves that ladder, lane by lane.
"""

import math
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers import electrolyte
from batfit_lab.solvers.compiled import inlined, inner, vector_log
from batfit_lab.solvers.draws import MAX_MATERIALS
from batfit_lab.solvers.electrolyte import DEPLETED, Liquid
from batfit_lab.solvers.lookup import locate
from batfit_lab.solvers.port import LANES

MAX_ZONES = 16
WALL_V = 100.0  # per unit of x beyond 0 or 1, so that every current has a voltage
LEAST_I0_SQUARED = 1e-6  # of its value at x = 0.5
MAX_ITERATIONS = 60
# How far apart potentials may be before the last Newton step, which leaves far less.
BLEND_TOLERANCE_V, ZONES_TOLERANCE_V = 2e-5, 3e-4
OVERSHOT = 0.5  # of its first downward slope: a step that ends on a steeper rise is shortened
SHORTEST_RETRY = 0.2

_BY_MATERIAL = "flux diffusion half_density branch_rate warm_half_density"
_BY_SITE = {
    # Currents are per area of electrode, and positive out of the material.
    "state": "current current_now x branch branch_now branch_before",
    # x = x_free - x_yield * current, and likewise the branch from branch_free and branch_yield
    "step": "x_free x_yield branch_free branch_yield",
    "tables": "u_v u_slope gap_half_v i0_squared i0_squared_slope",
    # `weight` is the site's share of a small change in its electrode's current.
    "Newton": "potential_v conductance weight weight_now base direction miss_v",
}
# From the collector to a zone's far face, more current flows by admittance * its potential - pull.
_BY_ZONE = "ce admittance pull step_v step_ohm_m2 offset_v zone_v response"
_BY_LANE = "tau_s memory inverse_k along descent new_descent apart_v reach is_solved is_new"
SITES = np.dtype(
    [(name, "i8") for name in ("n_materials", "n_zones", "n_lanes")]
    + [("tolerance_v", "f8"), ("count", "i8", 2), ("members", "i8", (2, MAX_MATERIALS))]
    + [("varies", "i8", MAX_MATERIALS), ("rows", "i8", (MAX_MATERIALS, LANES))]
    + [("activation_k", "f8", (MAX_MATERIALS + 1, 2, LANES))]
    + [(name, "f8", (MAX_MATERIALS, LANES)) for name in _BY_MATERIAL.split()]
    + [
        (name, "f8", (MAX_ZONES * MAX_MATERIALS + 3, LANES))
        for names in _BY_SITE.values()
        for name in names.split()
    ]
    + [(name, "f8", (2, MAX_ZONES + 1, LANES)) for name in _BY_ZONE.split()]
    + [(name, "f8", LANES) for name in _BY_LANE.split()]
    + [("mean_v", "f8", (2, LANES))]
)
Sites = Any  # a record of SITES


def make_sites(sides: list[str], n_zones: int) -> Sites:
    sites = np.zeros(1, SITES)[0]
    sites["n_materials"], sites["n_zones"], sites["n_lanes"] = len(sides), n_zones, LANES
    sites["tolerance_v"] = ZONES_TOLERANCE_V if n_zones > 1 else BLEND_TOLERANCE_V
    for side, name in enumerate(("anode", "cathode")):
        members = [k for k, each in enumerate(sides) if each == name]
        sites["count"][side], sites["members"][side, : len(members)] = len(members), members
    return sites


@inlined
def site_of(s: Sites, side: int, zone: int, member: int) -> int:
    return zone * s.n_materials + s.members[side, member]


@inner
def share_current(s: Sites, e: Liquid, tables: Tables, current_a_m2: Array) -> None:
    """Find each site's current and surface, and each electrode's mean potential."""
    _guess(s, current_a_m2)
    if s.n_zones == 1:
        electrolyte.carry_evenly(e, current_a_m2)
        _polarise(s, e, current_a_m2)
    if s.n_zones == 1 and s.n_materials == 2:
        for side in range(2):
            _react(s, e, tables, side, 0, 0)
            for lane in range(s.n_lanes):
                s.mean_v[side, lane] = s.potential_v[side, lane]
        return
    for _ in range(MAX_ITERATIONS):
        if s.n_zones > 1:
            _carry_from_sites(s, e, current_a_m2)
        for lane in range(s.n_lanes):
            s.along[lane] = s.new_descent[lane] = s.apart_v[lane] = 0.0
        for side in range(2):
            _fold_ladder(s, e, tables, side)
            _unfold_ladder(s, side)
        if _move(s) == 0:
            break
    if s.n_zones > 1:
        _carry_from_sites(s, e, current_a_m2)
    for site in range(s.n_zones * s.n_materials):
        _follow_current(s, site)


@inner
def _guess(s: Sites, current_a_m2: Array) -> None:
    """The last currents, with their electrode's change shared out as a small one would be."""
    for side in range(2):
        change = s.along
        for lane in range(s.n_lanes):
            change[lane] = (1 - 2 * side) * current_a_m2[lane]
        for zone in range(s.n_zones):
            for member in range(s.count[side]):
                site = site_of(s, side, zone, member)
                for lane in range(s.n_lanes):
                    change[lane] -= s.current_now[site, lane]
        for zone in range(s.n_zones):
            for member in range(s.count[side]):
                site = site_of(s, side, zone, member)
                for lane in range(s.n_lanes):
                    shared = s.weight_now[site, lane] * change[lane]
                    s.current[site, lane] = s.current_now[site, lane] + shared
    for lane in range(s.n_lanes):
        s.descent[lane] = s.is_solved[lane] = 0.0


@inner
def _carry_from_sites(s: Sites, e: Liquid, current_a_m2: Array) -> None:
    electrolyte.carry_evenly(e, current_a_m2)
    for side in range(2):
        sign = 1 - 2 * side
        for zone in range(s.n_zones - 1):
            behind = side * e.n + sign * zone
            for lane in range(s.n_lanes):
                e.current[behind + sign, lane] = e.current[behind, lane]
            for member in range(s.count[side]):
                site = site_of(s, side, zone, member)
                for lane in range(s.n_lanes):
                    e.current[behind + sign, lane] += sign * s.current[site, lane]
    _polarise(s, e, current_a_m2)


@inner
def _polarise(s: Sites, e: Liquid, current_a_m2: Array) -> None:
    """Solve the electrolyte, and give each zone the mean concentration of its cells."""
    electrolyte.polarise(e, current_a_m2)
    n_cells = e.n_electrode // s.n_zones
    for side in range(2 * (e.n > 0)):
        for zone in range(s.n_zones):
            for lane in range(s.n_lanes):
                s.ce[side, zone, lane] = 0.0
            for from_collector in range(zone * n_cells, (zone + 1) * n_cells):
                k = e.n - 1 - from_collector if side else from_collector
                for lane in range(s.n_lanes):
                    s.ce[side, zone, lane] += max(e.ce[k, lane], DEPLETED) / n_cells


@inner
def _follow_current(s: Sites, site: int) -> None:
    for lane in range(s.n_lanes):
        current = s.current[site, lane]
        s.x[site, lane] = s.x_free[site, lane] - s.x_yield[site, lane] * current
        turned = s.branch_yield[site, lane] * current
        s.branch[site, lane] = (s.branch_free[site, lane] + turned) / (1.0 + abs(turned))


@inner
def _look_up(s: Sites, tables: Tables, site: int, material: int) -> None:
    table, gaps_v = tables.surface, tables.hysteresis_v
    n_intervals, one = table.shape[1] - 1, np.uint32(1)
    for lane in range(s.n_lanes):
        row, share = locate(s.x[site, lane], n_intervals)
        own = np.uint64(s.rows[material, lane])
        low_v, low = table[own, row, 0], table[own, row, 1]
        rise_v, rise = table[own, row + one, 0] - low_v, table[own, row + one, 1] - low
        s.u_v[site, lane], s.u_slope[site, lane] = low_v + share * rise_v, rise_v
        s.i0_squared[site, lane], s.i0_squared_slope[site, lane] = low + share * rise, rise
        if gaps_v.shape[0]:
            rise_v = gaps_v[own, row + one] - gaps_v[own, row]
            s.gap_half_v[site, lane] = gaps_v[own, row] + share * rise_v
            s.u_slope[site, lane] += s.branch_free[site, lane] * rise_v


@inner
def _react(s: Sites, e: Liquid, tables: Tables, side: int, zone: int, member: int) -> None:
    """A site's potential at its current by Butler and Volmer, and its conductance."""
    site, material = site_of(s, side, zone, member), s.members[side, member]
    _follow_current(s, site)
    _look_up(s, tables, site, material)
    n_intervals = tables.surface.shape[1] - 1
    least = LEAST_I0_SQUARED * tables.surface[material, n_intervals // 2, 1]
    for lane in range(s.n_lanes):
        current, x, x_yield = s.current[site, lane], s.x[site, lane], s.x_yield[site, lane]
        branch, gap_half_v = s.branch[site, lane], s.gap_half_v[site, lane]
        beyond = x - min(max(x, 0.0), 1.0)
        i0_squared = max(s.i0_squared[site, lane], least)
        per_kinetics = 1.0 / (i0_squared * s.ce[side, zone, lane])
        z_slope = s.warm_half_density[material, lane] * math.sqrt(per_kinetics)
        z = z_slope * current  # the overpotential is thermal_v * asinh(z)
        root = math.sqrt(1.0 + z * z)
        overpotential_v = math.copysign(e.thermal_v[lane] * vector_log(abs(z) + root), z)
        rest_v = s.u_v[site, lane] + branch * gap_half_v - WALL_V * beyond
        s.potential_v[site, lane] = rest_v + overpotential_v

        steepness = WALL_V if beyond != 0.0 else max(-s.u_slope[site, lane] * n_intervals, 0.0)
        i0_slope = s.i0_squared_slope[site, lane] * n_intervals * s.ce[side, zone, lane]
        fading = max(0.5 * z * per_kinetics * i0_slope * x_yield, -0.5 * z_slope)
        fading = fading if i0_squared > least else 0.0
        unturned = 1.0 - math.copysign(1.0, current) * branch
        turning = s.branch_yield[site, lane] * unturned * gap_half_v
        turning_time = 1.0 + abs(s.branch_yield[site, lane] * current)
        # 1 / (steepness * x_yield + turning / turning_time + kinetic_v / root), in one division
        kinetic_v, both = e.thermal_v[lane] * (z_slope + fading), root * turning_time
        resistance = steepness * x_yield * both + turning * root + kinetic_v * turning_time
        s.conductance[site, lane] = both / resistance


@inner
def _link(s: Sites, e: Liquid, side: int, zone: int) -> None:
    """How much higher the next zone's potential must be, and how that grows with the current."""
    sign = 1 - 2 * side
    face = side * e.n + sign * (zone + 1)
    for lane in range(s.n_lanes):
        s.step_v[side, zone, lane] = -sign * (e.rise_v[face, lane] + e.solid_drop_v[face, lane])
        # Within the step, more current also builds up more of a difference in concentration.
        rate = e.rate[face - 1, lane] + e.rate[face, lane]
        ce = 0.5 * (s.ce[side, zone, lane] + s.ce[side, zone + 1, lane])
        log_rise = rate * e.carried[face, lane] / (ce * (1.0 + rate * e.coupling[face, lane]))
        ohmic = e.ohm_m2[face, lane] + e.solid_ohm_m2[face, lane]
        s.step_ohm_m2[side, zone, lane] = ohmic + e.junction[face, lane] * log_rise


@inner
def _fold_ladder(s: Sites, e: Liquid, tables: Tables, side: int) -> None:
    """From the collector on, reduce all that lies behind each face to one linear source."""
    for lane in range(s.n_lanes):
        s.admittance[side, 0, lane] = s.pull[side, 0, lane] = s.offset_v[side, 0, lane] = 0.0
    for zone in range(s.n_zones):
        for member in range(s.count[side]):
            _react(s, e, tables, side, zone, member)
            site = site_of(s, side, zone, member)
            for lane in range(s.n_lanes):
                s.admittance[side, zone, lane] += s.conductance[site, lane]
                s.pull[side, zone, lane] += s.conductance[site, lane] * s.potential_v[site, lane]
        if zone == s.n_zones - 1:
            break
        _link(s, e, side, zone)
        for lane in range(s.n_lanes):
            admittance, step_v = s.admittance[side, zone, lane], s.step_v[side, zone, lane]
            passed = 1.0 / (1.0 + admittance * s.step_ohm_m2[side, zone, lane])
            s.response[side, zone, lane] = passed
            s.admittance[side, zone + 1, lane] = admittance * passed
            s.pull[side, zone + 1, lane] = (s.pull[side, zone, lane] + admittance * step_v) * passed
            s.offset_v[side, zone + 1, lane] = s.offset_v[side, zone, lane] + step_v


@inner
def _unfold_ladder(s: Sites, side: int) -> None:
    """From the separator back: each zone's potential, and how far its sites are from it."""
    last = s.n_zones - 1
    for lane in range(s.n_lanes):  # the electrode's whole current is fixed
        s.response[side, last, lane] = 1.0 / s.admittance[side, last, lane]
        s.zone_v[side, last, lane] = s.pull[side, last, lane] * s.response[side, last, lane]
    for zone in range(last - 1, -1, -1):
        for lane in range(s.n_lanes):
            next_v = s.zone_v[side, zone + 1, lane] - s.step_v[side, zone, lane]
            pulled_v = s.step_ohm_m2[side, zone, lane] * s.pull[side, zone, lane]
            s.zone_v[side, zone, lane] = (next_v + pulled_v) * s.response[side, zone, lane]
            s.response[side, zone, lane] *= s.response[side, zone + 1, lane]
    for zone in range(s.n_zones):
        for member in range(s.count[side]):
            site = site_of(s, side, zone, member)
            for lane in range(s.n_lanes):
                miss_v = s.miss_v[site, lane] = (
                    s.zone_v[side, zone, lane] - s.potential_v[site, lane]
                )
                level_v = s.potential_v[site, lane] - s.offset_v[side, zone, lane]
                level_v -= s.zone_v[side, 0, lane]
                s.along[lane] += level_v * s.direction[site, lane]
                s.new_descent[lane] -= level_v * miss_v * s.conductance[site, lane]
                s.apart_v[lane] = max(s.apart_v[lane], abs(miss_v))


@inner
def _move(s: Sites) -> int:
    """Take the Newton step, or a shorter try at the last if that overshot. Counts open lanes.

    Potentials rise with their currents, so the solution minimises a convex function, whose
    slope along the last step is `along`. A solved lane is left alone, whatever the others need.
    """
    n_open = 0
    for lane in range(s.n_lanes):
        is_open, descent = s.is_solved[lane] == 0.0, s.descent[lane]
        is_near = not s.apart_v[lane] > s.tolerance_v
        has_overshot = descent > 0.0 and s.along[lane] > OVERSHOT * descent and not is_near
        s.is_new[lane] = is_open and not has_overshot
        if s.is_new[lane]:
            s.reach[lane], s.descent[lane], s.is_solved[lane] = 1.0, s.new_descent[lane], is_near
        elif is_open:
            s.reach[lane] *= max(descent / (descent + s.along[lane]), SHORTEST_RETRY)
        n_open += s.is_solved[lane] == 0.0
    for side in range(2):
        for lane in range(s.n_lanes):
            s.mean_v[side, lane] = 0.0 if s.is_new[lane] else s.mean_v[side, lane]
        for zone in range(s.n_zones):
            for lane in range(s.n_lanes):
                s.mean_v[side, lane] += s.is_new[lane] * s.zone_v[side, zone, lane] / s.n_zones
            for member in range(s.count[side]):
                _move_site(s, site_of(s, side, zone, member), s.response[side, zone])
    return n_open


@inner
def _move_site(s: Sites, site: int, response: Array) -> None:
    for lane in range(s.n_lanes):
        is_new, conductance = s.is_new[lane] != 0.0, s.conductance[site, lane]
        base, direction, weight = s.base[site, lane], s.direction[site, lane], s.weight[site, lane]
        current, new_direction = s.current[site, lane], s.miss_v[site, lane] * conductance
        new_weight = response[lane] * conductance
        base = s.base[site, lane] = current if is_new else base
        direction = s.direction[site, lane] = new_direction if is_new else direction
        s.weight[site, lane] = new_weight if is_new else weight
        s.current[site, lane] = base + s.reach[lane] * direction
