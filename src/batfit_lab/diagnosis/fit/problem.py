"""A fit's cost, which is the negative log posterior, and its quadratic model.

The curvature is an arrow: a band, since the prior ties each state to its neighbours alone, with
a dense border for the shared values. So a step takes a time in proportion to the cycles.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.model import Model, Slopes
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit.errors import Errors
from batfit_lab.diagnosis.fit.priors import Prior
from batfit_lab.diagnosis.fit.records import Batch

PRIOR_PASSES = 4
EASED_FROM_V = 0.1


@dataclass(frozen=True)
class Problem:
    model: Model
    errors: Errors
    prior: Prior
    # Scales the shared values' prior. At 0 they are fixed, as when a life is read through a type.
    shared_freedom: float = 1.0

    @property
    def batch(self) -> Batch:
        return self.errors.batch

    def residual_v(self, values: Values) -> Array:
        with np.errstate(all="ignore"):  # a wild step gives NaN, which is refused by its cost
            voltage_v = self.model.replay(values, *self.batch.courses).traces[0]
            return _eased(voltage_v - self.batch.points.voltage_v)

    def prior_cost(self, values: Values) -> float:
        if not self.shared_freedom:
            return self.prior.cost(values.states)
        return (
            self.prior.cost(values.states) + ((values.shared / self.shared_freedom) ** 2).sum() / 2
        )

    def cycle_costs(self, residual_v: Array) -> Array:
        costs = self.errors.cycle_costs(self.errors.whiten(residual_v))
        return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)

    def cost(self, values: Values, residual_v: Array) -> float:
        return float(self.cycle_costs(residual_v).sum()) + self.prior_cost(values)

    def slopes(self, values: Values) -> Slopes:
        """Of the residuals."""
        voltage_v, _ = self.model.slopes(
            values, *self.batch.courses, with_shared=self.shared_freedom > 0
        )
        return self.as_residuals(voltage_v)

    def as_residuals(self, voltage_v: Slopes) -> Slopes:
        residual_v = voltage_v.value - self.batch.points.voltage_v
        easing = 1 / np.hypot(1, residual_v / EASED_FROM_V)[:, None]
        return Slopes(_eased(residual_v), easing * voltage_v.by_state, easing * voltage_v.by_shared)


def _eased(residual_v: Array) -> Array:
    """Near an electrode's end the voltage runs away exponentially. Its logarithm does not."""
    return EASED_FROM_V * np.arcsinh(residual_v / EASED_FROM_V)


@dataclass(frozen=True)
class Arrow:
    """The symmetric matrix [[band, border], [borderᵀ, corner]]."""

    band: Array  # its lower part, as LAPACK keeps it
    border: Array  # [state values, shared values]
    corner: Array

    @cached_property
    def band_root(self) -> Array:
        return linalg.cholesky_banded(self.band, lower=True, check_finite=False)

    def solve_band(self, right: Array) -> Array:
        return linalg.cho_solve_banded((self.band_root, True), right, check_finite=False)

    @cached_property
    def following(self) -> Array:
        """How the states that fit best move with each shared value."""
        return -self.solve_band(self.border) if self.border.size else self.border

    @cached_property
    def reduced(self) -> Array:
        """The curvature of the shared values, when the states follow them."""
        return self.corner + self.border.T @ self.following

    def solve(self, on_states: Array, on_shared: Array) -> tuple[Array, Array]:
        shared = np.linalg.solve(self.reduced, on_shared + self.following.T @ on_states)
        return self.solve_band(on_states) + self.following @ shared, shared


class Quadratic:
    """Gauss and Newton's model of a problem's cost, from the slopes at one place."""

    def __init__(self, problem: Problem, slopes: Slopes) -> None:
        self.problem, errors, batch = problem, problem.errors, problem.batch
        self.by_state, self.by_shared = (
            errors.whiten(slopes.by_state),
            errors.whiten(slopes.by_shared),
        )
        weights = errors.weights(errors.whiten(slopes.value))[:, None]
        n_state, both = self.by_state.shape[1], np.hstack([self.by_state, self.by_shared])
        pairs = zip(batch.split(weights * self.by_state), batch.split(both), strict=True)
        blocks = np.array([own.T @ others for own, others in pairs])
        # The prior reaches two cycles on.
        self.band = np.zeros((2 * n_state + 1, len(batch), n_state))
        for below in range(n_state):
            self.band[below, :, : n_state - below] = blocks[..., :n_state].diagonal(-below, 1, 2)
        self.border = blocks[..., n_state:].reshape(len(batch) * n_state, -1)
        self.corner = self.by_shared.T @ (weights * self.by_shared)
        self.shared_precision = problem.shared_freedom**-2 if problem.shared_freedom else 0.0

    def pulls(self, whitened: Array, weights: Array) -> tuple[Array, Array]:
        """The data's part of the gradient, for these whitened residuals."""
        weighted = weights * whitened
        on_states = self.problem.batch.sums(self.by_state * weighted[:, None])
        return on_states.ravel(), weighted @ self.by_shared

    def curvature(
        self, prior_weights: Array, state_damping: Array | float = 0.0, shared_damping: float = 0.0
    ) -> Arrow:
        band = self.band.reshape(len(self.band), -1)
        band = band + self.problem.prior.curvature(prior_weights, band.shape)
        band[0] += np.ravel(state_damping)
        on_diagonal = (self.shared_precision + shared_damping) * np.eye(len(self.corner))
        return Arrow(band, self.border, self.corner + on_diagonal)

    def step(
        self, values: Values, residual_v: Array, state_damping: Array, shared_damping: float
    ) -> Values:
        """To the model's least cost, from `values`, even if the slopes are from elsewhere."""
        errors, prior, n_free = self.problem.errors, self.problem.prior, len(self.corner)
        whitened = errors.whiten(residual_v)
        on_states, on_shared = self.pulls(whitened, errors.weights(whitened))
        on_shared = on_shared + self.shared_precision * values.shared[:n_free]
        weights, step = prior.weights(values.states), Values(0 * values.states, 0 * values.shared)
        # The prior is stiff against gains alone, so which of its sides holds is found by trying.
        for _ in range(PRIOR_PASSES):
            arrow = self.curvature(weights, state_damping, shared_damping)
            states, shared = arrow.solve(
                -on_states - prior.gradient(values.states, weights), -on_shared
            )
            step.states.flat[:], step.shared[:n_free] = states, shared
            used, weights = weights, prior.weights(values.states + step.states)
            if (weights < 2 * used).all():
                break
            weights = np.maximum(weights, used)
        return step

    def predicted_v(self, slopes: Slopes, step: Values) -> Array:
        """How the step would change the voltages."""
        by_state = (slopes.by_state * step.states[self.problem.batch.cycle]).sum(axis=1)
        return by_state + slopes.by_shared @ step.shared[: len(self.corner)]
