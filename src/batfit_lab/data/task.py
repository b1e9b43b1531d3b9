"""An inference task: what is simulated, over which prior, and how it is observed.

`Task` is that of a fixed protocol on our own simulator, and the interface of all others. Those
override what differs, so that no caller asks which it has. What needs torch is imported on use,
since `diagnose` writes tasks and needs none.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cells.stored import cell_arrays, describe_cell
from batfit_lab.data.noise import Noise
from batfit_lab.data.prior import Prior
from batfit_lab.data.support import MAX_DRAWS, Domain, Support
from batfit_lab.solvers.compiled import N_POINTS, SOLVER_REVISION
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.simulator import Simulator

if TYPE_CHECKING:
    import torch

    from batfit_lab.data.noisy import NoiseSampler
    from batfit_lab.data.observed import Observer

HOLD_V_PER_C = 0.25
LEAST_HOLD_SPAN_V = 1e-3  # a hold that is flatter than this was given without its current


@dataclass(frozen=True, eq=False)
class Task:
    simulator: Simulator
    prior: Prior
    noise: Noise

    reads: ClassVar[str] = "steps"  # of a log; the key of studies/readings.py
    values_name: ClassVar[str] = "voltage_v"  # in a data set
    largest_value: ClassVar[float] = 1e3  # that a network is shown, so that none overflows
    encoders: ClassVar[tuple[str, ...]] = ("whitened", "conv")  # of ours, that can read it
    factors_fix_curves: ClassVar[bool] = True  # so that a sample can be simulated again
    is_thread_safe: ClassVar[bool] = True  # whether several threads may call `simulate` at once

    @property
    def physics_name(self) -> str:
        return self.simulator.physics.name

    @property
    def step_titles(self) -> list[str]:
        """One for each curve."""
        return list(map(str, self.simulator.protocol))

    @property
    def n_obs(self) -> int:
        return len(self.simulator.protocol)

    @property
    def values_shape(self) -> tuple[int, int]:
        """Of one simulated draw."""
        return self.n_obs, N_POINTS

    @property
    def in_words(self) -> str:
        return "; ".join(self.step_titles)

    def cell_factors(self, theta: Array) -> dict[str, Array]:
        """Those that act on the task's cell, and so say how it has aged."""
        return self.prior.columns(theta)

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

    def checked(self, curves: Curves) -> Curves:
        """A user's curves as observed, if they are of this task's protocol."""
        if curves.t_end_s.shape[1] != self.n_obs:
            raise InputError(
                f"This estimator takes {self.n_obs} curve(s) per cycle ({self.in_words}), not "
                f"{curves.t_end_s.shape[1]}. Give voltage_v as [n, {self.n_obs}, 256]."
            )
        curves = self.as_observed(curves)
        for k, step in enumerate(self.simulator.protocol):
            if step.hold_v and (np.ptp(curves.voltage_v[:, k], axis=1) < LEAST_HOLD_SPAN_V).all():
                raise InputError(
                    f"'{step}' is read from its current. Give Curves(..., current_a=...)."
                )
        return curves

    def observer(self) -> "Observer":
        from batfit_lab.data.observed import StepObserver

        design = self.simulator.cell.design
        return StepObserver(self.simulator.protocol, design, HOLD_V_PER_C / design.rated_a)

    def noise_sampler(self, device: "torch.device | str" = "cpu") -> "NoiseSampler":
        from batfit_lab.data.noisy import NoiseSampler

        limits_s = [step.time_limit_s for step in self.simulator.protocol]
        return NoiseSampler(self.noise, limits_s, self.observer(), device)

    def observe(self, clean: Curves, *keys: int) -> Curves:
        """With noise that is fixed by `keys`."""
        from batfit_lab.data.noisy import as_tensors, seeded

        t_end_s, values = self.noise_sampler()(*as_tensors(clean), seeded(*keys))
        return self.as_curves(t_end_s.double().numpy(), values.numpy())

    def domain_of(self, clean: Curves, *keys: int) -> Domain:
        """Of these training curves, with noise that is fixed by `keys`."""
        return Support.fit(clean[:MAX_DRAWS], self.observe(clean[:MAX_DRAWS], *keys))

    def stored_domain(self, arrays: Mapping[str, Array]) -> Domain:
        return Support(**arrays)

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
        return {**self.simulated_tables(), **self.prior.tables()}

    def simulated_part(self) -> dict[str, Any]:
        """Of its description: what determines noise-free curves."""
        described = self.describe()
        del described["noise"], described["cell"]["name"]
        return described | {"prior": self.prior.identity()}

    def simulated_tables(self) -> Mapping[str, Array]:
        """Likewise, of its tables."""
        return cell_arrays(self.simulator.cell)

    def observation_key(self) -> str:
        """A digest of all that determines noisy curves."""
        return self.simulation_key(self.noise.model_dump(mode="json"))

    def simulation_key(self, *more: Any) -> str:
        """A digest of all that determines noise-free curves, and of `more`."""
        digest = hashlib.sha256(json.dumps([SOLVER_REVISION, self.simulated_part(), more]).encode())
        for table in self.simulated_tables().values():
            digest.update(table.astype(np.float32).tobytes())  # last bits differ between CPUs
        return digest.hexdigest()[:16]
