"""New cells from old: on other grids, or with factors made part of their description."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import ELECTRODES, Cell
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.cells.factors import ELECTROLYTE_COLUMNS, quantities
from batfit_lab.cells.protocol import starting


def retabulated(cell: Cell, x: Array, x_of_diffusivity: Array) -> Cell:
    """With a table of hysteresis too, if only of zeros."""

    def on(grid: Array, rows: Array) -> Array:
        return np.array([np.interp(grid, np.linspace(0, 1, len(row)), row) for row in rows])

    tables = cell.tables
    surface = np.stack([on(x, tables.surface[..., column]) for column in (0, 1)], axis=-1)
    gaps_v = on(x, tables.hysteresis_v) if tables.hysteresis_v.size else np.zeros(surface.shape[:2])
    diffusivity_m2_s = on(x_of_diffusivity, tables.diffusivity_m2_s)
    tables = tables._replace(
        surface=surface, diffusivity_m2_s=diffusivity_m2_s, hysteresis_v=gaps_v
    )
    return replace(cell, tables=tables)


def with_factors(
    cell: Cell, factors: Mapping[str, float], voltage_range_v: tuple[float, float]
) -> Cell:
    """The cell that runs with no factors as this one does with them.

    It is empty and full where it rests at these voltages. The factors are those that a diagnosis
    fits: of amounts, rates, the electrolyte, the lithium and the series resistance.
    """
    design, tables = cell.design, cell.tables
    values = quantities(design, factors, starting(-1), starting(-1)[0])
    sides = [each.side for each in values["materials"]]
    capacities_ah = np.array([each.capacity_ah for each in values["materials"]])
    empty, full = (
        Equilibrium.of(tables, sides, way).at_voltage(capacities_ah, values["lithium_ah"], at_v)
        for way, at_v in zip((-1, 1), voltage_range_v, strict=True)
    )
    active = {
        side: sum(each.active_fraction for each in values["materials"] if each.side == side)
        for side in ELECTRODES
    }
    particles = [
        {"share": float(each.active_fraction / active[each.side])}
        | {"x_discharged": float(empty[m]), "x_charged": float(full[m])}
        for m, each in enumerate(values["materials"])
    ]
    added_ohm = 1e-4 * values["series_ohm_cm2"] / design.area_m2
    changes = {
        side: _layer(getattr(design, side), values, side, active[side]) for side in ELECTRODES
    }
    changes["series_resistance_ohm"] = float(design.series_resistance_ohm + added_ohm)
    kinetics, diffusion = (
        np.array([values[f"{side}.{rate}"] for side in sides]) for rate in ("i0", "diffusivity")
    )
    scaled = tables._replace(
        surface=tables.surface * np.column_stack([np.ones(len(sides)), kinetics**2])[:, None],
        diffusivity_m2_s=tables.diffusivity_m2_s * diffusion[:, None],
        electrolyte=tables.electrolyte * [values[f"electrolyte.{c}"] for c in ELECTROLYTE_COLUMNS],
    )
    design = design.model_copy(update=changes).with_materials(particles)
    return replace(cell, design=design, tables=scaled)


def _layer(electrode: Any, values: Mapping[str, Any], side: str, active: float) -> Any:
    """If its solid needs more room it grows thicker, with the same pores and resistances."""
    solid, porosity = active + electrode.binder_fraction, electrode.porosity
    thicker = max(solid + porosity, 1.0)
    transport = thicker * porosity ** values[f"{side}.bruggeman_liquid"]
    numbers = {
        "thickness_m": electrode.thickness_m * thicker,
        "solid_fraction": solid / thicker,
        "binder_fraction": electrode.binder_fraction / thicker,
        "porosity": porosity / thicker,
        "bruggeman_liquid": max(np.log(transport) / np.log(porosity / thicker), 0.0),
        "conductivity_s_m": electrode.conductivity_s_m * thicker ** (2 + electrode.bruggeman_solid),
    }
    return electrode.model_copy(update={key: float(value) for key, value in numbers.items()})
