"""The inverse of zuko's coupling layers, for sampling. The tests hold it to zuko's own.

Samples lie along the last axis here, so every operation runs over long rows, and the context passes
a layer's first weights once for each curve, not once for each sample.
"""

import math

import torch
from torch import Tensor, nn
from zuko.flows import GeneralCouplingTransform

BOUND = 5.0  # zuko's splines act on [-5, 5]
LOG_SLOPE_LIMIT = math.log(1e3)  # and it keeps their slopes, and affine scales, within 1,000 times


def uncouple_(layer: GeneralCouplingTransform, summary: Tensor, values: Tensor) -> None:
    """Invert the layer in place on values [d, curves, samples], given summary [curves, context]."""
    kept, moved = (mask.nonzero()[:, 0] for mask in (layer.mask, ~layer.mask))
    first, *later = (each for each in layer.hyper if hasattr(each, "weight"))
    hidden = first.weight[:, : len(kept)] @ values.index_select(0, kept).flatten(1)
    from_context = nn.functional.linear(summary, first.weight[:, len(kept) :], first.bias)
    hidden.view(-1, *values.shape[1:]).add_(from_context.T[..., None])
    for linear in later:
        hidden = (linear.weight @ nn.functional.silu(hidden, True)).add_(linear.bias[:, None])
    raw = hidden.view(len(moved), layer.total, -1)
    invert = _invert_affine if layer.total == 2 else _invert_spline
    inverted = invert(raw, values.index_select(0, moved).flatten(1))
    values.index_copy_(0, moved, inverted.view(-1, *values.shape[1:]))


def _softly_within(raw: Tensor, limit: float) -> Tensor:
    return raw / raw.abs().div_(limit).add_(1)


def _invert_affine(raw: Tensor, y: Tensor) -> Tensor:
    return (y - raw[:, 0]) / _softly_within(raw[:, 1], LOG_SLOPE_LIMIT).exp_()


def _invert_spline(raw: Tensor, y: Tensor) -> Tensor:
    """A rational-quadratic spline (Durkan et al., 2019), from raw [features, 3 bins - 1, n]."""
    bins = (raw.shape[1] + 1) // 3
    sizes = _softly_within(raw[:, : 2 * bins], LOG_SLOPE_LIMIT / 2).exp_().unflatten(1, (2, bins))
    sizes *= 2 * BOUND / sizes.sum(2, keepdim=True)
    ends = sizes.clone()
    for k in range(1, bins):  # cumsum is slow across rows
        ends[:, :, k] += ends[:, :, k - 1]
    raised = y + BOUND
    k_bin = (ends[:, 1, :-1] < raised[:, None]).sum(1, keepdim=True)
    both = k_bin[:, None].expand(-1, 2, -1, -1)
    width, height = sizes.gather(2, both)[:, :, 0].unbind(1)
    x_end, y_end = ends.gather(2, both)[:, :, 0].unbind(1)
    raw_slopes = nn.functional.pad(raw[:, 2 * bins :], (0, 0, 1, 1))
    raw_slopes = raw_slopes.gather(1, torch.cat([k_bin, k_bin + 1], 1))
    left, right = _softly_within(raw_slopes, LOG_SLOPE_LIMIT).exp_().unbind(1)
    mean_slope, rise = height / width, raised - y_end + height
    b = height * left - rise * (left + right - 2 * mean_slope)
    a, c = height * mean_slope - b, mean_slope * rise
    share = 2 * c / (b + (b * b + 4 * a * c).sqrt())
    return torch.where(y.abs() < BOUND, x_end - BOUND + (share - 1) * width, y)
