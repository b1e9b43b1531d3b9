"""The voltages at which a fitted cell rests when it is empty and when it is full.

A log of discharges alone never shows its charge's limit, since its first voltage is already under
load. Its cell is full where the fit finds that those discharges start.
"""

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Model
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.posterior.laplace import CovarianceRoot

PART_CHARGED_V = 0.1  # discharges that start this far below their type's full are parts of cycles
AT_REST = np.zeros((1, 4))  # a plan of one point, with no current


def own_range_v(model: Model, shared: Array, part: Part, states: Array) -> tuple[float, float]:
    """The limits that a life was cycled between."""
    low_v, high_v = part.history.voltage_range_v
    if not (at_top := part.history.starts_at_top[part.rows]).any():
        return low_v, high_v
    return low_v, round(float(np.median(model.rest_voltages_v(states[at_top], shared))), 3)


def range_v(cell_type: CellType, part: Part, states: Array) -> tuple[float, float]:
    """The limits that a life's capacity is taken between."""
    own_v = own_range_v(cell_type.model, cell_type.shared, part, states)
    low_v, high_v = widest_range_v(cell_type, own_v)
    return low_v, own_v[1] if _starts_full(cell_type, part, states).any() else high_v


def widest_range_v(cell_type: CellType, own_v: tuple[float, float]) -> tuple[float, float]:
    """A log of partial cycles is judged by its type's window."""
    low_v, high_v = cell_type.facts.voltage_range_v
    return min(own_v[0], low_v), max(own_v[1], high_v)


def short_of_full(cell_type: CellType, whole: Part, states: Array) -> Array:
    """[cycles]: in capacities, how far below full a discharge from full is fitted to start."""
    full = cell_type.window(states, range_v(cell_type, whole, states))[1]
    return np.where(_starts_full(cell_type, whole, states), full - states[:, at.START], 0.0)


def full_v_root(cell_type: CellType, part: Part, states: Array, root: CovarianceRoot) -> Array:
    """[directions]: how the full cell's voltage moves along each, where that is fitted."""
    from_full = _starts_full(cell_type, part, states)
    if not (n := int(from_full.sum())):
        return np.zeros(len(root.sources))
    values = Values(states[from_full], cell_type.shared)
    rest_v = cell_type.model.jacobian(values, [AT_REST] * n, np.ones(n), with_shared=True)[0]
    of_states = np.einsum("cv,cvd->cd", rest_v.by_state, root.states[from_full])
    return (of_states + rest_v.by_shared @ root.shared).mean(axis=0)


def _starts_full(cell_type: CellType, part: Part, states: Array) -> Array:
    """[cycles]: whether it is one of the discharges that say where this cell is full."""
    _, own_v = own_range_v(cell_type.model, cell_type.shared, part, states)
    is_near_top = own_v > cell_type.facts.voltage_range_v[1] - PART_CHARGED_V
    return part.history.starts_at_top[part.rows] & is_near_top
