"""The electrolyte under known currents, which makes the P2D's equations for it linear.

Face k lies to the left of cell k, and the anode's collector is face 0. Currents through the
faces are positive from anode to cathode.
"""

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
_ROWS = {
    "cells": "per_pore_m now before ce log_ce de kappa t_plus gamma",
    # A face's property is left * that of the cell to its left + right * that to its right.
    "faces": "w_left left_per_m right_per_m current coupling carried junction ohm_m2 solid_ohm_m2",
    # The rise in the liquid's potential across a face, and the fall in the solid's.
    "potentials": "rise_v solid_drop_v",
    "Thomas's algorithm": "history rate inverse backward forward",
}
_BY_LANE = (
    "series_ohm_m2 series_activation_k warm_series_ohm_m2 thermal_v faster_conduction "
    "faster_diffusion anode_part"
)
LIQUID = np.dtype(
    [(name, "i8") for name in ("n", "n_electrode", "n_lanes", "is_zoned")]
    + [("padding", "i8", 4)]
    + [("share", "f8", 3 * MAX_LAYER_CELLS + 8)]  # of the current at each face, if it were even
    + [(name, "f8", LANES) for name in _BY_LANE.split()]
    + [("scale", "f8", (4, LANES))]
    + [
        (name, "f8", (3 * MAX_LAYER_CELLS + 3, LANES))
        for names in _ROWS.values()
        for name in names.split()
    ]
)
Liquid = Any  # a record of LIQUID. With no cells it is the bare SPM's.


def make_liquid(n_electrode: int, n_separator: int, is_zoned: bool) -> Liquid:
    liquid, n = np.zeros(1, LIQUID)[0], 2 * n_electrode + n_separator
    liquid["n"], liquid["n_electrode"] = n, n_electrode
    liquid["n_lanes"], liquid["is_zoned"] = LANES, is_zoned
    from_collector = np.minimum(np.arange(n + 1), np.arange(n, -1, -1))
    liquid["share"][: n + 1] = np.minimum(from_collector / max(n_electrode, 1), 1)
    return liquid


@inner
def fill_lane(e: Liquid, draw: Any, lane: int) -> None:
    e.series_ohm_m2[lane] = draw.series_ohm_m2
    e.series_activation_k[lane] = draw.series_activation_k
    for column in range(4):
        e.scale[column, lane] = draw.electrolyte_scale[column]
    for k in range(e.n):
        layer, width_m = layer_and_width_m(e, draw, k)
        next_layer, next_width_m = layer_and_width_m(e, draw, k + 1)
        e.per_pore_m[k, lane] = 1.0 / (draw.porosity[layer] * width_m)
        e.now[k, lane] = e.before[k, lane] = draw.ce0_kmol_m3
        e.ce[k, lane] = draw.ce0_kmol_m3
        if k == e.n - 1:
            continue
        w_left, distance_m = width_m / (width_m + next_width_m), (width_m + next_width_m) / 2
        left, right = draw.transport[layer], draw.transport[next_layer]
        left_m, right_m = 0.5 * width_m / left, 0.5 * next_width_m / right
        if e.is_zoned:  # half cells in series: the P2D's plain mean is too crude for so few cells
            left = right = distance_m / (left_m + right_m)
        if k == e.n_electrode - 1:
            e.anode_part[lane] = left_m / (left_m + right_m)
        e.w_left[k + 1, lane] = w_left
        e.left_per_m[k + 1, lane] = w_left * left / distance_m
        e.right_per_m[k + 1, lane] = (1.0 - w_left) * right / distance_m
        e.solid_ohm_m2[k + 1, lane] = draw.solid_ohm_m2[min(layer, CATHODE)] / e.n_electrode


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
    for face in range(1, e.n):
        k = face - 1
        for lane in range(e.n_lanes):
            w, left, right = (
                e.w_left[face, lane],
                e.left_per_m[face, lane],
                e.right_per_m[face, lane],
            )
            de = (left * e.de[k, lane] + right * e.de[face, lane]) * e.scale[0, lane]
            kappa = (left * e.kappa[k, lane] + right * e.kappa[face, lane]) * e.scale[1, lane]
            t_plus = (w * e.t_plus[k, lane] + (1.0 - w) * e.t_plus[face, lane]) * e.scale[2, lane]
            gamma = (w * e.gamma[k, lane] + (1.0 - w) * e.gamma[face, lane]) * e.scale[3, lane]
            e.coupling[face, lane] = de * e.faster_diffusion[lane]
            e.carried[face, lane] = (1.0 - t_plus) / FARADAY_C_KMOL
            e.junction[face, lane] = e.thermal_v[lane] * (1.0 + gamma) * (1.0 - t_plus)
            e.ohm_m2[face, lane] = 1.0 / max(kappa * e.faster_conduction[lane], 1e-9)


@inner
def eliminate(e: Liquid, tau_s: Array, memory: Array) -> None:
    """Factorise the implicit step, whatever its currents will be."""
    for k in range(e.n):
        above = max(k - 1, 0)
        for lane in range(e.n_lanes):
            rate = e.rate[k, lane] = tau_s[lane] * e.per_pore_m[k, lane]
            left, right = rate * e.coupling[k, lane], rate * e.coupling[k + 1, lane]
            inverse = e.inverse[k, lane] = 1.0 / (
                1.0 + right + left * (1.0 - e.forward[above, lane])
            )
            e.history[k, lane] = e.now[k, lane] + memory[lane] * (
                e.now[k, lane] - e.before[k, lane]
            )
            e.backward[k, lane], e.forward[k, lane] = left * inverse, right * inverse


@inner
def carry_evenly(e: Liquid, current_a_m2: Array) -> None:
    for face in range(1, e.n):
        for lane in range(e.n_lanes):
            e.current[face, lane] = e.share[face] * current_a_m2[lane]


@inner
def polarise(e: Liquid, current_a_m2: Array) -> None:
    """The concentrations at the step's end, and the potentials across the faces."""
    for k in range(e.n):
        above = max(k - 1, 0)
        for lane in range(e.n_lanes):
            leaving = e.carried[k + 1, lane] * e.current[k + 1, lane]
            source = e.rate[k, lane] * (leaving - e.carried[k, lane] * e.current[k, lane])
            own = (e.history[k, lane] + source) * e.inverse[k, lane]
            e.ce[k, lane] = own + e.backward[k, lane] * e.ce[above, lane]
    for k in range(e.n - 2, -1, -1):
        for lane in range(e.n_lanes):
            e.ce[k, lane] += e.forward[k, lane] * e.ce[k + 1, lane]
    for k in range(e.n):
        for lane in range(e.n_lanes):
            e.log_ce[k, lane] = vector_log(max(e.ce[k, lane], DEPLETED))
    for face in range(1, e.n):
        for lane in range(e.n_lanes):
            current, log_rise = (
                e.current[face, lane],
                e.log_ce[face, lane] - e.log_ce[face - 1, lane],
            )
            e.rise_v[face, lane] = (
                e.junction[face, lane] * log_rise - current * e.ohm_m2[face, lane]
            )
            e.solid_drop_v[face, lane] = (current_a_m2[lane] - current) * e.solid_ohm_m2[face, lane]


@inner
def add_losses(e: Liquid, port: Any) -> None:
    """Take the port's voltages from the electrodes' means to the terminals and the separator."""
    for lane in range(e.n_lanes):
        port.voltage_v[lane] -= port.current_a_m2[lane] * e.warm_series_ohm_m2[lane]
    for face in range(1, e.n):
        share, in_anode = e.share[face], face < e.n_electrode
        for lane in range(e.n_lanes):
            rise_v, solid_drop_v = e.rise_v[face, lane], e.solid_drop_v[face, lane]
            port.voltage_v[lane] += share * rise_v - (1.0 - share) * solid_drop_v
            port.anode_v[lane] -= in_anode * share * (rise_v + solid_drop_v)
    for lane in range(e.n_lanes * (e.n > 0)):
        port.anode_v[lane] -= e.anode_part[lane] * e.rise_v[e.n_electrode, lane]
