"""The posterior of some cycles, from a fit that has not seen them."""

from dataclasses import replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit import track
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.track import Guide, Tracked
from batfit_lab.diagnosis.history import hiding
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.posterior.calibrate import relearnt
from batfit_lab.diagnosis.posterior.of_life import life_posterior
from batfit_lab.diagnosis.posterior.posterior import Posterior


def held_out(tracked: Tracked, hidden: Array, predicted: Array) -> tuple[Posterior, Fit]:
    """That of the `predicted` rows when all the `hidden` ones are left out, and the fit it is from.

    A type that is the life's own is fitted again too. Only the cycles that teach it, and those
    beside the predicted ones, are fitted. The states in between lie on straight lines over age.
    """
    settings, whole, states = tracked.fit.problem.settings, tracked.whole, tracked.fit.values.states
    seen = np.union1d(hiding.seen_rows(whole.history, hidden), 0)
    studied = seen[whole.history.only(seen).studied()]
    rows = np.union1d(np.append(studied, 0), hiding.beside(seen, predicted))
    part = Part(whole.history.only(rows), np.arange(len(rows)), whole.life_root_cycles).whole
    cell_type, states = tracked.cell_type, states[rows]
    if tracked.has_own_type:
        places = np.searchsorted(rows, studied)
        guide = Guide(replace(part, rows=places, follows_fade=False), states[places])
        cell_type, moved = relearnt(settings, cell_type, guide)
        states = states + guide.part.interpolated(moved.states - guide.states, part.ages)
    problem = track.posed(settings, cell_type, part)
    begun = Fit.at(problem, Values(states, cell_type.shared), "for the checks")
    fit = minimise(begun, settings.track.following)
    posterior = life_posterior(settings, cell_type, part, fit.values.states).posterior
    ages = whole.ages[predicted]
    with_predicted = replace(
        posterior,
        states=np.vstack([posterior.states, part.interpolated(posterior.states, ages)]),
        ages=np.append(posterior.ages, ages),
    )
    return with_predicted.at_cycles(len(rows) + np.arange(len(predicted))), fit
