"""What every kind of task shows to an outside encoder, loss or noise."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from batfit_lab.cells.cell import Design
from batfit_lab.cells.protocol import Protocol
from batfit_lab.solvers.compiled import N_POINTS


class Observed(NamedTuple):
    """Each is [n, n_obs, 256]. Read them by name, as fields may be added."""

    time_s: Tensor  # from the start of its step, or of its piece
    current_a: Tensor  # positive on charge
    voltage_v: Tensor
    charge_ah: Tensor  # passed since that start
    temperature_k: Tensor


class Observer(nn.Module):
    """Between `Observed` and what a task stores: end times [n, n_obs] and values."""

    def stored(self, observed: Observed) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class PieceObserver(Observer):
    """For any protocol, whose values are the five fields themselves."""

    def forward(self, t_end_s: Tensor, values: Tensor) -> Observed:
        return Observed(*values[:, :, None].unbind(1))

    def stored(self, observed: Observed) -> tuple[Tensor, Tensor]:
        return observed.time_s[..., -1], torch.cat(tuple(observed), dim=1)


class StepObserver(Observer):
    """For a fixed protocol, whose values are voltages, or in a hold its current as a voltage."""

    hold_v: Tensor
    current_a: Tensor
    power_w: Tensor

    def __init__(self, protocol: Protocol, design: Design, hold_v_per_a: float) -> None:
        super().__init__()
        self.temperature_k, self.hold_v_per_a = design.temperature_k, hold_v_per_a
        for name in ("hold_v", "current_a", "power_w"):
            of_steps = [[float(getattr(step, name) or 0)] for step in protocol]
            self.register_buffer(name, torch.tensor(of_steps), persistent=False)

    def forward(self, t_end_s: Tensor, values: Tensor) -> Observed:
        is_hold = self.hold_v > 0
        set_a = torch.where(self.power_w != 0, self.power_w / values, self.current_a)
        current_a = torch.where(is_hold, (values - self.hold_v) / self.hold_v_per_a, set_a)
        time_s = t_end_s[..., None] * torch.linspace(0, 1, N_POINTS, device=t_end_s.device)
        return Observed(
            time_s,
            current_a,
            torch.where(is_hold, self.hold_v, values),
            nn.functional.pad(torch.cumulative_trapezoid(current_a, time_s) / 3600, (1, 0)),
            torch.full_like(values, self.temperature_k),
        )

    def stored(self, observed: Observed) -> tuple[Tensor, Tensor]:
        held_v = self.hold_v + self.hold_v_per_a * observed.current_a
        return observed.time_s[..., -1], torch.where(self.hold_v > 0, held_v, observed.voltage_v)
