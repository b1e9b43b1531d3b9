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


class GatedBlock(nn.Module):
    """Products of features suit the physics, in which factors multiply, better than sums do."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gate, self.value, self.output = (nn.Linear(width, width) for _ in range(3))

    def forward(self, hidden: Tensor) -> Tensor:
        scaled = nn.functional.layer_norm(hidden, hidden.shape[-1:])
        return hidden + self.output(nn.functional.silu(self.gate(scaled)) * self.value(scaled))
