"""A current that does not balance: a sensor's offset, or a range on another scale."""

from dataclasses import replace

import numpy as np

from batfit_lab.base.errors import caution
from batfit_lab.cyclers.log import REST_SHARE, Log, large_a

MOST_OFFSET_SHARE = 0.1  # of the log's large currents
LEAST_REST_ROWS, RELAXES_V = 3, 0.003
RESTING_SHARE = 0.8  # of the stretches at the offset must relax: a slow step does not
ALIKE_V, ALIKE_CURRENT = 0.02, 0.25  # two discharges that end so alike leave the cell as full
LEAST_SWING_V = 0.3


def without_offset(log: Log) -> Log:
    """Rests show a sensor's offset: a small steady current, under which the voltage relaxes."""
    current_a, large = log.current_a, large_a(log.current_a)
    is_small = np.abs(current_a) < MOST_OFFSET_SHARE * large
    # What follows a jump from a load, or from the end of a hold, to a steady small current.
    is_steady = is_small & np.append(np.abs(np.diff(current_a)) < 5 * REST_SHARE * large, False)
    if not is_steady.any() or np.mean(current_a[is_small] == 0) > 1 - RESTING_SHARE:
        return log
    offset_a = np.median(current_a[is_steady])
    scatter_a = np.median(np.abs(current_a[is_steady] - offset_a))
    if abs(offset_a) < max(REST_SHARE * large, 2 * scatter_a):
        return log
    is_rest = np.abs(current_a - offset_a) <= max(6 * scatter_a, REST_SHARE * large)
    edges = np.flatnonzero(np.diff(is_rest, prepend=False, append=False)).reshape(-1, 2)
    first, last = (edges[(np.diff(edges)[:, 0] >= LEAST_REST_ROWS) & (edges[:, 0] > 0)] - [0, 1]).T
    came_from = np.sign(current_a[first - 1] - offset_a)
    middle = np.searchsorted(log.time_s, (log.time_s[first] + log.time_s[last]) / 2)
    marks = [first - 1, middle.clip(first, last), last]
    early_v, late_v = np.diff(log.voltage_v[marks], axis=0) * -came_from
    relaxes = (early_v > RELAXES_V) & (np.abs(late_v) < early_v / 2) & (late_v > -RELAXES_V)
    # A true current would drive a cell its own way, and not let it relax against that.
    is_proven = (relaxes & (came_from == np.sign(offset_a))).any()
    if not relaxes.size or relaxes.mean() < RESTING_SHARE:
        return log
    mended, as_logged = (
        replace(log, current_a=np.where(is_rest, 0.0, current_a - each)) for each in (offset_a, 0.0)
    )
    if not (is_proven or abs(imbalance(mended)) < abs(imbalance(as_logged)) / 2):
        return log
    caution(f"{log.source}: its current has an offset of {offset_a:+.3g} A, which was taken out.")
    return mended


def imbalance(log: Log) -> float:
    """The usual share of a cycle's charge that did not come back. NaN if no cycle closes.

    A cycle closes from the end of one discharge to that of the next, if they end alike.
    """
    first, last = log.runs.T
    falls_v = log.voltage_v[first] - log.voltage_v[last]
    ends = last[(log.current_a[last] < 0) & (falls_v > LEAST_SWING_V)]
    passed_ah = np.diff(log.charge_ah, prepend=0.0)
    put_in_ah = np.diff(np.cumsum(passed_ah.clip(0))[ends])
    taken_ah = put_in_ah - np.diff(log.charge_ah[ends])
    closes = (np.abs(np.diff(log.voltage_v[ends])) < ALIKE_V) & (put_in_ah > 0.2 * taken_ah)
    closes &= np.abs(np.diff(np.log(-log.current_a[ends]))) < ALIKE_CURRENT
    closes &= np.diff(np.cumsum(np.append(False, log.lulls))[ends]) == 0
    return float(np.median(1 - taken_ah[closes] / put_in_ah[closes])) if closes.any() else np.nan
