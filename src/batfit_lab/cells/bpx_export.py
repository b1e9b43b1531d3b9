"""A cell as the content of a BPX file, and the options with which PyBaMM runs all of it.

BPX holds two materials in each electrode, their branches and the heat. The series resistance and
the thermodynamic factor go under "User-defined", by PyBaMM's names for them. What it cannot hold
is the shape of an exchange current, which there goes as √(x (1 - x)).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.bpx_file import CONCENTRATION, CONTACT, ELECTRODES, REFERENCE, THERMODYNAMIC
from batfit_lab.cells.cell import Cell, Layer, Particle
from batfit_lab.cells.chemistries import symmetric
from batfit_lab.cells.constants import FARADAY_C_KMOL, GAS_J_KMOL_K

BPX_VERSION = "1.1.0"
POTENTIAL_X = (1 - np.cos(np.linspace(0, np.pi, 400))) / 2  # finest at the steep ends
DIFFUSIVITY_X = np.linspace(0, 1, 41)
N_CONCENTRATIONS = 41
DENSITY_KG_M3 = 2500.0  # only its product with the specific heat counts
# The factors that make up for the exchange currents' shapes, and for a finer mesh than the fit's.
RATES = ("i0_a", "i0_c", "ds_a", "ds_c", "de", "kappa")
BRANCHES = {"OCP (lithiation) [V]": -1, "OCP [V]": 0, "OCP (delithiation) [V]": 1}


@dataclass(frozen=True)
class Phase:
    """One of an electrode's materials, or its minor ones as one if it has more than two."""

    cell: Cell
    rows: Sequence[int]  # of the cell's tables

    @property
    def particles(self) -> list[Particle]:
        return [self.cell.design.materials[row][1] for row in self.rows]

    @property
    def sites_kmol_m3(self) -> Array:
        """[materials], for each volume of the electrode's active material."""
        return np.array([each.share * each.c_max_kmol_m3 for each in self.particles])

    @property
    def surfaces_per_m(self) -> Array:
        """Likewise."""
        return np.array([3 * each.share / each.radius_m for each in self.particles])

    def potential_v(self, branch: int) -> Array:
        """Over POTENTIAL_X. At rest the materials share a potential, and their lithium adds up."""
        tables = self.cell.tables
        own_v = [tables.surface[m, :, 0] + branch * tables.hysteresis_v[m] for m in self.rows]
        if len(own_v) == 1:
            return _along(own_v[0], POTENTIAL_X)
        levels_v, grid = np.unique(own_v)[::-1], np.linspace(0, 1, len(own_v[0]))
        held = [np.interp(-levels_v, np.maximum.accumulate(-each), grid) for each in own_v]
        return np.interp(POTENTIAL_X, np.average(held, 0, self.sites_kmol_m3), levels_v)

    @property
    def window(self) -> Array:
        """The lowest and the highest stoichiometry that it is cycled between."""
        ends = [(each.x_charged, each.x_discharged) for each in self.particles]
        return np.sort(np.average(ends, 0, self.sites_kmol_m3))

    @property
    def exchange_current_a_m2(self) -> float:
        """At x = 0.5 and 1 kmol/m³, of BPX's shape that is nearest to its own over its window."""
        x = self.window[0] + np.ptp(self.window) * np.linspace(0.05, 0.95, 19)
        own = [np.sqrt(_along(self.cell.tables.surface[m, :, 1], x)) for m in self.rows]
        ratios = np.average(own, 0, self.surfaces_per_m) / symmetric(x)
        return float(np.exp(np.log(ratios).mean()))


def pybamm_options(cell: Cell) -> dict[str, Any]:
    """For `pybamm.lithium_ion.DFN`, which otherwise ignores these parts of the file."""
    counts = tuple(str(len(_phases(cell, side))) for side in ELECTRODES)
    return {
        "contact resistance": "true",
        "open-circuit potential": "one-state hysteresis",
        **({"particle phases": counts} if "2" in counts else {}),
        **({"thermal": "lumped", "heat of mixing": "true"} if cell.design.heat else {}),
    }


def bpx_content(
    cell: Cell, voltage_range_v: tuple[float, float], rates: Mapping[str, float], about: str
) -> dict[str, Any]:
    """Of a fitted cell, which starts full. `rates` has a factor for each of RATES."""
    design, heat = cell.design, cell.design.heat
    stack_m = sum(each.thickness_m for each in (design.anode, design.separator, design.cathode))
    volume_m3, surface_m2 = design.area_m2 * stack_m, 2 * design.area_m2  # of the bare stack
    whole = {
        "Electrode area [m2]": design.area_m2,
        "Number of electrode pairs connected in parallel to make a cell": 1,
        "Nominal cell capacity [A.h]": design.capacity_ah,
        "Lower voltage cut-off [V]": voltage_range_v[0],
        "Upper voltage cut-off [V]": voltage_range_v[1],
        REFERENCE: design.temperature_k,
        "Volume [m3]": volume_m3,
        "External surface area [m2]": surface_m2,
    }
    around = {"Ambient temperature [K]": design.temperature_k}
    if heat is not None:
        whole["Density [kg.m-3]"] = DENSITY_KG_M3
        whole["Specific heat capacity [J.K-1.kg-1]"] = heat.capacity_j_k / DENSITY_KG_M3 / volume_m3
        around["Heat transfer coefficient [W.m-2.K-1]"] = heat.cooling_w_k / surface_m2
    start: dict[str, Any] = {
        "Initial temperature [K]": design.temperature_k,
        CONCENTRATION: 1e3 * design.electrolyte_kmol_m3,
    }
    for (side, title), branch in zip(ELECTRODES.items(), (-1.0, 1.0), strict=True):
        names = _phases(cell, side)
        start[f"Initial hysteresis state: {title}"] = (
            dict.fromkeys(names, branch) if len(names) > 1 else branch
        )
    return {
        "Header": {"BPX": BPX_VERSION, "Title": design.name, "Description": about, "Model": "DFN"},
        "Parameterisation": {
            "Cell": whole,
            "Electrolyte": _electrolyte(cell, rates),
            **{title: _electrode(cell, side, rates) for side, title in ELECTRODES.items()},
            "Separator": _layer(design.separator),
            "User-defined": {CONTACT: _series_ohm(cell), THERMODYNAMIC: 1 + _usual(cell, 3)},
        },
        "State": {"Initial conditions": start, "Thermal environment": around},
    }


def _series_ohm(cell: Cell) -> float | str:
    """An expression's x is the temperature."""
    design = cell.design
    if not (activation_k := 1e3 * design.series_activation_j_mol / GAS_J_KMOL_K):
        return design.series_resistance_ohm
    colder = f"(1 / x - 1 / {design.temperature_k:.9g})"
    return f"{design.series_resistance_ohm:.9g} * exp({activation_k:.9g} * {colder})"


def _table(x: Array, y: Array) -> dict[str, list[float]]:
    return {"x": x.tolist(), "y": y.tolist()}


def _along(table: Array, x: Array) -> Array:
    return np.interp(x, np.linspace(0, 1, len(table)), table)


def _usual(cell: Cell, column: int) -> float:
    """A column of the electrolyte's table, at its first concentration."""
    share = np.array(cell.design.electrolyte_kmol_m3 / cell.tables.ce_max_kmol_m3)
    return float(_along(cell.tables.electrolyte[:, column], share))


def _layer(layer: Layer) -> dict[str, float]:
    return {
        "Thickness [m]": layer.thickness_m,
        "Porosity": min(layer.porosity, 0.999),  # PyBaMM divides by its logarithm
        "Transport efficiency": min(layer.porosity, 0.999) ** layer.bruggeman_liquid,
    }


def _electrolyte(cell: Cell, rates: Mapping[str, float]) -> dict[str, Any]:
    tables, shares = cell.tables, np.linspace(0, 1, N_CONCENTRATIONS)
    diffusivity, conductivity, *_ = tables.electrolyte.T
    mol_m3 = 1e3 * tables.ce_max_kmol_m3 * shares
    conduction_j_mol, diffusion_j_mol = np.asarray(cell.activation_j_mol)[-1].tolist()
    return {
        "Cation transference number": _usual(cell, 2),
        "Diffusivity [m2.s-1]": _table(mol_m3, rates["de"] * _along(diffusivity, shares)),
        "Diffusivity activation energy [J.mol-1]": diffusion_j_mol,
        "Conductivity [S.m-1]": _table(mol_m3, rates["kappa"] * _along(conductivity, shares)),
        "Conductivity activation energy [J.mol-1]": conduction_j_mol,
    }


def _phases(cell: Cell, side: str) -> dict[str, Phase]:
    main, *minor = (k for k, (at, _) in enumerate(cell.design.materials) if at == side)
    return {"Primary": Phase(cell, [main])} | ({"Secondary": Phase(cell, minor)} if minor else {})


def _electrode(cell: Cell, side: str, rates: Mapping[str, float]) -> dict[str, Any]:
    electrode, phases = getattr(cell.design, side), _phases(cell, side)
    particles = {
        name: _particle(own, phases["Primary"], side, rates) for name, own in phases.items()
    }
    conductivity_s_m = electrode.conductivity_s_m * electrode.solid_fraction ** (
        1 + electrode.bruggeman_solid
    )
    own = {"Particle": particles} if len(particles) > 1 else particles["Primary"]
    return _layer(electrode) | {"Conductivity [S.m-1]": conductivity_s_m} | own


def _particle(phase: Phase, main: Phase, side: str, rates: Mapping[str, float]) -> dict[str, Any]:
    cell, row, surface_per_m = phase.cell, phase.rows[0], phase.surfaces_per_m.sum()
    design, electrode = cell.design, getattr(cell.design, side)
    share, (lowest_x, highest_x) = sum(each.share for each in phase.particles), phase.window
    entropy_v_k, warmer_k = np.zeros(len(POTENTIAL_X)), 0.0
    if design.heat is not None:  # whose entropy goes by the main material, at the same potential
        main_x = np.interp(-phase.potential_v(0), -main.potential_v(0), POTENTIAL_X)
        entropy_v_k = design.heat.entropy_v_k(main_x)[list(ELECTRODES).index(side)]
        warmer_k = design.temperature_k - design.heat.reference_k
    # BPX's exchange current is F k √(x (1 − x)) at the first concentration: F k / 2 at x = 0.5.
    middle_a_m2 = rates[f"i0_{side[0]}"] * phase.exchange_current_a_m2
    rate_mol_m2_s = 2e3 * middle_a_m2 * np.sqrt(design.electrolyte_kmol_m3) / FARADAY_C_KMOL
    diffusivity_m2_s = _along(cell.tables.diffusivity_m2_s[row], DIFFUSIVITY_X)
    reaction_j_mol, diffusion_j_mol = np.asarray(cell.activation_j_mol)[row].tolist()
    active = electrode.solid_fraction - electrode.binder_fraction
    return {
        "Particle radius [m]": 3 * share / surface_per_m,
        "Surface area per unit volume [m-1]": active * surface_per_m,
        "Maximum concentration [mol.m-3]": 1e3 * phase.sites_kmol_m3.sum() / share,
        "Minimum stoichiometry": lowest_x,
        "Maximum stoichiometry": highest_x,
        **{
            key: _table(POTENTIAL_X, phase.potential_v(branch) + warmer_k * entropy_v_k)
            for key, branch in BRANCHES.items()
        },
        "OCP hysteresis decay constant": phase.particles[0].hysteresis_rate,
        "Entropic change coefficient [V.K-1]": _table(POTENTIAL_X, entropy_v_k),
        "Diffusivity [m2.s-1]": _table(DIFFUSIVITY_X, rates[f"ds_{side[0]}"] * diffusivity_m2_s),
        "Diffusivity activation energy [J.mol-1]": diffusion_j_mol,
        "Reaction rate constant [mol.m-2.s-1]": rate_mol_m2_s,
        "Reaction rate constant activation energy [J.mol-1]": reaction_j_mol,
    }
