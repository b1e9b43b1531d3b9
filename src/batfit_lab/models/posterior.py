"""The posterior network: any encoder with any head, and its coordinates for the factors."""

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor, nn
from torch.distributions import Distribution

from batfit_lab.base.arrays import Array
from batfit_lab.base.settings import Settings
from batfit_lab.data.task import Task
from batfit_lab.models.custom import Custom, CustomEncoder, CustomHead
from batfit_lab.models.encoders import EncoderSettings
from batfit_lab.models.heads import HeadSettings
from batfit_lab.models.layers import Encoder, Head

EDGE = 1e-7  # keeps the probit of a draw on the prior's edge finite


class PosteriorArchitecture(Settings):
    encoder: EncoderSettings
    head: HeadSettings


class PosteriorNetwork(nn.Module):
    def __init__(self, architecture: PosteriorArchitecture, task: Task) -> None:
        super().__init__()
        prior, encoder, head = task.prior, architecture.encoder, architecture.head
        self.architecture, self.prior = architecture, prior
        self.stays_in_prior = architecture.head.stays_in_prior
        self.n_coordinates = prior.n_free if self.stays_in_prior else len(prior.names)
        self.encoder: Encoder | CustomEncoder = (
            CustomEncoder(encoder, task) if isinstance(encoder, Custom) else encoder.build(task)
        )
        sizes = self.encoder.out_features, self.n_coordinates
        self.head: Head = (
            CustomHead(head, *sizes) if isinstance(head, Custom) else head.build(*sizes)
        )

    def forward(self, t_end_s: Tensor, voltage_v: Tensor) -> Distribution:
        """The posterior over coordinates, with batch shape [n]."""
        context = self.encoder(t_end_s, voltage_v)
        with torch.autocast(context.device.type, enabled=False):  # posteriors can be very narrow
            return self.head(context.float())

    def loss(self, t_end_s: Tensor, voltage_v: Tensor, coordinates: Tensor) -> Tensor:
        """The head's, per draw."""
        context = self.encoder(t_end_s, voltage_v)
        with torch.autocast(context.device.type, enabled=False):
            return self.head.loss(context.float(), coordinates)

    def draw(self, t_end_s: Tensor, voltage_v: Tensor, n_samples: int) -> Tensor:
        """Coordinates [n, n_samples, d]."""
        context = self.encoder(t_end_s, voltage_v)
        with torch.autocast(context.device.type, enabled=False):
            return self.head.draw(context.float(), n_samples)

    def coordinates(self, theta: Array) -> Array:
        """Through the prior's CDF to a standard normal, or for the Gaussian head just scaled."""
        if self.stays_in_prior:
            return ndtri(np.clip(self.prior.to_unit(theta), EDGE, 1 - EDGE))
        return ((theta - self.prior.low) / self.prior.width - 0.5) * np.sqrt(12)

    def log_jacobian(self, theta: Array) -> Array:
        """log |d coordinates / d theta|, for theta within the prior."""
        if not self.stays_in_prior:
            return np.full(theta.shape[:-1], np.log(np.sqrt(12) / self.prior.width).sum())
        log_normal = -0.5 * (self.coordinates(theta) ** 2 + np.log(2 * np.pi)).sum(axis=-1)
        return self.prior.log_jacobian(theta) - log_normal

    def theta(self, coordinates: Array) -> Array:
        if self.stays_in_prior:
            return self.prior.from_unit(ndtr(coordinates))
        return (coordinates / np.sqrt(12) + 0.5) * self.prior.width + self.prior.low
