"""A cell type as plain numbers and arrays, and as a file."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.arrayfile import Format
from batfit_lab.base.arrays import Array
from batfit_lab.cells import stored
from batfit_lab.cells.corrections import DIFFUSIVITY_STRIDE, Corrections, X
from batfit_lab.celltypes.cell_type import CellType, Facts
from batfit_lab.celltypes.model import Model
from batfit_lab.solvers.options import Physics

TYPE = Format("batfit-lab cell type", 1)
TYPE_ARRAYS = ("shared", "fresh", "noise_moves", "drift_moves")


def type_name(cell_type: CellType) -> str:
    """Of its file."""
    digest = hashlib.sha256(cell_type.shared.tobytes() + cell_type.fresh.tobytes())
    return f"type_{digest.hexdigest()[:12]}.safetensors"


def describe_type(cell_type: CellType) -> dict[str, Any]:
    return stored.describe_cell(cell_type.model.template) | {
        "facts": cell_type.facts.model_dump(),
        "physics": cell_type.model.physics.model_dump(),
    }


def type_arrays(cell_type: CellType) -> dict[str, Array]:
    model = cell_type.model
    arrays = stored.all_arrays(model.template) | {n: getattr(cell_type, n) for n in TYPE_ARRAYS}
    for m, each in enumerate(model.corrections):
        arrays |= {f"shapes_{m}": each.shapes, f"kinds_{m}": each.kinds}
    return arrays


def restore_type(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> CellType:
    cell = stored.restore_cell(description, arrays)
    n_materials, n_x = cell.tables.hysteresis_v.shape
    corrections = [
        Corrections(arrays[f"shapes_{m}"], arrays[f"kinds_{m}"]) for m in range(n_materials)
    ]
    model = Model(cell, tuple(corrections), Physics.parse(description["physics"]))
    found = CellType(Facts.parse(description["facts"]), model, *(arrays[n] for n in TYPE_ARRAYS))
    n_shared, n_state = model.n_shared, len(model.state_table)
    is_whole = (
        (n_x, cell.tables.diffusivity_m2_s.shape[1]) == (len(X), len(X[::DIFFUSIVITY_STRIDE]))
        and all(each.shapes.shape == (len(each.kinds), n_x) for each in corrections)
        and (found.shared.shape, found.fresh.shape) == ((n_shared,), (n_state,))
        and len(found.noise_moves) == len(found.drift_moves) == n_shared + n_state
        and all(np.isfinite(each).all() for each in arrays.values())
    )
    if not is_whole:
        raise ValueError("its arrays do not fit each other")
    return found


def write_type(cell_type: CellType, path: Path) -> None:
    TYPE.write(path, describe_type(cell_type), type_arrays(cell_type))


def read_type(path: Path) -> CellType:
    with TYPE.read(path) as (description, arrays):
        return restore_type(description, arrays)
