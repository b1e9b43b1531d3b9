"""What every kind of task shows an encoder that is written for all of them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.task import HOLD_V_PER_C, Task
from batfit_lab.solvers.compiled import N_POINTS


class Observed(NamedTuple):
    """Each is [n, n_obs, 256]. Read them by name, as fields may be added."""

    time_s: Tensor  # from the start of its step, or of its piece
    current_a: Tensor  # positive on charge
    voltage_v: Tensor
    charge_ah: Tensor  # passed since that start
    temperature_k: Tensor


class Observer(nn.Module):
    """From a task's end times and values, as it stores them."""

    hold_v: Tensor
    current_a: Tensor
    power_w: Tensor

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.has_paths, self.design = isinstance(task, AnyTask), task.simulator.cell.design
        for name in ("hold_v", "current_a", "power_w"):
            of_steps = [[float(getattr(step, name) or 0)] for step in task.simulator.protocol]
            self.register_buffer(name, torch.tensor(of_steps), persistent=False)

    def forward(self, t_end_s: Tensor, values: Tensor) -> Observed:
        if self.has_paths:
            return Observed(*values[:, :, None].unbind(1))
        # This undoes `Task.as_observed`, which keeps a hold's current in place of its voltage.
        is_hold = self.hold_v > 0
        held_a = (values - self.hold_v) * self.design.rated_a / HOLD_V_PER_C
        set_a = torch.where(self.power_w != 0, self.power_w / values, self.current_a)
        current_a = torch.where(is_hold, held_a, set_a)
        time_s = t_end_s[..., None] * torch.linspace(0, 1, N_POINTS, device=t_end_s.device)
        return Observed(
            time_s,
            current_a,
            torch.where(is_hold, self.hold_v, values),
            nn.functional.pad(torch.cumulative_trapezoid(current_a, time_s) / 3600, (1, 0)),
            torch.full_like(values, self.design.temperature_k),
        )
