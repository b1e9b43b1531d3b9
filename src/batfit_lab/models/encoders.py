"""Encoders: t_end_s [n, n_obs] and voltage_v [n, n_obs, 256] to a context [n, out_features]."""

from typing import Annotated, Literal

import torch
from pydantic import Discriminator, Field, Tag
from torch import Tensor, nn

from batfit_lab.base.settings import Settings
from batfit_lab.data.support import DURATION_WEIGHT
from batfit_lab.data.task import Task
from batfit_lab.models.custom import Custom, kind_of
from batfit_lab.models.layers import Depth, Encoder, GatedBlock, Width
from batfit_lab.models.path_encoder import PathSettings
from batfit_lab.solvers.compiled import N_POINTS

TAIL_SD = 3  # whitened components are squeezed beyond this


class ConvSettings(Settings):
    name: Literal["conv"]
    convolutions: Annotated[int, Field(ge=1, le=8)]
    filters: Width
    width: Width

    def build(self, task: Task) -> Encoder:
        return ConvEncoder(self, task.n_obs)


class ConvEncoder(Encoder):
    """The published encoder, with a branch of its own for each curve."""

    mean: Tensor
    sd: Tensor

    def __init__(self, settings: ConvSettings, n_obs: int) -> None:
        super().__init__()
        self.out_features = n_obs * settings.width
        self.register_buffer("mean", torch.zeros(n_obs, 2, N_POINTS))
        self.register_buffer("sd", torch.ones(n_obs, 2, N_POINTS))
        self.branches = nn.ModuleList(self._branch(settings) for _ in range(n_obs))

    @staticmethod
    def _branch(settings: ConvSettings) -> nn.Module:
        # Images of height 1: with channels last, these run several times faster than Conv1d.
        layers: list[nn.Module] = []
        for k in range(settings.convolutions):
            channels = settings.filters if k else 2
            convolution = nn.Conv2d(channels, settings.filters, (1, 3), padding=(0, 1))
            layers += [convolution, nn.MaxPool2d((1, 2)), nn.LeakyReLU()]  # the two commute
        flat = settings.filters * (N_POINTS >> settings.convolutions)
        return nn.Sequential(*layers, nn.Flatten(), nn.Linear(flat, settings.width), nn.LeakyReLU())

    @staticmethod
    def _channels(t_end_s: Tensor, voltage_v: Tensor) -> Tensor:
        time_s = t_end_s[..., None] * torch.linspace(0, 1, N_POINTS, device=t_end_s.device)
        return torch.stack([time_s, voltage_v], dim=-2)

    def fit(self, t_end_s: Tensor, voltage_v: Tensor) -> None:
        sd, self.mean = torch.std_mean(self._channels(t_end_s, voltage_v), dim=0, correction=0)
        self.sd = torch.maximum(sd, 0.1 * sd.mean(-1, keepdim=True)).clamp(min=1e-3)

    def forward(self, t_end_s: Tensor, voltage_v: Tensor) -> Tensor:
        scaled = (self._channels(t_end_s, voltage_v) - self.mean) / self.sd
        images = (
            each[:, :, None].contiguous(memory_format=torch.channels_last)
            for each in scaled.unbind(1)
        )
        return torch.cat([f(x) for f, x in zip(self.branches, images, strict=True)], dim=-1)


class WhitenedSettings(Settings):
    name: Literal["whitened"]
    components: Annotated[int, Field(ge=1, le=N_POINTS)]  # for each curve
    width: Width
    blocks: Depth

    def build(self, task: Task) -> Encoder:
        return WhitenedEncoder(self, task.n_obs)


def flatten_curves(t_end_s: Tensor, voltage_v: Tensor) -> Tensor:
    return torch.cat([DURATION_WEIGHT * t_end_s.log(), voltage_v.flatten(1)], dim=1)


class WhitenedEncoder(Encoder):
    """A residual network on whitened principal components.

    Neighbouring voltages are nearly collinear, and the information is in small differences.
    """

    mean: Tensor
    projection: Tensor

    def __init__(self, settings: WhitenedSettings, n_obs: int) -> None:
        super().__init__()
        self.out_features = width = settings.width
        n_inputs, n_components = n_obs * (N_POINTS + 1), n_obs * settings.components
        self.register_buffer("mean", torch.zeros(n_inputs))
        self.register_buffer("projection", torch.zeros(n_inputs, n_components))
        self.first = nn.Linear(n_components, width)
        self.blocks = nn.Sequential(*(GatedBlock(width) for _ in range(settings.blocks)))

    def fit(self, t_end_s: Tensor, voltage_v: Tensor) -> None:
        flat = flatten_curves(t_end_s, voltage_v).double()
        variances, vectors = torch.linalg.eigh(torch.cov(flat.T, correction=0))
        leading = slice(-self.projection.shape[1], None)
        self.mean = flat.mean(0).float()
        self.projection = (vectors[:, leading] / variances[leading].clamp(min=1e-8).sqrt()).float()

    def forward(self, t_end_s: Tensor, voltage_v: Tensor) -> Tensor:
        with torch.autocast(voltage_v.device.type, enabled=False):  # half precision is 2 mV
            whitened = (flatten_curves(t_end_s, voltage_v) - self.mean) @ self.projection
        # The minor components have long tails, which would otherwise rule the gradients.
        return self.blocks(self.first(whitened * (1 + (whitened / TAIL_SD) ** 2).sqrt().rsqrt()))


EncoderSettings = Annotated[
    Annotated[ConvSettings, Tag("conv")]
    | Annotated[WhitenedSettings, Tag("whitened")]
    | Annotated[PathSettings, Tag("path")]
    | Annotated[Custom, Tag("custom")],
    Discriminator(kind_of),
]
