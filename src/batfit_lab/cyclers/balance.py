"""A current that does not balance: a sensor's offset, or a range on another scale."""

from dataclasses import replace

import numpy as np

from batfit_lab.base.errors import caution
from batfit_lab.cyclers.log import REST_SHARE, Log, large_a

MOST_OFFSET_SHARE = 0.1  # of the log's large currents
STEADY_SHARE = 5 * REST_SHARE  # of those too: a current that moves by less from row to row
REST_SCATTERS = 6.0  # median deviations from the offset, within which a row is at rest
LEAST_CLOSED_CYCLES = 3  # fewer may all be formation
LEAST_REST_ROWS, RELAXES_V = 3, 0.003
RESTING_SHARE = 0.8  # of the stretches at the offset must relax: a slow step does not
ALIKE_V, ALIKE_CURRENT = 0.02, 0.25  # two discharges that end so alike leave the cell as full
LEAST_SWING_V = 0.3
MOST_IMBALANCE = 0.03  # a full cell that has been formed loses under 1 % of a charge
UNLOGGED_REST_S = 3600.0  # in a longer wait, the cell may have been used
MOST_SCALE = 20.0  # a log that takes out so much more than it puts in lacks its charges


def without_offset(log: Log) -> Log:
    """Rests show a sensor's offset: a small steady current, under which the voltage relaxes."""
    current_a, large = log.current_a, large_a(log.current_a)
    is_small = np.abs(current_a) < MOST_OFFSET_SHARE * large
    # What follows a jump from a load, or from the end of a hold, to a steady small current.
    is_steady = is_small & np.append(np.abs(np.diff(current_a)) < STEADY_SHARE * large, False)
    if not is_steady.any() or np.mean(current_a[is_small] == 0) > 1 - RESTING_SHARE:
        return log
    offset_a = np.median(current_a[is_steady])
    scatter_a = np.median(np.abs(current_a[is_steady] - offset_a))
    if abs(offset_a) < max(REST_SHARE * large, 2 * scatter_a):
        return log
    is_rest = np.abs(current_a - offset_a) <= max(REST_SCATTERS * scatter_a, REST_SHARE * large)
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


def imbalance(log: Log, across_unlogged: bool = False) -> float:
    """The share of their charge that three in four cycles did not give back, or gave in excess.

    It is counted from the end of one discharge to that of the next, where the two end alike.
    `across_unlogged` counts it also where cycles between those were left out of the log.
    """
    first, last = log.runs.T
    falls_v = log.voltage_v[first] - log.voltage_v[last]
    ends = last[(log.current_a[last] < 0) & (falls_v > LEAST_SWING_V)]
    put_in_ah = np.diff(np.cumsum(np.diff(log.charge_ah, prepend=0.0).clip(0))[ends])
    kept_ah = np.diff(log.charge_ah[ends])
    closes = (np.abs(np.diff(log.voltage_v[ends])) < ALIKE_V) & (-kept_ah < MOST_SCALE * put_in_ah)
    closes &= np.abs(np.diff(np.log(-log.current_a[ends]))) < ALIKE_CURRENT
    if not across_unlogged:
        is_broken = log.lulls & (np.diff(log.time_s) > UNLOGGED_REST_S)
        is_broken |= (np.diff(log.cycle) > 1) | (log.gaps is not None and log.gaps[1:])
        closes &= np.diff(np.searchsorted(np.flatnonzero(is_broken), ends)) == 0
    shares = kept_ah[closes] / put_in_ah[closes]
    # A wait that follows a charge may be a hold that was not exported.
    lacks_holds = (log.lulls & (log.current_a[:-1] > log.current_a.max() / 2)).any()
    shares = shares.clip(0) if lacks_holds else shares
    if shares.size < LEAST_CLOSED_CYCLES:
        return 0.0
    # The quartile that is nearer zero, or zero if they lie on both sides of it.
    return float(np.median([0, *np.quantile(shares, [0.25, 0.75])]))


def imbalance_in_words(log: Log, across_unlogged: bool = False) -> str:
    """Nothing, if it is within what a cell's own side reactions explain."""
    if abs(share := imbalance(log, across_unlogged)) < MOST_IMBALANCE:
        return ""
    return (
        f"its discharges give back {1 - share:.0%} of its charges, so the current's sensor has an "
        "offset, or one range is on another scale. Correct the current, or look for a short"
    )
