"""From the model's voltage to a residual that is about linear in the state, even on a steep end.

There a plain difference is lopsided. A model that ends early runs up its wall, by volts. One that
ends late is still on its plateau, where nothing pulls it back, and so a fit would end late by
several per cent. But the voltage falls about exponentially in the charge, so its logarithm measures
the charge that is out of place:

    φ(V) ≈ V above the knee, and -ln(knee - V) below it
    residual = (φ(model) - φ(measured)) / φ′(measured)

A small residual is the plain difference. A large one is then eased, to its own logarithm.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.fit.settings import ErrorSettings
from batfit_lab.diagnosis.history.records import LEAST_LOAD, Batch, Points

NO_KNEE_V = -10.0


@dataclass(frozen=True)
class Residuals:
    settings: ErrorSettings
    knee_v: Array  # [points]
    measured_v: Array

    @classmethod
    def of(cls, settings: ErrorSettings, batch: Batch) -> "Residuals":
        knees_v = [_knee_v(settings, each.points) for each in batch.records]
        return cls(settings, np.concatenate(knees_v), batch.points.voltage_v)

    def at(self, voltage_v: Array) -> tuple[Array, Array]:
        """[points]: the residual in V, and its derivative by the model's voltage."""
        (own_v, own_slope), (measured_v, slope) = self._straightened(voltage_v), self._measured
        eased_from_v = self.settings.eased_from_v
        apart = (own_v - measured_v) / eased_from_v
        return eased_from_v * np.arcsinh(apart) / slope, own_slope / slope / np.hypot(1, apart)

    @cached_property
    def _measured(self) -> tuple[Array, Array]:
        return self._straightened(self.measured_v)

    def _straightened(self, voltage_v: Array) -> tuple[Array, Array]:
        """φ, less the knee, and φ′."""
        width_v = self.settings.knee_width_v
        below = (self.knee_v - voltage_v) / width_v
        depth, is_below = np.logaddexp(0, below), expit(below)
        return width_v * (depth - below - np.log1p(depth)), 1 - is_below * depth / (1 + depth)


def _knee_v(settings: ErrorSettings, points: Points) -> Array:
    """[points]: for those of a discharge, the voltage a little before its end."""
    is_discharge = points.c_rate < -LEAST_LOAD * np.abs(points.c_rate).mean()
    if not is_discharge.any():
        return np.full(len(points), NO_KNEE_V)
    charge, voltage_v = points.charge[is_discharge], points.voltage_v[is_discharge]
    order = charge.argsort(kind="stable")
    knee_v = np.interp(
        charge.min() + settings.knee_share * np.ptp(charge), charge[order], voltage_v[order]
    )
    return np.where(is_discharge, knee_v, NO_KNEE_V)
