"""The type of every array. Shapes are given in comments."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def spread(n: int, most: int) -> Array:
    """Up to `most` of n places, evenly, with the first and the last."""
    return np.unique(np.linspace(0, n - 1, most if n else 0).round().astype(int))


def weighted_median(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def interpolated(wanted: Array, known: Array, values: Array) -> Array:
    """As `np.interp`, for values [known, ...] of any shape."""
    places = np.interp(wanted, known, np.arange(len(known)))
    before = places.astype(int)
    shares = np.expand_dims(places - before, tuple(range(1, values.ndim)))
    return values[before] + shares * (values[np.ceil(places).astype(int)] - values[before])
