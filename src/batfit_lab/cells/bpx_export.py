"""A cell as the content of a BPX file that PyBaMM's DFN runs with no options.

That rules out blends, hysteresis, a contact resistance and a thermodynamic factor. Each electrode
becomes one material with the potential of its blend at rest, midway between its branches.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.bpx_file import CONCENTRATION, ELECTRODES, REFERENCE
from batfit_lab.cells.cell import Cell, Layer
from batfit_lab.cells.constants import FARADAY_C_KMOL

BPX_VERSION = "1.1.0"
POTENTIAL_X = (1 - np.cos(np.linspace(0, np.pi, 400))) / 2  # finest at the steep ends
DIFFUSIVITY_X = np.linspace(0, 1, 41)
N_CONCENTRATIONS = 41
# The factors that stand in for what is left out.
RATES = ("i0_a", "i0_c", "ds_a", "ds_c", "de", "kappa")


@dataclass(frozen=True)
class Material:
    """One of an electrode's, with its properties on even grids of stoichiometry."""

    sites_kmol_m3: float  # for each volume of the electrode's active material
    surface_per_m: float  # likewise
    potential_v: Array
    exchange_current_a_m2: Array  # at 1 kmol/m³

    def stoichiometry(self, potential_v: Array) -> Array:
        x = np.linspace(0, 1, len(self.potential_v))
        return np.interp(-potential_v, np.maximum.accumulate(-self.potential_v), x)


def left_out(cell: Cell) -> list[str]:
    design, tables = cell.design, cell.tables
    has = {
        "the blend's separate materials": len(design.materials) > len(ELECTRODES),
        "hysteresis": bool(tables.hysteresis_v.any()),
        "the series resistance": design.series_resistance_ohm,
        "the thermodynamic factor": bool(tables.electrolyte[:, 3].any()),
        "the exchange current's own shape": True,
    }
    return [name for name, is_there in has.items() if is_there]


def bpx_content(
    cell: Cell, voltage_range_v: tuple[float, float], rates: Mapping[str, float], about: str
) -> dict[str, Any]:
    """`rates` has a factor for each of RATES."""
    design = cell.design
    stack_m = sum(each.thickness_m for each in (design.anode, design.separator, design.cathode))
    whole = {
        "Electrode area [m2]": design.area_m2,
        "Number of electrode pairs connected in parallel to make a cell": 1,
        "Nominal cell capacity [A.h]": design.capacity_ah,
        "Lower voltage cut-off [V]": voltage_range_v[0],
        "Upper voltage cut-off [V]": voltage_range_v[1],
        REFERENCE: design.temperature_k,
        # Of the bare stack. An isothermal run does not use these two, but PyBaMM asks for them.
        "Volume [m3]": design.area_m2 * stack_m,
        "External surface area [m2]": 2 * design.area_m2,
    }
    start = {
        "Initial state-of-charge": 1,
        "Initial temperature [K]": design.temperature_k,
        CONCENTRATION: 1e3 * design.electrolyte_kmol_m3,
    }
    return {
        "Header": {"BPX": BPX_VERSION, "Title": design.name, "Description": about, "Model": "DFN"},
        "Parameterisation": {
            "Cell": whole,
            "Electrolyte": _electrolyte(cell, rates),
            **{title: _electrode(cell, side, rates) for side, title in ELECTRODES.items()},
            "Separator": _layer(design.separator),
        },
        "State": {
            "Initial conditions": start,
            "Thermal environment": {"Ambient temperature [K]": design.temperature_k},
        },
    }


def _table(x: Array, y: Array) -> dict[str, list[float]]:
    return {"x": x.tolist(), "y": y.tolist()}


def _along(table: Array, x: Array) -> Array:
    return np.interp(x, np.linspace(0, 1, len(table)), table)


def _layer(layer: Layer) -> dict[str, float]:
    return {
        "Thickness [m]": layer.thickness_m,
        "Porosity": min(layer.porosity, 0.999),  # PyBaMM divides by its logarithm
        "Transport efficiency": min(layer.porosity, 0.999) ** layer.bruggeman_liquid,
    }


def _electrolyte(cell: Cell, rates: Mapping[str, float]) -> dict[str, Any]:
    tables, shares = cell.tables, np.linspace(0, 1, N_CONCENTRATIONS)
    diffusivity, conductivity, transference, _ = tables.electrolyte.T
    mol_m3 = 1e3 * tables.ce_max_kmol_m3 * shares
    usual_share = np.array(cell.design.electrolyte_kmol_m3 / tables.ce_max_kmol_m3)
    conduction_j_mol, diffusion_j_mol = np.asarray(cell.activation_j_mol)[-1].tolist()
    return {
        "Cation transference number": float(_along(transference, usual_share)),
        "Diffusivity [m2.s-1]": _table(mol_m3, rates["de"] * _along(diffusivity, shares)),
        "Diffusivity activation energy [J.mol-1]": diffusion_j_mol,
        "Conductivity [S.m-1]": _table(mol_m3, rates["kappa"] * _along(conductivity, shares)),
        "Conductivity activation energy [J.mol-1]": conduction_j_mol,
    }


def _blended_potential_v(materials: list[Material]) -> Array:
    """Over POTENTIAL_X. At rest the materials share a potential, and their lithium adds up."""
    if len(materials) == 1:
        return _along(materials[0].potential_v, POTENTIAL_X)
    levels_v = np.unique([each.potential_v for each in materials])[::-1]
    held = [each.stoichiometry(levels_v) for each in materials]
    x = np.average(held, axis=0, weights=[each.sites_kmol_m3 for each in materials])
    return np.interp(POTENTIAL_X, x, levels_v)


def _electrode(cell: Cell, side: str, rates: Mapping[str, float]) -> dict[str, Any]:
    design, tables, electrode = cell.design, cell.tables, getattr(cell.design, side)
    rows, particles = (
        [k for k, (at, _) in enumerate(design.materials) if at == side],
        electrode.particles,
    )
    materials = [
        Material(
            each.share * each.c_max_kmol_m3,
            3 * each.share / each.radius_m,
            tables.surface[row, :, 0],
            np.sqrt(tables.surface[row, :, 1]),
        )
        for row, each in zip(rows, particles, strict=True)
    ]
    sites, surfaces = np.array([(each.sites_kmol_m3, each.surface_per_m) for each in materials]).T
    ends = np.average([(p.x_charged, p.x_discharged) for p in particles], axis=0, weights=sites)
    # BPX's exchange current is F k √(x (1 − x)) at the first concentration: F k / 2 at x = 0.5.
    middle_a_m2 = np.average(
        [_along(each.exchange_current_a_m2, np.array(0.5)) for each in materials], weights=surfaces
    )
    rate_mol_m2_s = 2e3 * middle_a_m2 * np.sqrt(design.electrolyte_kmol_m3) / FARADAY_C_KMOL
    diffusivity_m2_s = _along(tables.diffusivity_m2_s[rows[0]], DIFFUSIVITY_X)
    reaction_j_mol, diffusion_j_mol = np.asarray(cell.activation_j_mol)[rows[0]].tolist()
    solid, active = electrode.solid_fraction, electrode.solid_fraction - electrode.binder_fraction
    return _layer(electrode) | {
        "Conductivity [S.m-1]": electrode.conductivity_s_m
        * solid ** (1 + electrode.bruggeman_solid),
        "Particle radius [m]": 3 / surfaces.sum(),
        "Surface area per unit volume [m-1]": active * surfaces.sum(),
        "Maximum concentration [mol.m-3]": 1e3 * sites.sum(),
        "Minimum stoichiometry": ends.min(),
        "Maximum stoichiometry": ends.max(),
        "OCP [V]": _table(POTENTIAL_X, _blended_potential_v(materials)),
        "Entropic change coefficient [V.K-1]": 0.0,
        "Diffusivity [m2.s-1]": _table(DIFFUSIVITY_X, rates[f"ds_{side[0]}"] * diffusivity_m2_s),
        "Diffusivity activation energy [J.mol-1]": diffusion_j_mol,
        "Reaction rate constant [mol.m-2.s-1]": rates[f"i0_{side[0]}"] * rate_mol_m2_s,
        "Reaction rate constant activation energy [J.mol-1]": reaction_j_mol,
    }
