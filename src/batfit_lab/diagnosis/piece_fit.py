"""The fit, run on each piece alone from where a network's samples lie.

A short run finds where the piece starts, and whether the type can explain it at all. Refinement
is a whole run, with bands as `diagnose` makes them. Its prior is the network's posterior, made so
much wider that it keeps the fit in the right valley and yet hardly counts the data twice.
"""

from dataclasses import dataclass, replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Slopes
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis import doubt, plating
from batfit_lab.diagnosis.bands import settings_for
from batfit_lab.diagnosis.findings import Trace
from batfit_lab.diagnosis.fit.errors import LEAST_ERROR_V, Errors
from batfit_lab.diagnosis.fit.first_guess import Balance, placed_starts
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.priors import near_prior
from batfit_lab.diagnosis.fit.problem import Problem, Quadratic
from batfit_lab.diagnosis.fit.records import Batch
from batfit_lab.diagnosis.study import Part

LOOSER = 2.5  # than the network's posterior, but never than the prior that it was trained on
LEAST_SD = 0.05  # of a value's reach, for those that the network does not estimate
# A piece that says little may need far more iterations than the first few, and then gets them.
CHECKING_ITERATIONS, REFINING_ITERATIONS, MORE_ITERATIONS = 1, 4, 20
# A piece is fitted poorly beyond this many times its type's own error, and beyond this error.
POOR_RATIO, POOR_V = 3.0, 0.0015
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
    fit = _fitted(cell_type, part, drawn, prior_sd, CHECKING_ITERATIONS)
    if _is_poor(cell_type, fit).any():
        fit = minimise(fit, MORE_ITERATIONS, TOLERANCE * len(drawn))
    drawn = drawn.copy()
    drawn[..., at.START] = fit.values.states[:, at.START, None]
    voltage_v, anode_v = cell_type.model.slopes(fit.values, *fit.problem.batch.courses, False)
    found = _described(cell_type, part, fit, drawn, voltage_v, anode_v)
    return replace(found, states=drawn.mean(axis=1))


def refined(
    cell_type: CellType, part: Part, drawn: Array, prior_sd: Array, rng: np.random.Generator
) -> Fitted:
    fit = _fitted(cell_type, part, drawn, prior_sd, REFINING_ITERATIONS)
    if (_is_moving(fit, fit.slopes, drawn / LOOSER) | _is_poor(cell_type, fit)).any():
        fit = minimise(fit, MORE_ITERATIONS, TOLERANCE * len(drawn))
    voltage_v, anode_v = cell_type.model.slopes(fit.values, *fit.problem.batch.courses, True)
    states, normals = fit.values.states, rng.standard_normal(drawn.shape)
    normals -= normals.mean(axis=1, keepdims=True)
    drawn = states[:, None] + normals @ roots(_covariances(cell_type, part, fit, voltage_v)).mT
    found = _described(cell_type, part, fit, drawn, voltage_v, anode_v)
    return replace(found, is_moving=_is_moving(fit, fit.problem.as_residuals(voltage_v), drawn))


def roots(covariances: Array) -> Array:
    """Of [..., n, n], which may be singular: each column is a move of one sd."""
    variances, directions = np.linalg.eigh(np.nan_to_num(covariances))
    return directions * np.sqrt(variances.clip(0))[..., None, :]


def _fitted(
    cell_type: CellType, part: Part, drawn: Array, prior_sd: Array, max_iterations: int
) -> Fit:
    model, batch, states = cell_type.model, Batch(part.records), drawn.mean(axis=1)
    sd = np.minimum(LOOSER * drawn.std(axis=1), prior_sd)
    sd = np.maximum(sd, LEAST_SD * at.column(model.state_table, "reach"))
    sd[:, at.START] = at.FREE
    prior = near_prior(states.ravel(), sd.ravel())
    least_v, ones = max(cell_type.facts.error_v, LEAST_ERROR_V), np.ones(len(batch))
    errors = Errors(batch, ones, least_v * ones, least_v, are_apart=True)
    balance = Balance.of(model, cell_type.fresh, cell_type.shared)
    states[:, at.START] = placed_starts(model, balance, part.records, states)
    fit = Fit.at(Problem(model, errors, prior, 0.0), Values(states, cell_type.shared))
    return minimise(fit, max_iterations, TOLERANCE * len(batch))


def _covariances(cell_type: CellType, part: Part, fit: Fit, voltage_v: Slopes) -> Array:
    """[pieces, values, values], against the type's fresh cell. A piece may be of any age."""
    changes = doubt.conditions(part, cell_type.model, cell_type.facts.usual_c_rate)
    changes[:, doubt.AGE] = 1.0
    free = replace(fit, problem=replace(fit.problem, shared_freedom=1.0))
    moves, settings = doubt.life_moves(cell_type, free, voltage_v, changes), settings_for(cell_type)
    scaled = settings.of_moves(moves.kinds) * (moves.states - moves.fresh)
    unknown = np.hypot(settings.least, settings.share * (fit.values.states - cell_type.fresh))
    unknown *= at.is_stock(len(cell_type.fresh))
    return scaled @ scaled.mT + unknown[..., None] ** 2 * np.eye(len(cell_type.fresh))


def _is_poor(cell_type: CellType, fit: Fit) -> Array:
    error_v = replace(fit.problem.errors, least_v=0.0).sizes_v(fit.residual_v)
    return ~(error_v <= max(POOR_RATIO * cell_type.facts.error_v, POOR_V))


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
    return ~is_settled[:, [at.LITHIUM, at.ANODE, at.CATHODE]].all(axis=1)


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
    is_poor, is_moving = _is_poor(cell_type, fit), np.zeros(len(drawn), bool)
    return Fitted(fit.values.states, drawn, traces, is_poor, lowest_v.std(axis=1), is_moving)
