"""The numbers that a description leaves out: typical dimensions, and balanced electrodes."""

from typing import Any

import numpy as np

from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import NonNegative, Positive, Settings
from batfit_lab.cells.cell import Thickness, in_table_order
from batfit_lab.cells.constants import FARADAY_C_KMOL
from batfit_lab.cells.electrodes import PARTICLE_KEYS, Described, given
from batfit_lab.cells.equilibrium import Equilibrium

GRID = np.linspace(0, 1, 4097)
CATHODE_THICKNESS_M = 60e-6
FORMATION_LOSS = 0.05  # of the lithium that the cathode came with
ANODE_USE = 0.85  # of its capacity, when the cell is full
FULL_ANODE_V = 0.085
SEPARATOR = {"thickness_m": 20e-6, "porosity": 0.45}
POROSITY, BINDER_FRACTION = 0.3, 0.07


class Sizes(Settings):
    """What balancing reads of an electrode's layer."""

    thickness_m: Thickness | None = None
    porosity: Positive | None = None
    solid_fraction: Positive | None = None
    binder_fraction: NonNegative | None = None


class Whole(Settings):
    capacity_ah: Positive
    area_m2: Positive | None = None


def completed(
    values: dict[str, Any], anode: Described, cathode: Described,
    voltage_range_v: tuple[float, float] | None,
) -> dict[str, Any]:  # fmt: skip
    """All that Design needs. Whatever was given stays as it is."""
    layers = [_layer(anode, "anode"), _layer(cathode, "cathode")]
    particles = in_table_order(anode.particles, cathode.particles)
    whole = Whole.pick(values)
    known = [whole.area_m2, *(each.get("thickness_m") for each in layers)]
    known += [each[key] for each in particles for key in ("x_charged", "x_discharged")]
    area_m2 = whole.area_m2
    if None in known:
        area_m2 = _balance(
            whole, layers, anode, cathode, voltage_range_v or cathode.voltage_range_v
        )
    for layer, own in zip(layers, (anode.particles, cathode.particles), strict=True):
        layer |= {key: own[0][key] for key in PARTICLE_KEYS} | {
            "blend": own if len(own) > 1 else ()
        }
    return {"electrolyte_kmol_m3": 1.0} | values | {
        "area_m2": area_m2, "anode": layers[0], "cathode": layers[1],
        "separator": SEPARATOR | given(values.get("separator", {}), "cell.separator"),
    }  # fmt: skip


def _layer(electrode: Described, side: str) -> dict[str, Any]:
    numbers = electrode.numbers
    sizes = Sizes.parse({k: numbers[k] for k in Sizes.model_fields if k in numbers}, f"cell.{side}")
    porosity = sizes.porosity or (1 - sizes.solid_fraction if sizes.solid_fraction else POROSITY)
    typical = {"porosity": porosity, "solid_fraction": 1 - porosity}
    typical["binder_fraction"] = 0.0 if sizes.solid_fraction else BINDER_FRACTION
    return typical | numbers | sizes.model_dump(exclude_none=True)


def _balance(
    whole: Whole, layers: list[dict[str, Any]], anode: Described, cathode: Described,
    range_v: tuple[float, float],
) -> float:  # fmt: skip
    """Fill in thicknesses and stoichiometries, and return the area."""
    particles = in_table_order(anode.particles, cathode.particles)
    materials = in_table_order(anode.materials, cathode.materials)
    is_anode = np.array(
        in_table_order([True] * len(anode.particles), [False] * len(cathode.particles))
    )
    side = (~is_anode).astype(int)
    active = np.array([each["solid_fraction"] - each["binder_fraction"] for each in layers])
    ah_m3 = np.array([p["share"] * p["c_max_kmol_m3"] for p in particles]) * active[side]
    ah_m3 *= FARADAY_C_KMOL / 3600
    with np.errstate(all="ignore"):
        mean_v = np.array([each.potential_v(GRID.clip(1e-6, 1 - 1e-6)) for each in materials])
        gap_v = np.array([(each.hysteresis_v or np.zeros_like)(GRID) for each in materials])
    gap_v *= np.where(is_anode, -1, 1)[:, None]
    full, empty = (Equilibrium(mean_v + sign * gap_v, is_anode) for sign in (1, -1))

    cathode_ah_m3 = ah_m3[~is_anode].sum()
    lithium = 1 - FORMATION_LOSS  # all in units of the cathode's capacity
    kept = (
        ah_m3[~is_anode] @ full.content(0.0, range_v[1] + FULL_ANODE_V)[~is_anode] / cathode_ah_m3
    )
    ratio = max(lithium - kept, 0.05) / ANODE_USE * cathode_ah_m3 / ah_m3[is_anode].sum()
    anode_m, cathode_m = (each.get("thickness_m") for each in layers)
    ratio = anode_m / cathode_m if anode_m and cathode_m else ratio
    ah_m2 = ah_m3 * np.array([ratio, 1.0])[side]  # for each metre of the cathode's thickness
    ends = {}
    for key, state, voltage_v in (
        ("x_discharged", empty, range_v[0]),
        ("x_charged", full, range_v[1]),
    ):
        ends[key] = state.at_voltage(ah_m2, lithium * cathode_ah_m3, voltage_v)
        for particle, x in zip(particles, ends[key], strict=True):
            particle[key] = particle[key] or float(x)
    cycled_ah_m3 = (ah_m2 * (ends["x_charged"] - ends["x_discharged"]))[is_anode].sum()
    if not cycled_ah_m3 > 0.05 * cathode_ah_m3:
        raise InputError(
            f"These electrodes hold almost no charge between {range_v[0]:g} and {range_v[1]:g} V. "
            "Check which is which, or give cell.voltage_range_v=[LOW,HIGH]."
        )
    volume_m3 = whole.capacity_ah / cycled_ah_m3
    by_area_m = whole.area_m2 and volume_m3 / whole.area_m2
    cathode_m = cathode_m or (anode_m and anode_m / ratio) or by_area_m or CATHODE_THICKNESS_M
    layers[0]["thickness_m"], layers[1]["thickness_m"] = anode_m or ratio * cathode_m, cathode_m
    return whole.area_m2 or volume_m3 / cathode_m
