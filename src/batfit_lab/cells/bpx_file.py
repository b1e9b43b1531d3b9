"""A cell from a Battery Parameter eXchange file, versions 0 and 1.

The file is read here and not by the `bpx` package, whose validation runs a file's expressions.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.errors import InputError, caution
from batfit_lab.base.settings import NonNegative, Positive, Settings
from batfit_lab.base.textfile import read_text
from batfit_lab.cells.balance import SEPARATOR
from batfit_lab.cells.bpx_sections import Section
from batfit_lab.cells.cell import HYSTERESIS_RATE, Cell, Design, Heat, Temperature
from batfit_lab.cells.chemistries import typical_electrolyte
from batfit_lab.cells.constants import FARADAY_C_KMOL
from batfit_lab.cells.electrodes import PARTICLE_KEYS, identifier
from batfit_lab.cells.materials import (
    ActiveMaterial,
    Electrolyte,
    Property,
    arrhenius,
    between_branches,
    make_cell,
)

MAX_BYTES = 32 * 2**20
ELECTRODES = {"anode": "Negative electrode", "cathode": "Positive electrode"}
PHASES = ("Primary", "Secondary", "Tertiary")
CONTACT, THERMODYNAMIC = "Contact resistance [Ohm]", "Thermodynamic factor"
CONCENTRATION = "Initial electrolyte concentration [mol.m-3]"
NO_DECAY = 1e-9  # for a material that stays on its branch
REFERENCE = "Reference temperature [K]"


class Overrides(Settings):
    name: str | None = None
    temperature_k: Temperature | None = None
    one_c_a: Positive | None = None
    series_resistance_ohm: NonNegative | None = None
    series_activation_j_mol: NonNegative | None = None
    heat: Heat | None = None


@dataclass(frozen=True)
class Conditions:
    temperature_k: float
    reference_k: float
    electrolyte_mol_m3: float

    def warmed(self, section: Section, quantity: str) -> tuple[float, float]:
        """A quantity's factor at the cell's temperature, and its activation energy."""
        energy_j_mol = section.number(f"{quantity} activation energy [J.mol-1]", 0.0, high=1e6)
        return float(arrhenius(energy_j_mol, self.temperature_k, self.reference_k)), energy_j_mol


def read_bpx(path: Path, overrides: Mapping[str, Any]) -> Cell:
    given = Overrides.parse(overrides, "cell")
    try:
        content = json.loads(read_text(path, MAX_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct it.") from None
    return cell_from_bpx(content, path, given)


def cell_from_bpx(content: Any, path: Path, given: Overrides) -> Cell:
    root = Section(str(path), content if isinstance(content, dict) else {})
    parameters = root.section("Parameterisation")
    whole, own = parameters.section("Cell"), parameters.section("User-defined", {})
    unused = {key: value for key, value in own.values.items() if key.lower() != "description"}
    conditions = _conditions(root, given.temperature_k)
    has_electrolyte = parameters.values.get("Electrolyte") is not None
    pairs = whole.number("Number of electrode pairs connected in parallel to make a cell")
    numbers: dict[str, Any] = {
        "name": path.stem,
        "capacity_ah": whole.number("Nominal cell capacity [A.h]"),
        "area_m2": whole.number("Electrode area [m2]") * pairs,
        "temperature_k": conditions.temperature_k,
        "electrolyte_kmol_m3": conditions.electrolyte_mol_m3 / 1e3,
        "series_resistance_ohm": float(
            own.function(CONTACT, 0.0)(np.array(conditions.temperature_k))
        ),
        "separator": _layer(parameters.section("Separator")) if has_electrolyte else SEPARATOR,
    }
    materials = []
    for side, key in ELECTRODES.items():
        particles = _particles(parameters.section(key), key, unused)
        numbers[side] = _electrode(parameters.section(key), particles, side, has_electrolyte)
        materials.append([_material(each, conditions) for each in particles.values()])
    if has_electrolyte:
        electrolyte = _electrolyte(parameters.section("Electrolyte"), own, conditions)
    else:
        electrolyte = typical_electrolyte(conditions.temperature_k)
    design = Design.parse(numbers | given.model_dump(exclude_none=True), str(path))
    cell = make_cell(design, materials[0], materials[1], electrolyte)
    _name_what_is_not_applied(root, [key for key in unused if key not in (CONTACT, THERMODYNAMIC)])
    return replace(cell, has_electrolyte=has_electrolyte)


def _name_what_is_not_applied(root: Section, user_defined: list[str]) -> None:
    state = root.section("State", {})
    losses = state.section("Degradation", {}).values.values()  # a blend's are one for each material
    if any(any(each.values()) if isinstance(each, dict) else each for each in losses):
        raise state.fault("Degradation", "is set. Remove it: ageing is what the prior describes.")
    if user_defined:
        caution(
            f"{root.where}: these User-defined values are not applied: "
            f"{'; '.join(user_defined):.300}. For a resistance, give cell.series_resistance_ohm."
        )
    start = state.section("Initial conditions", {}).values
    ignored = [
        key
        for title, charged in zip(ELECTRODES.values(), (-1, 1), strict=True)
        if (branch := start.get(key := f"Initial hysteresis state: {title}"))
        and any(
            each != charged for each in (branch.values() if isinstance(branch, dict) else [branch])
        )
    ]
    ignored += [key for key in ("Initial state-of-charge",) if start.get(key) not in (None, 1)]
    if ignored:
        caution(
            f"{root.where}: a protocol starts charged or discharged, so these are not applied: "
            f"{'; '.join(ignored)}."
        )


def _conditions(root: Section, temperature_k: float | None) -> Conditions:
    """Version 1 moved these from the parameters to `State`."""
    parameters, state = root.section("Parameterisation"), root.section("State", {})
    whole, electrolyte = parameters.section("Cell"), parameters.section("Electrolyte", {})
    found = Section(
        root.where,
        {
            **whole.values,
            CONCENTRATION: electrolyte.values.get("Initial concentration [mol.m-3]"),
            **state.section("Thermal environment", {}).values,
            **state.section("Initial conditions", {}).values,
        },
    )
    initial_k = found.number("Initial temperature [K]", found.number(REFERENCE, 298.15))
    stated_k = found.number("Ambient temperature [K]", initial_k)  # as in an isothermal PyBaMM
    reference_k = found.number(REFERENCE, stated_k)
    if not all(200 < each < 500 for each in (stated_k, reference_k)):
        raise InputError(f"The temperatures in {root.where} must be in kelvin. Correct them.")
    if not (concentration := found.number(CONCENTRATION, 1000.0)) > 0:
        raise found.fault(CONCENTRATION, "must be positive. Correct it.")
    return Conditions(temperature_k or stated_k, reference_k, concentration)


def _layer(section: Section) -> dict[str, float]:
    thickness_m, porosity = (
        section.number("Thickness [m]"),
        section.number("Porosity", high=1 + 1e-9),
    )
    efficiency = section.number("Transport efficiency")
    if porosity >= 1:  # no exponent gives its efficiency; this layer has its volume and resistance
        root = math.sqrt(min(efficiency, 1.0))
        return {"thickness_m": thickness_m / root, "porosity": root, "bruggeman_liquid": 1.0}
    bruggeman = math.log(efficiency, porosity)
    return {"thickness_m": thickness_m, "porosity": porosity, "bruggeman_liquid": bruggeman}


def _particles(electrode: Section, title: str, user_defined: dict[str, Any]) -> dict[str, Section]:
    """By name, with any branches that older files keep under User-defined taken from there."""
    blend = electrode.section("Particle", {})
    particles = {name: blend.section(name) for name in blend.values} or {"": electrode}
    for (name, each), phase in zip(particles.items(), PHASES, strict=False):
        values = dict(each.values)
        for way in ("lithiation", "delithiation"):
            for prefix in (f"{name}: ", f"{phase}: ", *[""] * (len(particles) == 1)):
                if (key := f"{prefix}{title} {way} OCP [V]") in user_defined:
                    values[f"OCP ({way}) [V]"] = user_defined.pop(key)
        particles[name] = Section(each.where, values)
    return particles


def _electrode(
    section: Section, particles: dict[str, Section], side: str, has_electrolyte: bool
) -> dict[str, Any]:
    volumes = [
        each.number("Surface area per unit volume [m-1]") * each.number("Particle radius [m]") / 3
        for each in particles.values()
    ]
    blend = [
        _particle(each, side) | {"name": identifier(name), "share": volume / sum(volumes)}
        for (name, each), volume in zip(particles.items(), volumes, strict=True)
    ]
    if has_electrolyte:
        layer, conductivity_s_m = _layer(section), section.number("Conductivity [S.m-1]")
    else:  # the bare SPM reads neither
        porosity = max(1 - sum(volumes), 1e-4)
        layer = {"thickness_m": section.number("Thickness [m]"), "porosity": porosity}
        conductivity_s_m = 1.0
    solid = max(1 - layer["porosity"], sum(volumes))
    return layer | {key: blend[0][key] for key in PARTICLE_KEYS} | {
        "solid_fraction": solid,
        "binder_fraction": solid - sum(volumes),
        "bruggeman_solid": 0.0,
        "conductivity_s_m": conductivity_s_m / solid,  # BPX's is effective
        "blend": blend if len(blend) > 1 else (),
    }  # fmt: skip


def _particle(section: Section, side: str) -> dict[str, Any]:
    # A draw must start strictly inside the material's range.
    ends = [
        float(np.clip(section.number(f"{end} stoichiometry", math.nan, high=1.001), 1e-4, 1 - 1e-4))
        for end in ("Minimum", "Maximum")
    ]
    return {
        "radius_m": section.number("Particle radius [m]"),
        "c_max_kmol_m3": section.number("Maximum concentration [mol.m-3]") / 1e3,
        "x_charged": ends[side == "anode"],
        "x_discharged": ends[side != "anode"],
        "hysteresis_rate": section.number("OCP hysteresis decay constant", HYSTERESIS_RATE)
        or NO_DECAY,
    }


def _material(section: Section, conditions: Conditions) -> ActiveMaterial:
    branches = [f"OCP ({way}) [V]" for way in ("lithiation", "delithiation")]
    if any(section.values.get(key) is not None for key in branches):
        potential = between_branches(*map(section.potential, branches))
    else:
        potential = {"potential_v": section.potential("OCP [V]"), "hysteresis_v": None}
    entropic_v_k = section.function("Entropic change coefficient [V.K-1]", 0.0)
    warming_k = conditions.temperature_k - conditions.reference_k
    rate_kmol_m2_s = section.number("Reaction rate constant [mol.m-2.s-1]") / 1e3
    i0_a_m2 = FARADAY_C_KMOL * rate_kmol_m2_s * math.sqrt(1e3 / conditions.electrolyte_mol_m3)
    reacts, reaction_j_mol = conditions.warmed(section, "Reaction rate constant")
    i0_a_m2 *= reacts
    diffusivity_m2_s = section.function("Diffusivity [m2.s-1]")
    faster, diffusion_j_mol = conditions.warmed(section, "Diffusivity")
    return ActiveMaterial(
        lambda x: potential["potential_v"](x) + warming_k * entropic_v_k(x),
        lambda x: i0_a_m2 * np.sqrt(x * (1 - x)),
        lambda x: faster * diffusivity_m2_s(x),
        potential["hysteresis_v"],
        (reaction_j_mol, diffusion_j_mol),
    )


def _electrolyte(section: Section, user_defined: Section, conditions: Conditions) -> Electrolyte:
    def at_temperature(quantity: str, unit: str) -> Property:
        function = section.function(f"{quantity} [{unit}]")
        faster = conditions.warmed(section, quantity)[0]
        return lambda ce_kmol_m3: faster * function(1e3 * ce_kmol_m3)

    transference = section.number("Cation transference number", high=1)
    thermodynamic = user_defined.function(THERMODYNAMIC, 1.0)
    return Electrolyte(
        at_temperature("Diffusivity", "m2.s-1"),
        at_temperature("Conductivity", "S.m-1"),
        lambda _: transference,
        lambda ce_kmol_m3: thermodynamic(1e3 * ce_kmol_m3) - 1,
        (
            conditions.warmed(section, "Conductivity")[1],
            conditions.warmed(section, "Diffusivity")[1],
        ),
    )
