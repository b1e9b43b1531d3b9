"""The pointwise surrogate: a tanh network from a time and the factors to a voltage."""

from types import ModuleType
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, field_validator
from torch import Tensor, nn
from zuko.nn import MLP

from batfit_lab.base.arrays import Array
from batfit_lab.base.settings import Settings
from batfit_lab.cells.factors import any_factor
from batfit_lab.data.task import Task
from batfit_lab.models.layers import Width


class SurrogateArchitecture(Settings):
    widest: Width
    layers: Annotated[int, Field(ge=1, le=15)]
    voltage_range_v: tuple[float, float] = (2.5, 4.6)

    @field_validator("layers")
    @classmethod
    def _has_a_middle(cls, layers: int) -> int:
        if layers % 2 == 0:
            raise ValueError("widths double up to a middle layer, so give an odd number.")
        return layers

    @property
    def widths(self) -> list[int]:
        return [max(self.widest >> abs(k - self.layers // 2), 1) for k in range(self.layers)]


class SurrogateNetwork(nn.Module):
    def __init__(self, architecture: SurrogateArchitecture, task: Task) -> None:
        super().__init__()
        self.architecture, self.prior = architecture, task.prior
        self.time_limit_s = task.simulator.protocol[0].time_limit_s
        self._takes_log = np.array([any_factor(name).is_rate for name in self.prior.names])
        self._takes_log &= self.prior.low > 0
        self.layers = MLP(1 + len(self.prior.names), 1, architecture.widths, nn.Tanh)

    def coordinates(self, theta: Any, xp: ModuleType = np) -> Any:
        """Factors scaled to [-2, 2], rates by their logarithm. `xp` may be jax.numpy."""

        def scaled(values: Any) -> Any:
            return xp.where(self._takes_log, xp.log(xp.where(self._takes_log, values, 1)), values)

        low, high = scaled(self.prior.low), scaled(self.prior.high)
        return 4 * (scaled(theta) - low) / (high - low) - 2

    def forward(self, time_s: Tensor, coordinates: Tensor) -> Tensor:
        """time_s [...] and coordinates [..., d] to volts [...]."""
        inputs = torch.cat([(4 * time_s / self.time_limit_s - 2)[..., None], coordinates], dim=-1)
        low_v, high_v = self.architecture.voltage_range_v
        with torch.autocast(inputs.device.type, enabled=False):  # half precision is several mV
            return low_v + (high_v - low_v) * torch.sigmoid(self.layers(inputs)[..., 0])

    def loss(self, time_s: Tensor, coordinates: Tensor, voltage_v: Tensor) -> Tensor:
        """Mean absolute error in mV."""
        return 1e3 * (self(time_s, coordinates) - voltage_v).abs().mean()

    def weights(self) -> list[tuple[Array, Array]]:
        linear = [layer for layer in self.layers if hasattr(layer, "weight")]
        return [(each.weight.detach().numpy(), each.bias.detach().numpy()) for each in linear]
