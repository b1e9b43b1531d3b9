"""How far the model is expected to lie from a measurement, and so what a residual costs.

A residual r is mostly the model's error, not noise. It is taken as

    r = (its cycle's error in V) * relative_error(point) * e,

where e is correlated along the curve, and what is new in each e has exponential tails. Heavier
ones would let the fit give up on a curve's steep ends, and so multiply its false minima.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.fit.records import Batch, Points

AT_REST = 0.7
PER_C_RATE = 1.0  # the model's overpotentials are rougher than its potentials
PER_SLOPE_V = 0.25  # on a steep part, a little charge out of place is many mV
END_SLOPE_V = 2.0  # and at the steepest ends, the potentials themselves are least known
AT_START, SETTLING_S = 8.0, 200.0  # the model starts at rest, and the cell may not have
CORRELATION_LENGTH = 0.08  # along the curve
LENGTH_PER_C_RATE = 0.2  # a change of current changes the error too
MOST_CORRELATION = 0.97  # the rest is the logger's noise
TAILS_FROM = 1.5  # in sd
# The same error comes back in every cycle, so a cycle tells less than its points suggest.
REPEATS = 3.0
LEAST_ERROR_V = 5e-4
FIRST_ERROR_V = 0.01
ODD_CYCLE = 2.0  # times the usual error: past this, a cycle loses its say


def relative_error(points: Points) -> Array:
    """[points]: how far each is expected to lie from the model, over its cycle's error."""
    under_load = PER_C_RATE * points.c_rate
    on_slopes = PER_SLOPE_V * points.slope_v * np.sqrt(1 + points.slope_v / END_SLOPE_V)
    unknown_past = AT_START * np.exp(-points.time_s / SETTLING_S)
    return np.sqrt(AT_REST**2 + under_load**2 + on_slopes**2 + unknown_past**2)


@dataclass(frozen=True)
class Errors:
    batch: Batch
    shares: Array  # [cycles]: how much each counts, from 0 to 1
    cycle_v: Array  # [cycles]: the size of each one's error
    least_v: float = LEAST_ERROR_V
    are_apart: bool = False  # each cycle is read on its own, and says nothing of another's error

    @classmethod
    def at_first(cls, batch: Batch, shares: Array, error_v: float = FIRST_ERROR_V) -> "Errors":
        return cls(batch, shares, np.full(len(batch), error_v))

    @cached_property
    def _relative(self) -> Array:
        return relative_error(self.batch.points)

    @cached_property
    def _correlation(self) -> Array:
        """[points]: with the point before."""
        points = self.batch.points
        apart = np.abs(np.diff(points.along, prepend=0))
        apart += LENGTH_PER_C_RATE * np.abs(np.diff(points.c_rate, prepend=0))
        correlation = MOST_CORRELATION * np.exp(-apart / CORRELATION_LENGTH)
        correlation[self.batch.edges[:-1]] = 0.0
        return correlation

    def whiten(self, columns_v: Array) -> Array:
        """From volts [points, ...] to what is new at each point, in its sd."""
        scaled = columns_v.T / (self.cycle_v[self.batch.cycle] * self._relative)
        scaled[..., 1:] -= self._correlation[1:] * scaled[..., :-1]
        return (scaled / np.sqrt(1 - self._correlation**2)).T

    def cycle_costs(self, whitened: Array) -> Array:
        """[cycles]: the negative log likelihood, but for what the errors' sizes add."""
        costs = TAILS_FROM * (np.hypot(TAILS_FROM, whitened) - TAILS_FROM)
        return self.shares / REPEATS * self.batch.sums(costs)

    def weights(self, whitened: Array) -> Array:
        """[points]: the cost's slope against a whitened residual, over that residual."""
        return self.shares[self.batch.cycle] / REPEATS * TAILS_FROM / np.hypot(TAILS_FROM, whitened)

    def sizes_v(self, residual_v: Array) -> Array:
        """[cycles]: the error that each one's residuals show."""
        mean_size = self.cycle_v * self.batch.means(np.abs(self.whiten(residual_v)))
        return np.hypot(mean_size, self.least_v)

    def usual_v(self, residual_v: Array) -> float:
        return float(np.exp(np.average(np.log(self.sizes_v(residual_v)), weights=self.shares)))

    def level_v(self, residual_v: Array) -> float:
        """As `usual_v`, of the residuals themselves: smooth error is what moves the modes."""
        levels_v = self.batch.means(np.abs(residual_v) / self._relative)
        return float(np.exp(np.average(np.log(np.hypot(levels_v, 1e-5)), weights=self.shares)))

    def resized(self, residual_v: Array) -> "Errors":
        if self.are_apart:
            return replace(self, cycle_v=self.sizes_v(residual_v))
        usual_v = self.usual_v(residual_v)
        oddness = self.sizes_v(residual_v) / (ODD_CYCLE * usual_v)
        return replace(self, cycle_v=usual_v * np.sqrt(1 + oddness**2))
