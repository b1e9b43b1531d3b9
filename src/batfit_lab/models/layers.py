"""What the encoders and heads are built from."""

from typing import Annotated

from pydantic import Field
from torch import Tensor, nn

Width = Annotated[int, Field(ge=1, le=16384)]
Depth = Annotated[int, Field(ge=1, le=64)]


class Encoder(nn.Module):
    out_features: int

    def fit(self, t_end_s: Tensor, voltage_v: Tensor) -> None:
        """Take the input's scaling from noisy training curves."""
        raise NotImplementedError


class Head(nn.Module):
    """Calling it on a context [n, in_features] gives the posterior over d coordinates."""

    has_density = True

    def loss(self, context: Tensor, coordinates: Tensor) -> Tensor:
        """The mean negative log-likelihood."""
        return -self(context).log_prob(coordinates).mean()

    def draw(self, context: Tensor, n_samples: int) -> Tensor:
        """[n, n_samples, d]."""
        return self(context).sample((n_samples,)).transpose(0, 1)

    def from_noise(self, context: Tensor, noise: Tensor) -> Tensor:
        """Samples as a smooth function of standard normal noise [m, n, d], for `explain`."""
        raise NotImplementedError


def start_at_zero(layer: nn.Module) -> None:
    """Training then starts from the prior itself."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)


class GatedBlock(nn.Module):
    """Products of features suit the physics, in which factors multiply, better than sums do."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gate, self.value, self.output = (nn.Linear(width, width) for _ in range(3))

    def forward(self, hidden: Tensor) -> Tensor:
        scaled = nn.functional.layer_norm(hidden, hidden.shape[-1:])
        return hidden + self.output(nn.functional.silu(self.gate(scaled)) * self.value(scaled))
