"""Material properties on even grids, and their look-up. One kernel then serves any chemistry."""

from typing import NamedTuple

import numpy as np

from batfit_lab.physics.compiled import Array, inlined


class Tables(NamedTuple):
    """Properties at the cell's temperature. Stoichiometry runs from 0 to 1."""

    # [electrode, x, (potential in V, i0² at 1 kmol/m³ in A²/m⁴)]. The square is tabulated
    # because i0 goes as √x at the ends, where a straight line would miss it.
    surface: Array
    diffusivity_m2_s: Array  # [electrode, x]
    electrolyte: Array  # [c, (diffusivity in m²/s, conductivity in S/m, t₊, γ)]
    ce_max_kmol_m3: float  # the electrolyte's grid runs from 0 to here, where its fits give out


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
