"""Where the training curves lie, so that a curve unlike them can be named as such."""

from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.models.encoders import DURATION_WEIGHT
from batfit_lab.solvers.curves import Curves

N_COMPONENTS = 24
MAX_DRAWS = 20_000
QUANTILE = 0.9995
MARGIN = 1.25


def as_features(curves: Curves) -> Array:
    """[n, features]: durations and voltages, weighted as in the flow's encoder."""
    voltage_v = curves.voltage_v.reshape(len(curves), np.prod(curves.voltage_v.shape[1:]))
    return np.concatenate([DURATION_WEIGHT * np.log(curves.t_end_s), voltage_v], axis=1)


@dataclass(frozen=True)
class Support:
    """Principal components of noisy training curves, and how far such curves stray."""

    mean: Array  # [features]
    components: Array  # [features, k]
    sd: Array  # [k]
    reach: Array  # [2]: the largest usual distance within the components, and away from them
    t_end_range_s: Array  # [2, n_obs]

    @classmethod
    def fit(cls, noisy: Curves) -> "Support":
        features = as_features(noisy)
        mean = features.mean(axis=0)
        centred = features - mean
        variances, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
        sd = np.sqrt(np.maximum(variances[-N_COMPONENTS:], 1e-8))
        t_end_range_s = np.array([noisy.t_end_s.min(axis=0), noisy.t_end_s.max(axis=0)])
        parts = (mean, vectors[:, -N_COMPONENTS:], sd)
        distances = cls(*parts, np.ones(2), t_end_range_s)._distances(noisy)
        reach = MARGIN * np.quantile(distances, QUANTILE, axis=0)
        return cls(*parts, np.maximum(reach, 1e-6), t_end_range_s)

    def _distances(self, curves: Curves) -> Array:
        centred = as_features(curves) - self.mean
        # einsum keeps BLAS's threads asleep; awake, they would compete with torch's.
        scores = np.einsum("nf,fk->nk", centred, self.components)
        away = np.sqrt(np.maximum((centred**2).sum(axis=1) - (scores**2).sum(axis=1), 0))
        return np.column_stack([np.linalg.norm(scores / self.sd, axis=1), away])

    def novelty(self, curves: Curves) -> Array:
        """[n]: above 1, a curve is farther out than nearly any that training saw."""
        shortest_s, longest_s = self.t_end_range_s
        duration = np.maximum(0.98 * shortest_s / curves.t_end_s, 0.98 * curves.t_end_s / longest_s)
        shape = (self._distances(curves) / self.reach).max(axis=1)
        return np.maximum(shape, np.where(duration > 1, duration, 0).max(axis=1))
