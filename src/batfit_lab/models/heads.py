"""Heads: a context [n, in_features] to a distribution over d coordinates of about unit size."""

from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import Discriminator, Field, Tag
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal, Transform, constraints
from zuko.distributions import NormalizingFlow
from zuko.nn import MLP
from zuko.transforms import ComposedTransform, MonotonicAffineTransform, MonotonicRQSTransform

from batfit_lab.base.settings import Settings
from batfit_lab.models.coupling import Coupling
from batfit_lab.models.custom import Custom, kind_of
from batfit_lab.models.layers import Depth, Head, Width, start_at_zero

MAX_LOG_SCALE = 10.0


def _bounded_log_scale(raw: Tensor) -> Tensor:
    return MAX_LOG_SCALE * torch.tanh(raw / MAX_LOG_SCALE)


def _diagonal_normal(mean: Tensor, sd: Tensor) -> Distribution:
    return Independent(Normal(mean, sd, validate_args=False), 1, validate_args=False)


class GaussianSettings(Settings):
    name: Literal["gaussian"]
    layers: Depth
    width: Width
    stays_in_prior: ClassVar[bool] = False

    def build(self, in_features: int, d: int) -> Head:
        return GaussianHead(self, in_features, d)


class GaussianHead(Head):
    """The published head: two tanh networks, for an independent Gaussian's mean and sd."""

    def __init__(self, settings: GaussianSettings, in_features: int, d: int) -> None:
        super().__init__()
        network = partial(MLP, in_features, d, [settings.width] * settings.layers, nn.Tanh)
        self.mean, self.log_sd = network(), network()

    def forward(self, context: Tensor) -> Distribution:
        return _diagonal_normal(self.mean(context), _bounded_log_scale(self.log_sd(context)).exp())

    def from_noise(self, context: Tensor, noise: Tensor) -> Tensor:
        return self.mean(context)[None]  # its coordinates are linear in the factors


class CorrelatedSettings(Settings):
    name: Literal["correlated"]
    stays_in_prior: ClassVar[bool] = True

    def build(self, in_features: int, d: int) -> Head:
        return CorrelatedHead(in_features, d)


class Whiten(Transform):
    """x to scale * (unit_lower @ (x - mean)). Densities need no solve, and samples only one."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, mean: Tensor, log_scale: Tensor, unit_lower: Tensor) -> None:
        super().__init__()
        self.mean, self.log_scale, self.unit_lower = mean, log_scale, unit_lower

    def _call(self, x: Tensor) -> Tensor:
        return (self.unit_lower * (x - self.mean)[..., None, :]).sum(-1) * self.log_scale.exp()

    def _inverse(self, y: Tensor) -> Tensor:
        identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
        inverse = torch.linalg.solve_triangular(self.unit_lower, identity, upper=False)
        return self.mean + torch.einsum("nij,...nj->...ni", inverse, y / self.log_scale.exp())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.log_scale.sum(-1).expand(x.shape[:-1])


class CorrelatedHead(Head):
    """A Gaussian with a full covariance."""

    below_diagonal: Tensor

    def __init__(self, in_features: int, d: int) -> None:
        super().__init__()
        self.d = d
        rows, columns = torch.tril_indices(d, d, -1)
        self.register_buffer("below_diagonal", rows * d + columns, persistent=False)
        self.moments = nn.Linear(in_features, 2 * d + d * (d - 1) // 2)
        start_at_zero(self.moments)

    def transforms(self, context: Tensor) -> list[Transform]:
        d, outputs = self.d, self.moments(context)
        identity = torch.diag_embed(outputs.new_ones(len(context), d)).flatten(1)
        unit_lower = identity.index_copy(1, self.below_diagonal, outputs[:, 2 * d :]).view(-1, d, d)
        return [Whiten(outputs[:, :d], _bounded_log_scale(outputs[:, d : 2 * d]), unit_lower)]

    def from_noise(self, context: Tensor, noise: Tensor) -> Tensor:
        return self(context).transform.inv(noise)

    def forward(self, context: Tensor) -> Distribution:
        zeros = context.new_zeros(len(context), self.d)
        base = _diagonal_normal(zeros, torch.ones_like(zeros))
        return NormalizingFlow(ComposedTransform(*self.transforms(context)), base)


class FlowSettings(Settings):
    name: Literal["flow"]
    affine_layers: Annotated[int, Field(ge=0, le=64)]
    spline_layers: Annotated[int, Field(ge=0, le=64)]
    bins: Annotated[int, Field(ge=2, le=64)]
    context: Width
    width: Width
    stays_in_prior: ClassVar[bool] = True

    def build(self, in_features: int, d: int) -> Head:
        return FlowHead(self, in_features, d)


class FlowHead(CorrelatedHead):
    """Coupling layers on what the Gaussian leaves: affine ones straighten, splines reshape.

    Whitening first also keeps the splines' inputs within the [-5, 5] that they act on.
    """

    def __init__(self, settings: FlowSettings, in_features: int, d: int) -> None:
        super().__init__(in_features, d)
        self.summary = nn.Linear(in_features, settings.context)
        bins = settings.bins
        kinds: list[Any] = [(MonotonicAffineTransform, [(), ()])] * settings.affine_layers
        kinds += [(MonotonicRQSTransform, [(bins,), (bins,), (bins - 1,)])] * settings.spline_layers
        index = torch.arange(d)
        masks = [index < d // 2, index % 2 == 0, index % 2 == 1, index >= d // 2]
        self.couplings = nn.ModuleList()
        for k, (univariate, shapes) in enumerate(kinds):
            coupling = Coupling(
                features=d, context=settings.context, univariate=univariate, shapes=shapes,
                hidden_features=[settings.width] * 2, activation=nn.SiLU,
                **({"mask": masks[k % 4]} if d > 1 else {}),
            )  # fmt: skip
            start_at_zero(coupling.hyper[-1])
            self.couplings.append(coupling)

    def transforms(self, context: Tensor) -> list[Transform]:
        summary = self.summary(context)
        return super().transforms(context) + [layer(summary) for layer in self.couplings]


HeadSettings = Annotated[
    Annotated[GaussianSettings, Tag("gaussian")]
    | Annotated[CorrelatedSettings, Tag("correlated")]
    | Annotated[FlowSettings, Tag("flow")]
    | Annotated[Custom, Tag("custom")],
    Discriminator(kind_of),
]
