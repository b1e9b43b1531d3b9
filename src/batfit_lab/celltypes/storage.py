"""A cell type as plain numbers and arrays, and as a file.

The values of a state, and the shared ones, are stored with their names. One that a later release
adds is 0 in an older type, which is the template's own.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.arrayfile import Format
from batfit_lab.base.arrays import Array
from batfit_lab.cells import stored
from batfit_lab.cells.corrections import DIFFUSIVITY_STRIDE, Corrections, X
from batfit_lab.celltypes.cell_type import CellType, Facts
from batfit_lab.celltypes.model import Model
from batfit_lab.celltypes.parameters import SHARED_SD, STATE
from batfit_lab.solvers.options import Physics

TYPE = Format("batfit-lab cell type", 2)
# Version 1 stored no names. These were its values, before any minor materials and corrections.
FIRST_STATE = "start lithium series_v i0_a i0_c ds_a ds_c transport slowness anode cathode"
FIRST_SHARED = (
    "de kappa gamma t_plus brug_e_a brug_e_c kinetics_activation diffusion_activation "
    "hysteresis_rate"
)


class Layout:
    """From values in the order in which they were stored to the order that a model has now."""

    def __init__(self, names: Mapping[str, Sequence[str]] | None, model: Model) -> None:
        names = names or {"state": FIRST_STATE.split(), "shared": FIRST_SHARED.split()}
        now = value_names()
        self.n_state, self.n_shared = len(model.state_table), model.n_shared
        self.state = _places(names["state"], now["state"], self.n_state)
        self.shared = _places(names["shared"], now["shared"], self.n_shared)

    def states(self, values: Array, axis: int = -1) -> Array:
        return _placed(values, self.state, self.n_state, axis)

    def shared_and_state(self, root: Array) -> Array:
        """Of the rows of a type's covariance root."""
        places = np.append(self.shared, self.n_shared + self.state)
        return _placed(root, places, self.n_shared + self.n_state, 0)


def value_names() -> dict[str, list[str]]:
    """A blend's minor materials follow those of the state, and the corrections the shared ones."""
    return {"state": [each.name for each in STATE], "shared": list(SHARED_SD)}


def _places(then: Sequence[str], now: list[str], n_values: int) -> Array:
    return np.array([*map(now.index, then), *range(len(now), n_values)])


def _placed(values: Array, places: Array, n_values: int, axis: int) -> Array:
    values = np.moveaxis(values, axis, 0)
    if len(values) != len(places):
        raise ValueError("its arrays do not fit each other")
    found = np.zeros((n_values, *values.shape[1:]), values.dtype)
    found[places] = values
    return np.moveaxis(found, 0, axis)


def type_name(cell_type: CellType) -> str:
    """Of its file."""
    digest = hashlib.sha256(cell_type.shared.tobytes() + cell_type.fresh.tobytes())
    return f"{'updated' if cell_type.origin else 'type'}_{digest.hexdigest()[:12]}.safetensors"


def describe_type(cell_type: CellType) -> dict[str, Any]:
    """With `type_arrays`, all that `restore_type` needs."""
    described = stored.describe_cell(cell_type.model.template) | {
        "facts": cell_type.facts.model_dump(),
        "physics": cell_type.model.physics.model_dump(),
        "names": value_names(),
    }
    rivals = [describe_type(each) for each in cell_type.rivals]
    return described | ({"rivals": rivals} if rivals else {})


def type_arrays(cell_type: CellType, as_fitted: bool = False) -> dict[str, Array]:
    """`as_fitted` leaves out the shared values that a later release added, so that keys hold."""
    model, kept = cell_type.model, np.ones(len(cell_type.noise_root), bool)
    if as_fitted:
        kept[: model.n_shared] = cell_type.noise_root[: model.n_shared].any(axis=1)
    arrays = stored.all_arrays(model.template) | {
        "shared": cell_type.shared[kept[: model.n_shared]],
        "fresh": cell_type.fresh,
        "noise_moves": cell_type.noise_root[kept],
        "drift_moves": cell_type.drift_root[kept],
    }
    for m, each in enumerate(model.corrections):
        arrays |= {f"shapes_{m}": each.shapes, f"kinds_{m}": each.kinds}
    for k, rival in enumerate(cell_type.rivals):
        arrays |= {
            f"rival_{k}_{name}": each for name, each in type_arrays(rival, as_fitted).items()
        }
    return arrays


def restore_type(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> CellType:
    """Raises ValueError or LookupError if they are not those of a type."""
    rivals = [
        _restore_fit(
            each,
            {
                name.removeprefix(f"rival_{k}_"): array
                for name, array in arrays.items()
                if name.startswith(f"rival_{k}_")
            },
        )
        for k, each in enumerate(description.get("rivals", []))
    ]
    return replace(_restore_fit(description, arrays), rivals=tuple(rivals))


def _restore_fit(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> CellType:
    cell = stored.restore_cell(description, arrays)
    n_materials, n_x = cell.tables.hysteresis_v.shape
    corrections = [
        Corrections(arrays[f"shapes_{m}"], arrays[f"kinds_{m}"]) for m in range(n_materials)
    ]
    is_whole = (
        (n_x, cell.tables.diffusivity_m2_s.shape[1]) == (len(X), len(X[::DIFFUSIVITY_STRIDE]))
        and all(each.shapes.shape == (len(each.kinds), n_x) for each in corrections)
        and all(np.isfinite(each).all() for each in arrays.values())
    )
    if not is_whole:
        raise ValueError("its arrays do not fit each other")
    model = Model(cell, tuple(corrections), Physics.parse(description["physics"]))
    layout = Layout(description.get("names"), model)
    values = layout.shared_and_state(np.append(arrays["shared"], arrays["fresh"]))
    roots = (layout.shared_and_state(arrays[name]) for name in ("noise_moves", "drift_moves"))
    shared, fresh = np.split(values, [model.n_shared])
    return CellType(
        Facts.parse(description["facts"]), model, shared, fresh, next(roots), next(roots)
    )


def write_type(cell_type: CellType, path: Path) -> None:
    TYPE.write(path, describe_type(cell_type), type_arrays(cell_type))


def read_type(path: Path) -> CellType:
    with TYPE.read(path) as (description, arrays):
        return restore_type(description, arrays)
