"""Material properties on even grids. One kernel then serves any chemistry."""

from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array


class Tables(NamedTuple):
    """Properties at the cell's temperature. Stoichiometry runs from 0 to 1.

    The materials are the anode's first, the cathode's first, and then the rest of any blends.
    """

    # [material, x, (potential in V, i0² at 1 kmol/m³ in A²/m⁴)]. The square is tabulated
    # because i0 goes as √x at the ends, where a straight line would miss it.
    surface: Array
    diffusivity_m2_s: Array  # [material, x]
    electrolyte: Array  # [c, (diffusivity in m²/s, conductivity in S/m, t₊, γ)]
    ce_max_kmol_m3: float  # the electrolyte's grid runs from 0 to here, where its fits give out
    # [material, x]: half of the gap between the two branches. Empty where no material has one.
    hysteresis_v: Array = np.zeros((0, 2))
