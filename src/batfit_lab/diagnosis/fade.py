"""Why a cell's capacity has fallen, and what limits it.

The capacity is that of a discharge at the life's usual rate, after a full charge. Each cause's
part is its Shapley value: the mean, over every order in which the causes could be applied, of
the capacity that goes when it is. So the parts add up to the whole, and favour no order.
"""

from dataclasses import dataclass
from itertools import product
from math import comb

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.equilibrium import electrode_potentials_v
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis import prediction

CAUSES = {
    "lithium": "lost lithium",
    "cathode": "lost cathode",
    "anode": "lost anode",
    "rates": "slower rates and resistance",
}
LEAST_FADE = 0.005  # of the capacity: below this there is nothing to explain
SLOPE_SPAN = 0.03  # of the window, over which an electrode's steepness at its end is taken
CLEARLY_STEEPER = 2.0


def fade_ah(
    cell_type: CellType, fresh: Array, aged: Array, range_v: tuple[float, float], c_rate: float
) -> Array:
    """[cycles, CAUSES]: the capacity that each has taken from the fresh state's."""
    cause_of = np.full(len(fresh), list(CAUSES).index("rates"))
    cause_of[at.LITHIUM], cause_of[at.SIZES :] = 0, 2 - cell_type.model.sides
    applied = np.array(list(product((False, True), repeat=len(CAUSES))))  # [mixtures, causes]
    mixed = np.where(applied[:, None, cause_of], aged, fresh)
    mixed[..., at.SLOWNESS] = 0.0
    capacity_ah = prediction.discharges(cell_type, mixed.reshape(-1, len(fresh)), range_v, c_rate)[
        0
    ]
    n_others = applied.sum(axis=1, keepdims=True) - applied
    n_orders = len(CAUSES) * np.vectorize(comb)(len(CAUSES) - 1, n_others)
    return capacity_ah.reshape(len(applied), -1).T @ (np.where(applied, -1, 1) / n_orders)


@dataclass(frozen=True)
class Limits:
    empty_by: str  # "anode", "cathode" or "both electrodes"
    full_by: str
    n_over_p: float  # the anode's room over the lithium that a full charge puts in it


def limits(cell_type: CellType, state: Array, range_v: tuple[float, float]) -> Limits:
    """An end of the window is set by the electrode whose potential moves faster there."""
    model = cell_type.model
    empty_ah, full_ah = model.capacity_ah * cell_type.window(state[None], range_v)[:, 0]
    sizes_ah, ends = model.electrodes_ah(state), []
    for end_ah, inward in ((empty_ah, 1), (full_ah, -1)):
        anode_ah = end_ah + inward * np.array([0, SLOPE_SPAN * (full_ah - empty_ah)])
        x = np.append(anode_ah / sizes_ah[0], (model.lithium_ah(state) - anode_ah) / sizes_ah[1])
        potentials_v = electrode_potentials_v(cell_type.template, model.sizes_ah(state), -inward, x)
        steeper = np.ptp(potentials_v[0, :2]) / (np.ptp(potentials_v[1, 2:]) + 1e-9)
        is_shared = 1 / CLEARLY_STEEPER < steeper < CLEARLY_STEEPER
        ends.append(
            "both electrodes" if is_shared else "the anode" if steeper > 1 else "the cathode"
        )
    return Limits(ends[0], ends[1], float(sizes_ah[0] / full_ah))


def cause_in_words(parts_ah: Array, capacity_ah: float, c_rate: float) -> str:
    if not parts_ah.sum() > LEAST_FADE * capacity_ah:
        return "The fitted cell has lost no capacity to speak of."
    causes = [(ah, name) for ah, name in zip(parts_ah, CAUSES.values(), strict=True)]
    (most_ah, leader), *others = sorted(causes, reverse=True)
    rest = ", ".join(
        f"{name} {ah / parts_ah.sum():.0%}".replace("-0%", "0%") for ah, name in others
    )
    return (
        f"Of the {parts_ah.sum():.3g} Ah that it has lost at {c_rate:.2g}C, the leading cause is "
        f"{leader}, with {most_ah / parts_ah.sum():.0%} ({rest})."
    )


def limits_in_words(before: Limits, after: Limits) -> str:
    def end(name: str, then: str, now: str) -> str:
        return f"{name} is ended by {now}" + f" (at first by {then})" * (then != now)

    return (
        f"At rest, {end('the discharge', before.empty_by, after.empty_by)}, and "
        f"{end('the charge', before.full_by, after.full_by)}. The anode's reserve (N/P) went from "
        f"{before.n_over_p:.2f} to {after.n_over_p:.2f}."
    )
