"""The type of every array. Shapes are given in comments."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
