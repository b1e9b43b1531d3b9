"""An inference task: what is simulated, over which prior, and how it is observed."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.protocol import Step
from batfit_lab.cells.stored import cell_arrays, describe_cell
from batfit_lab.data.noise import Noise
from batfit_lab.data.prior import Prior, build_prior
from batfit_lab.solvers.compiled import N_POINTS, SOLVER_REVISION
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator

HOLD_V_PER_C = 0.25


@dataclass(frozen=True, eq=False)
class Task:
    simulator: Simulator
    prior: Prior
    noise: Noise

    @property
    def n_obs(self) -> int:
        return len(self.simulator.protocol)

    @property
    def values_shape(self) -> tuple[int, int]:
        """Of one simulated draw."""
        return self.n_obs, N_POINTS

    @property
    def in_words(self) -> str:
        return "; ".join(map(str, self.simulator.protocol))

    def as_curves(self, t_end_s: Array, values: Array, outcome: Array | None = None) -> Curves:
        return Curves(t_end_s, values, outcome)

    def simulate(
        self, theta: Array, threads: int | None = None, grid_end_s: Array | None = None
    ) -> Curves:
        """Curves of theta [n, d], clipped to the prior: a Gaussian head's samples may leave it."""
        inside = np.clip(theta, self.prior.low, self.prior.high)
        return self.as_observed(self.simulator.run(self.prior.columns(inside), threads, grid_end_s))

    def as_observed(self, curves: Curves) -> Curves:
        """With a hold's flat voltage replaced by its current, on a scale like a voltage's.

        Networks, noise and likelihoods then treat every step alike.
        """
        if curves.current_a is None:
            return curves
        voltage_v, one_c_a = curves.voltage_v, self.simulator.cell.design.rated_a
        for k, step in enumerate(self.simulator.protocol):
            if step.hold_v:
                voltage_v = voltage_v.copy()
                voltage_v[:, k] = step.hold_v + HOLD_V_PER_C * curves.current_a[:, k] / one_c_a
        return Curves(curves.t_end_s, voltage_v, curves.outcome)

    def voltages_at(self, curves: Curves, samples: Array) -> Array:
        """[n, s, n_obs, 256]: each sample's voltages at its curve's observed times.

        Past its own end a sample stays at the cut-off. A sample without a curve gives NaN.
        """
        n, n_samples, d = samples.shape
        grid_end_s = np.repeat(curves.t_end_s, n_samples, axis=0)
        simulated = self.simulate(samples.reshape(-1, d), grid_end_s=grid_end_s)
        voltage_v = np.where(simulated.ok[:, None, None], simulated.voltage_v, np.nan)
        return voltage_v.reshape(n, n_samples, *curves.voltage_v.shape[1:])

    def describe(self) -> dict[str, Any]:
        """With `tables`, all that `restore_task` needs."""
        simulator = self.simulator
        return {
            **describe_cell(simulator.cell),
            "protocol": [step.model_dump() for step in simulator.protocol],
            "physics": simulator.physics.model_dump(),
            "solver": simulator.solver.model_dump(),
            "prior": self.prior.describe(),
            "noise": self.noise.model_dump(mode="json"),
        }

    def tables(self) -> Mapping[str, Array]:
        return cell_arrays(self.simulator.cell)

    def simulated_part(self) -> dict[str, Any]:
        """Of its description: what determines noise-free curves."""
        described = self.describe()
        del described["noise"], described["cell"]["name"]
        return described

    def simulated_tables(self) -> Mapping[str, Array]:
        """Likewise, of its tables."""
        return self.tables()

    def simulation_key(self, *more: Any) -> str:
        """A digest of all that determines noise-free curves, and of `more`."""
        digest = hashlib.sha256(json.dumps([SOLVER_REVISION, self.simulated_part(), more]).encode())
        for table in self.simulated_tables().values():
            digest.update(table.astype(np.float32).tobytes())  # last bits differ between CPUs
        return digest.hexdigest()[:16]


def complete_task(cell: Cell, protocol: tuple[Step, ...], groups: Mapping[str, Any]) -> Task:
    physics = Physics.parse(groups["physics"], "physics")
    simulator = Simulator(cell, protocol, physics, Solver.parse(groups["solver"], "solver"))
    prior = build_prior(groups["prior"], simulator)
    noise = Noise.parse(groups["noise"], "noise")
    if noise.model_error is not None:
        noise.model_error.by_step(len(protocol))  # refused now, and not after simulating
    return Task(simulator, prior, noise)
