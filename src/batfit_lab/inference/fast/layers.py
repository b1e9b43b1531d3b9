"""Dense layers and activations, in single precision."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32
from torch import nn

from batfit_lab.base.arrays import Array
from batfit_lab.solvers.compiled import allocating, inlined


class Linear(NamedTuple):
    weight: Array
    bias: Array

    @classmethod
    def of(cls, layer: nn.Module) -> "Linear":
        return cls(*(each.detach().numpy() for each in layer.parameters()))


@allocating
def apply(layer: Linear, inputs: Array) -> Array:
    """To one vector. BLAS would wake its threads for the larger layers."""
    outputs = np.empty(len(layer.bias), float32)
    for j in range(len(outputs)):
        total = layer.bias[j]
        for k in range(len(inputs)):
            total += layer.weight[j, k] * inputs[k]
        outputs[j] = total
    return outputs


@inlined
def vector_exp(x: float32) -> float32:
    """In arithmetic that vectorises, as libm's does not."""
    x = min(max(x, float32(-80)), float32(80))
    twos = np.rint(x * float32(1 / math.log(2)))
    r = x - twos * float32(math.log(2))
    tail = float32(1 / 6) + r * (float32(1 / 24) + r * (float32(1 / 120) + r * float32(1 / 720)))
    power = np.int32((twos + float32(127)) * float32(2**23)).view(float32)
    return power * (float32(1) + r * (float32(1) + r * (float32(0.5) + r * tail)))


@inlined
def silu(x: float32) -> float32:
    return x / (float32(1) + vector_exp(-x))
