"""The flow head run backwards, from noise to samples.

A block of samples passes a whole layer while it is in the cache, and the context passes a layer's
first weights once for each curve. Nothing here wakes torch's threads, which would spin beside ours.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from batfit_lab.base.arrays import Array
from batfit_lab.inference.fast.layers import Linear, apply, silu, vector_exp
from batfit_lab.models.heads import MAX_LOG_SCALE, FlowHead
from batfit_lab.solvers.compiled import allocating, inner

BOUND = 5.0  # zuko's splines act on [-5, 5]
LOG_SLOPE_LIMIT = math.log(1e3)  # and it keeps their slopes, and affine scales, within 1,000 times
BLOCK = 64  # samples; few enough that BLAS starts no threads of its own
WORTH_A_THREAD = 256  # samples


class Coupling(NamedTuple):
    moved: Array  # the coordinates that it changes
    from_summary: Linear
    from_values: Array  # [width, d], zero for the moved
    middle: Linear
    last: Linear

    @classmethod
    def of(cls, layer: Any) -> "Coupling":
        """From zuko's GeneralCouplingTransform."""
        first, middle, last = (Linear.of(each) for each in list(layer.hyper)[::2])
        is_kept = layer.mask.numpy()
        from_values = np.zeros((len(first.bias), len(is_kept)), float32)
        from_values[:, is_kept], from_summary = np.hsplit(first.weight, [is_kept.sum()])
        return cls(
            np.flatnonzero(~is_kept),
            Linear(from_summary.copy(), first.bias),
            from_values,
            middle,
            last,
        )


class FastFlow:
    """Stands in for the head's `draw`, if it has something to couple."""

    def __init__(self, head: FlowHead) -> None:
        self.d = head.d
        couplings = tuple(map(Coupling.of, list(head.couplings)[::-1]))
        self.layers = Linear.of(head.summary), couplings, Linear.of(head.moments)

    def __call__(self, context: Tensor, n_samples: int) -> Tensor:
        n_curves, contexts = len(context), context.numpy()
        noise = context.new_empty(n_samples, n_curves, self.d).normal_()
        values = noise.numpy().transpose(1, 0, 2).copy()
        n_parts = max(min(torch.get_num_threads(), n_curves * n_samples // WORTH_A_THREAD), 1)
        if n_curves == 1:
            parts = [(contexts, some) for some in np.array_split(values, n_parts, axis=1)]
        else:
            rows = (np.array_split(each, min(n_parts, n_curves)) for each in (contexts, values))
            parts = list(zip(*rows, strict=True))
        others = [_pool(os.getpid()).submit(_invert_flow, *self.layers, *p) for p in parts[1:]]
        _invert_flow(*self.layers, *parts[0])
        for other in others:
            other.result()
        return torch.from_numpy(values)


@cache
def _pool(_process_id: int) -> ThreadPoolExecutor:
    """Kept, as threads are slow to start. A forked process has none of its parent's."""
    return ThreadPoolExecutor()


@allocating
def _invert_flow(
    summary: Linear, couplings: tuple[Coupling, ...], moments: Linear, context: Array, values: Array
) -> None:
    """In place, on values [curves, samples, d]."""
    n_curves, n_samples, d = values.shape
    blocks = np.zeros((-(-n_samples // BLOCK), d, BLOCK), float32)
    for curve in range(n_curves):
        for s in range(n_samples):
            for k in range(d):
                blocks[s // BLOCK, k, s % BLOCK] = values[curve, s, k]
        summarised = apply(summary, context[curve])
        for coupling in couplings:
            _invert_coupling(coupling, summarised, blocks)
        _invert_whitening(apply(moments, context[curve]), blocks)
        for s in range(n_samples):
            for k in range(d):
                values[curve, s, k] = blocks[s // BLOCK, k, s % BLOCK]


@allocating
def _invert_coupling(layer: Coupling, summary: Array, blocks: Array) -> None:
    from_summary, n_raw = apply(layer.from_summary, summary), len(layer.last.bias)
    hidden = np.empty((2, len(from_summary), BLOCK), float32)
    raw, per_coordinate = np.empty((n_raw, BLOCK), float32), n_raw // len(layer.moved)
    for b in range(len(blocks)):
        _thin_product(layer.from_values, blocks[b], hidden[0])
        _activate(hidden[0], from_summary)
        np.dot(layer.middle.weight, hidden[0], hidden[1])
        _activate(hidden[1], layer.middle.bias)
        _thin_product(layer.last.weight, hidden[1], raw)
        for j in range(n_raw):
            shift = layer.last.bias[j]
            for s in range(BLOCK):
                raw[j, s] += shift
        for m, k in enumerate(layer.moved):
            own = raw[m * per_coordinate : (m + 1) * per_coordinate]
            if per_coordinate == 2:
                _invert_affine(own, blocks[b, k])
            else:
                _invert_spline(own, blocks[b, k])


@inner
def _invert_whitening(moments: Array, blocks: Array) -> None:
    """moments holds the means, the log scales, and the entries below the diagonal by rows."""
    d = blocks.shape[1]
    for b in range(len(blocks)):
        for k in range(d):
            sd = float32(math.exp(-MAX_LOG_SCALE * math.tanh(moments[d + k] / MAX_LOG_SCALE)))
            for s in range(BLOCK):
                blocks[b, k, s] *= sd
            for j in range(k):
                lower = moments[2 * d + k * (k - 1) // 2 + j]
                for s in range(BLOCK):
                    blocks[b, k, s] -= lower * blocks[b, j, s]
        for k in range(d):
            for s in range(BLOCK):
                blocks[b, k, s] += moments[k]


@inner
def _thin_product(weight: Array, inputs: Array, outputs: Array) -> None:
    """As np.dot, which is half as fast with few inputs or few outputs."""
    for j in range(len(outputs)):
        for s in range(BLOCK):
            outputs[j, s] = 0
        for k in range(len(inputs)):
            each = weight[j, k]
            if each != 0:
                for s in range(BLOCK):
                    outputs[j, s] += each * inputs[k, s]


@inner
def _activate(hidden: Array, bias: Array) -> None:
    for j in range(len(bias)):
        shift = bias[j]
        for s in range(BLOCK):
            hidden[j, s] = silu(hidden[j, s] + shift)


@inner
def _exp_softly_within(row: Array, limit: float) -> None:
    for s in range(BLOCK):
        row[s] = vector_exp(row[s] / (float32(1) + abs(row[s]) * float32(1 / limit)))


@inner
def _invert_affine(raw: Array, y: Array) -> None:
    _exp_softly_within(raw[1], LOG_SLOPE_LIMIT)
    for s in range(BLOCK):
        y[s] = (y[s] - raw[0, s]) / raw[1, s]


@inner
def _invert_spline(raw: Array, y: Array) -> None:
    """A rational-quadratic spline (Durkan et al., 2019), from raw [3 bins - 1, samples]."""
    bins = (len(raw) + 1) // 3
    for j in range(len(raw)):
        _exp_softly_within(raw[j], LOG_SLOPE_LIMIT / (2 if j < 2 * bins else 1))
    for s in range(BLOCK):
        if not abs(y[s]) < BOUND:
            continue
        x_unit = y_unit = 0.0
        for k in range(bins):
            x_unit, y_unit = x_unit + raw[k, s], y_unit + raw[bins + k, s]
        x_unit, y_unit = 2 * BOUND / x_unit, 2 * BOUND / y_unit
        k, x_start, rise = 0, -BOUND, y[s] + BOUND
        while k < bins - 1 and rise > y_unit * raw[bins + k, s]:
            x_start += x_unit * raw[k, s]
            rise -= y_unit * raw[bins + k, s]
            k += 1
        width, height = x_unit * raw[k, s], y_unit * raw[bins + k, s]
        left = raw[2 * bins + k - 1, s] if k else 1.0
        right = raw[2 * bins + k, s] if k < bins - 1 else 1.0
        mean_slope = height / width
        b = height * left - rise * (left + right - 2 * mean_slope)
        a, c = height * mean_slope - b, mean_slope * rise
        y[s] = x_start + width * 2 * c / (b + math.sqrt(b * b + 4 * a * c))
