"""Any stretch of use, as 256 points along it: what an estimator for any protocol reads."""

from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.solvers.compiled import N_POINTS
from batfit_lab.solvers.curves import Curves

TIME_S, CURRENT_A, VOLTAGE_V, CHARGE_AH, TEMPERATURE_K = range(5)
N_CHANNELS = 5
BY_TIME = 0.15  # of the points are spaced by time, so that rests get some. The others go by charge.
_PLACES = np.linspace(0, 1, N_POINTS)


class Paths(Curves):
    """n pieces of use, each as one curve whose points are not equally spaced in time."""

    _values: Array

    def __init__(
        self, values: Array, outcome: Array | None = None, anode_v: Array | None = None
    ) -> None:
        """`values` is [n, channels, points]. Time and charge count from each piece's start."""
        parts = {
            "_values": values,
            "t_end_s": values[:, TIME_S, -1:],
            "voltage_v": values[:, None, VOLTAGE_V],
            "current_a": values[:, None, CURRENT_A],
            "outcome": outcome,
            "_anode_v": anode_v,
            "_temperature_k": values[:, None, TEMPERATURE_K],
        }
        for name, each in parts.items():
            object.__setattr__(self, name, each)

    @property
    def values(self) -> Array:
        return self._values

    @property
    def time_s(self) -> Array:
        return self._values[:, None, TIME_S]

    def __getitem__(self, rows: Any) -> "Paths":
        rows = [rows] if isinstance(rows, int | np.integer) else rows
        others = (None if each is None else each[rows] for each in (self.outcome, self.anode_v))
        return Paths(self._values[rows], *others)


def charge_ah(time_s: Array, current_a: Array) -> Array:
    """Passed since the first row."""
    return np.append(0.0, np.cumsum(np.diff(time_s) * (current_a[1:] + current_a[:-1]))) / 7200


def along(time_s: Array, current_a: Array, voltage_v: Array, temperature_k: Array | float) -> Array:
    """[channels, 256], from rows between which the current runs straight."""
    passed_ah = charge_ah(time_s, current_a)
    by_charge, by_time = np.cumsum(np.abs(np.diff(passed_ah, prepend=0))), time_s - time_s[0]
    place = (1 - BY_TIME) * by_charge / (by_charge[-1] + 1e-30)
    place += BY_TIME * by_time / (by_time[-1] + 1e-30)
    rows = (by_time, current_a, voltage_v, passed_ah, temperature_k + 0 * by_time)
    return np.array([np.interp(place[-1] * _PLACES, place, each) for each in rows])


def end_to_end(t_end_s: Array, current_a: Array, voltage_v: Array, temperature_k: Array) -> Array:
    """[channels, 256], from one draw's chained steps. Those that have no length are left out."""
    ran = t_end_s > 0
    if not ran.any():
        return np.full((N_CHANNELS, N_POINTS), np.nan)
    t_end_s = t_end_s[ran]
    time_s = (np.cumsum(t_end_s) - t_end_s)[:, None] + t_end_s[:, None] * _PLACES
    return along(
        time_s.ravel(), *(each[ran].ravel() for each in (current_a, voltage_v, temperature_k))
    )
