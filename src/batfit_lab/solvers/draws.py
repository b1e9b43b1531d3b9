"""From a cell and factors to the records that the kernels read."""

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.constants import FARADAY_C_KMOL, GAS_J_KMOL_K
from batfit_lab.cells.factors import (
    ELECTRODES,
    ELECTROLYTE_COLUMNS,
    Values,
    capacity_ah,
    quantities,
)
from batfit_lab.cells.protocol import Protocol, Step

# One draw as the kernels see it. Pairs are (anode, cathode); triples add the separator.
DRAW = np.dtype(
    [
        ("x0", "f8", 2),
        ("i0_scale", "f8", 2),
        ("diffusion_scale_m2", "f8", 2),  # factor / radius², per m²
        ("surface_ratio", "f8", 2),  # particle surface per electrode area
        ("flux_scale", "f8", 2),  # 1 / (F c_max radius): from A/m² to stoichiometry per second
        ("solid_ohm_m2", "f8", 2),
        ("thickness_m", "f8", 3),
        ("porosity", "f8", 3),
        ("transport", "f8", 3),  # porosity ** Bruggeman
        ("electrolyte_scale", "f8", 4),  # in the order of the electrolyte table's columns
        ("ce0_kmol_m3", "f8"),
        ("current_a_m2", "f8"),  # positive on discharge, from anode to cathode
        ("series_drop_v", "f8"),
        ("thermal_v", "f8"),  # 2RT/F
        ("horizon_s", "f8"),  # the time limit, or when an electrode is empty or full if sooner
        ("grid_end_s", "f8"),  # last output time; NaN for the draw's own end
        ("possible", "?"),
    ],
    align=True,
)


def make_draws(cell: Cell, factors: Values, n: int, protocol: Protocol, step: Step) -> Array:
    values = quantities(cell.design, factors, protocol, step)
    draws = np.empty(n, DRAW)
    horizon_s = step.time_limit_s
    possible = values["electrolyte_kmol_m3"] < cell.tables.ce_max_kmol_m3
    for index, name in enumerate((*ELECTRODES, "separator")):
        layer = {key.partition(".")[2]: v for key, v in values.items() if key.startswith(name)}
        draws["thickness_m"][:, index] = layer["thickness_m"]
        draws["porosity"][:, index] = layer["porosity"]
        draws["transport"][:, index] = layer["porosity"] ** layer["bruggeman_liquid"]
        possible = possible & (layer["porosity"] <= 1)
        if name == "separator":
            continue
        solid = layer["active_fraction"] + layer["binder_fraction"]
        radius_m, thickness_m, x0 = layer["radius_m"], layer["thickness_m"], layer["x0"]
        conductivity_s_m = layer["conductivity_s_m"] * solid ** (1 + layer["bruggeman_solid"])
        draws["x0"][:, index] = x0
        draws["i0_scale"][:, index] = layer["i0"]
        draws["diffusion_scale_m2"][:, index] = layer["diffusivity"] / radius_m**2
        draws["surface_ratio"][:, index] = 3 * layer["active_fraction"] * thickness_m / radius_m
        draws["flux_scale"][:, index] = 1 / (FARADAY_C_KMOL * layer["c_max_kmol_m3"] * radius_m)
        draws["solid_ohm_m2"][:, index] = thickness_m / conductivity_s_m
        possible = possible & (x0 < 1) & (solid <= 1)
        room = 1 - x0 if step.is_charge == (name == "anode") else x0
        spent_s = 3600 * room * capacity_ah(values, name) / abs(step.current_a)
        horizon_s = np.minimum(horizon_s, 1.001 * spent_s)
    for index, name in enumerate(ELECTROLYTE_COLUMNS):
        draws["electrolyte_scale"][:, index] = values[f"electrolyte.{name}"]
    series_ohm = values["series_ohm_cm2"] * 1e-4 / values["area_m2"]
    draws["ce0_kmol_m3"] = values["electrolyte_kmol_m3"]
    draws["current_a_m2"] = -step.current_a / values["area_m2"]
    draws["series_drop_v"] = -step.current_a * (series_ohm + cell.design.series_resistance_ohm)
    draws["thermal_v"] = 2 * GAS_J_KMOL_K * cell.design.temperature_k / FARADAY_C_KMOL
    draws["horizon_s"] = horizon_s
    draws["grid_end_s"] = np.nan
    draws["possible"] = possible
    return draws
