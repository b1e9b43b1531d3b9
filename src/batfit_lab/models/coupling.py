"""zuko's coupling layer, with its coordinates sorted once and not at every step.

zuko finds them from the mask with `nonzero`, for whose answer a GPU has to stop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Transform
from zuko.flows import GeneralCouplingTransform
from zuko.transforms import CouplingTransform


class Coupling(GeneralCouplingTransform):
    """Moves the coordinates outside its `mask`, by a network of those inside and a context."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        kept, moved = (each.nonzero()[:, 0] for each in (self.mask, ~self.mask))
        places = {"kept": kept, "moved": moved, "order": torch.cat([kept, moved]).argsort()}
        for name, each in places.items():
            self.register_buffer(name, each, persistent=False)

    def forward(self, context: Tensor) -> Transform:
        return _Sorted(partial(self.meta, context), self.kept, self.moved, self.order)


class _Sorted(CouplingTransform):
    def __init__(
        self, meta: Callable[[Tensor], Transform], kept: Tensor, moved: Tensor, order: Tensor
    ) -> None:
        Transform.__init__(self)
        self.meta, self.kept, self.moved, self.order = meta, kept, moved, order

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x.index_select(-1, self.kept), x.index_select(-1, self.moved)

    def merge(self, kept: Tensor, moved: Tensor, shape: Size) -> Tensor:
        return torch.cat([kept, moved], dim=-1).index_select(-1, self.order)
