"""The type of every array. Shapes are given in comments."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def spread(n: int, most: int) -> Array:
    """Up to `most` of n places, evenly, with the first and the last."""
    return np.unique(np.linspace(0, n - 1, most).round().astype(int))
