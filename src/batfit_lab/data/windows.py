"""What is logged of a simulated use: a random window on it, with the errors of model and logger."""

import math

import torch
from torch import Tensor

from batfit_lab.data.noise import ModelError, Noise
from batfit_lab.data.noisy import NoiseSampler
from batfit_lab.data.observed import PieceObserver
from batfit_lab.solvers.compiled import N_POINTS
from batfit_lab.solvers.paths import CHARGE_AH, CURRENT_A, TEMPERATURE_K, TIME_S, VOLTAGE_V

BOTH_LEGS_CHANCE = 0.35  # or else the window lies within one
WHOLE_CHANCES = (0.25, 0.6)  # that it is all of (one leg, both)
LEAST_WIDTH = 0.14  # of what it lies within
OVERHANG = 0.1  # windows are drawn this far past both ends and then cut, so that many lie at one
SPAN = 1.25  # in capacities: the charge over which the model's errors are laid out
AT_REST, PER_C_RATE = 0.7, 1.0  # the sizes of two such errors, as the fit expects them
SWITCH_C = 0.05  # a change of current from one point to the next
CURRENT_SD, TEMPERATURE_SD_K = 5e-4, 0.5  # of 1C in each reading; of the probe


class WindowSampler(NoiseSampler):
    """Takes two legs [n, channels, 512], and returns a noisy window [n, channels, 256]."""

    def __init__(self, noise: Noise, capacity_ah: float, device: torch.device | str) -> None:
        super().__init__(noise, [math.inf], PieceObserver(), device)
        self.capacity_ah = capacity_ah

    def __call__(
        self, t_end_s: Tensor, values: Tensor, rng: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        seen = self.seen(values, *_random_windows(len(values), rng), rng)
        return seen[:, TIME_S, -1:], seen

    def seen(self, values: Tensor, start: Tensor, stop: Tensor, rng: torch.Generator) -> Tensor:
        """From `start` to `stop` [n, 1], which are counted in legs."""
        first, last = start * N_POINTS, stop * N_POINTS - 1
        place = torch.lerp(first, last, self.index / (N_POINTS - 1))
        seen = _at(values, place[:, None])
        for counted in (TIME_S, CHARGE_AH):
            seen[:, counted] -= seen[:, counted, :1].clone()
        if self.outside:
            return self.outside(seen[:, TIME_S, -1:], seen, rng)[1]
        if self.noise.model_error is not None:
            self._add_model_error(self.noise.model_error, seen, rng)
        is_switch = seen[:, None, CURRENT_A].diff().abs() > SWITCH_C * self.capacity_ah
        seen[:, VOLTAGE_V] = self.as_logged(seen[:, None, VOLTAGE_V], rng, is_switch)[:, 0]
        jitter = torch.rand(len(seen), N_POINTS, generator=rng, device=rng.device) - 0.5
        seen[:, CURRENT_A] += math.sqrt(12) * CURRENT_SD * self.capacity_ah * jitter
        seen[:, TEMPERATURE_K] += TEMPERATURE_SD_K * _normal(len(seen), 1, rng)
        return seen

    def _add_model_error(self, error: ModelError, seen: Tensor, rng: torch.Generator) -> None:
        """It is smooth in the state of charge, so a charge and a discharge share theirs."""
        n, (low, high) = len(seen), (math.log(end) for end in error.amplitude)
        amplitude = seen.new_empty(n, 1).uniform_(low, high, generator=rng).exp()
        bases = (self.voltage_basis, self.voltage_basis, self.warp_basis)
        shapes = [self.scales * amplitude * _normal(n, len(each), rng) @ each for each in bases]
        charged = seen[:, CHARGE_AH] / self.capacity_ah
        charged = charged - charged.amin(dim=1, keepdim=True)
        room = (SPAN - charged.amax(dim=1, keepdim=True)).clamp(min=0)
        charged += room * torch.rand(n, 1, generator=rng, device=rng.device)
        place = (charged / SPAN).clamp(max=1) * (N_POINTS - 1)
        at_rest_v, under_load_v, warp = _at(torch.stack(shapes, dim=1), place[:, None]).unbind(1)
        c_rate = seen[:, CURRENT_A] / self.capacity_ah
        seen[:, VOLTAGE_V] += AT_REST * at_rest_v + PER_C_RATE * c_rate * under_load_v
        # Features come early or late, and the clock must not give away by how much.
        passed_ah = seen[:, CHARGE_AH].diff()
        gain = 1 + self.end_times * amplitude * _normal(n, 1, rng)
        shifted_ah = self.capacity_ah * warp.diff()
        gain = gain + shifted_ah * passed_ah / (passed_ah**2 + (1e-6 * self.capacity_ah) ** 2)
        for counted in (TIME_S, CHARGE_AH):
            seen[:, counted, 1:] = (gain.clamp(min=0.2) * seen[:, counted].diff()).cumsum(dim=1)


def _normal(n: int, size: int, rng: torch.Generator) -> Tensor:
    return torch.randn(n, size, generator=rng, device=rng.device)


def _at(values: Tensor, place: Tensor) -> Tensor:
    """values [n, channels, points] at places [n, 1, m] between those points."""
    below = place.long().clamp(0, values.shape[-1] - 2)
    rows = below.expand(-1, values.shape[1], -1)
    return torch.lerp(values.gather(2, rows), values[..., 1:].gather(2, rows), place - below)


def _random_windows(n: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    kind, leg, whole, size, place = torch.rand(5, n, 1, generator=rng, device=rng.device)
    has_both = kind < BOTH_LEGS_CHANCE
    is_whole = whole < torch.where(has_both, WHOLE_CHANCES[1], WHOLE_CHANCES[0])
    width = torch.where(is_whole, 1.0, LEAST_WIDTH + (1 - LEAST_WIDTH) * size)
    start = torch.minimum(((1 - width + 2 * OVERHANG) * place - OVERHANG).clamp(min=0), 1 - width)
    n_legs, first_leg = 1 + has_both, ~has_both & (leg < 0.5)
    return first_leg + n_legs * start, first_leg + n_legs * (start + width)
