"""The fit, run on each piece alone from where a network's samples lie.

A short run finds where the piece starts, and whether the type can explain it at all. Refinement
is a whole run, with bands as `diagnose` makes them. Its prior is the network's posterior, made so
much wider that it keeps the fit in the right valley and yet hardly counts the data twice.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Slopes
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis import doubt, plating
from batfit_lab.diagnosis.bands import settings_for
from batfit_lab.diagnosis.findings import Trace
from batfit_lab.diagnosis.fit.errors import LEAST_ERROR_V, REPEATS, Errors
from batfit_lab.diagnosis.fit.first_guess import Balance, placed_starts
from batfit_lab.diagnosis.fit.lead_in import led_in
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.priors import near_prior
from batfit_lab.diagnosis.fit.problem import Problem, Quadratic
from batfit_lab.diagnosis.fit.records import Batch, Record
from batfit_lab.diagnosis.study import Part

LOOSER = 2.5  # than the network's posterior, but never than the prior that it was trained on
LEAST_PRIOR_SD = 1e-9  # a value that varies by less is not in the prior
LEAST_SD = 0.05  # of a value's reach, for those that the network does not estimate
# A piece that says little may need far more iterations than the first few, and then gets them.
CHECKING_ITERATIONS, REFINING_ITERATIONS, MORE_ITERATIONS = 1, 4, 20
# A piece is fitted poorly beyond this many times its type's own error, and beyond this error.
POOR_RATIO, POOR_V = 3.0, 0.0015
MAIN_STOCKS = [at.LITHIUM, at.ANODE, at.CATHODE]
WIDE_SD, N_SLICES = 0.05, 5  # of their logarithms: a posterior this wide may hold several minima
RIVAL_COST = 3.0  # a minimum that costs this much more weighs 1 / e as much
FIRST_POINT_V = 0.003  # of error, that costs 1. The fit ignores that point, but it shows the past.
SETTLED_SD = 0.5  # a stock that moves by less of its own sd has converged
TOLERANCE = 0.05  # of each piece's cost


@dataclass(frozen=True)
class Fitted:
    """Of some pieces. Every array has a row for each."""

    states: Array
    drawn: Array  # [pieces, samples, values]
    traces: list[Trace]
    is_poor: Array
    lowest_anode_sd_v: Array
    is_moving: Array


def checked(cell_type: CellType, part: Part, drawn: Array, prior_sd: Array) -> Fitted:
    """The network's own answer, with the curves of a state near it."""
    problem = _posed(cell_type, part.records, drawn, prior_sd)
    values = Values(_placed(cell_type, part.records, drawn.mean(axis=1)), cell_type.shared)
    fit = _run(Fit.at(problem, values), CHECKING_ITERATIONS)
    if _is_poor(cell_type, part, fit).any():  # it may be the start that is poor, or the past
        fit, _ = _best_of_starts(cell_type, part, drawn, prior_sd)
    if _is_poor(cell_type, part, fit).any():
        fit = _run(fit, MORE_ITERATIONS)
    drawn = _widened(drawn, fit.values.states, prior_sd)
    drawn[..., at.START] = fit.values.states[:, at.START, None]
    voltage_v, anode_v = cell_type.model.slopes(
        fit.values, *fit.problem.batch.courses, with_shared=False
    )
    found = _described(cell_type, part, fit, drawn, voltage_v, anode_v)
    return replace(found, states=drawn.mean(axis=1))


def _widened(drawn: Array, fitted: Array, prior_sd: Array) -> Array:
    """A network's error is alike in alike pieces. Where the fit shows it, the samples own to it.

    Each stock's sd is made at least as large as its distance from the fit, within its prior's.
    """
    mean, sd = drawn.mean(axis=1), drawn.std(axis=1).clip(LEAST_PRIOR_SD)
    apart = np.minimum(np.abs(np.nan_to_num(fitted - mean)), prior_sd)
    wider = np.where(at.is_stock(len(prior_sd)), np.maximum(apart / sd, 1.0), 1.0)
    return mean[:, None] + wider[:, None] * (drawn - mean[:, None])


def refined(
    cell_type: CellType, part: Part, drawn: Array, prior_sd: Array, rng: np.random.Generator
) -> Fitted:
    fit, between_rivals = _best_of_starts(cell_type, part, drawn, prior_sd)
    if (_is_moving(fit, fit.slopes, drawn / LOOSER) | _is_poor(cell_type, part, fit)).any():
        fit = _run(fit, MORE_ITERATIONS)
    voltage_v, anode_v = cell_type.model.slopes(
        fit.values, *fit.problem.batch.courses, with_shared=True
    )
    covariances = _covariances(cell_type, part, fit, voltage_v) + between_rivals
    # The bands' scales also widen what the piece says nothing of, but it cannot pass its prior.
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    narrowed = np.where(prior_sd > LEAST_PRIOR_SD, np.minimum(prior_sd / sd, 1.0), 1.0)
    covariances *= narrowed[:, None] * narrowed[..., None]
    normals = rng.standard_normal(drawn.shape)
    normals -= normals.mean(axis=1, keepdims=True)
    drawn = fit.values.states[:, None] + normals @ roots(covariances).mT
    found = _described(cell_type, part, fit, drawn, voltage_v, anode_v)
    return replace(found, is_moving=_is_moving(fit, fit.problem.as_residuals(voltage_v), drawn))


def roots(covariances: Array) -> Array:
    """Of [..., n, n], which may be singular: each column is a move of one sd."""
    variances, directions = np.linalg.eigh(np.nan_to_num(covariances))
    return directions * np.sqrt(variances.clip(0))[..., None, :]


def _posed(cell_type: CellType, records: list[Record], drawn: Array, prior_sd: Array) -> Problem:
    model, batch = cell_type.model, Batch(records)
    sd = np.minimum(LOOSER * drawn.std(axis=1), prior_sd)
    sd = np.maximum(sd, LEAST_SD * at.column(model.state_table, "reach"))
    sd[:, at.START] = at.FREE
    least_v, ones = max(cell_type.facts.error_v, LEAST_ERROR_V), np.ones(len(batch))
    errors = Errors(batch, ones, least_v * ones, least_v, are_apart=True)
    return Problem(model, errors, near_prior(drawn.mean(axis=1).ravel(), sd.ravel()), 0.0)


def _placed(cell_type: CellType, records: list[Record], states: Array) -> Array:
    """With each state's `start` set to suit its piece."""
    balance = Balance.of(cell_type.model, cell_type.fresh, cell_type.shared)
    states[:, at.START] = placed_starts(cell_type.model, balance, records, states)
    return states


def _run(fit: Fit, max_iterations: int) -> Fit:
    return minimise(fit, max_iterations, TOLERANCE * len(fit.problem.batch))


def _starts(drawn: Array, fresh: Array) -> list[Array]:
    """A piece's mean, and if its samples lie far apart, the means of those at either end.

    All three may lie in one false valley of the network's, so a fourth has lost no material.
    """
    stocks = drawn[:, MAIN_STOCKS]
    variances, directions = np.linalg.eigh(np.cov(stocks.T))
    if variances[-1] < WIDE_SD**2:
        return [drawn.mean(axis=0)]
    lowest, *_, highest = np.array_split(drawn[(stocks @ directions[:, -1]).argsort()], N_SLICES)
    intact = np.append(drawn.mean(axis=0)[: at.SIZES], fresh[at.SIZES :])
    return [*(each.mean(axis=0) for each in (drawn, lowest, highest)), intact]


def _trials(cell_type: CellType, part: Part, drawn: Array) -> tuple[Array, list[Record], Array]:
    """The piece, record and first state of each fit: every start, with every past."""
    starts = [_starts(each, cell_type.fresh) for each in drawn]
    piece = np.repeat(np.arange(len(starts)), [len(each) for each in starts])
    records = [part.records[k] for k in piece]
    states = _placed(cell_type, records, np.concatenate(starts))
    cut = [k for k, each in enumerate(records) if each.may_be_cut]
    led = led_in(cell_type, records, states)
    records += [led[k] for k in cut]
    return np.append(piece, piece[cut]), records, np.vstack([states, states[cut]])


def _best_of_starts(
    cell_type: CellType, part: Part, drawn: Array, prior_sd: Array
) -> tuple[Fit, Array]:
    """And for each piece, the covariance among the ends of its fits, by how well each fits."""
    piece, records, states = _trials(cell_type, part, drawn)
    problem = _posed(cell_type, records, drawn[piece], prior_sd)
    fit = _run(Fit.at(problem, Values(states, cell_type.shared)), REFINING_ITERATIONS)
    if len(piece) == len(drawn):
        return fit, np.zeros((len(drawn), 1, 1))
    states, n_points = fit.values.states, np.diff(problem.batch.edges) / REPEATS
    costs = n_points * np.log(fit.problem.errors.sizes_v(fit.residual_v))
    costs += np.abs(fit.residual_v[problem.batch.edges[:-1]]) / FIRST_POINT_V
    costs += (problem.prior.distances(states).reshape(len(piece), -1) ** 2).sum(axis=1) / 2
    best, covariances = [], []
    for own in (np.flatnonzero(piece == k) for k in range(len(drawn))):
        weights = softmax(-np.nan_to_num(costs[own], nan=np.finfo(float).max) / RIVAL_COST)
        best.append(own[weights.argmax()])
        apart = states[own] - states[best[-1]]
        covariances.append((weights * apart.T) @ apart)
    problem = _posed(cell_type, [records[k] for k in best], drawn, prior_sd)
    return _run(Fit.at(problem, Values(states[best], cell_type.shared)), 1), np.array(covariances)


def _changes(cell_type: CellType, part: Part) -> Array:
    """As `doubt.conditions`, for pieces that may be of any age."""
    changes = doubt.conditions(part, cell_type.model, cell_type.facts.usual_c_rate)
    changes[:, doubt.AGE] = 1.0
    return changes


def _covariances(cell_type: CellType, part: Part, fit: Fit, voltage_v: Slopes) -> Array:
    """[pieces, values, values], against the type's fresh cell."""
    changes = _changes(cell_type, part)
    free = replace(fit, problem=replace(fit.problem, shared_freedom=1.0))
    moves, settings = doubt.life_moves(cell_type, free, voltage_v, changes), settings_for(cell_type)
    scaled = settings.of_moves(moves.kinds) * (moves.states - moves.fresh)
    unknown = np.hypot(settings.least, settings.share * (fit.values.states - cell_type.fresh))
    unknown *= at.is_stock(len(cell_type.fresh))
    return scaled @ scaled.mT + unknown[..., None] ** 2 * np.eye(len(cell_type.fresh))


def _is_poor(cell_type: CellType, part: Part, fit: Fit) -> Array:
    """The type is expected to err more at a rate or temperature far from its own."""
    error_v = replace(fit.problem.errors, least_v=0.0).sizes_v(fit.residual_v)
    changes = _changes(cell_type, part)
    expected_v = cell_type.facts.error_v * np.linalg.norm(changes, axis=1)
    return ~(error_v <= np.maximum(POOR_RATIO * expected_v, POOR_V))


def _is_moving(fit: Fit, slopes: Slopes | None, drawn: Array) -> Array:
    """Whether one more step would move a stock by much of its sd among these samples."""
    if slopes is None:
        return np.ones(len(drawn), bool)
    damping = np.broadcast_to(
        at.column(fit.problem.model.state_table, "reach") ** -2, drawn[:, 0].shape
    )
    slopes = slopes._replace(by_shared=slopes.by_shared[:, :0])
    step = Quadratic(fit.problem, slopes).step(fit.values, fit.residual_v, damping, 0.0).states
    is_settled = np.abs(step) <= SETTLED_SD * drawn.std(axis=1)
    return ~is_settled[:, MAIN_STOCKS].all(axis=1)


def _described(
    cell_type: CellType, part: Part, fit: Fit, drawn: Array, voltage_v: Slopes, anode_v: Slopes
) -> Fitted:
    batch, capacity_ah = fit.problem.batch, fit.problem.model.capacity_ah
    curves = zip(batch.split(voltage_v.value), batch.split(anode_v.value), strict=True)
    traces = [
        Trace(row, points.time_s, points.charge * capacity_ah, points.voltage_v, *own)
        for row, points, own in zip(
            part.rows, (r.points for r in part.records), curves, strict=True
        )
    ]
    lowest_v = np.einsum("psv,pv->ps", drawn, plating.at_lowest(anode_v, batch).by_state)
    is_poor, is_moving = _is_poor(cell_type, part, fit), np.zeros(len(drawn), bool)
    return Fitted(fit.values.states, drawn, traces, is_poor, lowest_v.std(axis=1), is_moving)
