"""How much wider a posterior is than Laplace's approximation, for what the model lacks.

`experiments/bands.py` sets these on random lives of known truth.
"""

from typing import NamedTuple


class Scales(NamedTuple):
    noise: float  # of the fit's own curvature
    drift: float  # of how far the fit would move if the model's error drifted
    # Of all that a cell has lost: the sd by which one mode may pass for another.
    lithium_share: float
    material_share: float
    least: float  # the sd of unknown ageing over a whole life, even where nothing seems lost
    # The sd of a level that both electrodes' potentials share. No voltage of the cell shows it, but
    # the margin to plating hangs on it.
    level_v: float


WITH_TABLES = Scales(1.0, 3.32, 0.008, 0.025, 0.0005, level_v=0.007)
WITHOUT_TABLES = Scales(1.92, 3.85, 0.114, 0.221, 0.0006, level_v=0.022)
# As `least`, for each material of a blend. They share one potential, so the loss of one passes for
# the other's. The random lives change branch just as the model does, and so cannot show this. It is
# set on a life from PyBaMM, whose silicon changes branch at once.
BLEND_SD = 0.03
SCALED_REPEATS = 5.0  # nearly all of those lives are fitted with fewer `repeats`
