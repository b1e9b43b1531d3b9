"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each weight matrix's gradients.

It reaches narrow posteriors in far fewer steps than Adam. Matrices of one shape are stacked and
stepped together, because on a CPU a loop over tensors costs as much as the network itself.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

MOMENTUM, SQUARE_DECAY, GRAM_DECAY = 0.95, 0.99, 0.95
GRAM_EVERY, BASIS_EVERY = 4, 40
MAX_ROTATED_SIZE = 1024


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, weight_decay: float) -> None:
        by_shape = defaultdict(list)
        for each in parameters:
            is_rotated = (
                each.ndim == 2 and 1 < min(each.shape) <= max(each.shape) <= MAX_ROTATED_SIZE
            )
            by_shape[tuple(each.shape) if is_rotated else ()].append(each)
        groups = [{"params": group, "shape": shape} for shape, group in by_shape.items()]
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay, "step": 0})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            parameters = group["params"]
            state = self.state[parameters[0]]
            gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
            group["step"] += 1
            if group["shape"]:
                updates = _rotated_adam(torch.stack(gradients), state, group["step"]).unbind()
                torch._foreach_mul_(parameters, 1 - group["lr"] * group["weight_decay"])
            else:
                flat = _adam(torch.cat([g.flatten() for g in gradients]), state, group["step"])
                parts = flat.split([p.numel() for p in parameters])
                updates = tuple(u.view_as(p) for u, p in zip(parts, parameters, strict=True))
            torch._foreach_add_(parameters, updates, alpha=-group["lr"])
        return loss


def _adam(gradient: Tensor, state: dict[str, Tensor], step: int) -> Tensor:
    if step == 1:
        state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
    state["mean"].lerp_(gradient, 1 - MOMENTUM)
    state["square"].mul_(SQUARE_DECAY).addcmul_(gradient, gradient, value=1 - SQUARE_DECAY)
    correction = (1 - SQUARE_DECAY**step) ** 0.5 / (1 - MOMENTUM**step)
    return (state["square"] + 1e-16).rsqrt_().mul_(state["mean"]).mul_(correction)


def _rotated_adam(gradient: Tensor, state: dict[str, Tensor], step: int) -> Tensor:
    """gradient [matrices, rows, columns]. Adam's moments are kept in the rotated frame."""
    if step == 1:
        state["left_gram"], state["right_gram"] = gradient @ gradient.mT, gradient.mT @ gradient
        for side in ("left", "right"):
            gram = state[f"{side}_gram"].cpu().double()  # Apple's GPU has no float64
            state[side] = torch.linalg.eigh(gram)[1].flip(-1).to(gradient)
    left, right = state["left"], state["right"]
    update = left @ _adam(left.mT @ gradient @ right, state, step) @ right.mT
    if step % GRAM_EVERY == 0:
        state["left_gram"].baddbmm_(gradient, gradient.mT, beta=GRAM_DECAY)
        state["right_gram"].baddbmm_(gradient.mT, gradient, beta=GRAM_DECAY)
    if step % (BASIS_EVERY if step > 5 * BASIS_EVERY else 2 * GRAM_EVERY) == 0:
        _refresh_bases(state)
    return update


def _refresh_bases(state: dict[str, Tensor]) -> None:
    """One power iteration moves each basis towards its Gram matrix's eigenvectors."""
    mean = state["left"] @ state["mean"] @ state["right"].mT
    for side, axis in (("left", 1), ("right", 2)):
        product = state[f"{side}_gram"] @ state[side]
        order = (state[side] * product).sum(1).argsort(descending=True)
        state["square"] = state["square"].take_along_dim(order.unsqueeze(3 - axis), axis)
        state[side] = torch.linalg.qr(product.take_along_dim(order[:, None], 2))[0].contiguous()
    state["mean"] = state["left"].mT @ mean @ state["right"]
