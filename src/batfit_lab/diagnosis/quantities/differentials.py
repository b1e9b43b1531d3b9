"""dV/dQ and dQ/dV of a few cycles over a life, measured and fitted, with each electrode's part."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array, spread, weighted_median
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.diagnosis.history.measured import LEAST_SHARE, usual_rows

N_AGES = 5
STEADY_SHARE, LEAST_POINTS = 0.05, 8
SLOWER = 0.5  # of the usual current: such check-ups show the electrodes' features better
COLUMNS = (
    "charge_ah", "voltage_v", "dv_dq", "dq_dv", "fitted_v", "fitted_dv_dq", "fitted_dq_dv",
    "cathode_dv_dq", "anode_dv_dq",
)  # fmt: skip


def overlaid(traces: Sequence[Trace]) -> list[Trace]:
    """A few like cycles across the life: its slow check-ups, or else its usual ones."""
    steady = [each for each in traces if len(_steady_step(each)) >= LEAST_POINTS]
    if not steady:
        return []
    marks = np.array([(*each.marks, 0.0) for each in steady])
    capacity_ah = np.array([each.capacity_ah for each in steady])
    rows = usual_rows(marks, capacity_ah)
    slow = np.flatnonzero(marks[:, 0] < SLOWER * np.median(marks[rows, 0]))
    if len(check_ups := slow[usual_rows(marks[slow], capacity_ah[slow])]) > 1:
        rows = check_ups
    return [steady[k] for k in rows[spread(len(rows), N_AGES)]]


def of_cycles(results: pd.DataFrame, traces: Sequence[Trace]) -> pd.DataFrame:
    """The `differentials` of the `overlaid` ones, each under its `file` and `cycle`."""
    tables = [
        differentials(each).assign(**results[["file", "cycle"]].iloc[each.row])
        for each in overlaid(traces)
    ]
    columns = ["file", "cycle", *COLUMNS]
    return pd.concat(tables)[columns] if tables else pd.DataFrame(columns=columns)


def differentials(trace: Trace) -> pd.DataFrame:
    """Along its discharge, or else its charge, with COLUMNS.

    Slopes are against the charge that the cell holds. So all are positive, and the two electrodes'
    parts add up to the fitted dV/dQ.
    """
    rows = _steady_step(trace)
    charge_ah = trace.charge_ah[rows]

    def slope(potential_v: Array) -> Array:
        own_v = potential_v[rows]
        return (own_v[2:] - own_v[:-2]) / (charge_ah[2:] - charge_ah[:-2])

    measured, fitted, anode = map(slope, (trace.measured_v, trace.fitted_v, -trace.anode_v))
    inverse, fitted_inverse = (1 / np.where(each > 0, each, np.nan) for each in (measured, fitted))
    measured_v, fitted_v = trace.measured_v[rows[1:-1]], trace.fitted_v[rows[1:-1]]
    passed_ah = np.abs(charge_ah - charge_ah[0])[1:-1]
    columns = (passed_ah, measured_v, measured, inverse, fitted_v, fitted, fitted_inverse)
    return pd.DataFrame(dict(zip(COLUMNS, (*columns, fitted - anode, anode), strict=True)))


def _steady_step(trace: Trace) -> Array:
    """The points of its longest stretch at its usual discharging current, or else charging one."""
    passed_ah, spans_s = np.diff(trace.charge_ah), np.diff(trace.time_s).clip(1e-9)
    has_discharge = (-passed_ah).clip(0).sum() > LEAST_SHARE * passed_ah.clip(0).sum()
    passed_ah = (-passed_ah if has_discharge else passed_ah).clip(0)
    if not passed_ah.any():
        return np.zeros(0, int)
    rate = passed_ah / spans_s
    is_steady = np.abs(rate / weighted_median(rate, passed_ah) - 1) < STEADY_SHARE
    stretch = np.cumsum(~is_steady)
    steps = np.flatnonzero(is_steady & (stretch == np.bincount(stretch, is_steady).argmax()))
    return np.append(steps, steps[-1] + 1)
