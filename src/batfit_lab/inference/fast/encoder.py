"""The whitened encoder."""

import math

import numpy as np
from numpy import float32
from torch import Tensor

from batfit_lab.base.arrays import Array
from batfit_lab.inference.fast.layers import Linear, apply, silu
from batfit_lab.models.encoders import TAIL_SD, WhitenedEncoder, flatten_curves
from batfit_lab.solvers.compiled import allocating

NORM_EPSILON = 1e-5  # torch's, in layer_norm


class FastEncoder:
    def __init__(self, encoder: WhitenedEncoder) -> None:
        self.mean, self.width = encoder.mean.numpy(), encoder.out_features
        axes = encoder.projection.numpy().T.copy()
        blocks = tuple(tuple(map(Linear.of, block.children())) for block in encoder.blocks)
        self.layers = Linear(axes, np.zeros(len(axes), float32)), Linear.of(encoder.first), blocks

    def __call__(self, t_end_s: Tensor, voltage_v: Tensor) -> Tensor:
        context = voltage_v.new_empty(len(t_end_s), self.width)
        centred = flatten_curves(t_end_s, voltage_v).numpy() - self.mean
        _encode(*self.layers, centred, context.numpy())
        return context


@allocating
def _encode(
    projection: Linear, first: Linear, blocks: tuple[tuple[Linear, ...], ...], centred: Array,
    context: Array,
) -> None:  # fmt: skip
    for curve in range(len(centred)):
        whitened = apply(projection, centred[curve])
        for k, value in enumerate(whitened):
            whitened[k] = value / math.sqrt(math.sqrt(1 + (value / TAIL_SD) ** 2))
        hidden = apply(first, whitened)
        for gate, value_layer, output in blocks:
            _add_gated(gate, value_layer, output, hidden)
        for k in range(len(hidden)):
            context[curve, k] = hidden[k]


@allocating
def _add_gated(gate: Linear, value: Linear, output: Linear, hidden: Array) -> None:
    width, total, squares = len(hidden), 0.0, 0.0
    for each in hidden:
        total += each
    for each in hidden:
        squares += (each - total / width) ** 2
    scaled = np.empty(width, float32)
    for k in range(width):
        scaled[k] = (hidden[k] - total / width) / math.sqrt(squares / width + NORM_EPSILON)
    gates, values = apply(gate, scaled), apply(value, scaled)
    for k in range(width):
        values[k] *= silu(gates[k])
    for k, change in enumerate(apply(output, values)):
        hidden[k] += change
