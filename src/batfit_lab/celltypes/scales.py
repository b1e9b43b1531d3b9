"""How much wider a posterior is than Laplace's approximation, for what the model lacks.

`experiments/bands.py` sets these on random lives of known truth.
"""

from typing import NamedTuple

import numpy as np

# The `repeats` of a fit that leaves about a mV, and of one that leaves what measured cells do.
GOOD_REPEATS, POOR_REPEATS = 2.5, 20.0


class Scales(NamedTuple):
    noise: float  # of the fit's own curvature
    drift: float  # of how far the fit would move if the model's error drifted
    # Of all that a cell has lost: the sd by which one mode may pass for another.
    lithium_share: float
    material_share: float
    felt_share: float  # of that, and of a blend's: how much shows in what the cell does
    # The sd of a level that both electrodes' potentials share. No voltage of the cell shows it, but
    # the margin to plating hangs on it.
    level_v: float
    # Of both reactions' overpotentials: the sd of the share that is put in the wrong electrode.
    other_electrode: float
    rates: float  # the sd of the logarithm of all rates, as a pulse would show them
    size: float  # and of the whole cell's, as a slow cycle would show it, where none was run


WITH_TABLES = Scales(
    noise=1.0,
    drift=2.23,
    lithium_share=0.105,
    material_share=0.108,
    felt_share=0.233,
    level_v=0.00966,
    other_electrode=0.452,
    rates=0.134,
    size=0.0111,
)
WITHOUT_TABLES = WITH_TABLES._replace(
    drift=1.88, lithium_share=0.203, material_share=0.327, level_v=0.0176
)
# Those are for a good fit. The data count for little in a poor one, which has widened it already.
# Its scales are multiplied by these.
POORLY = Scales(
    noise=0.76,
    drift=1.0,
    lithium_share=0.63,
    material_share=0.63,
    felt_share=1.0,
    level_v=1.0,
    other_electrode=1.0,
    rates=1.0,
    size=2.41,
)
# The sd of unknown ageing over a life, in each material of a blend. They share one potential, so
# the loss of one passes for the other's. The random lives change branch just as the model does, and
# so cannot show this. It is set on a life from PyBaMM, whose silicon changes branch at once.
BLEND_SD = 0.03
# A blend's `felt_share`. Silicon gives up its last lithium slowly, and more so with age, so a fast
# cycle says less of what a slow one would pass. It is set on CAMP's silicon cell.
BLEND_FELT_SHARE = 0.45


def poorness(repeats: float) -> float:
    """From 0 for a good fit to 1 for a poor one."""
    return float(np.interp(np.log(repeats), np.log([GOOD_REPEATS, POOR_REPEATS]), [0.0, 1.0]))


def scales_for(has_tables: bool, repeats: float, is_one_way: bool) -> Scales:
    """One direction alone mistakes a loss at least as much as a good fit of both does."""
    good = WITH_TABLES if has_tables else WITHOUT_TABLES
    poorly = POORLY._replace(lithium_share=1.0, material_share=1.0) if is_one_way else POORLY
    return Scales(*(good * np.array(poorly) ** poorness(repeats)).tolist())
