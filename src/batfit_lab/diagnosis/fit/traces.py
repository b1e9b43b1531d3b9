"""Measured cycles beside their fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.history.records import Batch


@dataclass(frozen=True)
class Trace:
    """A cycle beside its fit."""

    row: int  # of the results
    time_s: Array
    charge_ah: Array
    measured_v: Array
    fitted_v: Array
    anode_v: Array  # against lithium at the separator; NaN where that is not known

    @property
    def capacity_ah(self) -> float:
        """Its largest discharge, or its charge if it has none."""
        return (np.maximum.accumulate(self.charge_ah) - self.charge_ah).max() or self.charge_ah[-1]

    @property
    def marks(self) -> tuple[float, float, float]:
        """Of its protocol: its current, but for the fastest part, and its voltage's limits."""
        passed_ah, spans_s = np.abs(np.diff(self.charge_ah)), np.diff(self.time_s)
        current_a = 3600 * np.quantile(passed_ah[spans_s > 0] / spans_s[spans_s > 0], 0.8)
        return float(current_a), self.measured_v.max(), self.measured_v.min()

    @property
    def mean_error_mv(self) -> float:
        """Over the charge passed.

        The points crowd where the curve is steep, and the time where the cell rests or is held on
        such an end. There a trace of charge is many mV, which say nothing of the losses.
        """
        steps_ah = np.pad(np.abs(np.diff(self.charge_ah)), 1)
        weights = steps_ah[1:] + steps_ah[:-1] + np.finfo(float).tiny
        return 1e3 * float(np.average(np.abs(self.fitted_v - self.measured_v), weights=weights))


def as_traces(
    batch: Batch, rows: Sequence[int] | Array, capacity_ah: float, fitted_v: Array, anode_v: Array
) -> list[Trace]:
    """From the model's voltages at all of the batch's points."""
    each_cycle = zip(rows, batch.records, batch.split(fitted_v), batch.split(anode_v), strict=True)
    return [
        Trace(row, r.points.time_s, r.points.charge * capacity_ah, r.points.voltage_v, *own_v)
        for row, r, *own_v in each_cycle
    ]
