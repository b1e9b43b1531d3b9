"""A cell as plain numbers and arrays, from which it comes back exactly."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.arrayfile import Format
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.cells.cell import Cell, Design
from batfit_lab.cells.materials import arrhenius
from batfit_lab.cells.tables import Tables

TABLES = Format("batfit-lab material tables", 1)
TABLE_NAMES = ("surface", "diffusivity_m2_s", "electrolyte", "hysteresis_v")


def describe_cell(cell: Cell) -> dict[str, Any]:
    return {"cell": cell.design.model_dump(), "ce_max_kmol_m3": cell.tables.ce_max_kmol_m3}


def cell_arrays(cell: Cell) -> dict[str, Array]:
    """All that it takes to run it. A cell that warms needs its activation energies too."""
    tables = {name: getattr(cell.tables, name) for name in TABLE_NAMES}
    if cell.design.heat and cell.activation_j_mol is not None:
        tables["activation_j_mol"] = cell.activation_j_mol
    return {name: table for name, table in tables.items() if table.size}


def restore_cell(described: Mapping[str, Any], arrays: Mapping[str, Array]) -> Cell:
    """The kernels do not check bounds, so the shapes of stored tables are checked here."""
    given = {"hysteresis_v": np.zeros((0, 2)), **arrays}
    surface, diffusivity, electrolyte, hysteresis_v = (
        np.array(given[name], dtype=float, order="C") for name in TABLE_NAMES
    )
    design, activation_j_mol = (
        Design.parse(described["cell"], "cell"),
        arrays.get("activation_j_mol"),
    )
    n = len(design.materials)
    is_whole = (
        (surface.ndim, diffusivity.ndim) == (3, 2)
        and (surface.shape[::2], len(diffusivity), electrolyte.shape[1:]) == ((n, 2), n, (4,))
        and hysteresis_v.shape in ((0, 2), surface.shape[:2])
        and (activation_j_mol is None or activation_j_mol.shape == (n + 1, 2))
    )
    if not is_whole:
        raise ValueError("its material tables have the wrong shapes")
    if min(surface.shape[1], diffusivity.shape[1], electrolyte.shape[0]) < 2:
        raise ValueError("its material tables are empty")
    if design.heat and activation_j_mol is None:
        caution("This cell warms, but was stored with no activation energies. Train it again.")
    ce_max_kmol_m3 = float(described["ce_max_kmol_m3"])
    tables = Tables(surface, diffusivity, electrolyte, ce_max_kmol_m3, hysteresis_v)
    return Cell(design, tables, activation_j_mol)


def all_arrays(cell: Cell) -> dict[str, Array]:
    """With what it takes to run the cell at another temperature."""
    return cell_arrays(cell) | {"activation_j_mol": np.asarray(cell.activation_j_mol)}


def write_tables(cell: Cell, path: Path) -> None:
    TABLES.write(path, describe_cell(cell), all_arrays(cell))


def read_design(path: Path) -> Design:
    """That of the cell whose tables these are."""
    with TABLES.read(path) as (description, _):
        return Design.parse(description["cell"], "cell")


def read_tables(path: Path, numbers: Mapping[str, Any]) -> Cell:
    """The stored materials in a cell with these numbers, and so perhaps at another temperature."""
    with TABLES.read(path) as (description, arrays):
        stored = restore_cell(description, arrays)
    design = Design.parse(numbers, "cell")
    if len(design.materials) != len(stored.design.materials):
        raise InputError(f"{path} is for another number of materials. Keep the cell's own blend.")
    return replace(at_temperature(stored, design.temperature_k), design=design)


def at_temperature(cell: Cell, temperature_k: float) -> Cell:
    """With its rates by Arrhenius's law."""
    design, tables = cell.design, cell.tables
    faster = arrhenius(np.asarray(cell.activation_j_mol), temperature_k, design.temperature_k)
    (kinetics, diffusion), (conduction, liquid_diffusion) = faster[:-1].T, faster[-1]
    tables = tables._replace(
        surface=tables.surface * np.column_stack([np.ones(len(kinetics)), kinetics**2])[:, None],
        diffusivity_m2_s=tables.diffusivity_m2_s * diffusion[:, None],
        electrolyte=tables.electrolyte * [liquid_diffusion, conduction, 1, 1],
    )
    less_series = arrhenius(design.series_activation_j_mol, temperature_k, design.temperature_k)
    changes = {"series_resistance_ohm": float(design.series_resistance_ohm / less_series)}
    design = Design.parse(design.model_dump() | changes | {"temperature_k": temperature_k}, "cell")
    return replace(cell, design=design, tables=tables)
