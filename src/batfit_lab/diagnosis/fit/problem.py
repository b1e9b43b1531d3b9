"""A fit's cost, which is the negative log posterior, and its quadratic model.

The curvature is an arrow: a band, since the prior ties each state to its neighbours alone, with
a dense border for the shared values. So a step takes a time in proportion to the cycles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.model import NUDGE, Jacobian, Model
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit.distances import Distances
from batfit_lab.diagnosis.fit.errors import Errors
from batfit_lab.diagnosis.fit.priors import Prior
from batfit_lab.diagnosis.fit.residuals import Residuals
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.history.records import Batch

ROUNDING = 1e-12  # of a curvature: more than its sums can have lost
PRIOR_PASSES = 4


@dataclass(frozen=True)
class Problem:
    """A model, measured cycles with their errors, and a prior."""

    settings: FitSettings
    model: Model
    errors: Errors
    prior: Prior
    is_type_fixed: bool = False  # the shared values are not fitted, as through a known type
    # The mean and the precision of the shared values' prior, where they are not standard normals.
    known_type: tuple[Array, Array] | None = None

    @property
    def batch(self) -> Batch:
        return self.errors.batch

    @property
    def residuals(self) -> Residuals:
        return self.errors.residuals

    @cached_property
    def shared_prior(self) -> tuple[Array, Array]:
        """The mean and the precision of the shared values."""
        n_shared = self.model.n_shared
        return self.known_type or (np.zeros(n_shared), np.eye(n_shared))

    def with_errors(self, **changes: Any) -> "Problem":
        return replace(self, errors=replace(self.errors, **changes))

    def believing(self, *more: Distances) -> "Problem":
        linear = Distances.joined([self.prior.linear, *more])
        return replace(self, prior=replace(self.prior, linear=linear))

    def residual_v(self, values: Values) -> Array:
        """[points]: the model less the measurement."""
        with np.errstate(all="ignore"):  # a wild step gives NaN, which is refused by its cost
            voltage_v = self.model.replay(values, *self.batch.courses).traces[0]
            return self.residuals.at(voltage_v)[0]

    def prior_cost(self, values: Values) -> float:
        if self.is_type_fixed:
            return self.prior.cost(values.states)
        mean, precision = self.shared_prior
        apart = values.shared - mean
        return self.prior.cost(values.states) + float(apart @ precision @ apart) / 2

    def cycle_costs(self, residual_v: Array) -> Array:
        costs = self.errors.cycle_costs(self.errors.whiten(residual_v))
        return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)

    def cost(self, values: Values, residual_v: Array) -> float:
        return float(self.cycle_costs(residual_v).sum()) + self.prior_cost(values)

    def jacobian(self, values: Values, nudge: float = NUDGE) -> Jacobian:
        """Of the residuals."""
        voltage_v, _ = self.model.jacobian(
            values, *self.batch.courses, with_shared=not self.is_type_fixed, nudge=nudge
        )
        return self.as_residuals(voltage_v)

    def as_residuals(self, voltage_v: Jacobian) -> Jacobian:
        """From the Jacobian of the model's voltage to that of the residuals."""
        residual_v, by_voltage = self.residuals.at(voltage_v.value)
        return Jacobian(residual_v, *(by_voltage[:, None] * each for each in voltage_v[1:]))


@dataclass(frozen=True)
class Arrow:
    """The symmetric matrix [[band, border], [borderᵀ, corner]]."""

    band: Array  # its lower part, as LAPACK keeps it
    border: Array  # [state values, shared values]
    corner: Array

    @cached_property
    def band_root(self) -> Array:
        """A cycle that runs off an electrode's end can be so steep that rounding hides all else."""
        try:
            return linalg.cholesky_banded(self.band, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            firmer = np.vstack([(1 + ROUNDING) * self.band[:1], self.band[1:]])
            return linalg.cholesky_banded(firmer, lower=True, check_finite=False)

    def solve_band(self, right: Array) -> Array:
        return linalg.cho_solve_banded((self.band_root, True), right, check_finite=False)

    @cached_property
    def following(self) -> Array:
        """d state / d shared: how the states that fit best move with each shared value."""
        return -self.solve_band(self.border) if self.border.size else self.border

    @cached_property
    def reduced(self) -> Array:
        """The curvature of the shared values, when the states follow them."""
        return self.corner + self.border.T @ self.following

    def solve(self, on_states: Array, on_shared: Array) -> tuple[Array, Array]:
        shared = np.linalg.solve(self.reduced, on_shared + self.following.T @ on_states)
        return self.solve_band(on_states) + self.following @ shared, shared


class Quadratic:
    """Gauss and Newton's model of a problem's cost, from the residuals' Jacobian at one place."""

    def __init__(self, problem: Problem, jacobian: Jacobian, weights: Array | None = None) -> None:
        """`weights` [points] are of the whitened residuals, by default those that suit a step."""
        self.problem, self.jacobian = problem, jacobian
        errors, batch = problem.errors, problem.batch
        self.by_state = errors.whiten(jacobian.by_state)
        self.by_shared = errors.whiten(jacobian.by_shared)
        if weights is None:
            weights = errors.weights(errors.whiten(jacobian.value))
        weights, n_free = weights[:, None], self.by_shared.shape[1]
        mean, precision = problem.shared_prior
        self.shared_mean, self.shared_precision = mean[:n_free], precision[:n_free, :n_free]
        n_state, both = self.by_state.shape[1], np.hstack([self.by_state, self.by_shared])
        pairs = zip(batch.split(weights * self.by_state), batch.split(both), strict=True)
        blocks = np.array([own.T @ others for own, others in pairs])
        # The prior reaches two cycles on.
        self.band = np.zeros((2 * n_state + 1, len(batch), n_state))
        for below in range(n_state):
            self.band[below, :, : n_state - below] = blocks[..., :n_state].diagonal(-below, 1, 2)
        self.border = blocks[..., n_state:].reshape(len(batch) * n_state, -1)
        self.corner = self.by_shared.T @ (weights * self.by_shared)

    def data_gradient(self, whitened: Array, weights: Array) -> tuple[Array, Array]:
        """By the states and by the shared values, for these whitened residuals."""
        weighted = weights * whitened
        on_states = self.problem.batch.sums(self.by_state * weighted[:, None])
        return on_states.ravel(), weighted @ self.by_shared

    def curvature(
        self,
        beliefs: Sequence[Distances],
        weights: Sequence[Array],
        state_damping: Array | float = 0.0,
        shared_damping: float = 0.0,
    ) -> Arrow:
        """Of the data and of the prior, whose distances have these weights."""
        band = self.band.reshape(len(self.band), -1)
        for belief, own in zip(beliefs, weights, strict=True):
            band = band + belief.curvature(own, band.shape)
        band[0] += np.ravel(state_damping)
        corner = self.corner + self.shared_precision + shared_damping * np.eye(len(self.corner))
        return Arrow(band, self.border, corner)

    def step(
        self, values: Values, residual_v: Array, state_damping: Array, shared_damping: float
    ) -> Values:
        """To the model's least cost, from `values`, even if the Jacobian is from elsewhere."""
        errors, states, n_free = self.problem.errors, values.states, len(self.corner)
        whitened, beliefs = errors.whiten(residual_v), self.problem.prior.near(states)
        on_states, on_shared = self.data_gradient(whitened, errors.weights(whitened))
        on_shared = on_shared + self.shared_precision @ (values.shared[:n_free] - self.shared_mean)
        weights = [each.weights(states) for each in beliefs]
        step = Values(0 * states, 0 * values.shared)
        # The prior is stiff against gains alone, so which of its sides holds is found by trying.
        for _ in range(PRIOR_PASSES):
            arrow = self.curvature(beliefs, weights, state_damping, shared_damping)
            of_prior = sum(b.gradient(states, w) for b, w in zip(beliefs, weights, strict=True))
            step.states.flat[:], step.shared[:n_free] = arrow.solve(
                -on_states - of_prior, -on_shared
            )
            reached = [each.weights(states + step.states) for each in beliefs]
            if all((new < 2 * used).all() for new, used in zip(reached, weights, strict=True)):
                break
            weights = list(map(np.maximum, reached, weights))
        return step

    def predicted_v(self, step: Values) -> Array:
        """How the step would change the residuals."""
        by_state = (self.jacobian.by_state * step.states[self.problem.batch.cycle]).sum(axis=1)
        return by_state + self.jacobian.by_shared @ step.shared[: len(self.corner)]
