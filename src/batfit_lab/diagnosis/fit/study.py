"""Some cycles of some lives, posed as one problem, and states carried over to other cycles."""

from collections.abc import Sequence

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Model
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit import priors, starts
from batfit_lab.diagnosis.fit.distances import Distances
from batfit_lab.diagnosis.fit.errors import Errors
from batfit_lab.diagnosis.fit.first_guess import Balance, placed_starts
from batfit_lab.diagnosis.fit.problem import Problem
from batfit_lab.diagnosis.fit.settings import ErrorSettings, FitSettings
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.history.records import Batch

LITHIUM_PER_FADE = 0.5  # a cell holds about twice the lithium that it cycles


def pose(settings: FitSettings, model: Model, parts: Sequence[Part]) -> Problem:
    """The problem of these lives' states, end to end, and of the values that they share."""
    shares = [_shares(settings.errors, part) for part in parts]
    beliefs = [priors.each_cycle(settings.priors, model, np.concatenate(shares))]
    for part, own_shares, first in zip(parts, shares, first_rows(parts), strict=True):
        beliefs.append(priors.usual_cell(settings.priors, model, first))
        beliefs.append(priors.over_life(settings.priors, model, part, first))
        beliefs.append(starts.counted(settings.priors, model, part, own_shares, first))
    like_starts = starts.LikeStarts.of(settings.priors, model, parts)
    batch = Batch([record for part in parts for record in part.records])
    errors = Errors.at_first(settings.errors, batch, np.concatenate(shares))
    return Problem(settings, model, errors, priors.Prior(Distances.joined(beliefs), like_starts))


def _shares(settings: ErrorSettings, part: Part) -> Array:
    """[cycles]: how much each counts. In a long life, that is by the span of age that it covers."""
    shares = np.where(part.history.is_sound[part.rows], 1.0, settings.faulty_share)
    if len(part.rows) <= 2 * settings.cycles_in_a_life:
        return shares * min(settings.cycles_in_a_life / len(part.rows), 1.0)
    covered = np.gradient(np.append(0.0, np.cumsum(part.spans)))
    by_age = settings.cycles_in_a_life * covered
    # Check-ups tell what no other cycle does, and so count as a short life of their own.
    is_slow = part.history.is_slow[part.rows]
    by_age[is_slow] = np.maximum(
        by_age[is_slow], settings.check_ups_in_a_life / max(is_slow.sum(), 1)
    )
    return shares * np.minimum(by_age, 1.0)


def first_rows(parts: Sequence[Part]) -> Array:
    """Where each life's cycles begin among a problem's."""
    return np.cumsum([0, *(len(each.rows) for each in parts[:-1])])


def carried_over(
    settings: FitSettings, model: Model, known: Part, values: Values, wanted: Part
) -> Array:
    """First guesses of the wanted cycles' states, from those of other cycles of the life.

    Where a cycle starts is no smooth function of age, and from a poor start it may never find its
    way. So each gets the best of three.
    """
    states = known.interpolated(values.states, wanted.ages)
    states[:, at.SLOWNESS] = 0.0
    # Beyond the known cycles, the lithium is taken to go with the capacity.
    fade = known.history.lasting_fade
    states[:, at.LITHIUM] -= LITHIUM_PER_FADE * (fade[wanted.rows] - fade[known.rows[-1]]).clip(0)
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
    tried = np.array([placed, placed + known.interpolated(misplaced, wanted.ages), alike])
    problem, costs = pose(settings, model, [wanted]), []
    for states[:, at.START] in tried:
        costs.append(problem.cycle_costs(problem.residual_v(Values(states, values.shared))))
    states[:, at.START] = np.choose(np.argmin(costs, axis=0), tried)
    return states
