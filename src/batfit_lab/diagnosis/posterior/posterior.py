"""The posterior of one life: a few rival fits, each a Gaussian, with their weights.

    a draw = a rival, chosen by weight, and its values + its covariance root @ z

Every cycle is fitted through the leading rival alone. The others, and the roots, are known at a few
studied cycles, and are interpolated over age. All that is reported is a `Quantity`: a function of
a draw, linearised about each rival. `draws.py` evaluates those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array, interpolated
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.celltypes.parameters import OF_HEAT
from batfit_lab.diagnosis.posterior.laplace import CovarianceRoot

FRESH = -1  # the row, after those of the cycles, that stands for the type's fresh cell


class Rig(NamedTuple):
    """Where a life's cell lay. By default, as its type's did."""

    surroundings_k: float | None = None
    # How far the shared values of these names are from the type's.
    heat_capacity: float = 0.0
    cooling: float = 0.0
    error_k: float | None = None  # what they leave unexplained of a probe's readings, if it had one


@dataclass(frozen=True)
class Rival:
    """One fit of a life's studied cycles."""

    cell_type: CellType  # one of the `fits` of the life's type
    weight: float
    states: Array  # [studied cycles, values]
    root: CovarianceRoot
    range_v: tuple[float, float]  # at which its cell rests when it is empty and full
    # [directions]: how the second moves along each. It is fitted, in a log of discharges alone.
    full_v_root: Array
    rig: Rig = field(default_factory=Rig)

    @cached_property
    def type_in_rig(self) -> CellType:
        move = np.zeros_like(self.cell_type.shared)
        move[OF_HEAT] = self.rig.heat_capacity, self.rig.cooling
        return self.cell_type.moved(move)

    @property
    def surroundings_k(self) -> float:
        return self.rig.surroundings_k or self.cell_type.model.template.design.temperature_k

    @cached_property
    def with_fresh(self) -> Array:
        """[studied cycles + 1, values]: its states, and then that of its fresh cell."""
        return np.vstack([self.states, self.cell_type.fresh])

    @cached_property
    def felt_root(self) -> CovarianceRoot:
        """For what its cell does, where `root` is for what that has lost."""
        return self.root.as_felt(self.cell_type.scales.felt_share)

    def moved(self, jacobian: Jacobian, is_loss: bool = False) -> Array:
        """[studied cycles + 1, directions]: how a function of `with_fresh` moves along each."""
        root = self.root if is_loss else self.felt_root
        of_states = np.concatenate([root.states, root.fresh[None]])
        found = np.einsum("cv,cvd->cd", jacobian.by_state, of_states)
        return found + jacobian.by_shared @ root.shared[: jacobian.by_shared.shape[1]]


@dataclass(frozen=True)
class Quantity:
    """A number in every cycle and then in the fresh cell, and how it changes from draw to draw."""

    values: Array  # [cycles + 1], through the leading rival
    offsets: list[Array]  # for each rival [studied cycles + 1]: its value less the leading one's
    roots: list[Array]  # for each rival [studied cycles + 1, directions]

    @classmethod
    def of(cls, values: Array, by_rival: Sequence[Array], roots: Sequence[Array]) -> "Quantity":
        """A rival that has no value somewhere is taken to agree there with the leading one."""
        finite = partial(np.nan_to_num, posinf=0.0, neginf=0.0)
        return cls(values, [finite(each - by_rival[0]) for each in by_rival], [*map(finite, roots)])


@dataclass(frozen=True)
class Posterior:
    """Of the state in every cycle of one life, and of its type."""

    cell_type: CellType
    states: Array  # [cycles, values], through the leading rival
    ages: Array  # [cycles]
    studied_rows: Array
    rivals: tuple[Rival, ...]  # the leading one first
    are_apart: bool = False  # each cycle was read alone, is studied, and is drawn on its own

    @property
    def weights(self) -> Array:
        return np.array([each.weight for each in self.rivals])

    @property
    def range_v(self) -> tuple[float, float]:
        return self.rivals[0].range_v

    @cached_property
    def with_fresh(self) -> Array:
        """[cycles + 1, values]: the states, and then that of the fresh cell."""
        return np.vstack([self.states, self.cell_type.fresh])

    def quantity(
        self, values: Array, jacobians: Sequence[Jacobian], is_loss: bool = False
    ) -> Quantity:
        """From its values at `with_fresh`, and its Jacobian at each rival's `with_fresh`."""
        pairs = zip(self.rivals, jacobians, strict=True)
        roots = [rival.moved(each, is_loss) for rival, each in pairs]
        return Quantity.of(values, [each.value for each in jacobians], roots)

    def of_own_cycle(self, values: Array, jacobians: Sequence[Jacobian]) -> Quantity:
        """As `quantity`, of what a cycle shows as it was run. The fresh cell ran none."""

        def with_fresh(each: Array) -> Array:
            return np.concatenate([each, 0 * each[:1]])

        padded = [Jacobian(*map(with_fresh, each)) for each in jacobians]
        return self.quantity(with_fresh(values), padded)

    def at_rows(self, studied: Array, rows: Array) -> Array:
        """From values [studied cycles + 1, ...] to those of any rows, `FRESH` among them."""
        if self.are_apart:
            return studied[rows]
        found = interpolated(self.ages[rows], self.ages[self.studied_rows], studied[:FRESH])
        found[rows == FRESH] = studied[FRESH]
        return found

    def at_best(self, quantity: Quantity, rows: Array) -> Array:
        """[rows, rivals]: the quantity in each one's own best fit."""
        offsets = self.at_rows(np.column_stack(quantity.offsets), rows)
        return quantity.values[rows, None] + offsets

    def at_cycles(self, rows: Array) -> "Posterior":
        """The posterior of those cycles alone, each of which is then a studied one."""
        leader = self.rivals[0]

        def of_rival(rival: Rival) -> Rival:
            own, root = rival.cell_type, rival.root
            states = self.states[rows]
            if rival is not leader:
                offsets = rival.with_fresh - own.like(self.cell_type, leader.with_fresh)
                states = own.like(self.cell_type, states) + self.at_rows(offsets, rows)
            of_states = self.at_rows(np.concatenate([root.states, root.fresh[None]]), rows)
            return replace(rival, states=states, root=replace(root, states=of_states))

        rivals, places = tuple(map(of_rival, self.rivals)), np.arange(len(rows))
        return Posterior(self.cell_type, self.states[rows], self.ages[rows], places, rivals)

    def at_cycle(self, row: int) -> "Posterior":
        return self.at_cycles(np.array([row]))
