"""Why a cell's capacity has fallen, and what limits it.

The capacity is that of a discharge at the life's usual rate, after a full charge. Each cause's
part is its Shapley value: the mean, over every order in which the causes could be applied, of
the capacity that goes when it is. So the parts add up to the whole, and favour no order.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product
from math import comb

import numpy as np

from batfit_lab.base.arrays import Array, interpolated, spread
from batfit_lab.cells.equilibrium import electrode_potentials_v
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.diagnosis.posterior.draws import Band, Draws, change
from batfit_lab.diagnosis.posterior.posterior import FRESH, Posterior, Rival
from batfit_lab.diagnosis.quantities import capacity

CAUSES = {
    "lithium": "lost lithium",
    "cathode": "lost cathode",
    "anode": "lost anode",
    "rates": "slower rates and resistance",
}
MAX_SIMULATED = 40  # cycles whose fade is split by cause, which takes 16 simulations of each
# Of the life's usual rate. A cell that has its fresh lithium and its aged pores may run its
# electrolyte dry, and is then discharged more slowly.
SLOWER_RATES = np.array([1.0, 0.5, 0.25])
LEAST_FADE = 0.005  # of the capacity: below this there is nothing to explain
NOTABLE_SHARE = 0.05  # of the fade: a smaller cause is not named
SLOPE_SPAN = 0.03  # of the window, over which an electrode's steepness at its end is taken
CLEARLY_STEEPER = 2.0


def causes_of(cell_type: CellType) -> Array:
    """[values]: the place among `CAUSES` of each value of a state. Two are no part of ageing."""
    found = np.full(len(cell_type.fresh), list(CAUSES).index("rates"))
    found[at.LITHIUM], found[at.SIZES :] = 0, 2 - cell_type.model.sides
    found[[at.START, at.SLOWNESS]] = len(CAUSES)
    return found


def fade_ah(
    cell_type: CellType, fresh: Array, aged: Array, range_v: tuple[float, float], c_rate: float
) -> Array:
    """[cycles, CAUSES]: the capacity that each has taken from the fresh state's."""
    applied = np.array(list(product((False, True), repeat=len(CAUSES))))  # [mixtures, causes]
    is_aged = np.pad(applied, [(0, 0), (0, 1)])[:, None, causes_of(cell_type)]
    mixed = np.where(is_aged, aged, fresh).reshape(-1, len(fresh))
    mixed[:, at.SLOWNESS] = 0.0
    capacity_ah = capacity.discharges(cell_type, mixed, range_v, c_rate).capacity_ah
    n_others = applied.sum(axis=1, keepdims=True) - applied
    n_orders = len(CAUSES) * np.vectorize(comb)(len(CAUSES) - 1, n_others)
    return capacity_ah.reshape(len(applied), -1).T @ (np.where(applied, -1, 1) / n_orders)


def fade_bands(
    draws: Draws, first: int | None, last: int, c_rate: float
) -> tuple[dict[str, Band], float]:
    """For each cause, the Ah that it has taken since cycle `first` or the fresh cell; and the rate.

    It is simulated at a few cycles. A draw changes it by how that cause's values move, times the
    capacity's mean sensitivity to them between the first cycle and the `last`.
    """
    posterior, base = draws.posterior, FRESH if first is None else first
    some = posterior.studied_rows[spread(len(posterior.studied_rows), MAX_SIMULATED)]
    rows = np.union1d(some, [last, last if first is None else first])
    states = posterior.with_fresh
    cell_type, range_v = posterior.cell_type, posterior.range_v
    for rate in c_rate * SLOWER_RATES:
        simulated_ah = fade_ah(cell_type, states[base], states[rows], range_v, rate)
        if np.isfinite(simulated_ah).all():
            break
    parts_ah = np.full((len(states), len(CAUSES)), np.nan)
    if not posterior.are_apart:  # a piece says nothing of its neighbours
        parts_ah[:FRESH] = interpolated(posterior.ages, posterior.ages[rows], simulated_ah)
    parts_ah[rows], parts_ah[base] = simulated_ah, 0.0
    by_rival = [_linearised(posterior, each, base, last, rate) for each in posterior.rivals]
    bands = {}
    for k, cause in enumerate(CAUSES):
        part_ah = posterior.quantity(parts_ah[:, k], [each[k] for each in by_rival], is_loss=True)
        bands[cause] = draws.band(partial(change, quantity=part_ah, first=first))
    return bands, float(rate)


def _linearised(
    posterior: Posterior, rival: Rival, base: int, last: int, c_rate: float
) -> list[Jacobian]:
    """For each cause: its part, but for a constant, as a linear function of the rival's states."""
    ends = posterior.at_rows(rival.with_fresh, np.array([base, last]))
    found, _ = capacity.capacity_jacobian(
        rival.cell_type, ends, rival.range_v, c_rate, with_shared=False
    )
    is_own = causes_of(rival.cell_type) == np.arange(len(CAUSES))[:, None]
    n = len(rival.with_fresh)
    return [
        Jacobian(rival.with_fresh @ by_state, np.tile(by_state, (n, 1)), np.zeros((n, 0)))
        for by_state in -found.by_state.mean(axis=0) * is_own
    ]


@dataclass(frozen=True)
class Limits:
    empty_by: str  # "anode", "cathode" or "both electrodes"
    full_by: str
    anode_filled: float  # the share of the anode's room that a full charge takes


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
    return Limits(ends[0], ends[1], float(full_ah / sizes_ah[0]))


def cause_in_words(parts_ah: Array, capacity_ah: float, c_rate: float) -> str:
    if np.isnan(parts_ah).any():
        return f"Its fade cannot be split by cause: the fitted cell cannot run at {c_rate:.2g}C."
    if parts_ah.sum() <= LEAST_FADE * capacity_ah:
        return "The fitted cell has lost no capacity to speak of."
    by_size = sorted(zip(parts_ah, CAUSES.values(), strict=True), reverse=True)
    notable = [(ah, name) for ah, name in by_size if abs(ah) > NOTABLE_SHARE * parts_ah.sum()]
    took = ", ".join(f"{name} {ah:.2g} Ah" for ah, name in notable if ah > 0)
    # A cathode that shrinks is emptied further, which frees lithium.
    gave = " and ".join(f"{name} gave back {-ah:.2g} Ah" for ah, name in notable if ah < 0)
    parts = f" ({'; '.join(filter(None, [took, gave]))})" * (len(notable) > 1)
    lost = f"It has lost {parts_ah.sum():.2g} Ah at {c_rate:.2g}C"
    return f"{lost}, and the leading cause is {notable[0][1]}{parts}."


def limits_in_words(before: Limits, after: Limits) -> str:
    def end(name: str, then: str, now: str) -> str:
        return f"{name} is ended by {now}" + f" (at first by {then})" * (then != now)

    return (
        f"At rest, {end('the discharge', before.empty_by, after.empty_by)}, and "
        f"{end('the charge', before.full_by, after.full_by)}. A full charge filled the anode to "
        f"{before.anode_filled:.0%} at first, and fills it to {after.anode_filled:.0%} at last."
    )
