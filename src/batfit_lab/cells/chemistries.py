"""The built-in materials. A new one is a row here, and its galleries in galleries.csv."""

from dataclasses import dataclass

import numpy as np

from batfit_lab.cells import galleries
from batfit_lab.cells.materials import ActiveMaterial, Electrolyte, arrhenius, between_branches

COUNTED_FROM_V = 4.3
KEPT_LITHIUM = 0.22  # the x of a usual nickel oxide at that potential
REFERENCE_K = 298.15
TYPICAL_ACTIVATION_J_MOL = (40e3, 25e3)  # of exchange current and diffusivity
_TUM = "C/50 half-cells of Rehm et al. (2026), TU Munich"
_VERBRUGGE = "coefficients of Verbrugge et al. (2017)"


@dataclass(frozen=True)
class Chemistry:
    """Only the potential is the source's. The other numbers are typical of the material."""

    side: str
    c_max_kmol_m3: float
    radius_m: float
    diffusivity_m2_s: float
    exchange_current_a_m2: float  # at x = 0.5 and 1 kmol/m³
    source: str
    voltage_range_v: tuple[float, float] = (3.0, 4.2)  # of a cell with this cathode
    has_branches: bool = False
    is_layered: bool = True  # as a cathode, it keeps lithium that never comes out


CHEMISTRIES = {
    "graphite": Chemistry("anode", 30.0, 6e-6, 4e-14, 2.0, _TUM),
    "silicon": Chemistry(
        "anode", 278.0, 1.5e-6, 2e-14, 2.0, "P45B anode of Rehm et al. (2026)", has_branches=True
    ),
    "nmc111": Chemistry("cathode", 49.0, 4e-6, 3e-14, 2.0, "About:Energy's pouch cell (2022)"),
    "nmc532": Chemistry("cathode", 49.0, 4e-6, 2e-14, 2.0, "BATMODS-lite's NMC532"),
    "nmc622": Chemistry("cathode", 36.0, 4e-6, 2e-14, 2.0, _VERBRUGGE),
    "nmc811": Chemistry("cathode", 50.0, 4e-6, 1e-14, 2.5, "BATMODS-lite's NMC811"),
    "nca": Chemistry("cathode", 36.0, 4e-6, 1e-14, 2.5, _TUM),
    "lfp": Chemistry("cathode", 22.0, 2e-7, 1e-16, 0.1, _TUM, (2.5, 3.6), is_layered=False),
    "lco": Chemistry("cathode", 50.0, 4e-6, 3e-14, 2.0, "Rieger et al. (2016), by way of PyBaMM"),
    "lmo": Chemistry("cathode", 20.0, 4e-6, 5e-14, 2.0, _VERBRUGGE, (3.3, 4.2), is_layered=False),
}  # fmt: skip
BLENDS = {"graphite_silicon": {"graphite": 0.98, "silicon": 0.02}}  # shares of the active volume


def names(side: str) -> list[str]:
    own = [name for name, each in CHEMISTRIES.items() if each.side == side]
    return own + [name for name, parts in BLENDS.items() if set(parts) <= set(own)]


def material(name: str, temperature_k: float) -> ActiveMaterial:
    row = CHEMISTRIES[name]
    faster = arrhenius(np.array(TYPICAL_ACTIVATION_J_MOL), temperature_k, REFERENCE_K)
    if row.has_branches:
        branches = (galleries.shipped(f"{name}_{way}") for way in ("lithiation", "delithiation"))
        potential = between_branches(*branches)
    else:
        potential = {"potential_v": galleries.shipped(name)}
    return ActiveMaterial(
        exchange_current_a_m2=lambda x: faster[0] * row.exchange_current_a_m2 * symmetric(x),
        diffusivity_m2_s=lambda _: faster[1] * row.diffusivity_m2_s,
        activation_j_mol=TYPICAL_ACTIVATION_J_MOL,
        **potential,
    )


def x_uncounted(name: str) -> float:
    """The sources count lithium from different zeros. From here on, all give the same LLI."""
    x = np.linspace(0, 1, 1001)
    return float(x[(galleries.shipped(name)(x) <= COUNTED_FROM_V).argmax()])


def symmetric(x: np.ndarray) -> np.ndarray:
    """The usual shape of an exchange current, 1 at x = 0.5."""
    return 2 * np.sqrt(x * (1 - x))


def typical_electrolyte(temperature_k: float) -> Electrolyte:
    """LiPF₆ in carbonates, in round numbers. It conducts best at 1 kmol/m³."""
    faster = arrhenius(17e3, temperature_k, REFERENCE_K)
    return Electrolyte(
        lambda _: faster * 3e-10, lambda ce: faster * ce * np.exp(1 - ce), lambda _: 0.35,
        lambda _: 0.5, (17e3, 17e3),
    )  # fmt: skip
