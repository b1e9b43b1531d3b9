"""The SPMe's electrolyte: the P2D's equations under an even reaction, which makes them linear."""

from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.constants import CATHODE, FARADAY_C_KMOL
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.compiled import inner, vector_log
from batfit_lab.solvers.lookup import locate
from batfit_lab.solvers.porous import MAX_LAYER_CELLS, layer_and_width_m
from batfit_lab.solvers.port import LANES

DEPLETED = 1e-3  # kmol/m³, at which a concentration is held for the logarithm's sake
_BY_CELL = (
    "w_left per_distance transport per_pore_m now before ce log_ce de kappa t_plus gamma "
    "coupling carried junction ohm_m2 free gain forward"  # ce = free + gain * current
)
_BY_LANE = "solid_ohm_m2 liquid_ohm_m2 thermal_v"
LIQUID = np.dtype(
    [
        ("n", "i8"),
        ("n_electrode", "i8"),
        ("n_lanes", "i8"),
        ("varies", "i8"),
        ("padding", "i8", 4),
        ("share", "f8", 3 * MAX_LAYER_CELLS),
    ]
    + [(name, "f8", LANES) for name in _BY_LANE.split()]
    + [("scale", "f8", (4, LANES)), ("warmed", "f8", (2, LANES)), ("mean_ce", "f8", (2, LANES))]
    + [(name, "f8", (3 * MAX_LAYER_CELLS + 1, LANES)) for name in _BY_CELL.split()]
)
Liquid = Any  # a record of LIQUID. With no cells it is the bare SPM's.


def make_liquid(n_electrode: int, n_separator: int) -> Liquid:
    liquid = np.zeros(1, LIQUID)[0]
    liquid["n"], liquid["n_electrode"] = 2 * n_electrode + n_separator, n_electrode
    liquid["n_lanes"] = LANES
    return liquid


@inner
def fill_lane(e: Liquid, draw: Any, lane: int) -> None:
    e.solid_ohm_m2[lane], e.liquid_ohm_m2[lane] = draw.series_ohm_m2, 0.0
    e.mean_ce[0, lane] = e.mean_ce[1, lane] = draw.ce0_kmol_m3
    for column in range(4):
        e.scale[column, lane] = draw.electrolyte_scale[column]
    for k in range(e.n):
        layer, width_m = layer_and_width_m(e, draw, k)
        next_width_m = layer_and_width_m(e, draw, k + 1)[1]
        e.w_left[k, lane] = width_m / (width_m + next_width_m)
        e.per_distance[k, lane] = 2.0 / (width_m + next_width_m)
        e.transport[k, lane] = draw.transport[layer]
        e.per_pore_m[k, lane] = 1.0 / (draw.porosity[layer] * width_m)
        e.now[k, lane] = e.before[k, lane] = draw.ce0_kmol_m3
        e.share[k] = min(k + 1, e.n_electrode, e.n - k - 1) / e.n_electrode  # at its right face
        if k < e.n - 1:
            solid_ohm_m2 = draw.solid_ohm_m2[min(layer, CATHODE)] / e.n_electrode
            e.solid_ohm_m2[lane] += (1.0 - e.share[k]) ** 2 * solid_ohm_m2


@inner
def conduct(e: Liquid, tables: Tables, ratio: Array) -> None:
    """The faces' properties, at the concentrations that the last two states point to."""
    table, per_ce = tables.electrolyte, 1.0 / tables.ce_max_kmol_m3
    for k in range(e.n):
        for lane in range(e.n_lanes):
            now = e.now[k, lane]
            ce = max(now + ratio[lane] * (now - e.before[k, lane]), 0.5 * now, DEPLETED)
            row, share = locate(ce * per_ce, table.shape[0] - 1)
            above = row + np.uint32(1)
            e.de[k, lane] = table[row, 0] + share * (table[above, 0] - table[row, 0])
            e.kappa[k, lane] = table[row, 1] + share * (table[above, 1] - table[row, 1])
            e.t_plus[k, lane] = table[row, 2] + share * (table[above, 2] - table[row, 2])
            e.gamma[k, lane] = table[row, 3] + share * (table[above, 3] - table[row, 3])
    for k in range(e.n - 1):  # face k + 1 lies between cells k and k + 1
        share = e.share[k]
        for lane in range(e.n_lanes):
            w, r = e.w_left[k, lane], k + 1
            left, right = w * e.transport[k, lane], (1.0 - w) * e.transport[r, lane]
            de = (left * e.de[k, lane] + right * e.de[r, lane]) * e.scale[0, lane]
            kappa = (left * e.kappa[k, lane] + right * e.kappa[r, lane]) * e.scale[1, lane]
            t_plus = (w * e.t_plus[k, lane] + (1.0 - w) * e.t_plus[r, lane]) * e.scale[2, lane]
            gamma = (w * e.gamma[k, lane] + (1.0 - w) * e.gamma[r, lane]) * e.scale[3, lane]
            per_m = e.per_distance[k, lane]
            e.coupling[r, lane] = de * per_m
            e.carried[r, lane] = (1.0 - t_plus) * share / FARADAY_C_KMOL
            e.junction[r, lane] = share * (1.0 + gamma) * (1.0 - t_plus)
            e.ohm_m2[r, lane] = share * share / (max(kappa, 1e-12) * per_m)
    for lane in range(e.n_lanes):
        total = 0.0
        for k in range(1, e.n):
            total += e.ohm_m2[k, lane]
        e.liquid_ohm_m2[lane] = total


@inner
def eliminate(e: Liquid, tau_s: Array, memory: Array) -> None:
    """Solve the implicit step for `free` and `gain`, by the Thomas algorithm."""
    for k in range(e.n):
        above = max(k - 1, 0)
        for lane in range(e.n_lanes):
            rate = tau_s[lane] * e.per_pore_m[k, lane]
            warm = rate * e.warmed[1, lane]
            left, right = warm * e.coupling[k, lane], warm * e.coupling[k + 1, lane]
            inverse = 1.0 / (1.0 + right + left * (1.0 - e.forward[above, lane]))
            history = e.now[k, lane] + memory[lane] * (e.now[k, lane] - e.before[k, lane])
            source = rate * (e.carried[k + 1, lane] - e.carried[k, lane])
            e.free[k, lane] = (history + left * e.free[above, lane]) * inverse
            e.gain[k, lane] = (source + left * e.gain[above, lane]) * inverse
            e.forward[k, lane] = right * inverse
    for k in range(e.n - 2, -1, -1):
        for lane in range(e.n_lanes):
            e.free[k, lane] += e.forward[k, lane] * e.free[k + 1, lane]
            e.gain[k, lane] += e.forward[k, lane] * e.gain[k + 1, lane]


@inner
def polarise(e: Liquid, port: Any) -> None:
    """Set the concentrations for the port's current, and its voltage to their part of it."""
    for lane in range(e.n_lanes):
        ohm_m2 = e.solid_ohm_m2[lane] + e.liquid_ohm_m2[lane] / e.warmed[0, lane]
        port.voltage_v[lane] = -port.current_a_m2[lane] * ohm_m2
    if e.n == 0:
        return
    for k in range(e.n):
        for lane in range(e.n_lanes):
            e.ce[k, lane] = e.free[k, lane] + e.gain[k, lane] * port.current_a_m2[lane]
            e.log_ce[k, lane] = vector_log(max(e.ce[k, lane], DEPLETED))
    for k in range(1, e.n):
        for lane in range(e.n_lanes):
            rise = e.log_ce[k, lane] - e.log_ce[k - 1, lane]
            port.voltage_v[lane] += e.thermal_v[lane] * e.junction[k, lane] * rise
    for side in range(2):
        first = side * (e.n - e.n_electrode)
        for lane in range(e.n_lanes):
            e.mean_ce[side, lane] = 0.0
        for k in range(first, first + e.n_electrode):
            for lane in range(e.n_lanes):
                e.mean_ce[side, lane] += max(e.ce[k, lane], DEPLETED) / e.n_electrode
