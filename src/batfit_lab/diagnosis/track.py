"""From a type to the state of every cycle of a life, as one problem."""

from dataclasses import dataclass, replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.parameters import Values, column
from batfit_lab.diagnosis.fit import first_guess, priors
from batfit_lab.diagnosis.fit.errors import Errors
from batfit_lab.diagnosis.fit.first_guess import Balance
from batfit_lab.diagnosis.fit.lead_in import led_in
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.problem import Problem
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.study import Part, carried_over, pose

MAX_ITERATIONS, TOLERANCE, TOLERANCE_CYCLES = 30, 0.05, 15
FIRST_ERROR_V, FIRST_ITERATIONS = 0.005, 6  # a life that is guessed from scratch starts gently
# Of each value's life_sd: how far a cell's first logged cycle may be from its type's fresh state.
# It may well have aged before the log began.
FROM_FRESH = 0.5
GUESSED_LOSSES = (0.0, 0.08, 0.2)  # of lithium, that a first guess from scratch tries
MOSTLY_PIECES, CUT_HANDICAP = 0.6, 0.03  # of its cycles; in `Fit.score`


@dataclass(frozen=True)
class Guide:
    """The states of some of a life's cycles."""

    part: Part
    states: Array


def posed(cell_type: CellType, part: Part, shared_freedom: float = 0.0) -> Problem:
    model, problem = cell_type.model, pose(cell_type.model, [part], shared_freedom)
    near = priors.near_prior(cell_type.fresh, FROM_FRESH * column(model.state_table, "life_sd"))
    errors = Errors.at_first(problem.batch, part.shares, 2 * cell_type.facts.error_v)
    errors = replace(errors, least_v=max(errors.least_v, cell_type.facts.error_v / 2))
    return replace(problem, errors=errors, prior=priors.Prior.joined([problem.prior, near]))


def from_scratch(cell_type: CellType, part: Part) -> Fit:
    """A few cycles of a life that the type has not seen, from the best of some first guesses."""
    model, problem = cell_type.model, posed(cell_type, part)
    balance = Balance.of(model, cell_type.fresh, cell_type.shared)
    points = part.records[first_guess.anchor_of(part.records)].points
    anchored = balance.follow(points, first_guess.as_guess(model, cell_type.fresh))
    followed = first_guess.guess_states(model, balance, part.records, anchored)
    fresh = np.tile(cell_type.fresh, (len(part.rows), 1))
    guesses = [fresh.copy() for _ in range(1 + len(GUESSED_LOSSES))]
    guesses[0][:, at.LITHIUM] = followed[:, at.LITHIUM]
    guesses[0][:, at.SIZES :] += (followed - fresh)[:, at.SIZES + model.sides]
    for states, loss in zip(guesses[1:], GUESSED_LOSSES, strict=True):
        states[:, at.LITHIUM] -= loss * (part.ages if len(states) > 1 else 1.0)
    fits = []
    for states in guesses:
        states[:, at.START] = first_guess.placed_starts(model, balance, part.records, states)
        fit = Fit.at(problem, Values(states, cell_type.shared)).down_to(FIRST_ERROR_V)
        fits.append(minimise(fit, FIRST_ITERATIONS, TOLERANCE))
    best = min(fits, key=lambda fit: fit.score)
    return minimise(best.down_to(problem.errors.least_v), MAX_ITERATIONS, TOLERANCE)


def _guessed(cell_type: CellType, history: History) -> Guide:
    """A life of pieces is tried both ways: each from rest, and each cut out of a longer step."""
    model, span = cell_type.model, cell_type.facts.life_root_cycles
    studied = Part.of(history, history.studied(), span)
    fit = from_scratch(cell_type, studied)
    if np.mean([each.may_be_cut for each in history.records]) < MOSTLY_PIECES:
        return Guide(studied, fit.values.states)

    def cut_out(values: Values) -> Part:
        whole = replace(studied, rows=np.arange(len(history.records)))
        records = led_in(cell_type, history.records, carried_over(model, studied, values, whole))
        return replace(studied, history=replace(history, records=records))

    cut_fit = from_scratch(cell_type, cut_out(fit.values))
    if cut_fit.score < fit.score - CUT_HANDICAP:  # the room for a past is now better known
        return Guide(cut_out(cut_fit.values), cut_fit.values.states)
    return Guide(studied, fit.values.states)


def track(cell_type: CellType, history: History, guide: Guide | None = None) -> tuple[Part, Fit]:
    span = cell_type.facts.life_root_cycles
    if guide is None:
        guide = _guessed(cell_type, history)
        history = guide.part.history
    whole = Part.of(history, np.arange(len(history.records)), span)
    known = replace(guide.part, history=history, life_root_cycles=whole.life_root_cycles)
    states = carried_over(cell_type.model, known, Values(guide.states, cell_type.shared), whole)
    states[known.rows] = guide.states
    fit = Fit.at(posed(cell_type, whole), Values(states, cell_type.shared))
    # The cost is a sum over cycles, so a long life is as settled at a larger change in it.
    tolerance = TOLERANCE * max(len(whole.rows) / TOLERANCE_CYCLES, 1.0)
    return whole, minimise(fit, MAX_ITERATIONS, tolerance)
