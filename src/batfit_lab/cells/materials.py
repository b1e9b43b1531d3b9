"""Material properties as functions, from BATMODS-lite or the user, and their tabulation."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, unknown_name
from batfit_lab.cells.cell import Cell, Design, in_table_order
from batfit_lab.cells.constants import GAS_J_KMOL_K
from batfit_lab.cells.tables import Tables

Property = Callable[[Array], Any]

SURFACE_INTERVALS = 8192  # keeps the steep ends of the potentials within 0.03 mV
DIFFUSIVITY_INTERVALS = 2048
ELECTROLYTE_INTERVALS = 2048
CE_CEILING_KMOL_M3 = 6.0
MIN_FALL_V, MAX_RISE_V = 0.005, 0.03


@dataclass(frozen=True)
class ActiveMaterial:
    """Functions of stoichiometry. The exchange current is at 1 kmol/m³, and goes as √ce."""

    potential_v: Property
    exchange_current_a_m2: Property
    diffusivity_m2_s: Property
    hysteresis_v: Property | None = None  # half of the gap between its two branches
    activation_j_mol: tuple[float, float] = (0.0, 0.0)  # of exchange current and diffusivity


def between_branches(lithiation_v: Property, delithiation_v: Property) -> dict[str, Any]:
    """ActiveMaterial's potential and hysteresis. Where the branches cross there is no gap."""
    return {
        "potential_v": lambda x: (lithiation_v(x) + delithiation_v(x)) / 2,
        "hysteresis_v": lambda x: np.maximum(delithiation_v(x) - lithiation_v(x), 0) / 2,
    }


def arrhenius(activation_j_mol: Any, temperature_k: Any, reference_k: float) -> Any:
    return np.exp(1e3 * activation_j_mol / GAS_J_KMOL_K * (1 / reference_k - 1 / temperature_k))


def _activation_j_mol(rate: Callable[[float], Any], temperature_k: float) -> float:
    rise = np.log(np.mean(rate(temperature_k + 1) / rate(temperature_k)))
    return float(rise / np.log(arrhenius(1.0, temperature_k + 1, temperature_k)))


@dataclass(frozen=True)
class Electrolyte:
    """Functions of concentration in kmol/m³. The thermodynamic factor is 1 + gamma."""

    diffusivity_m2_s: Property
    conductivity_s_m: Property
    transference: Property
    gamma: Property
    activation_j_mol: tuple[float, float] = (0.0, 0.0)  # of conductivity and diffusivity


def _library_class(name: str, method: str) -> Any:
    import matplotlib

    with matplotlib.rc_context():  # importing bmlite restyles every plot
        from bmlite import materials
    known = [each for each in materials.__all__ if hasattr(getattr(materials, each), method)]
    if name not in known:
        raise unknown_name("material", name, known)
    return getattr(materials, name)


def library_material(name: str, c_max_kmol_m3: float, temperature_k: float) -> ActiveMaterial:
    material = _library_class(name, "get_Eeq")(0.5, 0.5, c_max_kmol_m3)

    def potential_v(x: Array) -> Array:
        try:
            return material.get_Eeq(np.clip(x, 1e-12, 1.0))
        except ValueError:  # some classes refuse to leave their measured range
            return material.get_Eeq(np.clip(x, material.x_min, material.x_max))

    half = np.full(1, 0.5)
    return ActiveMaterial(
        potential_v,
        lambda x: material.get_i0(x, 1.0, temperature_k, np.zeros_like(x)),
        lambda x: material.get_Ds(x, temperature_k, np.zeros_like(x)),
        activation_j_mol=(
            _activation_j_mol(lambda k: material.get_i0(half, 1.0, k, 0 * half), temperature_k),
            _activation_j_mol(lambda k: material.get_Ds(half, k, 0 * half), temperature_k),
        ),
    )


def library_electrolyte(name: str, temperature_k: float) -> Electrolyte:
    material = _library_class(name, "get_kappa")()
    return Electrolyte(
        lambda ce: material.get_D(ce, temperature_k),
        lambda ce: material.get_kappa(ce, temperature_k),
        lambda ce: material.get_t0(ce, temperature_k),
        lambda ce: material.get_gamma(ce, temperature_k),
        (
            _activation_j_mol(lambda k: material.get_kappa(np.ones(1), k), temperature_k),
            _activation_j_mol(lambda k: material.get_D(np.ones(1), k), temperature_k),
        ),
    )


def make_cell(
    design: Design, anode: Sequence[ActiveMaterial], cathode: Sequence[ActiveMaterial],
    electrolyte: Electrolyte,
) -> Cell:  # fmt: skip
    """Whatever a cell was described by, it passes the checks here."""
    materials = in_table_order(anode, cathode)
    activation_j_mol = np.array(
        [*(each.activation_j_mol for each in materials), electrolyte.activation_j_mol]
    )
    tables = _tabulate([side for side, _ in design.materials], materials, electrolyte)
    _check_potentials(design, tables)
    return Cell(design, tables, activation_j_mol)


def _check_potentials(design: Design, tables: Tables) -> None:
    for (side, particle), table in zip(design.materials, tables.surface, strict=True):
        if (particle.x_charged > particle.x_discharged) != (side == "anode"):
            raise InputError(
                "x is the lithium content: x_charged must be above x_discharged in the anode, "
                "and below it in the cathode. Swap them."
            )
        x = np.sort(np.linspace(particle.x_charged, particle.x_discharged, 200))
        used_v = np.interp(x, np.linspace(0, 1, len(table)), table[:, 0])
        if np.ptp(table[:, 0]) < MIN_FALL_V or not -0.5 < np.median(used_v) < 6:
            raise InputError(
                f"The {side}'s potential is {np.median(used_v):.4g} V, constant or not against "
                "lithium. Give its curve against stoichiometry, in volts."
            )
        if (used_v - np.minimum.accumulate(used_v)).max() > MAX_RISE_V:
            raise InputError(
                f"The {side}'s potential does not fall steadily with stoichiometry. Give it "
                "against lithium content (for a cathode, not state of charge)."
            )
    anode_v, cathode_v = np.median(tables.surface[:2, :, 0], axis=1)
    if cathode_v <= anode_v:
        raise InputError("The anode's potential lies above the cathode's. Swap their materials.")


def _tabulate(
    sides: list[str], materials: list[ActiveMaterial], electrolyte: Electrolyte
) -> Tables:
    x_fine = np.linspace(0, 1, SURFACE_INTERVALS + 1)
    x_coarse = np.linspace(0, 1, DIFFUSIVITY_INTERVALS + 1)
    surface, diffusivity = [], []
    for name, material in zip(sides, materials, strict=True):
        potential_v = _evaluate(material.potential_v, x_fine)
        # A fit that turns negative has left its range: the reaction stops there.
        i0_a_m2 = np.maximum(_evaluate(material.exchange_current_a_m2, x_fine), 0.0)
        surface.append(np.column_stack([potential_v, i0_a_m2**2]))
        diffusivity.append(_evaluate(material.diffusivity_m2_s, x_coarse))
        usable = np.isfinite(surface[-1]).all() and np.isfinite(diffusivity[-1]).all()
        if not (usable and i0_a_m2.any() and diffusivity[-1].min() >= 0):
            raise InputError(
                f"The {name}'s potential, exchange current and diffusivity must be finite, and "
                "the last two positive, for stoichiometries from 0 to 1. Check their definitions."
            )
    ce_max = _electrolyte_limit_kmol_m3(electrolyte)
    ce = np.linspace(0, ce_max, ELECTROLYTE_INTERVALS + 1)
    tables = Tables(np.array(surface), np.array(diffusivity), _properties(electrolyte, ce), ce_max)
    if not any(each.hysteresis_v for each in materials):
        return tables
    gaps_v = [_evaluate(each.hysteresis_v or np.zeros_like, x_fine) for each in materials]
    return tables._replace(hysteresis_v=np.nan_to_num(gaps_v))


def _evaluate(function: Property, grid: Array) -> Array:
    with np.errstate(all="ignore"):
        values = np.broadcast_to(function(grid), grid.shape).astype(float)
        # A logarithm or a negative power may be undefined at an end point alone.
        for end, neighbour in ((0, 1), (-1, -2)):
            if not np.isfinite(values[end]):
                values[end] = values[neighbour]
    return values


def _properties(electrolyte: Electrolyte, ce: Array) -> Array:
    return np.column_stack([_evaluate(function, ce) for function in astuple(electrolyte)[:4]])


def _electrolyte_limit_kmol_m3(electrolyte: Electrolyte) -> float:
    """The concentration up to which diffusivity and conductivity stay positive."""
    ce = np.linspace(0, CE_CEILING_KMOL_M3, 6001)[1:]
    properties = _properties(electrolyte, ce)
    valid: Any = np.isfinite(properties).all(axis=1) & (properties[:, :2] > 0).all(axis=1)
    if not valid[0]:
        raise InputError(
            "The electrolyte's diffusivity and conductivity must be positive at low "
            "concentration. Check their definitions, and the temperature."
        )
    return float(ce[-1] if valid.all() else ce[valid.argmin() - 1])
