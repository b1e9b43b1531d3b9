"""A cell from a Battery Parameter eXchange file, versions 0 and 1.

The file is read here and not by the `bpx` package, whose validation runs a file's expressions.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import NonNegative, Positive, Settings
from batfit_lab.base.textfile import read_text
from batfit_lab.cells.cell import Cell, Design, Temperature
from batfit_lab.cells.constants import FARADAY_C_KMOL, GAS_J_KMOL_K
from batfit_lab.cells.expression import parse_expression
from batfit_lab.cells.materials import ActiveMaterial, Electrolyte, Property, tabulate

MAX_BYTES = 32 * 2**20
ELECTRODES = {"anode": "Negative electrode", "cathode": "Positive electrode"}


class Overrides(Settings):
    name: str | None = None
    temperature_k: Temperature | None = None
    one_c_a: Positive | None = None
    series_resistance_ohm: NonNegative | None = None


@dataclass(frozen=True)
class Section:
    where: str
    values: Mapping[str, Any]

    def fault(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.where} → {key} {problem}")

    def get(self, key: str, default: Any = None) -> Any:
        value = self.values.get(key)
        if value is None and default is None:
            raise self.fault(key, "is missing. Add it: a full (DFN) parameter set is needed.")
        return default if value is None else value

    def section(self, key: str, default: Any = None) -> "Section":
        if not isinstance(values := self.get(key, default), dict):
            raise self.fault(key, "must be a JSON object. Check the file against the BPX standard.")
        return Section(f"{self.where} → {key}", values)

    def number(self, key: str, default: float | None = None, high: float = 1e300) -> float:
        """Positive, unless it is optional."""
        value = self.get(key, default)
        low = 0 if default is None else -high
        if isinstance(value, bool) or not isinstance(value, int | float) or not low < value < high:
            raise self.fault(key, f"is {value!r:.40}. Give a number in its physical range.")
        return float(value)

    def function(self, key: str, default: float | None = None) -> Property:
        """From a number, an expression in x, or a table, which is interpolated linearly."""
        value = self.get(key, default)
        try:
            if not isinstance(value, dict):
                return parse_expression(str(value))
            x, y = np.array([value["x"], value["y"]], dtype=float)
            order = np.argsort(x)
            np.interp(0.0, x[order], y[order])
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise self.fault(key, f"cannot be read: {error}.") from None
        return lambda at: np.interp(at, x[order], y[order])


@dataclass(frozen=True)
class Conditions:
    temperature_k: float
    reference_k: float
    electrolyte_mol_m3: float

    def arrhenius(self, section: Section, quantity: str) -> float:
        energy_j_mol = section.number(f"{quantity} activation energy [J.mol-1]", 0.0, high=1e6)
        inverse_k = 1 / self.reference_k - 1 / self.temperature_k
        return math.exp(1e3 * energy_j_mol / GAS_J_KMOL_K * inverse_k)


def read_bpx(path: Path, overrides: Mapping[str, Any]) -> Cell:
    given = Overrides.parse(overrides, "cell")
    try:
        content = json.loads(read_text(path, MAX_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct it.") from None
    root = Section(str(path), content if isinstance(content, dict) else {})
    parameters = root.section("Parameterisation")
    whole = parameters.section("Cell")
    conditions = _conditions(root, given.temperature_k)
    _refuse_what_is_not_modelled(root)
    pairs = whole.number("Number of electrode pairs connected in parallel to make a cell")
    numbers = {
        "name": path.stem,
        "capacity_ah": whole.number("Nominal cell capacity [A.h]"),
        "area_m2": whole.number("Electrode area [m2]") * pairs,
        "temperature_k": conditions.temperature_k,
        "electrolyte_kmol_m3": conditions.electrolyte_mol_m3 / 1e3,
        "separator": _layer(parameters.section("Separator")),
        **{side: _electrode(parameters.section(key), side) for side, key in ELECTRODES.items()},
    }
    design = Design.parse(numbers | given.model_dump(exclude_none=True), str(path))
    anode, cathode = (_material(parameters.section(key), conditions) for key in ELECTRODES.values())
    electrolyte = _electrolyte(parameters.section("Electrolyte"), conditions)
    return Cell(design, tabulate(anode, cathode, electrolyte))


def _refuse_what_is_not_modelled(root: Section) -> None:
    for key in ELECTRODES.values():
        if "Particle" in (electrode := root.section("Parameterisation").section(key)).values:
            raise electrode.fault("Particle", "is a blend. Describe it as one material.")
    state = root.section("State", {})
    if any(state.section("Degradation", {}).values.values()):
        raise state.fault("Degradation", "is set. Remove it: ageing is what the prior describes.")


def _conditions(root: Section, temperature_k: float | None) -> Conditions:
    """Version 1 moved these from the parameters to `State`."""
    parameters, state = root.section("Parameterisation"), root.section("State", {})
    whole, electrolyte = parameters.section("Cell"), parameters.section("Electrolyte")
    found = Section(
        root.where,
        {
            **whole.values,
            "Initial electrolyte concentration [mol.m-3]": electrolyte.values.get(
                "Initial concentration [mol.m-3]"
            ),
            **state.section("Thermal environment", {}).values,
            **state.section("Initial conditions", {}).values,
        },
    )
    ambient_k = found.number("Ambient temperature [K]", 298.15)
    stated_k = found.number("Initial temperature [K]", ambient_k)
    reference_k = found.number("Reference temperature [K]", stated_k)
    if not all(200 < each < 500 for each in (stated_k, reference_k)):
        raise InputError(f"The temperatures in {root.where} must be in kelvin. Correct them.")
    concentration = found.number("Initial electrolyte concentration [mol.m-3]")
    return Conditions(temperature_k or stated_k, reference_k, concentration)


def _layer(section: Section) -> dict[str, float]:
    porosity = section.number("Porosity", high=1)
    return {
        "thickness_m": section.number("Thickness [m]"),
        "porosity": porosity,
        "bruggeman_liquid": math.log(section.number("Transport efficiency"), porosity),
    }


def _electrode(section: Section, side: str) -> dict[str, float]:
    layer, radius_m = _layer(section), section.number("Particle radius [m]")
    active = section.number("Surface area per unit volume [m-1]") * radius_m / 3
    solid = max(1 - layer["porosity"], active)
    # A draw must start strictly inside the material's range.
    ends = [
        float(np.clip(section.number(f"{end} stoichiometry", math.nan, high=1.001), 1e-4, 1 - 1e-4))
        for end in ("Minimum", "Maximum")
    ]
    return layer | {
        "radius_m": radius_m,
        "solid_fraction": solid,
        "binder_fraction": solid - active,
        "bruggeman_solid": 0.0,
        "conductivity_s_m": section.number("Conductivity [S.m-1]") / solid,  # BPX's is effective
        "c_max_kmol_m3": section.number("Maximum concentration [mol.m-3]") / 1e3,
        "x_charged": ends[side == "anode"],
        "x_discharged": ends[side != "anode"],
    }


def _material(section: Section, conditions: Conditions) -> ActiveMaterial:
    potential_v = section.function("OCP [V]")
    entropic_v_k = section.function("Entropic change coefficient [V.K-1]", 0.0)
    warming_k = conditions.temperature_k - conditions.reference_k
    rate_kmol_m2_s = section.number("Reaction rate constant [mol.m-2.s-1]") / 1e3
    i0_a_m2 = FARADAY_C_KMOL * rate_kmol_m2_s * math.sqrt(1e3 / conditions.electrolyte_mol_m3)
    i0_a_m2 *= conditions.arrhenius(section, "Reaction rate constant")
    diffusivity_m2_s = section.function("Diffusivity [m2.s-1]")
    faster = conditions.arrhenius(section, "Diffusivity")
    return ActiveMaterial(
        lambda x: potential_v(x) + warming_k * entropic_v_k(x),
        lambda x: i0_a_m2 * np.sqrt(x * (1 - x)),
        lambda x: faster * diffusivity_m2_s(x),
    )


def _electrolyte(section: Section, conditions: Conditions) -> Electrolyte:
    def at_temperature(quantity: str, unit: str) -> Property:
        function = section.function(f"{quantity} [{unit}]")
        faster = conditions.arrhenius(section, quantity)

        def value(ce_kmol_m3: Array) -> Array:
            return faster * function(1e3 * ce_kmol_m3)

        return value

    transference = section.number("Cation transference number", high=1)
    return Electrolyte(
        at_temperature("Diffusivity", "m2.s-1"),
        at_temperature("Conductivity", "S.m-1"),
        lambda _: transference,
        lambda _: 0.0,
    )
