"""Which cycles of a life can be hidden from its fit, and then predicted.

An ordinary cycle is no test, since its neighbours are all but the same. A check-up is, and so is a
cycle at another rate or temperature, as long as others show how old the cell then was.
"""

import numpy as np

from batfit_lab.base.arrays import Array, spread
from batfit_lab.diagnosis.history.history import History

MAX_PREDICTED = 24  # which bounds the time
N_BESIDE = 2  # cycles on each side that place a hidden one, since its very neighbour may be odd
NEAR_CYCLES, NEAR_SHARE = 10, 0.04  # of the life: one of them must be within the larger of these
N_COMPARED = 100  # cycles, among which the usual protocol is looked for


def unusual_protocols(history: History) -> list[Array]:
    """The instructive cycles of each rate and temperature but the most usual."""
    left, some = history.is_instructive.copy(), spread(len(history.records), N_COMPARED)
    left &= ~max(map(history.is_like, some), key=np.sum)
    found = []
    while left.any():
        found.append(np.flatnonzero(left & history.is_like(int(left.argmax()))))
        left[found[-1]] = False
    return found


def to_hide(history: History, taught_rows: Array) -> Array:
    """All but the first cycle of each unusual protocol, and every other one that is run only once.

    Args:
        taught_rows: cycles that a type has seen and cannot unlearn, and which are thus no test.
    """
    protocols = unusual_protocols(history)
    once = [rows for rows in protocols if len(rows) == 1]
    hidden = np.concatenate([np.zeros(0, int), *(rows[1:] for rows in protocols), *once[::2]])
    hidden = np.setdiff1d(hidden, np.append(taught_rows, 0))
    if not hidden.size or not (seen := seen_rows(history, hidden)).size:
        return hidden[:0]
    cycles_old = history.cycles_old
    apart = np.array([np.abs(cycles_old[seen] - cycles_old[row]).min() for row in hidden])
    return hidden[apart <= max(NEAR_CYCLES, NEAR_SHARE * np.ptp(cycles_old))]


def seen_rows(history: History, hidden: Array) -> Array:
    return np.setdiff1d(np.flatnonzero(history.is_instructive), hidden)


def beside(seen: Array, rows: Array) -> Array:
    """Those of the seen rows that lie next to any of these."""
    places = np.add.outer(np.searchsorted(seen, rows), np.arange(-N_BESIDE, N_BESIDE))
    return seen[np.unique(places.clip(0, len(seen) - 1))]
