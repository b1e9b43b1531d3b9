"""Draw noisy curves, in torch, on the device that holds the clean ones."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from batfit_lab.base.outside import Outside, in_brief
from batfit_lab.data.noise import ModelError, Noise, error_bases
from batfit_lab.data.observed import Observed, Observer
from batfit_lab.solvers.compiled import N_POINTS
from batfit_lab.solvers.curves import Curves

ORDER_STREAM, TRAIN_STREAM, VAL_STREAM, TEST_STREAM, NETWORK_STREAM = range(5)


def seed_of(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


def seeded(*keys: int, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(seed_of(*keys))


def as_tensors(curves: Curves) -> tuple[Tensor, Tensor]:
    def convert(array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.require(array, np.float32, ["C", "W"]))

    return convert(curves.t_end_s), convert(curves.values)


class OutsideNoise:
    """The user's `noise(observed, generator)`, on what a task stores."""

    def __init__(self, settings: Outside, observer: Observer, device: torch.device | str) -> None:
        self.settings, self.observer = settings, observer.to(device)
        self.own = settings.function("noise", "observed", "generator")
        if isinstance(self.own, torch.nn.Module):
            self.own.to(device)

    def __call__(
        self, t_end_s: Tensor, values: Tensor, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        clean = self.observer(t_end_s, values)
        noisy, shape = self.own(clean, rng), clean.voltage_v.shape
        if not isinstance(noisy, Observed):
            duty = "return observed, as in observed._replace(voltage_v=...)"
            raise self.settings.breach("noise", duty, in_brief(noisy))
        for name, each in noisy._asdict().items():
            if not isinstance(each, Tensor) or each.shape != shape:
                duty = f"keep {name} a tensor {list(shape)}"
                raise self.settings.breach("noise", duty, in_brief(each))
        t_end_s, noisy_values = self.observer.stored(noisy)
        return t_end_s.to(values.dtype), noisy_values.to(values.dtype)


class NoiseSampler:
    """Takes and returns t_end_s [n, n_obs] and voltage_v [n, n_obs, 256]."""

    def __init__(
        self, noise: Noise, limits_s: Sequence[float], observer: Observer,
        device: torch.device | str,
    ) -> None:  # fmt: skip
        self.noise = noise
        self.outside = noise.outside and OutsideNoise(noise.outside, observer, device)
        self.time_limit_s = torch.tensor(limits_s, device=device)
        self.index = torch.arange(N_POINTS, device=device)
        if self.noise.model_error is not None:
            self.scales, self.end_times = (
                torch.tensor(each[:, None], dtype=torch.float32, device=device)
                for each in self.noise.model_error.by_step(len(limits_s))
            )
            self.voltage_basis, self.warp_basis = (
                torch.tensor(basis, dtype=torch.float32, device=device)
                for basis in error_bases(self.noise.model_error)
            )

    def __call__(
        self, t_end_s: Tensor, voltage_v: Tensor, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        if self.outside:
            return self.outside(t_end_s, voltage_v, rng)
        if self.noise.model_error is not None:
            t_end_s, voltage_v = self._add_error(self.noise.model_error, t_end_s, voltage_v, rng)
        return t_end_s, self.as_logged(voltage_v, rng)

    def as_logged(
        self, voltage_v: Tensor, rng: torch.Generator, is_switch: Tensor | None = None
    ) -> Tensor:
        """However sparse its log, a cycler writes a row on either side of a switch."""
        half_width_v = 1e-3 * self.noise.white_mv
        white_v = voltage_v.new_empty(voltage_v.shape)
        white_v.uniform_(-half_width_v, half_width_v, generator=rng)
        voltage_v = white_v.add_(voltage_v)
        if self.noise.covers_sparse_logging:
            # Half of the curves, by their rows: to count a random mask, a GPU would have to wait.
            curves_v = voltage_v.view(-1, N_POINTS)
            order = torch.rand(len(curves_v), generator=rng, device=rng.device).argsort()
            thinned = order[: (len(order) + 1) // 2]
            switches = None if is_switch is None else is_switch.flatten(0, 1)[thinned]
            curves_v[thinned] = self._log_sparsely(curves_v[thinned], rng, switches)
        return voltage_v

    def _add_error(
        self, error: ModelError, t_end_s: Tensor, voltage_v: Tensor, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        low, high = (math.log(end) for end in error.amplitude)
        amplitude = torch.empty_like(t_end_s).uniform_(low, high, generator=rng).exp()[..., None]

        def normal(size: int) -> Tensor:
            return amplitude * torch.randn(*t_end_s.shape, size, generator=rng, device=rng.device)

        on_limit = (t_end_s >= self.time_limit_s * (1 - 1e-6))[..., None]
        stretch = self.end_times * normal(1)
        # A stretched curve that ends on the time limit is cut at another place along it.
        shift = self.scales * normal(len(self.warp_basis)) @ self.warp_basis
        shift -= (on_limit * stretch) * (self.index / (N_POINTS - 1))
        slope_v = torch.gradient(voltage_v, spacing=1 / (N_POINTS - 1), dim=-1)[0]
        error_v = torch.addcmul(
            self.scales * normal(len(self.voltage_basis)) @ self.voltage_basis, slope_v, shift
        )
        error_v[..., -1:] *= on_limit  # a measured curve ends on the cut-off exactly, too
        t_end_s = t_end_s * (1 + ~on_limit * stretch).clamp(min=0.1)[..., 0]
        return torch.minimum(t_end_s, self.time_limit_s), error_v.add_(voltage_v)

    def _log_sparsely(
        self, voltage_v: Tensor, rng: torch.Generator, is_switch: Tensor | None
    ) -> Tensor:
        """voltage_v [n, 256], logged whenever it or the time passes a step, then interpolated."""
        size, offset, kind = torch.rand(3, len(voltage_v), 1, generator=rng, device=rng.device)
        by_voltage = voltage_v / (1e-3 * self.noise.sparse_step_mv * size + 1e-5)
        by_time = self.index / (N_POINTS * self.noise.sparse_step_share * size + 1e-2)
        level = (torch.where(kind < 0.7, by_voltage, by_time) + offset).floor()
        logged = torch.ones_like(level, dtype=torch.bool)
        logged[:, 1:-1] = level[:, 1:-1] != level[:, :-2]
        if is_switch is not None:
            logged[:, 1:] |= is_switch
            logged[:, :-1] |= is_switch
        rank = logged.cumsum(-1) - 1
        # The logged points' indices, packed to the left; the rest land in a spare column.
        packed = torch.full((len(level), N_POINTS + 2), N_POINTS - 1, device=rng.device)
        packed.scatter_(1, torch.where(logged, rank, N_POINTS + 1), self.index.expand_as(rank))
        before, after = packed.gather(1, rank), packed[:, 1:].gather(1, rank)
        share = (self.index - before) / (after - before).clamp(min=1)
        return torch.lerp(voltage_v.gather(1, before), voltage_v.gather(1, after), share)
