"""Look-ups in the materials' tables, for the kernels."""

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.solvers.compiled import inlined


@inlined
def locate(position: float, n_intervals: int) -> tuple[np.uint32, float]:
    """The grid row below a position in [0, 1], and the share of the way to the next."""
    scaled = position * n_intervals
    scaled = scaled if scaled > 0.0 else 0.0  # also turns NaN into a safe index
    scaled = scaled if scaled < n_intervals - 1e-9 else n_intervals - 1e-9
    row = np.int32(scaled)
    return np.uint32(row), scaled - float(row)


@inlined
def interpolate(table: Array, column: int, position: float) -> tuple[float, float]:
    """A column's value and its slope with respect to the position."""
    n_intervals = table.shape[0] - 1
    row, share = locate(position, n_intervals)
    rise = table[row + np.uint32(1), column] - table[row, column]
    return table[row, column] + share * rise, rise * n_intervals


@inlined
def kinetics_vanish(surface: Array, x: float) -> bool:
    """Whether i0 is zero at the end nearer to x. The voltage then passes any cut-off first."""
    return surface[0 if x < 0.5 else surface.shape[0] - 1, 1] <= 0.0
