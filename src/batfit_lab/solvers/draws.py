"""From a cell and factors to the records that the kernels read."""

from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import ELECTRODES, MAX_BLEND, Cell
from batfit_lab.cells.constants import FARADAY_C_KMOL, GAS_J_KMOL_K
from batfit_lab.cells.equilibrium import Equilibrium, branches
from batfit_lab.cells.factors import (
    AT_REST,
    ELECTROLYTE_COLUMNS,
    Values,
    quantities,
)
from batfit_lab.cells.protocol import Protocol, Step, starts_charged

MAX_MATERIALS = 2 * MAX_BLEND

# One draw as the kernels see it. Pairs are (anode, cathode); triples add the separator.
DRAW = np.dtype(
    [
        ("x0", "f8", MAX_MATERIALS),
        ("i0_scale", "f8", MAX_MATERIALS),
        ("diffusion_scale_m2", "f8", MAX_MATERIALS),  # factor / radius², per m²
        ("surface_ratio", "f8", MAX_MATERIALS),  # particle surface per electrode area
        ("flux_scale", "f8", MAX_MATERIALS),  # 1 / (F c_max radius): from A/m² to x per second
        ("branch0", "f8", MAX_MATERIALS),  # from -1, lithiation, to 1, delithiation
        ("hysteresis_rate", "f8", MAX_MATERIALS),
        ("table_rows", "i8", MAX_MATERIALS),  # a fit gives its draws tables of their own
        ("activation_k", "f8", (MAX_MATERIALS + 1, 2)),  # E/R; the last is the electrolyte's
        ("solid_ohm_m2", "f8", 2),
        ("thickness_m", "f8", 3),
        ("porosity", "f8", 3),
        ("transport", "f8", 3),  # porosity ** Bruggeman
        ("electrolyte_scale", "f8", 4),  # in the order of the electrolyte table's columns
        ("ce0_kmol_m3", "f8"),
        ("area_m2", "f8"),
        ("current_a_m2", "f8"),  # positive on discharge, from anode to cathode
        ("series_ohm_m2", "f8"),
        ("series_activation_k", "f8"),
        ("series_drop_v", "f8"),
        ("temperature_k", "f8"),
        ("heat_capacity_j_k", "f8"),  # 0 for a cell that stays at its surroundings' temperature
        ("cooling_w_k", "f8"),
        ("thermal_v", "f8"),  # 2RT/F
        ("horizon_s", "f8"),  # the time limit, or when an electrode is empty or full if sooner
        ("grid_end_s", "f8"),  # last output time; NaN for the draw's own end
        ("possible", "?"),
    ],
    align=True,
)


def make_draws(
    cell: Cell, factors: Values, n: int, protocol: Protocol, step: Step, charge: float | None = None
) -> Array:
    """At rest before `step`. `charge` puts them at that state of charge, from 0 to 1."""
    values = quantities(cell.design, factors, protocol, step)
    draws = np.zeros(n, DRAW)
    possible = values["electrolyte_kmol_m3"] < cell.tables.ce_max_kmol_m3
    for index, name in enumerate((*ELECTRODES, "separator")):
        porosity, thickness_m = values[f"{name}.porosity"], values[f"{name}.thickness_m"]
        draws["thickness_m"][:, index], draws["porosity"][:, index] = thickness_m, porosity
        draws["transport"][:, index] = porosity ** values[f"{name}.bruggeman_liquid"]
        possible = possible & (porosity <= 1)
        if name != "separator":
            active = sum(each.active_fraction for each in values["materials"] if each.side == name)
            solid = active + values[f"{name}.binder_fraction"]
            effective = solid ** (1 + values[f"{name}.bruggeman_solid"])
            draws["solid_ohm_m2"][:, index] = thickness_m / (
                values[f"{name}.conductivity_s_m"] * effective
            )
            possible = possible & (solid <= 1)
    x0, branch0, has_room = _start(cell, factors, values, n, protocol, step, charge)
    horizon_s = step.time_limit_s
    for index, (side, particle, fraction, radius_m, _, held_ah) in enumerate(values["materials"]):
        draws["x0"][:, index], draws["branch0"][:, index] = x0[index], branch0[index]
        draws["i0_scale"][:, index] = values[f"{side}.i0"]
        draws["diffusion_scale_m2"][:, index] = values[f"{side}.diffusivity"] / radius_m**2
        draws["surface_ratio"][:, index] = 3 * fraction * values[f"{side}.thickness_m"] / radius_m
        draws["flux_scale"][:, index] = 1 / (FARADAY_C_KMOL * particle.c_max_kmol_m3 * radius_m)
        draws["hysteresis_rate"][:, index] = particle.hysteresis_rate
        draws["table_rows"][:, index] = index
        possible = possible & (x0[index] < 1)
        if step.current_a:
            room = 1 - x0[index] if step.is_charge == (side == "anode") else x0[index]
            horizon_s = np.minimum(horizon_s, 1.001 * (3600 * room * held_ah / abs(step.current_a)))
    if cell.activation_j_mol is not None:
        draws["activation_k"][:, [*range(len(x0)), -1]] = 1e3 * cell.activation_j_mol / GAS_J_KMOL_K
    for index, name in enumerate(ELECTROLYTE_COLUMNS):
        draws["electrolyte_scale"][:, index] = values[f"electrolyte.{name}"]
    series_ohm = values["series_ohm_cm2"] * 1e-4 / values["area_m2"]
    series_ohm += cell.design.series_resistance_ohm
    draws["ce0_kmol_m3"], draws["area_m2"] = values["electrolyte_kmol_m3"], values["area_m2"]
    draws["current_a_m2"] = -step.current_a / values["area_m2"]
    draws["series_ohm_m2"] = series_ohm * values["area_m2"]
    draws["series_drop_v"] = -step.current_a * series_ohm
    draws["temperature_k"] = cell.design.temperature_k
    draws["thermal_v"] = 2 * GAS_J_KMOL_K * cell.design.temperature_k / FARADAY_C_KMOL
    draws["series_activation_k"] = 1e3 * cell.design.series_activation_j_mol / GAS_J_KMOL_K
    if (heat := cell.design.heat) is not None:
        draws["heat_capacity_j_k"], draws["cooling_w_k"] = heat.capacity_j_k, heat.cooling_w_k
    draws["horizon_s"] = horizon_s
    draws["grid_end_s"] = np.nan
    draws["possible"] = possible & has_room
    return draws


def _start(
    cell: Cell, factors: Values, values: Values, n: int, protocol: Protocol, step: Step,
    charge: float | None,
) -> tuple[Any, Array, Any]:  # fmt: skip
    """Each material's stoichiometry and branch, and whether the electrodes hold the lithium."""
    materials = values["materials"]
    sides, charged = [each.side for each in materials], 2.0 * starts_charged(protocol, step) - 1
    if charge is None and not AT_REST & set(factors):
        return [each.x0 for each in materials], branches(sides, charged), True
    capacities_ah = np.array([np.broadcast_to(each.capacity_ah, n) for each in materials])
    total_ah = values["lithium_ah"]

    def at_end(end: float) -> Array:
        rest = Equilibrium.of(cell.tables, sides, end)
        key = "x_charged" if end > 0 else "x_discharged"
        described_v = rest.voltage_v(np.array([getattr(each.particle, key) for each in materials]))
        return rest.at_voltage(capacities_ah, total_ah, described_v * values["ocv0"])

    has_room = total_ah < capacities_ah.sum(axis=0)
    if "li_a0" in factors:
        anode_ah, rest = values["li_a0"] * total_ah, Equilibrium.of(cell.tables, sides, charged)
        x0 = rest.holding(capacities_ah, anode_ah, total_ah - anode_ah)
        return x0, branches(sides, charged), has_room & (x0 > 0).all(axis=0)
    if charge is None:
        return at_end(charged), branches(sides, charged), has_room
    rest = Equilibrium.of(cell.tables, sides, 2 * charge - 1)
    mixed = charge * at_end(1) + (1 - charge) * at_end(-1)
    anode_ah = (capacities_ah * mixed)[rest.is_anode].sum(axis=0)
    x0 = rest.holding(capacities_ah, anode_ah, total_ah - anode_ah)
    return x0, branches(sides, 2 * charge - 1), has_room
