"""Voltage curves: an end time and 256 voltages, equally spaced from 0 to that time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.solvers.compiled import N_POINTS, Outcome

Lazy = (
    Array | Callable[[], Array | None] | None
)  # values, or how to find them when they are asked for


@dataclass(frozen=True, init=False, eq=False)
class Curves:
    """n draws or cycles, each with one curve for each of the protocol's n_obs steps.

    For one-step protocols the n_obs axis may be left out, and for one curve the n axis too.
    """

    t_end_s: Array  # [n, n_obs]
    voltage_v: Array  # [n, n_obs, 256]; NaN where a simulated step has no curve
    outcome: Array | None  # [n, n_obs] of Outcome, for simulated curves
    current_a: Array | None  # as voltage_v, positive on charge; an estimator needs it for a hold
    _anode_v: Lazy
    _temperature_k: Lazy

    def __init__(
        self,
        t_end_s: Any,
        voltage_v: Any,
        outcome: Array | None = None,
        current_a: Any = None,
        anode_v: Lazy = None,
        temperature_k: Lazy = None,
    ) -> None:
        times, voltages = _as_floats(t_end_s, "t_end_s"), _as_floats(voltage_v, "voltage_v")
        if times.ndim > 2 or voltages.shape != (*times.shape, N_POINTS):
            raise InputError(
                f"t_end_s {times.shape} and voltage_v {voltages.shape} must have the shapes "
                f"[n, n_obs] and [n, n_obs, {N_POINTS}]. Resample each curve to {N_POINTS} "
                "equally spaced times from 0 to its end."
            )
        shape = (*times.shape, 1, 1)[:2]
        object.__setattr__(self, "t_end_s", times.reshape(shape))
        object.__setattr__(self, "voltage_v", voltages.reshape(*shape, N_POINTS))
        object.__setattr__(self, "outcome", outcome)
        if current_a is not None:
            current_a = _as_floats(current_a, "current_a")
            if current_a.shape != voltages.shape:
                raise InputError(f"current_a must have the shape of voltage_v, {voltages.shape}.")
            current_a = current_a.reshape(*shape, N_POINTS)
        object.__setattr__(self, "current_a", current_a)
        object.__setattr__(self, "_anode_v", anode_v)
        object.__setattr__(self, "_temperature_k", temperature_k)

    @cached_property
    def anode_v(self) -> Array | None:
        """As voltage_v: the anode against lithium at the separator. It is solved on first use."""
        return self._anode_v() if callable(self._anode_v) else self._anode_v

    @cached_property
    def temperature_k(self) -> Array | None:
        """As voltage_v: the cell's own temperature. It is solved on first use."""
        return self._temperature_k() if callable(self._temperature_k) else self._temperature_k

    @property
    def ok(self) -> Array:
        """[n]: whether every step has a curve."""
        if self.outcome is not None:
            return self.outcome.max(axis=1) <= Outcome.TIME_LIMIT
        return np.isfinite(self.t_end_s.sum(axis=1) + self.voltage_v.sum(axis=(1, 2)))

    @property
    def values(self) -> Array:
        """What is stored of them, and what networks take, besides the end times."""
        return self.voltage_v

    @property
    def time_s(self) -> Array:
        """[n, n_obs, 256]: the time of each voltage."""
        return self.t_end_s[..., None] * np.linspace(0, 1, N_POINTS)

    def __len__(self) -> int:
        return len(self.t_end_s)

    def __getitem__(self, rows: Any) -> "Curves":
        rows = [rows] if isinstance(rows, int | np.integer) else rows
        outcome = None if self.outcome is None else self.outcome[rows]
        current_a = None if self.current_a is None else self.current_a[rows]
        inside = (partial(_rows_of, self, name, rows) for name in ("anode_v", "temperature_k"))
        return Curves(self.t_end_s[rows], self.voltage_v[rows], outcome, current_a, *inside)


def _rows_of(curves: Curves, name: str, rows: Any) -> Array | None:
    values = getattr(curves, name)
    return None if values is None else values[rows]


def count_outcomes(outcome: Array) -> dict[str, int]:
    """Draws by outcome [n, n_obs]; a draw counts under the gravest outcome of its steps."""
    counts = np.bincount(outcome.max(axis=1), minlength=len(Outcome))
    return {each.name.lower(): int(counts[each]) for each in Outcome}


def _as_floats(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values)
        return array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
