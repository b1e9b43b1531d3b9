"""Flow matching for posteriors (Lipman and others, 2023; Wildberger and others, 2023).

It is written as an outside head is, with a loss of its own and no density.
"""

import math

import torch
from pydantic import validate_call
from torch import Tensor, nn
from zuko.nn import MLP

from batfit_lab.base.settings import Count
from batfit_lab.models.heads import CorrelatedHead
from batfit_lab.models.layers import Depth, Width, start_at_zero


class FlowMatchingHead(nn.Module):
    """A velocity field v that carries noise z to what a Gaussian leaves of the posterior.

    A full-covariance Gaussian, trained by its likelihood, first whitens θ to y. Without it, v would
    have to squeeze the prior a thousandfold. With a = πt/2, v is regressed on the tangent of

        x(t) = z cos a + y sin a,

    which keeps a standard normal as it is: where the Gaussian is right, v is zero.

    Args:
        in_features, d: the sizes of the context and of θ.
        context, width, layers: of the network for v, which sees a linear summary of the context.
        steps: of the midpoint rule, in sampling.
    """

    @validate_call
    def __init__(
        self, in_features: Count, d: Count, context: Width, width: Width, layers: Depth,
        steps: Depth,
    ) -> None:  # fmt: skip
        super().__init__()
        self.d, self.steps = d, steps
        self.gaussian, self.summary = (
            CorrelatedHead(in_features, d),
            nn.Linear(in_features, context),
        )
        self.from_context, self.from_place = nn.Linear(context, width), nn.Linear(d + 2, width)
        self.field = MLP(width, d, [width] * (layers - 1), nn.SiLU)
        start_at_zero(self.field[-1])

    def velocity(self, of_context: Tensor, place: Tensor, angle: Tensor) -> Tensor:
        """dx/da at places [..., n, d] and angles [..., n, 1]."""
        inputs = torch.cat([place, angle.cos(), angle.sin()], dim=-1)
        return self.field(nn.functional.silu(self.from_place(inputs) + of_context))

    def loss(self, context: Tensor, theta: Tensor) -> Tensor:
        gaussian = self.gaussian(context)
        whitened = gaussian.transform(theta).detach()  # or the Gaussian would learn to shrink it
        noise, angle = torch.randn_like(theta), math.pi / 2 * torch.rand_like(theta[:, :1])
        place = noise * angle.cos() + whitened * angle.sin()
        tangent = whitened * angle.cos() - noise * angle.sin()
        miss = self.velocity(self.from_context(self.summary(context)), place, angle) - tangent
        return (miss.square().sum(dim=-1) - gaussian.log_prob(theta)).mean()

    def from_noise(self, context: Tensor, noise: Tensor) -> Tensor:
        """Standard normal noise [m, n, d] to samples."""
        of_context, stride = self.from_context(self.summary(context)), math.pi / 2 / self.steps
        place, angle = noise, torch.zeros_like(noise[..., :1])
        for _ in range(self.steps):
            halfway = place + stride / 2 * self.velocity(of_context, place, angle)
            place = place + stride * self.velocity(of_context, halfway, angle + stride / 2)
            angle = angle + stride
        return self.gaussian.from_noise(context, place)

    def sample(self, context: Tensor, n_samples: int) -> Tensor:
        noise = torch.randn(n_samples, len(context), self.d, device=context.device)
        return self.from_noise(context, noise).transpose(0, 1)
