"""Square roots of a fit's covariance, by Laplace's approximation.

Each column of a root is how the values move along one independent direction of uncertainty, by
one sd, so that a draw is values + root @ z. There are two kinds of direction:

    noise   a square root of the inverse curvature. It would be all if the model were right.
    drift   how far the fit would move if the model's error changed by as much as the fit leaves
            unexplained, in one of some smooth shapes: over life, between rates, or between
            temperatures.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy import linalg

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import NUDGE_FOR_BANDS, Jacobian, Model
from batfit_lab.diagnosis.fit.errors import Errors
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.problem import Arrow, Quadratic
from batfit_lab.diagnosis.history.history import LEAST_C_RATE
from batfit_lab.diagnosis.history.part import Part

N_DRIFT_WAVES = 6  # in each electrode's content
# The model's error is taken to change as much over each of these as over a whole life.
RATE_RATIO, TEMPERATURE_SPAN_K = 4.0, 15.0
WALL_V = 0.2  # for a step of one reach, on a slope of 1 V per capacity: ten times the usual
AGE = 0  # among the conditions


class Source(IntEnum):
    """Of a direction of uncertainty. The numbers are stored."""

    TYPE_NOISE = 0
    DRIFT = 1
    CELL_NOISE = 2
    # These are from `unmodelled.py`.
    LITHIUM_SHARE = 3
    MATERIAL_SHARE = 4
    UNKNOWN_AGEING = 5
    BLEND = 6
    UNSEEN = 7
    FRESH_CELL = 8
    LEVEL = 10
    RATES = 11
    OTHER_ELECTRODE = 12
    SIZE = 13
    RIG = 9  # from `rig.py`


# The share of a direction's sd that is a cell's own. The rest moves all of its type's cells alike.
# Cells that are used differently age differently, so some of that is each one's own.
OWN_SHARES = {
    Source.DRIFT: 0.5,
    Source.UNKNOWN_AGEING: 0.5,
    Source.CELL_NOISE: 1.0,
    Source.FRESH_CELL: 1.0,
    Source.RIG: 1.0,
}


# One loss passes for another because the cell behaves much the same with either.
MISTAKEN_LOSSES = (Source.LITHIUM_SHARE, Source.MATERIAL_SHARE, Source.BLEND)


@dataclass(frozen=True)
class CovarianceRoot:
    """Of some of a life's states and of its type. The last axis runs over the directions."""

    states: Array  # [cycles, values, directions]
    shared: Array  # [values, directions]
    fresh: Array  # [values, directions]: of the type's fresh state
    # [directions] of Source. Those that cells share at all come first, in one order for every cell.
    sources: Array

    @property
    def own_shares(self) -> Array:
        return np.array([OWN_SHARES.get(each, 0.0) for each in sorted(Source)])[self.sources]

    def scaled(self, scales: Array | float) -> "CovarianceRoot":
        states, shared, fresh = (scales * each for each in (self.states, self.shared, self.fresh))
        return replace(self, states=states, shared=shared, fresh=fresh)

    def mixed(self, mixing: Array) -> "CovarianceRoot":
        """Each direction becomes the sum of the present ones that its column of `mixing` weighs."""
        states, shared, fresh = (each @ mixing for each in (self.states, self.shared, self.fresh))
        return replace(self, states=states, shared=shared, fresh=fresh)

    def as_felt(self, share: float) -> "CovarianceRoot":
        return self.scaled(np.where(np.isin(self.sources, MISTAKEN_LOSSES), share, 1.0))

    def preceded_by(self, other: "CovarianceRoot") -> "CovarianceRoot":
        """With the other's directions before its own."""
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return CovarianceRoot(*(np.concatenate(pair, axis=-1) for pair in pairs))


def conditions(part: Part, model: Model, usual_c_rate: float | None) -> Array:
    """[cycles, (age, rate, temperature)]: how far each is from a fresh cell in its usual use."""
    history, rows = part.history, part.rows
    usual_c_rate = usual_c_rate or float(np.median(history.c_rates))
    warmer_k = history.temperatures_k[rows] - model.template.design.temperature_k
    is_logged = np.array([each.course.temperature_k.any() for each in part.records])
    return as_conditions(part.ages, history.c_rates[rows], usual_c_rate, is_logged * warmer_k)


def as_conditions(ages: Array, c_rates: Array, usual_c_rate: float, warmer_k: Array) -> Array:
    rate = np.log((c_rates + LEAST_C_RATE) / (usual_c_rate + LEAST_C_RATE))
    return np.column_stack([ages, rate / np.log(RATE_RATIO), warmer_k / TEMPERATURE_SPAN_K])


def type_roots(fit: Fit, conditions: Array, firsts: Array) -> tuple[Array, Array]:
    """A type's `noise_root` and `drift_root`, from its calibration.

    Args:
        conditions: [cycles, 3], as the function of that name gives them.
        firsts: the rows of its cells' first cycles, whose mean is its fresh state.
    """
    arrow, on_states, on_shared = _linearised(
        fit, fit.problem.jacobian(fit.values, NUDGE_FOR_BANDS), conditions
    )
    by_noise = _root_of_inverse(arrow.reduced)
    drifted, by_drift = arrow.solve(on_states, on_shared)

    def with_fresh(shared: Array, states: Array) -> Array:
        fresh = states.reshape(*fit.values.states.shape, -1)[firsts].mean(axis=0)
        return np.vstack([shared, fresh])

    return with_fresh(by_noise, arrow.following @ by_noise), with_fresh(by_drift, drifted)


def shared_root(fit: Fit) -> Array:
    """Of the shared values' covariance from the data's noise, when the states follow them."""
    no_drift = np.zeros((len(fit.values.states), 1))
    return _root_of_inverse(
        _linearised(fit, fit.problem.jacobian(fit.values, NUDGE_FOR_BANDS), no_drift)[0].reduced
    )


def _root_of_inverse(curvature: Array) -> Array:
    return linalg.solve_triangular(linalg.cholesky(curvature), np.eye(len(curvature)))


def state_covariance_root(
    cell_type: CellType, fit: Fit, jacobian: Jacobian, conditions: Array
) -> CovarianceRoot:
    """A square root L of the Laplace covariance of a life's states, so that a draw is state + L z.

    The type is not fitted again, but its uncertainty reaches the states through d state / d shared.
    The noise and the drift are widened by the type's scales.

    Args:
        jacobian: of the voltage, by each cycle's state and by the shared values.
        conditions: [cycles, 3], each cycle's age, rate and temperature relative to the calibration.
    """
    arrow, on_states, _ = _linearised(fit, fit.problem.as_residuals(jacobian), conditions)
    # A type may have been stored with the drifts of age alone.
    n_lacking = on_states.shape[1] - cell_type.drift_root.shape[1]
    drift_root = np.pad(cell_type.drift_root, [(0, 0), (0, n_lacking)])
    n_shared, n_states = cell_type.model.n_shared, len(on_states)
    diagonals = enumerate(arrow.band_root[:n_states])
    upper = sum(np.diag(diagonal[: n_states - k], k) for k, diagonal in diagonals)
    of_states = [
        arrow.following @ cell_type.noise_root[:n_shared],
        arrow.following @ drift_root[:n_shared] + arrow.solve_band(on_states),
        linalg.solve_triangular(upper, np.eye(n_states)),
    ]
    of_type = np.hstack([cell_type.noise_root, drift_root, np.zeros((len(drift_root), n_states))])
    counts, scales = [each.shape[1] for each in of_states], cell_type.scales
    root = CovarianceRoot(
        np.hstack(of_states).reshape(*fit.values.states.shape, -1),
        of_type[:n_shared],
        of_type[n_shared:],
        np.repeat([Source.TYPE_NOISE, Source.DRIFT, Source.CELL_NOISE], counts),
    )
    return root.scaled(np.repeat([scales.noise, scales.drift, scales.noise], counts))


def _linearised(fit: Fit, residuals: Jacobian, conditions: Array) -> tuple[Arrow, Array, Array]:
    """The curvature, and the gradient that each drift adds, by the states and the shared values."""
    errors, states = fit.problem.errors, fit.values.states
    data_weights = errors.curvatures(errors.whiten(fit.residual_v))
    quadratic = Quadratic(
        fit.problem, off_walls(fit.problem.model, errors, residuals), data_weights
    )
    beliefs = fit.problem.prior.near(states)
    # An inventory that the prior holds back from rising is no better known for that.
    weights = [np.minimum(each.weights(states), each.shares) for each in beliefs]
    level_v = errors.level_v(fit.residual_v)
    drifts = errors.whiten(drifts_v(fit.problem.model, errors, states, level_v, conditions)).T
    gradients = [quadratic.data_gradient(each, data_weights) for each in drifts]
    on_states, on_shared = (np.column_stack(each) for each in zip(*gradients, strict=True))
    return quadratic.curvature(beliefs, weights), on_states, on_shared


def off_walls(model: Model, errors: Errors, residuals: Jacobian) -> Jacobian:
    """Without the points at which the model is far steeper than the measured curve.

    There it has run up an electrode's end, and its derivatives hold for no step of any size.
    """
    reaches = at.column(model.state_table, "reach")
    by_reach_v = np.hstack([residuals.by_state * reaches, residuals.by_shared * at.SHARED_REACH])
    most_v = WALL_V * (1 + errors.batch.points.slope_v)
    is_kept = (np.abs(by_reach_v).max(axis=1) < most_v)[:, None]
    return Jacobian(residuals.value, is_kept * residuals.by_state, is_kept * residuals.by_shared)


def drifts_v(
    model: Model, errors: Errors, states: Array, level_v: float, conditions: Array
) -> Array:
    """[points, shapes]: errors that grow with each of the conditions, at rest and under load."""
    points, cycle, orders = errors.batch.points, errors.batch.cycle, np.arange(N_DRIFT_WAVES)
    anode_ah = model.capacity_ah * (states[cycle, at.START] + points.charge)
    held_ah = np.column_stack([anode_ah, model.lithium_ah(states)[cycle] - anode_ah])
    contents = held_ah / model.electrodes_ah(states)[cycle]
    waves = np.cos(np.pi * contents[..., None] * orders).reshape(len(points), -1)
    size_v = level_v * errors.relative
    shapes = np.hstack([waves, waves * np.sign(points.c_rate.round(2))[:, None]])
    shapes_v = size_v[:, None] * shapes / np.sqrt(shapes.shape[1] / 2)
    return np.hstack([shapes_v * each[cycle, None] for each in conditions.T])
