"""One quantity's mean in each condition, and whether two conditions really differ in it.

    a difference's band = ± √((q / √2 · its standard error)² + (1.96 · what the fit may be off by)²)

The standard error is from the scatter between replicates. q is the studentised range (Tukey and
Kramer), so that the chance of any false finding is bounded however many pairs there are. Three
replicates say little of their own scatter, and cells that age faster scatter more. So a pair takes
the larger of its own scatter and that of all conditions together.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import stats

from batfit_lab.base.arrays import Array

Z_95 = 1.96
MOST_PAIRED = 60  # conditions. Beyond, q takes long to find, and Bonferroni's bound is near to it.


@cache
def _least_significant(false_alarms: float, n_conditions: int, degrees: int) -> float:
    """In standard errors of a difference."""
    if n_conditions > MOST_PAIRED:
        return float(stats.t.isf(false_alarms / (n_conditions * (n_conditions - 1)), degrees))
    return float(stats.studentized_range.isf(false_alarms, n_conditions, degrees) / np.sqrt(2))


@dataclass(frozen=True)
class Replicates:
    conditions: pd.Series  # of each cell
    values: Array  # [cells]; NaN where a cell has none
    drawn: Array  # [cells, draws]: of what the fit may be off by in all replicates alike

    @cached_property
    def pooled(self) -> pd.DataFrame:
        """The `count`, `mean` and `var` of each condition."""
        groups = pd.Series(self.values).groupby(self.conditions, sort=False)
        return groups.agg(["count", "mean", "var"])

    @cached_property
    def _drawn_means(self) -> Array:
        """[conditions, draws]"""
        known = pd.DataFrame(np.where(np.isnan(self.values)[:, None], np.nan, self.drawn))
        return np.nan_to_num(known.groupby(self.conditions, sort=False).mean().to_numpy())

    @cached_property
    def _degrees(self) -> Array:
        return (self.pooled["count"] - 1).clip(lower=0).to_numpy()

    @cached_property
    def _common_variance(self) -> float:
        """NaN where no condition has replicates."""
        squares = self._degrees @ self.pooled["var"].fillna(0.0)
        return float(squares / (self._degrees.sum() or np.nan))

    def means(self, name: str) -> pd.DataFrame:
        """For each condition, with a 95 % band."""
        variances = np.fmax(self.pooled["var"], self._common_variance) / self.pooled["count"]
        by_scatter = stats.t.isf(0.025, max(self._degrees.sum(), 1)) * np.sqrt(variances)
        reach = np.hypot(by_scatter, Z_95 * self._drawn_means.std(axis=1))
        mean = self.pooled["mean"]
        return pd.DataFrame({name: mean, f"{name}_low": mean - reach, f"{name}_high": mean + reach})

    def differences(self, false_alarms: float) -> pd.DataFrame:
        """For each pair, a less b. With no replicates at all there is no band, and no finding."""
        counts, means, variances = self.pooled.to_numpy(float).T
        a, b = np.triu_indices(len(means), 1)
        with np.errstate(all="ignore"):  # of a condition that has no value
            common = self._common_variance * (1 / counts[a] + 1 / counts[b])
            own = np.nan_to_num(variances, nan=self._common_variance) / counts
        n_known, degrees = max(int((counts > 0).sum()), 2), max(int(self._degrees.sum()), 1)
        by_scatter = _least_significant(false_alarms, n_known, degrees) * np.sqrt(
            np.maximum(common, own[a] + own[b])
        )
        covariance = np.atleast_2d(np.cov(self._drawn_means))
        of_fit = np.sqrt((covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]).clip(0))
        reach, difference = np.hypot(by_scatter, Z_95 * of_fit), means[a] - means[b]
        return pd.DataFrame(
            {
                "a": self.pooled.index[a],
                "b": self.pooled.index[b],
                "difference": difference,
                "low": difference - reach,
                "high": difference + reach,
                "differs": np.abs(difference) > reach,
            }
        )
