"""An encoder or a head of the user's own, fitted to the interface that ours have."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import Outside, is_outside
from batfit_lab.data.task import HOLD_V_PER_C, Task
from batfit_lab.solvers.compiled import N_POINTS


class Observed(NamedTuple):
    """Each is [n, n_obs, 256]. Read them by name, as fields may be added."""

    time_s: Tensor  # from the start of its step
    current_a: Tensor  # positive on charge
    voltage_v: Tensor


def kind_of(settings: Any) -> Any:
    """Which class of settings an encoder's or a head's configuration is for."""
    if is_outside(settings):
        return "custom"
    return settings.get("name") if isinstance(settings, dict) else getattr(settings, "name", None)


class Custom(Outside):
    name: str = "custom"
    stays_in_prior: ClassVar[bool] = True

    def module(self, **sizes: Any) -> nn.Module:
        if not isinstance(module := self.make(**sizes), nn.Module):
            raise InputError(f"{self.target} is not a torch.nn.Module. Name one that is.")
        return module


class CustomEncoder(nn.Module):
    out_features: int
    hold_v: Tensor
    current_a: Tensor
    power_w: Tensor

    def __init__(self, settings: Custom, task: Task) -> None:
        super().__init__()
        self.own: Any = settings.module(n_obs=task.n_obs)
        if not isinstance(out_features := getattr(self.own, "out_features", None), int):
            raise InputError(f"{settings.target} needs out_features, its context's size. Set it.")
        self.out_features, self.one_c_a = out_features, task.simulator.cell.design.rated_a
        for name in ("hold_v", "current_a", "power_w"):
            of_steps = [[float(getattr(step, name) or 0)] for step in task.simulator.protocol]
            self.register_buffer(name, torch.tensor(of_steps), persistent=False)

    def _observed(self, t_end_s: Tensor, voltage_v: Tensor) -> Observed:
        """This undoes `Task.as_observed`, which keeps a hold's current in place of its voltage."""
        is_hold, held_a = self.hold_v > 0, (voltage_v - self.hold_v) * self.one_c_a / HOLD_V_PER_C
        set_a = torch.where(self.power_w != 0, self.power_w / voltage_v, self.current_a)
        return Observed(
            t_end_s[..., None] * torch.linspace(0, 1, N_POINTS, device=t_end_s.device),
            torch.where(is_hold, held_a, set_a),
            torch.where(is_hold, self.hold_v, voltage_v),
        )

    def fit(self, t_end_s: Tensor, voltage_v: Tensor) -> None:
        if hasattr(self.own, "fit"):
            self.own.fit(self._observed(t_end_s, voltage_v))

    def forward(self, t_end_s: Tensor, voltage_v: Tensor) -> Tensor:
        return self.own(self._observed(t_end_s, voltage_v))


class CustomHead(nn.Module):
    def __init__(self, settings: Custom, in_features: int, d: int) -> None:
        super().__init__()
        self.own = settings.module(in_features=in_features, d=d)

    def forward(self, context: Tensor) -> Distribution:
        return self.own(context)

    def draw(self, context: Tensor, n_samples: int) -> Tensor:
        return self(context).sample((n_samples,)).transpose(0, 1)
