"""A trained network with the task that it was trained for."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.noisy import as_tensors
from batfit_lab.data.task import Task
from batfit_lab.inference.export import to_arviz
from batfit_lab.inference.fast.encoder import FastEncoder
from batfit_lab.inference.fast.flow import FastFlow
from batfit_lab.inference.refinement import Diagnostics, refine
from batfit_lab.inference.support import Support
from batfit_lab.models.encoders import WhitenedEncoder
from batfit_lab.models.heads import FlowHead
from batfit_lab.models.posterior import PosteriorNetwork
from batfit_lab.models.surrogate import SurrogateNetwork
from batfit_lab.solvers.curves import Curves

SAMPLES_AT_ONCE = 8192  # fits the cache
CURVES_AT_ONCE = 512
MAX_SAMPLE_VALUES = 2**30  # 8 GiB
MAX_VOLTS, MAX_SECONDS = 1e3, 1e9


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """Turns curves into samples of the posterior over `names`."""

    task: Task
    network: PosteriorNetwork
    support: Support | None  # a task for any protocol has ranges instead
    training: dict[str, Any]  # for the record: model, draws, steps, seed

    @property
    def names(self) -> list[str]:
        return list(self.task.prior.names)

    def __repr__(self) -> str:
        name = self.task.simulator.cell.design.name
        return f"Estimator({name}: {self.task.in_words}; {self.names})"

    def novelty(self, curves: Curves) -> Array:
        """[n]: above 1, a curve lies outside the training data."""
        if isinstance(self.task, AnyTask):
            return np.where([bool(each) for each in self.task.beyond_ranges(curves)], np.inf, 0.0)
        assert self.support is not None
        return self.support.novelty(curves)

    def sample(self, curves: Curves, n_samples: int = 1000, seed: int | None = None) -> Array:
        """[n, n_samples, d]. Warns with TrustWarning of curves unlike the training data."""
        curves = self._checked(curves, n_samples)
        outside = np.flatnonzero(self.novelty(curves) > 1)
        if outside.size:
            warnings.warn(
                f"{_name_rows(outside)} (of {len(curves)}): outside the training data, so the "
                "posterior cannot be trusted there. Check the units, the cell and the protocol.",
                TrustWarning,
                stacklevel=2,
            )
        return self.draw(curves, n_samples, seed)

    def refine(
        self,
        curves: Curves,
        n_samples: int = 1000,
        seed: int | None = None,
        *,
        return_diagnostics: bool = False,
    ) -> Array | tuple[Array, Diagnostics]:
        """As `sample`, corrected with the simulator. Warns of curves that did not converge."""
        curves = self._checked(curves, n_samples)
        samples, diagnostics = refine(self, curves, n_samples, seed)
        if not diagnostics.converged.all():
            warnings.warn(
                f"{_name_rows(np.flatnonzero(~diagnostics.converged))} (of {len(curves)}): not "
                "converged in refinement, or outside the training data. Do not rely on those.",
                TrustWarning,
                stacklevel=2,
            )
        return (samples, diagnostics) if return_diagnostics else samples

    def to_arviz(self, samples: Array) -> Any:
        """Samples [n, n_samples, d] as ArviZ InferenceData, with the dimension `curve`."""
        return to_arviz(samples, self.names)

    def draw(self, curves: Curves, n_samples: int, seed: int | None) -> Array:
        """`sample` without its checks, for code in this package that makes its own."""
        samples = np.empty((len(curves), n_samples, len(self.names)))
        n_curves = min(max(SAMPLES_AT_ONCE // n_samples, 1), CURVES_AT_ONCE)
        largest = MAX_SECONDS if isinstance(self.task, AnyTask) else MAX_VOLTS
        with torch.inference_mode(), _seeded_torch(seed):
            for first in range(0, len(curves), n_curves):
                rows = slice(first, first + n_curves)
                t_end_s, values = as_tensors(curves[rows])
                context = self._encode(t_end_s, values.clamp(-largest, largest))
                for start in range(0, n_samples, SAMPLES_AT_ONCE):
                    size = min(SAMPLES_AT_ONCE, n_samples - start)
                    # A wild curve can overflow. It has been warned of; keep its samples finite.
                    drawn = self._draw_from(context, size).nan_to_num()
                    samples[rows, start : start + size] = self.network.theta(drawn.double().numpy())
        return samples

    @cached_property
    def _encode(self) -> Callable[[Tensor, Tensor], Tensor]:
        encoder = self.network.encoder
        return FastEncoder(encoder) if isinstance(encoder, WhitenedEncoder) else encoder

    @cached_property
    def _draw_from(self) -> Callable[[Tensor, int], Tensor]:
        head = self.network.head
        if isinstance(head, FlowHead) and head.d > 1 and len(head.couplings) > 0:
            return FastFlow(head)
        return head.draw

    def _checked(self, curves: Curves, n_samples: int) -> Curves:
        if not isinstance(curves, Curves):
            raise InputError("Give curves as batfit_lab.Curves(t_end_s=..., voltage_v=...).")
        if not isinstance(n_samples, int | np.integer) or n_samples < 1:
            raise InputError(f"n_samples={n_samples!r} is not valid. Give a whole number above 0.")
        if len(curves) * n_samples * len(self.names) > MAX_SAMPLE_VALUES:
            raise InputError(
                f"{len(curves):,} curves with {n_samples:,} samples each are over the limit of "
                f"{MAX_SAMPLE_VALUES:,} values. Ask for fewer at a time."
            )
        if curves.t_end_s.shape[1] != self.task.n_obs and not isinstance(self.task, AnyTask):
            steps = self.task.in_words
            raise InputError(
                f"This estimator takes {self.task.n_obs} curve(s) per cycle ({steps}), not "
                f"{curves.t_end_s.shape[1]}. Give voltage_v as [n, {self.task.n_obs}, 256]."
            )
        curves = self.task.as_observed(curves)
        for k, step in enumerate(self.task.simulator.protocol):
            if step.hold_v and (np.ptp(curves.voltage_v[:, k], axis=1) < 1e-3).all():
                raise InputError(
                    f"'{step}' is read from its current. Give Curves(..., current_a=...)."
                )
        faults = {
            "NaN or infinity in voltage_v": ~np.isfinite(curves.voltage_v).all(axis=(1, 2)),
            "NaN or infinity in t_end_s": ~np.isfinite(curves.t_end_s).all(axis=1),
            "a t_end_s that is not positive": (curves.t_end_s <= 0).any(axis=1),
        }
        for fault, rows in faults.items():
            if rows.any():
                raise InputError(
                    f"{_name_rows(np.flatnonzero(rows))}: refused for {fault}. "
                    "Mend or drop such curves, as with curves[curves.ok]."
                )
        return curves


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """Stands in for the simulator, one point at a time."""

    task: Task
    network: SurrogateNetwork
    training: dict[str, Any]

    @property
    def names(self) -> list[str]:
        return list(self.task.prior.names)

    def voltage_v(self, time_s: Array, theta: Array) -> Array:
        """time_s [n, points] and theta [n, d] to volts [n, points]."""
        prior = self.task.prior
        inputs = self.network.coordinates(np.clip(theta, prior.low, prior.high))
        times, coordinates = (torch.tensor(each, dtype=torch.float32) for each in (time_s, inputs))
        with torch.inference_mode():
            parts = [
                self.network(some, inputs[:, None].expand(-1, times.shape[1], -1))
                for some, inputs in zip(times.split(16), coordinates.split(16), strict=True)
            ]
        return torch.cat(parts).numpy()


@contextmanager
def _seeded_torch(seed: int | None) -> Iterator[None]:
    """Leaves the caller's random stream alone when a seed is given."""
    with torch.random.fork_rng(devices=[], enabled=seed is not None):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        yield


def _name_rows(rows: Array) -> str:
    listed = ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")
    return f"Curve {listed}" if len(rows) == 1 else f"Curves {listed}"
