"""From the search on a few cycles to the finished fits of all the studied ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import ZONES
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit import heat
from batfit_lab.diagnosis.fit.candidates import Candidate, after_stage, counting, going_on, ranked
from batfit_lab.diagnosis.fit.optimiser import Ending, Fit, minimise
from batfit_lab.diagnosis.fit.search import Electrodes, search
from batfit_lab.diagnosis.fit.settings import FitSettings, Stage
from batfit_lab.diagnosis.fit.study import carried_over, pose
from batfit_lab.diagnosis.history.part import Part


def best_fits(
    settings: FitSettings, searched: Part, studied: Part, given: Electrodes, is_alone: bool
) -> tuple[list[Candidate], Part]:
    """Those that count, fitted to the end with the zoned model, and the cycles that they are of.

    The data first count in full, to show how well the model can fit this cell at all. If that is
    poorly, the deep minima are accidents of its misfit, and a microvolt decides which are found.
    The search is then made again with the data counting for as little as that misfit allows.
    Unless other cells are to follow, that fit ends on many more cycles than the studied ones.
    """
    probing, funnelling = settings.search.probing, settings.search.funnelling
    if studied.history.is_one_way and not given.has_potentials:
        # The potentials would bend to hide any misfit, so what is left says little of it.
        errors = replace(settings.errors, least_error_v=settings.errors.one_way_error_v)
        settings, repeats = replace(settings, errors=errors), errors.most_repeats
    else:
        best, *others = search(settings, searched, given, settings.errors.least_repeats)
        pilot = _probed([best], searched, studied, probing)
        if (repeats := _repeats_for(pilot)) <= settings.errors.poor_repeats:
            found = ranked(pilot + _probed(others, searched, studied, probing)) if others else pilot
            return _settled_if_they_count(found, _repeats_for(found)), studied
    found = _probed(search(settings, searched, given, repeats), searched, studied, funnelling)
    closely = replace(studied, rows=studied.history.studied(settings.search.n_closely))
    if is_alone and len(closely.rows) > len(studied.rows):
        worth = replace(settings.errors, cycles_in_a_life=settings.search.closely_worth)
        on_more = replace(settings, errors=worth)
        found = [_moved_on(on_more, each, studied, closely) for each in counting(found)]
        found, studied = after_stage(found, settings.search.smoothing), closely
    best, *others = going_on(_settled_if_they_count(found, repeats))
    return going_on([_or_with_kinetics_swapped(best), *others]), studied


def settled(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Fitted to the end, the best first."""
    settings = candidates[0].fit.problem.settings.search
    found = after_stage(candidates, settings.settling)
    for _ in range(settings.settling_rounds - 1):
        found = going_on(found)
        running = [each for each in found if each.fit.ending == Ending.OUT_OF_ITERATIONS]
        ended = [each for each in found if each.fit.ending != Ending.OUT_OF_ITERATIONS]
        found = ranked(ended + after_stage(running, settings.settling))
    return found


def _or_with_kinetics_swapped(best: Candidate) -> Candidate:
    """The same, or a deeper minimum in which the other electrode reacts the slower.

    A large misfit hardly tells which of them does, and the few cycles of the search choose by
    chance. The two minima differ in their losses by several points.
    """
    fit, settings = best.fit, best.fit.problem.settings.search
    swapped_by = 2 * abs(fit.kinetic_balance)  # from the balance to its opposite
    if swapped_by < settings.same_kinetics:
        return best
    states = fit.values.states.copy()
    states[:, [at.I0_A, at.I0_C]] += -fit.kinetic_balance, fit.kinetic_balance
    swapped = Fit.at(fit.problem, Values(states, fit.values.shared), fit.label)
    for stage in (settings.smoothing, settings.after_swap):
        swapped = minimise(swapped, stage)
    other = replace(best, fit=swapped)
    return settled([other])[0] if swapped.score < fit.score and not other.has_met(best) else best


def _repeats_for(candidates: Sequence[Candidate]) -> float:
    best = candidates[0].fit
    return best.problem.errors.repeats_for(best.residual_v)


def _probed(
    candidates: Sequence[Candidate], searched: Part, studied: Part, stages: Sequence[Stage]
) -> list[Candidate]:
    """With the zoned model, on all the studied cycles: far enough to show which are worth more."""
    found = [
        replace(_moved_on(c.fit.problem.settings, c, searched, studied), searched_score=c.fit.score)
        for c in candidates
    ]
    for stage in stages:
        found = going_on(after_stage(found, stage))
    return found


def _moved_on(settings: FitSettings, candidate: Candidate, known: Part, wanted: Part) -> Candidate:
    """To the zoned model, and to more of the life's cycles, whose states alone are fitted."""
    fit = candidate.fit
    model, repeats = fit.problem.model, fit.problem.errors.repeats
    states = carried_over(settings, model, known, fit.values, wanted)
    problem = pose(settings, replace(model, physics=ZONES), [wanted]).with_errors(repeats=repeats)
    begun = Fit.at(
        replace(problem, is_type_fixed=True), Values(states, fit.values.shared), fit.label
    )
    placed = minimise(begun, settings.search.placing)
    freed = replace(placed, problem=replace(placed.problem, is_type_fixed=False), damping=np.inf)
    return replace(candidate, fit=freed)


def _settled_if_they_count(candidates: Sequence[Candidate], repeats: float) -> list[Candidate]:
    weighed = ranked([replace(each, fit=each.fit.with_repeats(repeats)) for each in candidates])
    return settled([_with_heat(each) for each in counting(going_on(weighed))])


def _with_heat(candidate: Candidate) -> Candidate:
    """As a logged temperature shows it. The entropy shifts the potentials, so the fit goes on."""
    fit, problem = candidate.fit, candidate.fit.problem
    given = problem.settings.heat, problem.model, fit.values, problem.batch.records
    if (learnt := heat.learn(*given, with_entropy=True)) is None:
        return candidate
    problem = replace(problem, model=problem.model.with_heat(learnt.heat))
    return replace(candidate, fit=Fit.at(problem, fit.values, fit.label))
