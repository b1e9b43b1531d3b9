"""Some cycles of some lives, posed as one problem, and states carried over to other cycles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Model
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit import priors
from batfit_lab.diagnosis.fit.errors import Errors
from batfit_lab.diagnosis.fit.first_guess import Balance, placed_starts
from batfit_lab.diagnosis.fit.problem import Problem
from batfit_lab.diagnosis.fit.records import Batch, Record
from batfit_lab.diagnosis.history import History

# However densely a life is logged, it counts as this many cycles: their errors are the same.
CYCLES_IN_A_LIFE = 12
FAULTY_SHARE = 1e-3  # of a cycle whose charge is not known


@dataclass(frozen=True)
class Part:
    """Some cycles of one life."""

    history: History
    rows: Array
    life_root_cycles: float  # the √cycles that count as an age of 1
    # A fit expects few cycles to lose little. Its bands do not count on that, since the cell may
    # have aged unlogged.
    expects_little: bool = True

    @classmethod
    def of(cls, history: History, rows: Array, life_root_cycles: float = np.inf) -> "Part":
        """A life that is shorter than its type's may yet have been a whole one."""
        return cls(history, rows, max(min(history.root_cycles[-1], life_root_cycles), 1e-9))

    @cached_property
    def records(self) -> list[Record]:
        return [self.history.records[k] for k in self.rows]

    @cached_property
    def ages(self) -> Array:
        return self.history.root_cycles[self.rows] / self.life_root_cycles

    @cached_property
    def shares(self) -> Array:
        """[cycles]: how much each counts."""
        shares = np.where(self.history.is_sound[self.rows], 1.0, FAULTY_SHARE)
        if len(self.rows) <= 2 * CYCLES_IN_A_LIFE:
            return shares * min(CYCLES_IN_A_LIFE / len(self.rows), 1.0)
        return shares * np.minimum(CYCLES_IN_A_LIFE * np.gradient(self.ages), 1.0)

    def interpolated(self, values: Array, ages: Array) -> Array:
        """From values [these cycles, ...] to other ages, on straight lines."""
        weights = np.array([np.interp(ages, self.ages, each) for each in np.eye(len(self.ages))])
        return np.tensordot(weights.T, values, 1)


def pose(model: Model, parts: Sequence[Part], shared_freedom: float = 1.0) -> Problem:
    table, beliefs, first = model.state_table, [], 0
    for part in parts:
        lived = part.history.lived_share if part.expects_little else 1.0
        beliefs.append(priors.life_prior(table, part.ages, part.shares, first, lived))
        beliefs.append(priors.usual_prior(table, model.sides, first))
        first += len(part.rows)
    batch = Batch([record for part in parts for record in part.records])
    errors = Errors.at_first(batch, np.concatenate([part.shares for part in parts]))
    return Problem(model, errors, priors.Prior.joined(beliefs), shared_freedom)


def split(parts: Sequence[Part], states: Array) -> list[Array]:
    return np.split(states, np.cumsum([len(each.rows) for each in parts])[:-1])


def carried_over(model: Model, known: Part, values: Values, wanted: Part) -> Array:
    """First guesses of the wanted cycles' states, from those of other cycles of the life.

    Where a cycle starts is no smooth function of age, and from a poor start it may never find its
    way. So each gets the best of three.
    """
    states = known.interpolated(values.states, wanted.ages)
    states[:, at.SLOWNESS] = 0.0
    balance = Balance.of(model, values.states[0], values.shared)
    placed = placed_starts(model, balance, wanted.records, states)
    misplaced = values.states[:, at.START] - placed_starts(
        model, balance, known.records, values.states
    )
    # The lowest charge of a cycle that is discharged to a cut-off is about that of its neighbours.
    lowest, wanted_lowest = (
        np.array([each.points.charge.min() for each in part.records]) for part in (known, wanted)
    )
    alike = known.interpolated(values.states[:, at.START] + lowest, wanted.ages) - wanted_lowest
    starts = np.array([placed, placed + known.interpolated(misplaced, wanted.ages), alike])
    problem, costs = pose(model, [wanted]), []
    for states[:, at.START] in starts:
        costs.append(problem.cycle_costs(problem.residual_v(Values(states, values.shared))))
    states[:, at.START] = np.choose(np.argmin(costs, axis=0), starts)
    return states
