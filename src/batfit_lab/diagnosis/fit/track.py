"""From a type to the state of every cycle of a life, as one problem."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.parameters import Values, column
from batfit_lab.diagnosis.fit import first_guess, priors, starts, weighing
from batfit_lab.diagnosis.fit.first_guess import Balance
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.problem import Problem
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.fit.study import carried_over, pose
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.lead_in import led_in
from batfit_lab.diagnosis.history.part import Part

N_HELD = 2  # cycles, which give the next ones both a state and a slope


@dataclass(frozen=True)
class Guide:
    """The states of some of a life's cycles."""

    part: Part
    states: Array
    # A life of pieces may have had another past than `part`'s: that history, and its weight.
    other_past: tuple[History, float] | None = None


@dataclass(frozen=True)
class Tracked:
    """Every cycle of a life, fitted through the best fit of its type."""

    cell_type: CellType
    guide: Guide
    whole: Part
    fit: Fit
    has_own_type: bool = False  # which was learnt from this life alone
    # Of a type that is not its own: the cycles of this life that it may have been learnt from.
    taught_rows: Array = field(default_factory=lambda: np.zeros(0, int))


def posed(settings: FitSettings, cell_type: CellType, part: Part) -> Problem:
    """The problem of a life's states alone, which begin near the type's fresh one."""
    model, facts = cell_type.model, cell_type.facts
    problem = pose(settings, model, [part])
    prior = problem.believing(priors.like_fresh(settings.priors, model, cell_type.fresh)).prior
    if starts.are_cut_below(settings.priors, part, facts.voltage_range_v[1]):
        prior = replace(prior, like_starts=None)
    return replace(problem, prior=prior, is_type_fixed=True).with_errors(
        cycle_v=np.full(len(part.rows), 2 * facts.error_v),
        least_v=max(problem.errors.least_v, facts.error_v / 2),
        repeats=facts.repeats,
    )


def is_outlier(cell_type: CellType, fit: Fit) -> bool:
    """Whether a cell that was fitted through this type is not of it."""
    own = fit.problem.settings.track
    return not fit.error_v <= max(own.outlier_ratio * cell_type.facts.error_v, own.outlier_v)


def from_scratch(settings: FitSettings, cell_type: CellType, part: Part) -> Fit:
    """A few cycles of a life that the type has not seen, from the best of some first guesses."""
    model, problem, own = cell_type.model, posed(settings, cell_type, part), settings.track
    balance = Balance.of(model, cell_type.fresh, cell_type.shared)
    points = part.records[first_guess.anchor_of(part.records)].points
    anchored = balance.follow(points, first_guess.as_guess(model, cell_type.fresh))
    followed = first_guess.guess_states(model, balance, part.records, anchored)
    fresh = np.tile(cell_type.fresh, (len(part.rows), 1))
    guesses = [fresh.copy() for _ in range(1 + len(own.guessed_losses))]
    guesses[0][:, at.LITHIUM] = followed[:, at.LITHIUM]
    guesses[0][:, at.SIZES :] += (followed - fresh)[:, at.SIZES + model.sides]
    for states, loss in zip(guesses[1:], own.guessed_losses, strict=True):
        states[:, at.LITHIUM] -= loss * (part.ages if len(states) > 1 else 1.0)
    fits = []
    for number, states in enumerate(guesses, 1):
        states[:, at.START] = first_guess.placed_starts(model, balance, part.records, states)
        label = f"{part.history.name}, guess {number}"
        fits.append(
            minimise(Fit.at(problem, Values(states, cell_type.shared), label), own.guessing)
        )
    return minimise(min(fits, key=lambda fit: fit.score), own.settling)


def through_rival(
    settings: FitSettings, rival: CellType, leader: CellType, part: Part, states: Array
) -> Fit:
    """Cycles whose states are known through one fit of a type, fitted through another."""
    values = Values(rival.like(leader, states), rival.shared)
    fit = Fit.at(posed(settings, rival, part), values, f"{part.history.name} as {rival}")
    return minimise(minimise(fit, settings.track.guessing), settings.track.settling)


def first_guide(settings: FitSettings, cell_type: CellType, history: History) -> Guide:
    """A life of pieces is tried both ways: each from rest, and each cut out of a longer step."""
    studied = Part.of(history, history.studied(), cell_type.facts.life_root_cycles)
    rested = from_scratch(settings, cell_type, studied)
    if np.mean([each.may_be_cut for each in history.records]) < settings.track.mostly_pieces:
        return Guide(studied, rested.values.states)

    def cut_out(values: Values) -> Part:
        states = carried_over(settings, cell_type.model, studied, values, studied.whole)
        records = led_in(cell_type, history.records, states)
        return replace(studied, history=replace(history, records=records))

    with_past = cut_out(rested.values)
    if max(abs(each.led_in) for each in with_past.records) < settings.track.least_past:
        return Guide(studied, rested.values.states)
    cut = from_scratch(settings, cell_type, with_past)
    with_past = cut_out(cut.values)  # the room for a past is now better known
    log_odds = [weighing.log_odds_of_past(each, each.score).mean() for each in (rested, cut)]
    of_rest, of_cut = weighing.tapered(settings.rivals, np.array(log_odds))
    if of_cut > of_rest:
        return Guide(with_past, cut.values.states, (history, of_rest) if of_rest else None)
    return Guide(studied, rested.values.states, (with_past.history, of_cut) if of_cut else None)


def track(settings: FitSettings, cell_type: CellType, guide: Guide) -> tuple[Part, Fit]:
    """All the cycles of the guide's life, and their fit."""
    history, own = guide.part.history, settings.track
    known = Part.of(history, guide.part.rows, cell_type.facts.life_root_cycles)
    whole, values = known.whole, Values(guide.states, cell_type.shared)
    states = carried_over(settings, cell_type.model, known, values, whole)
    states[known.rows] = guide.states
    n_typical = np.flatnonzero(history.is_typical)[-1] + 1

    def fitted(rows: Array, n_held: int = 0) -> Fit:
        problem = posed(settings, cell_type, replace(whole, rows=rows))
        if n_held:
            sd = own.held_share * column(cell_type.model.state_table, "reach")
            problem = problem.believing(
                priors.near_state(settings.priors, states[rows[:n_held]], sd)
            )
        begun = Fit.at(problem, values._replace(states=states[rows]), history.name)
        return minimise(begun, own.following)

    fit = fitted(whole.rows[:n_typical])
    if n_typical == len(states):
        return whole, fit
    # A spent cell fails in ways that the model lacks, so its last cycles follow on from the others,
    # and do not pull on them.
    moved = fit.values.states[-1] - states[n_typical - 1]
    states[n_typical:, at.START + 1 :] += moved[at.START + 1 :]
    states[:n_typical], n_held = fit.values.states, min(N_HELD, n_typical)
    spent = fitted(whole.rows[n_typical - n_held :], n_held)
    return whole, _joined(posed(settings, cell_type, whole), fit, spent, n_held)


def _joined(problem: Problem, first: Fit, later: Fit, n_shared_cycles: int) -> Fit:
    """As one fit of the problem of both."""

    def both(of_fit: Callable[[Fit], Array]) -> Array:
        return np.concatenate([of_fit(first), of_fit(later)[n_shared_cycles:]])

    problem = problem.with_errors(cycle_v=both(lambda each: each.problem.errors.cycle_v))
    values = first.values._replace(states=both(lambda each: each.values.states))
    unsettled = both(lambda each: each.still_to_move)
    joined = Fit.at(problem, values, first.label)
    return replace(
        joined, ending=first.ending, unsettled=unsettled, jacobian=problem.jacobian(values)
    )
