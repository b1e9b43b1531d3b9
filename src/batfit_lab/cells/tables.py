"""Material properties on even grids. One kernel then serves any chemistry."""

from typing import NamedTuple

from batfit_lab.base.arrays import Array


class Tables(NamedTuple):
    """Properties at the cell's temperature. Stoichiometry runs from 0 to 1."""

    # [electrode, x, (potential in V, i0² at 1 kmol/m³ in A²/m⁴)]. The square is tabulated
    # because i0 goes as √x at the ends, where a straight line would miss it.
    surface: Array
    diffusivity_m2_s: Array  # [electrode, x]
    electrolyte: Array  # [c, (diffusivity in m²/s, conductivity in S/m, t₊, γ)]
    ce_max_kmol_m3: float  # the electrolyte's grid runs from 0 to here, where its fits give out
