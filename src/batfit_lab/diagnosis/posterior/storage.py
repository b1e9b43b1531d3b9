"""A life's posterior as plain numbers and arrays. Its type is stored apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import Layout, value_names
from batfit_lab.diagnosis.posterior import unmodelled
from batfit_lab.diagnosis.posterior.laplace import CovarianceRoot, Source
from batfit_lab.diagnosis.posterior.posterior import Posterior, Rig, Rival


def describe_posterior(posterior: Posterior) -> dict[str, Any]:
    """With `posterior_arrays` and its type, all that `restore_posterior` needs."""
    fits = posterior.cell_type.fits
    rivals = [
        {"fit": fits.index(each.cell_type), "weight": each.weight, "range_v": each.range_v}
        | {"rig": each.rig._asdict()}
        for each in posterior.rivals
    ]
    return {"names": value_names(), "are_apart": posterior.are_apart, "rivals": rivals}


def posterior_arrays(posterior: Posterior) -> dict[str, Array]:
    arrays = {name: getattr(posterior, name) for name in ("states", "ages", "studied_rows")}
    for k, rival in enumerate(posterior.rivals):
        root = rival.root
        arrays[f"rival_{k}.states"], arrays[f"rival_{k}.sources"] = rival.states, root.sources
        arrays[f"rival_{k}.state_root"] = root.states
        arrays[f"rival_{k}.full_v_root"] = rival.full_v_root
        arrays[f"rival_{k}.type_root"] = np.vstack([root.shared, root.fresh])
    return arrays


def restore_posterior(
    cell_type: CellType,
    description: Mapping[str, Any] | None,
    arrays: Mapping[str, Array],
    cycles: Array,
) -> Posterior:
    """Raises ValueError or LookupError if they are not those of a life of these cycle numbers."""
    if len(arrays["states"]) != len(cycles):
        raise ValueError("its states do not fit its table")
    if description is None:
        return _of_first_format(cell_type, arrays, cycles)

    def rival(k: int, described: Mapping[str, Any]) -> Rival:
        def array(name: str) -> Array:
            return arrays[f"rival_{k}.{name}"]

        own, weight = cell_type.fits[described["fit"]], float(described["weight"])
        layout, (low_v, high_v) = Layout(description["names"], own.model), described["range_v"]
        shared, fresh = np.split(layout.shared_and_state(array("type_root")), [layout.n_shared])
        of_states = layout.states(array("state_root"), axis=1)
        root = CovarianceRoot(of_states, shared, fresh, array("sources"))
        states = layout.states(array("states"))
        rig = Rig(**described.get("rig", {}))
        return Rival(own, weight, states, root, (low_v, high_v), array("full_v_root"), rig)

    return Posterior(
        cell_type,
        Layout(description["names"], cell_type.model).states(arrays["states"]),
        arrays["ages"],
        arrays["studied_rows"],
        tuple(rival(*each) for each in enumerate(description["rivals"])),
        bool(description["are_apart"]),
    )


def _of_first_format(cell_type: CellType, arrays: Mapping[str, Array], cycles: Array) -> Posterior:
    """That held one fit, no ages, and none of the directions of `unmodelled.py`."""
    layout, rows = Layout(None, cell_type.model), arrays["studied_rows"]
    states = layout.states(arrays["states"])
    root_cycles = np.sqrt(np.cumsum(np.diff(cycles, prepend=0).clip(1)))
    ages = (root_cycles - root_cycles[0]) / (np.ptp(root_cycles) or 1.0)
    root = _first_formats_root(cell_type, layout, arrays["studied_moves"].astype(float))
    are_apart = not root.shared.any()
    if not are_apart:
        root = root.preceded_by(unmodelled.ageing_root(cell_type, states[rows], ages[rows]))
    root = root.preceded_by(unmodelled.unseen_root(cell_type, len(rows)))
    range_v, full_v_root = cell_type.facts.voltage_range_v, np.zeros(len(root.sources))
    rival = Rival(cell_type, 1.0, states[rows], root, range_v, full_v_root)
    return Posterior(cell_type, states, ages, rows, (rival,), are_apart)


def _first_formats_root(cell_type: CellType, layout: Layout, stored: Array) -> CovarianceRoot:
    """From [studied cycles, state and shared values, directions], which lacked the fresh state.

    Its first directions were the type's own, each scaled. A network's pieces had none of those.
    """
    of_states, of_shared = np.split(stored, [len(layout.state)], axis=1)
    sources = np.full(stored.shape[-1], Source.CELL_NOISE)
    of_type = np.zeros((layout.n_shared + layout.n_state, len(sources)))
    if of_shared.any():
        unscaled = np.hstack([cell_type.noise_root, cell_type.drift_root])
        n_noise, n_type = cell_type.noise_root.shape[1], unscaled.shape[1]
        stored_sizes = np.linalg.norm(of_shared[0, :, :n_type], axis=0)
        sizes = np.linalg.norm(unscaled[: layout.n_shared], axis=0).clip(np.finfo(float).tiny)
        of_type[:, :n_type] = unscaled * stored_sizes / sizes
        sources[:n_noise], sources[n_noise:n_type] = Source.TYPE_NOISE, Source.DRIFT
    shared, fresh = np.split(of_type, [layout.n_shared])
    return CovarianceRoot(layout.states(of_states, axis=1), shared, fresh, sources)
