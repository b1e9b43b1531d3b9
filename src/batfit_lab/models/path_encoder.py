"""The encoder for any protocol. sweeps/path_encoders.yaml compares its designs."""

from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from batfit_lab.base.settings import Settings
from batfit_lab.data.observed import Observed
from batfit_lab.data.task import Task
from batfit_lab.models.layers import Depth, Encoder, GatedBlock, Width
from batfit_lab.models.path_features import N_BINS, PathFeatures
from batfit_lab.solvers.compiled import N_POINTS

STRIDE, PATCH = 4, 8  # in bins
N_PATCHES, N_HEADS = (N_BINS - PATCH) // STRIDE + 1, 4


class PathSettings(Settings):
    name: Literal["path"]
    grid: Literal["charge", "place"]
    mixing: Literal["none", "convolution", "attention"]
    filters: Annotated[int, Field(ge=N_HEADS, le=1024, multiple_of=N_HEADS)]
    width: Width
    blocks: Depth

    def build(self, task: Task) -> Encoder:
        return PathEncoder(self, task)


class Patches(nn.Module):
    """One small network on each stretch of the grid, which also knows its place and the summary."""

    def __init__(self, settings: PathSettings, n_channels: int, n_summary: int) -> None:
        super().__init__()
        size = settings.filters
        self.own, self.summary = nn.Linear(n_channels * PATCH, size), nn.Linear(n_summary, size)
        self.places = nn.Parameter(torch.zeros(N_PATCHES, size))
        self.mixing: nn.Module = GatedBlock(size)
        if settings.mixing == "attention":
            self.mixing = nn.TransformerEncoderLayer(
                size, N_HEADS, 2 * size, 0.0, "gelu", batch_first=True, norm_first=True
            )

    def forward(self, on_grid: Tensor, summary: Tensor) -> Tensor:
        patches = on_grid.unfold(2, PATCH, STRIDE).transpose(1, 2).flatten(2)
        return self.mixing(self.own(patches) + self.places + self.summary(summary)[:, None])


class PathEncoder(Encoder):
    mean: Tensor  # of the summary
    sd: Tensor

    def __init__(self, settings: PathSettings, task: Task) -> None:
        super().__init__()
        self.out_features, self.grid = settings.width, settings.grid
        self.observe = task.observer()
        design = task.simulator.cell.design
        self.features = PathFeatures(design.capacity_ah, reads_warming=design.heat is not None)
        on_grid, summary = self.features(Observed(*torch.ones(5, 1, 1, N_POINTS)), self.grid)
        n_channels, n_summary = on_grid.shape[1], summary.shape[1]
        self.register_buffer("mean", torch.zeros(n_summary))
        self.register_buffer("sd", torch.ones(n_summary))
        self.patches, n_inputs = None, n_channels * N_BINS
        if settings.mixing != "none":
            self.patches = Patches(settings, n_channels, n_summary)
            n_inputs = N_PATCHES * settings.filters
        self.first = nn.Linear(n_inputs + n_summary, settings.width)
        self.blocks = nn.Sequential(*(GatedBlock(settings.width) for _ in range(settings.blocks)))

    def fit(self, t_end_s: Tensor, values: Tensor) -> None:
        self.features.fit(observed := self.observe(t_end_s, values))
        sd, self.mean = torch.std_mean(self.features(observed, self.grid)[1], dim=0, correction=0)
        self.sd = sd.clamp(min=1e-3)

    def forward(self, t_end_s: Tensor, values: Tensor) -> Tensor:
        with torch.autocast(values.device.type, enabled=False):  # half precision is 2 mV
            on_grid, summary = self.features(self.observe(t_end_s, values), self.grid)
        summary = (summary - self.mean) / self.sd
        mixed = on_grid if self.patches is None else self.patches(on_grid, summary)
        return self.blocks(self.first(torch.cat([mixed.flatten(1), summary], dim=1)))
