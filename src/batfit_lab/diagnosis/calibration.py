"""A life's fitted cell as a description, and each of its cycles as factors of that cell."""

from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import ELECTRODES
from batfit_lab.cells.constants import FARADAY_C_KMOL
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.cells.factors import AMOUNT
from batfit_lab.diagnosis.model import (
    AT,
    DIFFUSION,
    KINETICS,
    LITHIUM,
    LOSS_V,
    SHARED_SD,
    SIZES,
)
from batfit_lab.diagnosis.prediction import corrected_tables
from batfit_lab.diagnosis.whole_life import LifeFit

X = (1 - np.cos(np.linspace(0, np.pi, 501))) / 2  # finest at the steep ends


def describe_cell(life: LifeFit) -> tuple[dict[str, Any], dict[str, Array]]:
    """In its first cycle. Also its corrected potentials over X, by the names of their files."""
    model, own, shared = (
        life.ensemble.main.model,
        life.values.own[life.findings.first],
        life.values.shared,
    )
    design = model.cell.design
    draw = model.draws(own[None, None], shared[None, : len(SHARED_SD)], np.ones(1))[0, 0]
    tables, sizes = corrected_tables(model, shared), np.exp(own[SIZES:])
    rests = [Equilibrium.of(tables, model.sides, way) for way in (-1, 1)]
    # Where its cycles begin and end, they have relaxed to about here.
    ends = [
        rest.at_voltage(sizes, np.exp(own[LITHIUM]), voltage_v).clip(1e-4, 1 - 1e-4)
        for rest, voltage_v in zip(rests, life.history.voltage_range_v, strict=True)
    ]
    liquid = model.tables.electrolyte[0] * draw["electrolyte_scale"]
    cell: dict[str, Any] = {
        "name": "calibrated", "capacity_ah": model.capacity_ah, "area_m2": design.area_m2,
        "temperature_k": design.temperature_k, "electrolyte_kmol_m3": design.electrolyte_kmol_m3,
        "series_resistance_ohm": least_loss_v(life) / model.capacity_ah,
        "electrolyte": {
            "material": "typical", "conductivity_s_m": liquid[1], "transference": liquid[2],
            # Larger pores hold more salt, as a slower electrolyte of more activity does.
            "diffusivity_m2_s": liquid[0] / (pores := np.exp(shared[AT["porosity"]][0])),
            "gamma": (1 + liquid[3]) / pores - 1,
        },
    }  # fmt: skip
    potentials, grid = {}, np.linspace(0, 1, tables.surface.shape[1])
    for m, (side, particle) in enumerate(design.materials):
        layer = getattr(design, side)
        held_m3 = sizes[m] * model.capacity_ah * 3600 / FARADAY_C_KMOL / particle.c_max_kmol_m3
        material: dict[str, Any] = {}
        for way, sign in (("lithiation", -1), ("delithiation", 1)):
            branch_v = tables.surface[m, :, 0] + sign * np.maximum(tables.hysteresis_v[m], 0)
            material[f"{way}_csv"] = name = f"{particle.name or side}_{way}.csv"
            potentials[name] = isotonic_regression(
                np.interp(X, grid, branch_v), increasing=False
            ).x.clip(-0.4, 5.5)
        material |= {
            "radius_m": particle.radius_m, "c_max_kmol_m3": particle.c_max_kmol_m3,
            "x_discharged": ends[0][m], "x_charged": ends[1][m],
            "diffusivity_m2_s": model.tables.diffusivity_m2_s[m, 0] * draw["diffusion_scale_m2"][m]
            * particle.radius_m**2,
            "exchange_current_a_m2": model.tables.surface[m, len(grid) // 2, 1] ** 0.5
            * draw["i0_scale"][m],
            "hysteresis_rate": draw["hysteresis_rate"][m], "share": held_m3,
        }  # fmt: skip
        if m < 2:
            material |= {
                f"{rate}_shape": shared[AT[f"{side}_{rate}_shape"]]
                for rate in ("diffusivity", "exchange_current")
            }
            cell[side] = {
                "porosity": layer.porosity,
                "x_uncounted": layer.x_uncounted,
                "materials": {},
            }
        cell[side]["materials"][particle.name] = material
    for side in ELECTRODES:
        _as_layer(cell[side], design.area_m2, getattr(design, side).thickness_m)
    return cell, potentials


def _as_layer(electrode: dict[str, Any], area_m2: float, thickness_m: float) -> None:
    """From its materials' volumes. It grows thicker only if they need the room."""
    materials = electrode["materials"]
    volume_m3 = sum(each["share"] for each in materials.values())
    solid = min(volume_m3 / area_m2 / thickness_m, 1 - electrode["porosity"])
    electrode |= {"thickness_m": volume_m3 / area_m2 / solid, "solid_fraction": solid}
    for each in materials.values():
        each["share"] /= volume_m3
    if len(materials) == 1:
        electrode |= electrode.pop("materials")[""]
        del electrode["share"]


def least_loss_v(life: LifeFit) -> float:
    """The series resistance that the cell starts from, at 1C. The fit's may be negative."""
    return float(life.values.own[:, LOSS_V].min()) - 0.01


def factors(life: LifeFit) -> dict[str, Array]:
    """Of every cycle, but for where it starts."""
    model, own = life.ensemble.main.model, life.values.own
    ratios = np.exp(own - own[life.findings.first])
    found = {"lithium": ratios[:, LITHIUM]}
    for m, (side, particle) in enumerate(model.cell.design.materials):
        found[AMOUNT + (particle.name or side[0])] = ratios[:, SIZES + m]
    for name, at in (("i0", KINETICS), ("ds", DIFFUSION)):
        found |= {f"{name}_{side[0]}": ratios[:, at + k] for k, side in enumerate(ELECTRODES)}
    ohm = (own[:, LOSS_V] - least_loss_v(life)) / model.capacity_ah
    return found | {"r_series_ohm_cm2": 1e4 * ohm * model.cell.design.area_m2}
