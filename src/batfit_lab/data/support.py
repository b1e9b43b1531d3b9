"""Where the training curves lie, so that a curve unlike them can be named as such.

There are two tests. `novelty` asks whether a curve lies beyond all of them, as one in the wrong
units or of another cell does. `is_unlike` asks whether it lies off the thin sheet that they form,
as one of other physics does: by its Mahalanobis distance from its nearest noise-free neighbours,

    d² = (x − mean)ᵀ (their covariance + the noise's)⁻¹ (x − mean).
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from batfit_lab.base.arrays import Array
from batfit_lab.solvers.curves import Curves

DURATION_WEIGHT = 10  # keeps the log of the end time among the leading components
N_COMPONENTS = 24
MAX_DRAWS = 20_000
QUANTILE, MARGIN = 0.9995, 1.25  # the reach is this much beyond that share of the curves
N_NEIGHBOURS = 48  # twice the components, so that they span them
N_SEARCHED = 12  # leading components in which neighbours are sought; the rest are mostly noise
HELD_OUT_SHARE = 0.25  # of the curves set the limit on d², and are nobody's neighbours
FALSE_ALARMS = 0.005  # the share of the task's own curves that pass that limit
CURVES_AT_ONCE = 1024


class Domain(Protocol):
    """What an estimator knows of its training data."""

    def novelty(self, curves: Curves) -> Array:
        """[n]: above 1, a curve is farther out than nearly any that training saw."""

    def is_unlike(self, curves: Curves) -> Array:
        """[n]: whether its shape is one that the task's model and noise seldom give."""

    def arrays(self) -> dict[str, Array]:
        """To be stored with the estimator."""


@dataclass(frozen=True)
class WithinRanges:
    """For any protocol: pieces have no common shape, and are judged by their rates and limits."""

    reasons: Callable[[Curves], list[str]]

    def novelty(self, curves: Curves) -> Array:
        return np.where([bool(each) for each in self.reasons(curves)], np.inf, 0.0)

    def is_unlike(self, curves: Curves) -> Array:
        return np.zeros(len(curves), bool)

    def arrays(self) -> dict[str, Array]:
        return {}


def as_features(curves: Curves) -> Array:
    """[n, features]: durations and voltages, weighted as in the flow's encoder."""
    voltage_v = curves.voltage_v.reshape(len(curves), np.prod(curves.voltage_v.shape[1:]))
    return np.concatenate([DURATION_WEIGHT * np.log(curves.t_end_s), voltage_v], axis=1)


@dataclass(frozen=True)
class Support:
    """Principal components of noisy training curves, and how far such curves stray."""

    mean: Array  # [features]
    components: Array  # [features, k], the leading one last
    sd: Array  # [k]
    reach: Array  # [2]: the largest usual distance within the components, and away from them
    t_end_range_s: Array  # [2, n_obs]
    # The rest is in sds along the components. Estimators before version 6 lack it.
    sheet: Array | None = None  # [draws, k]: noise-free curves
    noise_covariance: Array | None = None  # [k, k]
    limit: Array | None = None  # [1], on d²

    @classmethod
    def fit(cls, clean: Curves, noisy: Curves) -> "Support":
        """From the same draws, without and with noise."""
        features = as_features(noisy)
        mean = features.mean(axis=0)
        centred = features - mean
        variances, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
        sd = np.sqrt(np.maximum(variances[-N_COMPONENTS:], 1e-8))
        t_end_range_s = np.array([noisy.t_end_s.min(axis=0), noisy.t_end_s.max(axis=0)])
        support = cls(mean, vectors[:, -N_COMPONENTS:], sd, np.ones(2), t_end_range_s)
        reach = MARGIN * np.quantile(support._distances(noisy), QUANTILE, axis=0)
        return replace(support, reach=np.maximum(reach, 1e-6))._with_sheet(clean, noisy)

    def _with_sheet(self, clean: Curves, noisy: Curves) -> "Support":
        n_held_out = int(HELD_OUT_SHARE * len(clean))
        if len(clean) - n_held_out < N_NEIGHBOURS:
            return self
        exact, seen = self._scores(clean), self._scores(noisy)
        noise_covariance = np.cov((seen - exact).T) + 1e-9 * np.eye(len(self.sd))
        sheet = exact[n_held_out:].astype(np.float32)
        support = replace(self, sheet=sheet, noise_covariance=noise_covariance)
        held_out = support._off_sheet(seen[:n_held_out])
        return replace(support, limit=np.quantile(held_out, [1 - FALSE_ALARMS], method="weibull"))

    def arrays(self) -> dict[str, Array]:
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: each for name, each in own.items() if each is not None}

    def _scores(self, curves: Curves) -> Array:
        # einsum keeps BLAS's threads asleep; awake, they would compete with torch's.
        return np.einsum("nf,fk->nk", as_features(curves) - self.mean, self.components) / self.sd

    def _distances(self, curves: Curves) -> Array:
        scores, squares = self._scores(curves), ((as_features(curves) - self.mean) ** 2).sum(axis=1)
        away = np.sqrt(np.maximum(squares - ((scores * self.sd) ** 2).sum(axis=1), 0))
        return np.column_stack([np.linalg.norm(scores, axis=1), away])

    @cached_property
    def _tree(self) -> KDTree:
        assert self.sheet is not None
        return KDTree(self.sheet[:, -N_SEARCHED:])

    def _off_sheet(self, scores: Array) -> Array:
        """[n]: d²."""
        assert self.sheet is not None
        found = []
        for some in np.split(scores, range(CURVES_AT_ONCE, len(scores), CURVES_AT_ONCE)):
            near = self.sheet[self._tree.query(some[:, -N_SEARCHED:], N_NEIGHBOURS)[1]]
            middle = near.mean(axis=1, keepdims=True, dtype=float)
            covariance = (near - middle).mT @ (near - middle) / N_NEIGHBOURS + self.noise_covariance
            apart = some[:, None] - middle
            found.append((apart @ np.linalg.solve(covariance, apart.mT))[:, 0, 0])
        return np.concatenate(found)

    def novelty(self, curves: Curves) -> Array:
        shortest_s, longest_s = self.t_end_range_s
        duration = np.maximum(0.98 * shortest_s / curves.t_end_s, 0.98 * curves.t_end_s / longest_s)
        shape = (self._distances(curves) / self.reach).max(axis=1)
        return np.maximum(shape, np.where(duration > 1, duration, 0).max(axis=1))

    def is_unlike(self, curves: Curves) -> Array:
        is_unlike, inside = np.zeros(len(curves), bool), self.novelty(curves) <= 1
        if self.limit is not None and inside.any():
            is_unlike[inside] = self._off_sheet(self._scores(curves[inside])) > self.limit
        return is_unlike
