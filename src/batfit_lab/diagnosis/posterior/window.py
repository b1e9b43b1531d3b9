"""The voltages at which a fitted cell rests when it is empty and when it is full.

A log of discharges alone never shows its charge's limit, since its first voltage is already under
load. Its cell is full where the fit finds that those discharges start.
"""

from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Model
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit.settings import PriorSettings
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.posterior.laplace import CovarianceRoot
from batfit_lab.solvers import replay

AT_REST = np.zeros((1, replay.POINT + 1))  # a plan of one point, with no current


def own_range_v(model: Model, shared: Array, part: Part, states: Array) -> tuple[float, float]:
    """The limits that a life was cycled between."""
    low_v, high_v = part.history.voltage_range_v
    if not (at_top := part.history.starts_at_top[part.rows]).any():
        return low_v, high_v
    return low_v, round(float(np.median(model.rest_voltages_v(states[at_top], shared))), 3)


class Window(NamedTuple):
    range_v: tuple[float, float]  # the limits that a life's capacity is taken between
    starts_full: Array  # [cycles]: the discharges that say where this cell is full

    @classmethod
    def of(
        cls, settings: PriorSettings, cell_type: CellType, part: Part, states: Array
    ) -> "Window":
        own_v = own_range_v(cell_type.model, cell_type.shared, part, states)
        is_near_top = own_v[1] > cell_type.facts.voltage_range_v[1] - settings.near_full_v
        starts_full = part.history.starts_at_top[part.rows] & is_near_top
        low_v, high_v = widest_range_v(cell_type, own_v)
        return cls((low_v, own_v[1] if starts_full.any() else high_v), starts_full)

    def short_of_full(self, cell_type: CellType, states: Array) -> Array:
        """[cycles]: in capacities, how far below full a discharge from full is fitted to start."""
        full = cell_type.window(states, self.range_v)[1]
        return np.where(self.starts_full, full - states[:, at.START], 0.0)

    def full_v_root(self, cell_type: CellType, states: Array, root: CovarianceRoot) -> Array:
        """[directions]: how the full cell's voltage moves along each, where that is fitted."""
        if not (n := int(self.starts_full.sum())):
            return np.zeros(len(root.sources))
        values = Values(states[self.starts_full], cell_type.shared)
        rest_v = cell_type.model.jacobian(values, [AT_REST] * n, np.ones(n), with_shared=True)[0]
        of_states = np.einsum("cv,cvd->cd", rest_v.by_state, root.states[self.starts_full])
        return (of_states + rest_v.by_shared @ root.shared).mean(axis=0)


def widest_range_v(cell_type: CellType, own_v: tuple[float, float]) -> tuple[float, float]:
    """A log of partial cycles is judged by its type's window."""
    low_v, high_v = cell_type.facts.voltage_range_v
    return min(own_v[0], low_v), max(own_v[1], high_v)
