"""The likelihood: how far the model is expected to lie from a measurement.

A residual r is mostly the model's error, not noise. It is taken as

    r = (its cycle's error in V) * relative_error(point) * e,

where e is correlated along the curve, and what is new in each e has exponential tails.

The model's error is the same in every cycle, so it does not average out as noise does. The log
likelihood is therefore divided by a number of `repeats`, which grows with the misfit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.fit.residuals import Residuals
from batfit_lab.diagnosis.fit.settings import ErrorSettings
from batfit_lab.diagnosis.history.records import Batch

TINY_V = 1e-5  # keeps the logarithm of a perfect fit's error finite


@dataclass(frozen=True)
class Errors:
    """The errors of some cycles, and so what their residuals cost."""

    settings: ErrorSettings
    batch: Batch
    shares: Array  # [cycles]: how much each counts, from 0 to 1
    cycle_v: Array  # [cycles]: the size of each one's error
    least_v: float
    repeats: float  # how many points tell as much as one independent point would
    are_apart: bool = False  # each cycle is read on its own, and says nothing of another's error

    @classmethod
    def at_first(cls, settings: ErrorSettings, batch: Batch, shares: Array) -> "Errors":
        """Before any residual has been seen."""
        cycle_v = np.full(len(batch), settings.first_error_v)
        return cls(settings, batch, shares, cycle_v, settings.least_error_v, settings.least_repeats)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals.of(self.settings, self.batch)

    @cached_property
    def relative(self) -> Array:
        """[points]: how far each is expected to lie from the model, over its cycle's error."""
        own, points = self.settings, self.batch.points
        under_load = own.per_c_rate * points.c_rate
        on_slopes = own.per_slope_v * points.slope_v * (1 + points.slope_v / own.end_slope_v)
        unknown_past = own.at_start * np.exp(-points.time_s / own.settling_s)
        return np.sqrt(own.at_rest**2 + under_load**2 + on_slopes**2 + unknown_past**2)

    @cached_property
    def _correlation(self) -> Array:
        """[points]: of each one's error with that of the point before."""
        own, points = self.settings, self.batch.points
        apart = np.abs(np.diff(points.along, prepend=0))
        apart += own.length_per_c_rate * np.abs(np.diff(points.c_rate, prepend=0))
        correlation = own.most_correlation * np.exp(-apart / own.correlation_length)
        correlation[self.batch.edges[:-1]] = 0.0
        return correlation

    @property
    def n_independent(self) -> float:
        """How many independent points all of the cycles are worth."""
        return float(self.shares @ np.diff(self.batch.edges) / self.repeats)

    def whiten(self, columns_v: Array) -> Array:
        """From volts [points, ...] to what is new at each point, in its sd."""
        scaled = columns_v.T / (self.cycle_v[self.batch.cycle] * self.relative)
        scaled[..., 1:] -= self._correlation[1:] * scaled[..., :-1]
        return (scaled / np.sqrt(1 - self._correlation**2)).T

    def cycle_costs(self, whitened: Array) -> Array:
        """[cycles]: the negative log likelihood, but for what the errors' sizes add."""
        knee = self.settings.tails_from
        return (
            self.shares / self.repeats * self.batch.sums(knee * (np.hypot(knee, whitened) - knee))
        )

    def weights(self, whitened: Array) -> Array:
        """[points]: the cost's derivative by a whitened residual, over that residual."""
        knee = self.settings.tails_from
        return self.shares[self.batch.cycle] / self.repeats * knee / np.hypot(knee, whitened)

    def curvatures(self, whitened: Array) -> Array:
        """[points]: the cost's second derivative by a whitened residual.

        In the tails it is less than `weights`, which suit a step but would overstate what is known.
        """
        return self.weights(whitened) / (1 + (whitened / self.settings.tails_from) ** 2)

    def sizes_v(self, residual_v: Array) -> Array:
        """[cycles]: the error that each one's residuals show."""
        mean_size = self.cycle_v * self.batch.means(np.abs(self.whiten(residual_v)))
        return np.hypot(mean_size, self.least_v)

    def usual_v(self, residual_v: Array) -> float:
        """The geometric mean of `sizes_v`."""
        return float(np.exp(np.average(np.log(self.sizes_v(residual_v)), weights=self.shares)))

    def level_v(self, residual_v: Array) -> float:
        """As `usual_v`, of the residuals themselves: smooth error is what moves the modes."""
        levels_v = np.hypot(self.batch.means(np.abs(residual_v) / self.relative), TINY_V)
        return float(np.exp(np.average(np.log(levels_v), weights=self.shares)))

    def repeats_for(self, residual_v: Array) -> float:
        """The `repeats` that suit a fit which leaves these residuals.

        They rise steeply with the misfit: a model that has a cell's physics leaves about a mV, and
        one that lacks some leaves several times that, above all at steep ends and in rests.
        """
        sizes_v = self.batch.means(np.abs(np.nan_to_num(residual_v)))
        return self.settings.repeats_at(np.average(sizes_v, weights=self.shares))

    def resized(self, residual_v: Array) -> "Errors":
        """With the sizes that these residuals show. A life's cycles share one, but for odd ones."""
        if self.are_apart:
            return replace(self, cycle_v=self.sizes_v(residual_v))
        usual_v = self.usual_v(residual_v)
        oddness = self.sizes_v(residual_v) / (self.settings.odd_cycle * usual_v)
        return replace(self, cycle_v=usual_v * np.sqrt(1 + oddness**2))
