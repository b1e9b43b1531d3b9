"""What the model gets wrong about a cell, as smooth functions of each electrode's content.

They add to the voltage, so they are linear. Each coefficient has a standard normal prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.balancing import GRID

# What each kind is multiplied by: 1, the branch, the C-rate, the warming, age, and both of those.
KINDS = POTENTIAL, HYSTERESIS, LOAD, ENTROPY, DRIFT, LOAD_DRIFT = range(6)
N_WAVES = (22, 16)  # for the anode and the cathode


@dataclass(frozen=True)
class Corrections:
    shapes_v: tuple[Array, Array]  # for each electrode, [GRID, terms]
    kinds: tuple[Array, Array]  # [terms]

    @classmethod
    def of(cls, potentials_v: Array, doubts_v: tuple[float, float]) -> "Corrections":
        """From each electrode's potential over GRID, and how far off that may be."""
        shapes_v, kinds = [], []
        for potential_v, doubt_v, n_waves in zip(potentials_v, doubts_v, N_WAVES, strict=True):
            order = np.arange(n_waves)
            waves = np.cos(np.pi * np.outer(GRID, order)) / (1 + order / 3)
            slope_v = gaussian_filter1d(np.gradient(potential_v, GRID), 4).clip(-5, 0)[:, None]
            # Its features may also lie elsewhere, and its steep ends be steeper.
            warps = slope_v * np.sin(np.pi * np.outer(GRID, np.arange(1, 5))) / np.arange(1, 5)
            ends = np.exp(
                -np.column_stack([GRID / 0.015, GRID / 0.06, (1 - GRID) / 0.015, (1 - GRID) / 0.06])
            )
            terms = {
                POTENTIAL: doubt_v * np.hstack([0.7 * waves, 1.5 * warps, 3 * ends]),
                HYSTERESIS: np.hstack([0.003 * waves[:, :4], 0.01 * ends[:, [1, 3]]]),
                LOAD: np.hstack([0.004 * waves[:, 1:9], 0.015 * ends[:, [1, 3]]]),
                ENTROPY: 1e-4 * waves[:, :3],
                DRIFT: 0.001 * np.hstack([waves[:, 1:9], 1.5 * warps[:, :3], 3 * ends[:, [1, 3]]]),
                LOAD_DRIFT: 0.001 * np.hstack([waves[:, 1:5], 3 * ends[:, [1, 3]]]),
            }
            shapes_v.append(np.hstack(list(terms.values())))
            kinds.append(
                np.concatenate([np.full(each.shape[1], kind) for kind, each in terms.items()])
            )
        return cls((shapes_v[0], shapes_v[1]), (kinds[0], kinds[1]))

    @property
    def all_kinds(self) -> Array:
        return np.concatenate(self.kinds)

    def curves_v(self, side: int, coefficients: Array) -> Array:
        """[GRID, kinds], from both electrodes' coefficients."""
        own = np.split(coefficients, [len(self.kinds[0])])[side]
        return self.shapes_v[side] @ (own[:, None] * (self.kinds[side][:, None] == KINDS))

    def terms_v(self, side: int, x: Array, factors: Array) -> Array:
        """[points, terms] of an electrode's potential, given factors [points, kinds]."""
        return look_up(self.shapes_v[side], x)[0] * factors[:, self.kinds[side]]


def look_up(table: Array, x: Array) -> tuple[Array, Array]:
    """Rows of a table over GRID, and their slopes."""
    last = len(GRID) - 1
    place = np.nan_to_num(x).clip(0, 1 - 1e-9) * last  # a wild step of a fit can give NaN
    row = place.astype(int)
    low = table[row]
    rise = table[row + 1] - low
    return low + (place - row)[:, None] * rise, rise * ((x > 0) & (x < 1))[:, None] * last
