"""The task of `physics=custom`: a fixed protocol on the user's own simulator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.outside import Outside, in_brief
from batfit_lab.data.task import Task
from batfit_lab.solvers.compiled import N_POINTS, Outcome
from batfit_lab.solvers.curves import Curves


@dataclass(frozen=True, eq=False)
class OutsideTask(Task):
    """Our simulator is never run. It holds the protocol, and the capacity that C-rates refer to."""

    outside: Outside

    is_thread_safe = False

    @property
    def physics_name(self) -> str:
        return "custom"

    def cell_factors(self, theta: Array) -> dict[str, Array]:
        return {}  # whatever their names, only the user's function knows what they do

    @cached_property
    def _function(self) -> Callable[[dict[str, Array]], Any]:
        steps = [step.sentence for step in self.simulator.protocol]
        return self.outside.function("simulator", "factors", offered={"protocol": steps})

    def __getstate__(self) -> dict[str, Any]:
        """Each rank builds its own function, which may hold a solver that cannot be copied."""
        return {key: each for key, each in vars(self).items() if key != "_function"}

    def simulate(
        self, theta: Array, threads: int | None = None, grid_end_s: Array | None = None
    ) -> Curves:
        inside = np.clip(theta, self.prior.low, self.prior.high)
        curves = self._function(self.prior.columns(inside))
        self._check(curves, len(theta))
        curves = self.as_observed(curves)
        has_curve = np.isfinite(curves.voltage_v.sum(axis=2) + curves.t_end_s)
        has_curve &= curves.t_end_s > 0
        outcome = np.where(has_curve, Outcome.CUTOFF, Outcome.SOLVER_FAILURE).astype(np.int8)
        voltage_v = curves.voltage_v if grid_end_s is None else _on_grid(curves, grid_end_s)
        return Curves(curves.t_end_s, voltage_v, outcome)

    def _check(self, curves: Any, n: int) -> None:
        if not isinstance(curves, Curves):
            raise self.outside.breach("simulator", "return batfit_lab.Curves", in_brief(curves))
        if curves.t_end_s.shape != (n, self.n_obs):
            duty = f"give a curve for each draw and step of protocol=, so [{n}, {self.n_obs}]"
            raise self.outside.breach("simulator", duty, str(list(curves.t_end_s.shape)))
        if curves.current_a is None and any(step.hold_v for step in self.simulator.protocol):
            raise self.outside.breach("simulator", "give current_a, for the hold", "none")

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"physics": self.outside.model_dump(mode="json")}

    def simulated_part(self) -> dict[str, Any]:
        return super().simulated_part() | {"source": self.outside.source_digest()}


def _on_grid(curves: Curves, grid_end_s: Array) -> Array:
    """From 0 to these times [n, n_obs]. Past its own end a curve keeps its last voltage."""
    shares, found_v = np.linspace(0, 1, N_POINTS), np.empty(curves.voltage_v.shape)
    for at in np.ndindex(curves.t_end_s.shape):
        own_s = shares * curves.t_end_s[at]
        found_v[at] = np.interp(shares * grid_end_s[at], own_s, curves.voltage_v[at])
    return found_v
