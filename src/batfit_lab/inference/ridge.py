"""Coordinates in which a thin, curved ridge within the unit box is about a standard logistic.

Each share follows a logistic distribution, cut to the box, around a quadratic of the looser ones.
The map is exact however badly it was fitted; a good fit only lets a sampler take long steps.
"""

from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array

LOGISTIC_SD = np.pi / np.sqrt(3)
SHRINKAGE, LEAST_SD, EDGE = 0.05, 1e-6, 1e-6
MAX_QUADRATIC = 6  # more shares than this enter linearly, since the fits are few


class Ridge(NamedTuple):
    """Arrays over the shares in the order of `order`, so that JAX compiles once for all curves."""

    order: Array
    centre: Array
    spread: Array
    coefficients: Array  # [d, terms]: of each one's mean, in its spread, from those before it
    scale: Array


def _terms(scaled: Any, xp: Any) -> Any:
    rows, columns = np.triu_indices(min(scaled.shape[-1], MAX_QUADRATIC))
    ones = xp.ones_like(scaled[..., :1])
    return xp.concatenate([ones, scaled, scaled[..., rows] * scaled[..., columns]], axis=-1)


def fit_ridge(shares: Array) -> Ridge:
    """From points [n, d] that are spread along it."""
    order = np.argsort(-shares.std(axis=0))
    centre, spread = shares.mean(axis=0)[order], shares.std(axis=0)[order] + LEAST_SD
    scaled, coefficients, sd = (shares[:, order] - centre) / spread, [], []
    for k, own in enumerate(scaled.T):
        terms, left = _terms(scaled * (np.arange(len(order)) < k), np), 1.0
        for _ in range(4):  # the less is left, the less the coefficients are held back
            normal = terms.T @ terms + SHRINKAGE * left**2 * len(own) ** 0.5 * np.eye(len(terms.T))
            solution = np.linalg.solve(normal, terms.T)
            leverage = (terms * solution.T).sum(axis=1)
            left = np.std((own - terms @ solution @ own) / np.sqrt(1 - leverage.clip(0, 0.9)))
            left = max(left, LEAST_SD)
        coefficients.append(solution @ own)
        sd.append(left)
    return Ridge(order, centre, spread, np.array(coefficients), spread * sd / LOGISTIC_SD)


def to_shares(ridge: Ridge, free: Any, xp: Any) -> tuple[Any, Any]:
    """Free coordinates [d] to shares [d], and the logarithm of the Jacobian. `xp` may be JAX's."""
    d, log_jacobian = len(free), 0.0
    scaled, shares = xp.zeros(d), []
    for k in range(d):
        low, high, mean = _cut(ridge, k, scaled, xp)
        log_up, log_down = -xp.logaddexp(0, -free[k]), -xp.logaddexp(0, free[k])
        # The logarithms of the logistic's probability below the share, and above it.
        below = xp.logaddexp(log_down - xp.logaddexp(0, -low), log_up - xp.logaddexp(0, -high))
        above = xp.logaddexp(log_down - xp.logaddexp(0, low), log_up - xp.logaddexp(0, high))
        inside = xp.log(-xp.expm1(low - high)) - xp.logaddexp(0, -high) - xp.logaddexp(0, low)
        shares.append(mean + ridge.scale[k] * (below - above))
        log_jacobian += xp.log(ridge.scale[k]) + inside + log_up + log_down - below - above
        scaled = xp.where(
            np.arange(d) == k, (shares[k] - ridge.centre[k]) / ridge.spread[k], scaled
        )
    return xp.stack(shares)[xp.argsort(ridge.order)], log_jacobian


def to_free(ridge: Ridge, shares: Array) -> Array:
    ordered = shares[ridge.order].clip(EDGE, 1 - EDGE)
    scaled, free = (ordered - ridge.centre) / ridge.spread, []
    for k, share in enumerate(ordered):
        low, high, mean = _cut(ridge, k, scaled * (np.arange(len(ordered)) < k), np)
        at = (share - mean) / ridge.scale[k]
        below = np.log(-np.expm1(low - at)) - np.logaddexp(0, -at) - np.logaddexp(0, low)
        above = np.log(-np.expm1(at - high)) - np.logaddexp(0, -high) - np.logaddexp(0, at)
        free.append(below - above)
    return np.array(free)


def _cut(ridge: Ridge, k: int, scaled: Any, xp: Any) -> tuple[Any, Any, Any]:
    """Where the box cuts share k's logistic, in its scale, and that logistic's mean."""
    mean = ridge.centre[k] + ridge.spread[k] * (_terms(scaled, xp) @ ridge.coefficients[k])
    return -mean / ridge.scale[k], (1 - mean) / ridge.scale[k], mean
