"""The fit, run on each piece alone from where a network's samples lie.

A short run finds where the piece starts, corrects the network's value, and shows whether the type
can explain the piece at all. Refinement is a whole run, with a covariance as `diagnose` makes it.
Its prior is the network's posterior, made so much wider that it keeps the fit in the right valley
and yet hardly counts the data twice.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.celltypes.parameters import MAIN_INVENTORIES, Values
from batfit_lab.diagnosis.fit import weighing
from batfit_lab.diagnosis.fit.errors import Errors
from batfit_lab.diagnosis.fit.first_guess import Balance, placed_starts
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.priors import Prior, near_state
from batfit_lab.diagnosis.fit.problem import Problem, Quadratic
from batfit_lab.diagnosis.fit.settings import FitSettings, Stage
from batfit_lab.diagnosis.fit.traces import Trace, as_traces
from batfit_lab.diagnosis.history.lead_in import led_in
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.history.records import Batch, Record
from batfit_lab.diagnosis.posterior import laplace, unmodelled
from batfit_lab.diagnosis.quantities import plating

LOOSER = 2.5  # than the network's posterior, but never than the prior that it was trained on
LEAST_PRIOR_SD = 1e-9  # a value that varies by less is not in the prior
LEAST_SD = 0.05  # of a value's reach, for those that the network does not estimate
# A piece that says little may need far more iterations than the first few, and then gets them.
CHECKING_ITERATIONS, REFINING_ITERATIONS, MORE_ITERATIONS = 1, 4, 20
# A piece is fitted poorly beyond this many times its type's own error, and beyond this error.
POOR_RATIO, POOR_V = 3.0, 0.0015
WIDE_SD, N_SLICES = 0.05, 5  # of their logarithms: a posterior this wide may hold several minima
FAR_SD = 2.0  # of the network's: a short fit that moves an inventory farther is run on
SETTLED_SD = 0.5  # an inventory that moves by less of its own sd has converged
TOLERANCE = 0.05  # of each piece's cost


@dataclass(frozen=True)
class Fitted:
    """Of some pieces. Every array has a row for each."""

    states: Array
    drawn: Array  # [pieces, samples, values], whose mean is `states`
    traces: list[Trace]
    is_poor: Array
    lowest_anode_v: Array
    lowest_anode_by_state: Array  # [pieces, values]: its sensitivities
    reaction_ratios: Array  # as `unmodelled.py` has them
    is_moving: Array


def checked(cell_type: CellType, part: Part, drawn: Array, prior_sd: Array) -> Fitted:
    """The network's samples, moved to where a short fit puts their mean."""
    problem, mean = _posed(cell_type, part.records, drawn, prior_sd), drawn.mean(axis=1)
    values = Values(_placed(cell_type, part.records, mean.copy()), cell_type.shared)
    fit = _run(Fit.at(problem, values), CHECKING_ITERATIONS)
    is_far = (np.abs(fit.values.states - mean) > FAR_SD * drawn.std(axis=1))[:, MAIN_INVENTORIES]
    # It may be the start that is poor, or the past. One iteration does not make a long move well.
    if is_far.any() or _is_poor(cell_type, part, fit).any():
        fit, _, _ = _best_of_starts(cell_type, part, drawn, prior_sd)
    if _is_poor(cell_type, part, fit).any():
        fit = _run(fit, MORE_ITERATIONS)
    courses = fit.problem.batch.courses
    voltage_v, anode_v = cell_type.model.jacobian(fit.values, *courses, with_shared=False)
    corrected = drawn + (fit.values.states - mean)[:, None]
    return _described(cell_type, part, fit, corrected, voltage_v, anode_v)


def refined(
    cell_type: CellType, part: Part, drawn: Array, prior_sd: Array, rng: np.random.Generator
) -> Fitted:
    """New samples, with the mean and covariance of the piece's rival fits."""
    fit, to_mean, between_rivals = _best_of_starts(cell_type, part, drawn, prior_sd)
    if (_is_moving(fit, fit.jacobian, drawn / LOOSER) | _is_poor(cell_type, part, fit)).any():
        fit = _run(fit, MORE_ITERATIONS)
    courses = fit.problem.batch.courses
    voltage_v, anode_v = cell_type.model.jacobian(fit.values, *courses, with_shared=True)
    covariances = _covariances(cell_type, part, fit, voltage_v) + between_rivals
    # The type's scales also widen what the piece says nothing of, but it cannot pass its prior.
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    narrowed = np.where(prior_sd > LEAST_PRIOR_SD, np.minimum(prior_sd / sd, 1.0), 1.0)
    covariances *= narrowed[:, None] * narrowed[..., None]
    normals = rng.standard_normal(drawn.shape)
    normals -= normals.mean(axis=1, keepdims=True)
    drawn = (fit.values.states + to_mean)[:, None] + normals @ roots(covariances).mT
    found = _described(cell_type, part, fit, drawn, voltage_v, anode_v)
    return replace(found, is_moving=_is_moving(fit, fit.problem.as_residuals(voltage_v), drawn))


def roots(covariances: Array) -> Array:
    """Of [..., n, n], which may be singular: each column is a direction of one sd."""
    variances, directions = np.linalg.eigh(np.nan_to_num(covariances))
    return directions * np.sqrt(variances.clip(0))[..., None, :]


def _posed(cell_type: CellType, records: list[Record], drawn: Array, prior_sd: Array) -> Problem:
    model, batch, settings = cell_type.model, Batch(records), FitSettings()
    sd = np.minimum(LOOSER * drawn.std(axis=1), prior_sd)
    sd = np.maximum(sd, LEAST_SD * at.column(model.state_table, "reach"))
    sd[:, at.START] = at.FREE
    least_v, ones = max(cell_type.facts.error_v, settings.errors.least_error_v), np.ones(len(batch))
    repeats = cell_type.facts.repeats
    errors = Errors(settings.errors, batch, ones, least_v * ones, least_v, repeats, are_apart=True)
    prior = Prior(near_state(settings.priors, drawn.mean(axis=1), sd))
    return Problem(settings, model, errors, prior, is_type_fixed=True)


def _placed(cell_type: CellType, records: list[Record], states: Array) -> Array:
    """With each state's `start` set to suit its piece."""
    balance = Balance.of(cell_type.model, cell_type.fresh, cell_type.shared)
    states[:, at.START] = placed_starts(cell_type.model, balance, records, states)
    return states


def _run(fit: Fit, max_iterations: int) -> Fit:
    return minimise(fit, Stage(max_iterations, TOLERANCE * len(fit.problem.batch)))


def _starts(drawn: Array, fresh: Array) -> list[tuple[Array, float]]:
    """A piece's mean, and if its samples lie far apart, the means of those at either end.

    All three may lie in one false valley of the network's, so a fourth has lost no material.
    Each comes with its prior odds: the three together count as much as the fourth.
    """
    inventories = drawn[:, MAIN_INVENTORIES]
    variances, directions = np.linalg.eigh(np.cov(inventories.T))
    if variances[-1] < WIDE_SD**2:
        return [(drawn.mean(axis=0), 1.0)]
    lowest, *_, highest = np.array_split(
        drawn[(inventories @ directions[:, -1]).argsort()], N_SLICES
    )
    intact = np.append(drawn.mean(axis=0)[: at.SIZES], fresh[at.SIZES :])
    return [*((each.mean(axis=0), 1 / 3) for each in (drawn, lowest, highest)), (intact, 1.0)]


def _trials(
    cell_type: CellType, part: Part, drawn: Array
) -> tuple[Array, list[Record], Array, Array]:
    """The piece, record, first state and prior odds of each fit: every start, with every past."""
    starts = [_starts(each, cell_type.fresh) for each in drawn]
    piece = np.repeat(np.arange(len(starts)), [len(each) for each in starts])
    records = [part.records[k] for k in piece]
    states, odds = map(np.array, zip(*chain(*starts), strict=True))
    states = _placed(cell_type, records, states)
    cut = [k for k, each in enumerate(records) if each.may_be_cut]
    led = led_in(cell_type, records, states)
    records += [led[k] for k in cut]
    tried = np.append(np.arange(len(piece)), cut).astype(int)
    return piece[tried], records, states[tried], odds[tried]


def _best_of_starts(
    cell_type: CellType, part: Part, drawn: Array, prior_sd: Array
) -> tuple[Fit, Array, Array]:
    """Also, for each piece, the way from there to its fits' weighted mean, and their covariance."""
    piece, records, states, odds = _trials(cell_type, part, drawn)
    problem = _posed(cell_type, records, drawn[piece], prior_sd)
    fit = _run(Fit.at(problem, Values(states, cell_type.shared)), REFINING_ITERATIONS)
    if len(piece) == len(drawn):
        return fit, np.zeros((len(drawn), 1)), np.zeros((len(drawn), 1, 1))
    states, n_points = fit.values.states, np.diff(problem.batch.edges) / problem.errors.repeats
    of_prior = (problem.prior.linear.at(states).reshape(len(piece), -1) ** 2).sum(axis=1) / 2
    scores = np.log(fit.problem.errors.sizes_v(fit.residual_v)) + of_prior / n_points
    log_odds = np.log(odds) + weighing.log_odds_of_past(fit, scores)
    best, to_mean, covariances = [], [], []
    for own in (np.flatnonzero(piece == k) for k in range(len(drawn))):
        weights = weighing.tapered(problem.settings.rivals, log_odds[own])
        best.append(own[weights.argmax()])
        mean = weights @ states[own]
        to_mean.append(mean - states[best[-1]])
        covariances.append((weights * (states[own] - mean).T) @ (states[own] - mean))
    problem = _posed(cell_type, [records[k] for k in best], drawn, prior_sd)
    fit = _run(Fit.at(problem, Values(states[best], cell_type.shared)), 1)
    return fit, np.array(to_mean), np.array(covariances)


def _conditions(cell_type: CellType, part: Part) -> Array:
    """As `laplace.conditions`, for pieces that may be of any age."""
    conditions = laplace.conditions(part, cell_type.model, cell_type.facts.usual_c_rate)
    conditions[:, laplace.AGE] = 1.0
    return conditions


def _covariances(cell_type: CellType, part: Part, fit: Fit, voltage_v: Jacobian) -> Array:
    """[pieces, values, values], against the type's fresh cell."""
    root = laplace.state_covariance_root(cell_type, fit, voltage_v, _conditions(cell_type, part))
    root = root.preceded_by(unmodelled.ageing_root(cell_type, fit.values.states, 0 * part.ages))
    since_fresh = cell_type.facts.widening * (root.states - root.fresh)
    return since_fresh @ since_fresh.mT


def _is_poor(cell_type: CellType, part: Part, fit: Fit) -> Array:
    """The type is expected to err more at a rate or temperature far from its own."""
    error_v = replace(fit.problem.errors, least_v=0.0).sizes_v(fit.residual_v)
    expected_v = cell_type.facts.error_v * np.linalg.norm(_conditions(cell_type, part), axis=1)
    return ~(error_v <= np.maximum(POOR_RATIO * expected_v, POOR_V))


def _is_moving(fit: Fit, jacobian: Jacobian | None, drawn: Array) -> Array:
    """Whether one more step would move an inventory by much of its sd among these samples."""
    if jacobian is None:
        return np.ones(len(drawn), bool)
    reaches = at.column(fit.problem.model.state_table, "reach")
    damping = np.broadcast_to(reaches**-2, drawn[:, 0].shape)
    jacobian = jacobian._replace(by_shared=jacobian.by_shared[:, :0])
    step = Quadratic(fit.problem, jacobian).step(fit.values, fit.residual_v, damping, 0.0).states
    is_settled = np.abs(step) <= SETTLED_SD * drawn.std(axis=1)
    return ~is_settled[:, MAIN_INVENTORIES].all(axis=1)


def _described(
    cell_type: CellType, part: Part, fit: Fit, drawn: Array, voltage_v: Jacobian, anode_v: Jacobian
) -> Fitted:
    batch, capacity_ah = fit.problem.batch, fit.problem.model.capacity_ah
    traces = as_traces(batch, part.rows, capacity_ah, voltage_v.value, anode_v.value)
    lowest_v, by_state, _ = plating.at_lowest(anode_v, batch)
    is_poor, is_moving = _is_poor(cell_type, part, fit), np.zeros(len(drawn), bool)
    ratios = unmodelled.reaction_ratios(voltage_v, batch)
    return Fitted(drawn.mean(axis=1), drawn, traces, is_poor, lowest_v, by_state, ratios, is_moving)
