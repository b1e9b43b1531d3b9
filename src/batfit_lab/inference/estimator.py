"""A trained network, or an ensemble of them, with the task that it was trained for."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import bdtrc, logsumexp

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, TrustWarning, caution
from batfit_lab.data.support import FALSE_ALARMS, Domain
from batfit_lab.data.task import Task
from batfit_lab.inference.export import to_arviz
from batfit_lab.inference.refinement import Diagnostics, refine
from batfit_lab.inference.sampler import CPU, Sampler, seeded_torch
from batfit_lab.models.posterior import PosteriorNetwork
from batfit_lab.models.surrogate import SurrogateNetwork
from batfit_lab.solvers.curves import Curves

MAX_SAMPLE_VALUES = 2**30  # 8 GiB
# Among many curves a few look unlike by chance. A call is warned of if it has more than would be
# likely, at this level, with twice the rate that was aimed at.
UNLIKE_LEVEL = 2.01 * FALSE_ALARMS


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """Turns curves into samples of the posterior over `names`.

    With several networks, that posterior is the mixture of theirs, in equal parts.
    """

    task: Task
    networks: tuple[PosteriorNetwork, ...]
    domain: Domain
    training: dict[str, Any]  # for the record: model, draws, steps, seed
    device: torch.device = CPU

    @classmethod
    def ensemble(cls, members: Sequence["Estimator"]) -> "Estimator":
        if len({each.task.observation_key() for each in members}) > 1:
            raise InputError(
                "An ensemble's members must share their cell, protocol, physics, prior and noise. "
                "Give runs that differ in their seed or their model alone."
            )
        networks = tuple(network for each in members for network in each.networks)
        model = {"model": f"an ensemble of {len(networks)}"}
        return replace(members[0], networks=networks, training=model)

    @property
    def network(self) -> PosteriorNetwork:
        """Of an estimator that is no ensemble."""
        (only,) = self.networks
        return only

    def on(self, device: torch.device) -> "Estimator":
        return replace(self, device=device)

    @cached_property
    def samplers(self) -> list[Sampler]:
        return [Sampler(each, self.task.largest_value, self.device) for each in self.networks]

    @property
    def names(self) -> list[str]:
        return list(self.task.prior.names)

    def __repr__(self) -> str:
        name = self.task.simulator.cell.design.name
        return f"Estimator({name}: {self.task.in_words}; {self.names})"

    def novelty(self, curves: Curves) -> Array:
        """[n]: above 1, a curve lies outside the training data."""
        return self.domain.novelty(curves)

    def sample(self, curves: Curves, n_samples: int = 1000, seed: int | None = None) -> Array:
        """[n, n_samples, d]. Warns with TrustWarning of curves unlike the training data."""
        curves = self._checked(curves, n_samples)
        self._warn_if_outside(curves)
        self._warn_if_unlike(curves)
        return self.draw(curves, n_samples, seed)

    def log_prob(self, curves: Curves, theta: Any) -> Array:
        """The log of the posterior's density over the factors, in their own units.

        Args:
            theta: [n, d] gives [n], and [n, m, d], as from `sample`, gives [n, m]. One row
                serves for every curve. Outside the prior the density is zero, but for the
                Gaussian head. Where lithium is conserved, it is over the factors that are free.

        Example:
            >>> estimator.log_prob(curves, estimator.sample(curves, 1000)).mean(axis=1)
        """
        theta = np.atleast_2d(np.asarray(theta, float))
        points, d = (theta if theta.ndim > 2 else theta[:, None]), len(self.names)
        curves = self._checked(curves, points.shape[1])
        if points.shape[2:] != (d,) or len(points) not in (1, len(curves)):
            raise InputError(
                f"theta {list(theta.shape)} must have the shape [{len(curves)}, {d}] or "
                f"[{len(curves)}, m, {d}], with the factors in the order of names."
            )
        if np.isnan(points).any():
            raise InputError("theta holds NaN. Give numbers.")
        self._warn_if_outside(curves)
        self._warn_if_unlike(curves)
        points = np.broadcast_to(points, (len(curves), *points.shape[1:]))
        of_each = [each.log_prob(curves, points) for each in self.samplers]
        found = logsumexp(of_each, axis=0) - np.log(len(of_each))
        return found if theta.ndim > 2 else found[:, 0]

    def _warn_if_outside(self, curves: Curves) -> None:
        if (outside := np.flatnonzero(self.novelty(curves) > 1)).size:
            warnings.warn(
                f"{_name_rows(outside)} (of {len(curves)}): outside the training data, so the "
                "posterior cannot be trusted there. Check the units, the cell and the protocol.",
                TrustWarning,
                stacklevel=3,
            )

    def _warn_if_unlike(self, curves: Curves) -> None:
        unlike = np.flatnonzero(self.domain.is_unlike(curves))
        if unlike.size and bdtrc(unlike.size - 1, len(curves), 2 * FALSE_ALARMS) < UNLIKE_LEVEL:
            warnings.warn(
                f"{_name_rows(unlike)} (of {len(curves)}): unlike the training curves in shape, so "
                "the posterior may be confidently wrong. Train on the physics and the noise that "
                "they have, as with physics=p2d or noise=measured.",
                TrustWarning,
                stacklevel=3,
            )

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
        self._warn_if_unlike(curves)
        samples, diagnostics = refine(self, curves, n_samples, seed)
        if not diagnostics.converged.all():
            caution(
                f"{_name_rows(np.flatnonzero(~diagnostics.converged))} (of {len(curves)}): not "
                "converged in refinement, or outside the training data. Do not rely on those."
            )
        return (samples, diagnostics) if return_diagnostics else samples

    def to_arviz(self, samples: Array) -> Any:
        """Samples [n, n_samples, d] as ArviZ InferenceData, with the dimension `curve`."""
        return to_arviz(samples, self.names)

    def draw(self, curves: Curves, n_samples: int, seed: int | None) -> Array:
        """`sample` without its checks, for code in this package that makes its own."""
        with seeded_torch(seed, self.device):
            if len(self.samplers) == 1:
                return self.samplers[0].draw(curves, n_samples)
            # In turn, so that the first few samples are as good as any. Who starts is by chance.
            order = torch.randperm(len(self.samplers)).tolist()
            n_each = -(-n_samples // len(order))
            drawn = np.stack([self.samplers[k].draw(curves, n_each) for k in order], axis=2)
        return drawn.reshape(len(curves), n_each * len(order), len(self.names))[:, :n_samples]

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
        curves = self.task.checked(curves)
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


def _name_rows(rows: Array) -> str:
    listed = ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")
    return f"Curve {listed}" if len(rows) == 1 else f"Curves {listed}"
