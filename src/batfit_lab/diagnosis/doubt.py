"""How a fit's values would move under each independent doubt, by Laplace's approximation.

There are two kinds. The noise's are the columns of a square root of the inverse curvature. They
would be all if the model were right. The drift's are how far the fit would move if the model's
error changed by as much as the fit leaves unexplained, in each of some smooth shapes: over life,
from one rate to another, and from one temperature to another.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Model, Slopes
from batfit_lab.diagnosis.fit.errors import relative_error
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.problem import Arrow, Quadratic
from batfit_lab.diagnosis.history import LEAST_C_RATE
from batfit_lab.diagnosis.study import Part

N_DRIFT_WAVES = 6  # in each electrode's content
# The model's error is taken to change as much over each of these as over a whole life.
RATE_RATIO, TEMPERATURE_SPAN_K = 4.0, 15.0


@dataclass(frozen=True)
class Moves:
    """Of one life's studied cycles. The last axis runs over independent doubts of one sd."""

    states: Array  # [cycles, values, doubts]
    shared: Array  # [values, doubts]
    fresh: Array  # [values, doubts]: of the type's fresh state
    kinds: Array  # [doubts] of TYPE, DRIFT and CELL. Only the last differ between a type's cells.


TYPE, DRIFT, CELL = range(3)
AGE = 0  # among the conditions


def conditions(part: Part, model: Model, usual_c_rate: float | None) -> Array:
    """[cycles, (age, rate, temperature)]: how far each is from a fresh cell in its usual use."""
    history, rows = part.history, part.rows
    usual_c_rate = usual_c_rate or float(np.median(history.c_rates))
    rate = np.log((history.c_rates[rows] + LEAST_C_RATE) / (usual_c_rate + LEAST_C_RATE))
    warmer_k = history.temperatures_k[rows] - model.template.design.temperature_k
    is_logged = np.array([each.course.temperature_k.any() for each in part.records])
    return np.column_stack(
        [part.ages, rate / np.log(RATE_RATIO), is_logged * warmer_k / TEMPERATURE_SPAN_K]
    )


def _linearised(fit: Fit, voltage_v: Slopes, changes: Array) -> tuple[Arrow, Array, Array]:
    """The curvature, and the drifts' pulls on the states and on the shared values."""
    problem, states = fit.problem, fit.values.states
    quadratic = Quadratic(problem, problem.as_residuals(voltage_v))
    # A stock that the prior holds back from rising is no better known for that.
    weights = np.minimum(problem.prior.weights(states), problem.prior.shares)
    errors = problem.errors
    data_weights = errors.weights(errors.whiten(fit.residual_v))
    pulls = [
        quadratic.pulls(each, data_weights) for each in errors.whiten(_drifts_v(fit, changes)).T
    ]
    on_states, on_shared = (np.column_stack(each) for each in zip(*pulls, strict=True))
    return quadratic.curvature(weights), on_states, on_shared


def _drifts_v(fit: Fit, changes: Array) -> Array:
    """[points, shapes]: errors that grow with each of `conditions`, at rest and under load."""
    model, batch, states = fit.problem.model, fit.problem.batch, fit.values.states
    points, orders = batch.points, np.arange(N_DRIFT_WAVES)
    anode_ah = model.capacity_ah * (states[batch.cycle, at.START] + points.charge)
    held_ah = np.column_stack([anode_ah, model.lithium_ah(states)[batch.cycle] - anode_ah])
    contents = held_ah / model.electrodes_ah(states)[batch.cycle]
    waves = np.cos(np.pi * contents[..., None] * orders).reshape(len(points), -1)
    size_v = fit.problem.errors.level_v(fit.residual_v) * relative_error(points)
    shapes = np.hstack([waves, waves * np.sign(points.c_rate.round(2))[:, None]])
    shapes_v = size_v[:, None] * shapes / np.sqrt(shapes.shape[1] / 2)
    return np.hstack([shapes_v * change[batch.cycle, None] for change in changes.T])


def _inverse_root(curvature: Array) -> Array:
    return linalg.solve_triangular(linalg.cholesky(curvature), np.eye(len(curvature)))


def type_moves(fit: Fit, changes: Array, firsts: Array) -> tuple[Array, Array]:
    """`CellType`'s moves, from its calibration. `firsts` are its cells' first rows."""
    voltage_v, _ = fit.problem.model.slopes(
        fit.values, *fit.problem.batch.courses, with_shared=True
    )
    arrow, on_states, on_shared = _linearised(fit, voltage_v, changes)
    by_noise = _inverse_root(arrow.reduced)
    drifted, by_drift = arrow.solve(on_states, on_shared)

    def with_fresh(shared: Array, states: Array) -> Array:
        return np.vstack(
            [shared, states.reshape(*fit.values.states.shape, -1)[firsts].mean(axis=0)]
        )

    return with_fresh(by_noise, arrow.following @ by_noise), with_fresh(by_drift, drifted)


def life_moves(cell_type: CellType, fit: Fit, voltage_v: Slopes, changes: Array) -> Moves:
    """From a life's studied cycles, posed with the shared values free but not fitted again."""
    arrow, on_states, _ = _linearised(fit, voltage_v, changes)
    # A type may have been stored with the drifts of age alone.
    n_lacking = on_states.shape[1] - cell_type.drift_moves.shape[1]
    drift_moves = np.pad(cell_type.drift_moves, [(0, 0), (0, n_lacking)])
    n_shared = cell_type.model.n_shared
    lower = sum(
        np.diag(row[: len(row) - k], -k) for k, row in enumerate(arrow.band_root[: len(on_states)])
    )
    parts = [
        arrow.following @ cell_type.noise_moves[:n_shared],
        arrow.following @ drift_moves[:n_shared] + arrow.solve_band(on_states),
        linalg.solve_triangular(np.transpose(lower), np.eye(len(on_states))),
    ]
    of_cell = np.zeros((len(cell_type.noise_moves), len(on_states)))
    of_type = np.hstack([cell_type.noise_moves, drift_moves, of_cell])
    return Moves(
        np.hstack(parts).reshape(*fit.values.states.shape, -1),
        of_type[:n_shared],
        of_type[n_shared:],
        np.repeat([TYPE, DRIFT, CELL], [each.shape[1] for each in parts]),
    )
