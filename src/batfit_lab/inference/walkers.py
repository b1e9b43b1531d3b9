"""Ensemble MCMC for a posterior whose density is cheap in batches, started from rough samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from batfit_lab.base.arrays import Array

LogDensity = Callable[[Array], Array]  # [n, d] to [n]; -inf outside the support
TAIL_DEGREES = 8.0
INDEPENDENT_SHARE = 0.4


@dataclass(frozen=True)
class Chains:
    points: Array  # [steps, walkers, d]
    acceptance: float

    def r_hat(self) -> Array:
        """[d]: the spread of all points over that within long runs of single walkers."""
        within = self.points.var(axis=0, ddof=1).mean(axis=0)
        return np.sqrt(self.points.var(axis=(0, 1)) / np.maximum(within, 1e-300))

    def effective_size(self) -> Array:
        """[d]: from how far the walkers' means scatter."""
        scatter = self.points.mean(axis=0).var(axis=0, ddof=1)
        return self.points.shape[1] * self.points.var(axis=(0, 1)) / np.maximum(scatter, 1e-300)

    def drift(self) -> Array:
        """[d]: how far the mean moved between the first and last third, in standard deviations."""
        early, _, late = (part.mean(axis=(0, 1)) for part in np.array_split(self.points, 3))
        return np.abs(late - early) / np.maximum(self.points.std(axis=(0, 1)), 1e-300)


def resample(log_weights: Array, n: int, rng: np.random.Generator) -> Array:
    """n distinct rows, by weights that are flattened until about n of them count."""
    finite = np.isfinite(log_weights)
    low, high = 0.0, 1.0
    for _ in range(30):
        power = (low + high) / 2
        scaled = power * log_weights[finite]
        n_effective = np.exp(2 * logsumexp(scaled) - logsumexp(2 * scaled))
        low, high = (power, high) if n_effective > n else (low, power)
    keys = np.where(finite, high * log_weights + rng.gumbel(size=len(log_weights)), -np.inf)
    return np.resize(np.argsort(-keys)[: min(n, finite.sum())], n)


class Ensemble:
    """Each half of the walkers moves by proposals that the other half shapes."""

    def __init__(self, log_density: LogDensity, start: Array, rng: np.random.Generator) -> None:
        self.log_density, self.rng = log_density, rng
        self.points, self.log_p = start.copy(), log_density(start)
        self.reach = 2.38 / np.sqrt(2 * start.shape[1])

    def warm_up(self, n_steps: int) -> None:
        for step in range(n_steps):
            _, acceptance = self._sweep()
            self.reach *= np.exp(acceptance - 0.3)
            if step % 4 == 3:
                self._replace_stragglers()

    def run(self, n_steps: int) -> Chains:
        points, accepted = np.empty((n_steps, *self.points.shape)), 0.0
        for step in range(n_steps):
            accepted += self._sweep()[0]
            points[step] = self.points
        return Chains(points, accepted / n_steps)

    def _replace_stragglers(self) -> None:
        """A walker far below the rest would take too long to come in by itself."""
        d = self.points.shape[1]
        lost = self.log_p < np.quantile(self.log_p, 0.75, method="higher") - 6 - 3 * np.sqrt(d)
        copies = self.rng.choice(np.flatnonzero(~lost), lost.sum())
        self.points[lost], self.log_p[lost] = self.points[copies], self.log_p[copies]

    def _sweep(self) -> tuple[float, float]:
        """Returns the share of all moves accepted, and that of the differential ones."""
        halves = np.array_split(self.rng.permutation(len(self.points)), 2)
        accepted, differential = [], []
        for moving, guiding in (halves, halves[::-1]):
            proposed, log_ratio = self._independent(self.points[moving], self.points[guiding])
            local = self.rng.random(len(moving)) > INDEPENDENT_SHARE
            proposed[local] = self._differential(self.points[moving[local]], self.points[guiding])
            log_ratio[local] = 0.0
            log_p = self.log_density(proposed)
            taken = log_p + log_ratio + self.rng.exponential(size=len(moving)) > self.log_p[moving]
            self.points[moving[taken]], self.log_p[moving[taken]] = proposed[taken], log_p[taken]
            accepted.append(taken)
            differential.append(taken[local])
        return float(np.concatenate(accepted).mean()), float(np.concatenate(differential).mean())

    def _differential(self, points: Array, guides: Array) -> Array:
        """Along the difference of two guides (ter Braak, 2006), at a spread of scales."""
        n, rng = len(points), self.rng
        one = rng.integers(len(guides), size=n)
        other = (one + rng.integers(1, len(guides), size=n)) % len(guides)
        scale = self.reach * np.exp(0.6 * rng.standard_normal((n, 1)))
        return points + scale * (guides[one] - guides[other])

    def _independent(self, points: Array, guides: Array) -> tuple[Array, Array]:
        """From a Student's t fitted to the guides, with the log of q(old) / q(new)."""
        n, d = points.shape
        mean, covariance = guides.mean(axis=0), np.atleast_2d(np.cov(guides.T))
        lower = np.linalg.cholesky(covariance + 1e-10 * np.diag(covariance.diagonal() + 1e-12))
        widths = np.sqrt(TAIL_DEGREES / self.rng.chisquare(TAIL_DEGREES, (n, 1)))
        new = self.rng.standard_normal((n, d)) * widths
        old = np.linalg.solve(lower, (points - mean).T).T

        def log_q(whitened: Array) -> Array:
            return -0.5 * (TAIL_DEGREES + d) * np.log1p((whitened**2).sum(axis=1) / TAIL_DEGREES)

        return mean + new @ lower.T, log_q(old) - log_q(new)
