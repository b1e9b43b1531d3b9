"""An encoder or a head of the user's own, fitted to the interface that ours have."""

from typing import Any, ClassVar

from torch import Tensor, nn

from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import Outside, is_outside
from batfit_lab.data.task import Task
from batfit_lab.models.observed import Observer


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

    def __init__(self, settings: Custom, task: Task) -> None:
        super().__init__()
        self.own: Any = settings.module(n_obs=task.n_obs)
        if not isinstance(out_features := getattr(self.own, "out_features", None), int):
            raise InputError(f"{settings.target} needs out_features, its context's size. Set it.")
        self.out_features, self.observe = out_features, Observer(task)

    def fit(self, t_end_s: Tensor, values: Tensor) -> None:
        if hasattr(self.own, "fit"):
            self.own.fit(self.observe(t_end_s, values))

    def forward(self, t_end_s: Tensor, values: Tensor) -> Tensor:
        return self.own(self.observe(t_end_s, values))
