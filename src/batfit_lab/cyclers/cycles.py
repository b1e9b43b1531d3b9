"""A log's whole cycles, found from the charge passed. Its own numbers are used where they agree."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cyclers.gaps import BETWEEN_SESSIONS_S
from batfit_lab.cyclers.log import Log

TURN_SHARE = 0.2  # of the usual swing: charge that comes back by less is a pulse, not a turn
ZONE_SHARE = 0.2  # of the voltage window, at either end
JUMP_SHARE = 0.45  # of the window: no relaxation moves the voltage so far
MAX_HALVES = 4  # in one of the file's cycles


@dataclass(frozen=True)
class WholeCycle:
    log: Log
    number: int
    rows: slice
    came_from: float  # 1 after a charge, -1 after a discharge
    follows_on: bool = False  # whether the log holds what came just before


def usual_swing_ah(log: Log) -> float:
    """The charge between the ends of the voltage window, in the cycles that pass the most."""
    swings_ah = []
    low_v, high_v = np.quantile(log.voltage_v, [0.002, 0.998])
    for rows in _unbroken(log):
        share, charge_ah = (
            (log.voltage_v[rows] - low_v) / (high_v - low_v + 1e-9),
            log.charge_ah[rows],
        )
        zone = np.where(share > 1 - ZONE_SHARE, 1, np.where(share < ZONE_SHARE, -1, 0))
        visited = np.flatnonzero(zone)
        changes = visited[1:][np.diff(zone[visited]) != 0]
        marks = [0, *changes, len(zone)]
        ends = (
            [(zone[visited[np.searchsorted(visited, a)]], a, b) for a, b in pairwise(marks)]
            if changes.size
            else []
        )
        extremes_ah = [side * (side * charge_ah[a:b]).max() for side, a, b in ends]
        swings_ah += list(np.abs(np.diff(extremes_ah))) or [np.ptp(charge_ah)]
    return float(np.quantile(swings_ah, 0.95, method="higher"))


def find_whole_cycles(log: Log, opening: float = 0.0, kept_ah: float = np.inf) -> list[WholeCycle]:
    """With an `opening` of 1 each cycle begins with its charge, and with -1 with its discharge.

    A stretch that passes `kept_ah` is kept, however short it is beside the others.
    """
    least_ah = TURN_SHARE * usual_swing_ah(log)
    if not least_ah > 0:
        return []
    pieces = [(rows, _halves(log, rows, least_ah)) for rows in _unbroken(log)]
    halves = [half for _, each in pieces for half in each]
    edges = {rows.start for rows, _ in pieces} | {len(log.time_s)}
    own = edges | {start for _, each in pieces for start, _ in each[2::2]}
    if opening:
        own = edges | {start for _, each in pieces for start, going in each[1:] if going == opening}
    numbered = edges | set((np.flatnonzero(np.diff(log.cycle)) + 1).tolist())

    def stretches(cuts: set[int]) -> list[slice]:
        spans = [slice(int(a), int(b)) for a, b in pairwise(sorted(cuts))]
        return [rows for rows in spans if np.ptp(log.charge_ah[rows]) >= min(least_ah, kept_ah)]

    starts = np.array([start for start, _ in halves])
    found, by_number = stretches(own), stretches(numbered)
    places = np.searchsorted(starts, [rows.start for rows in by_number])
    opens_so = (
        not opening
        or np.mean([halves[k][1] == opening for k in places if k < len(halves)] or 0) > 0.5
    )
    if opens_so and 0.75 * len(found) <= len(by_number) <= 1.25 * len(found) + 1:
        for rows in by_number:
            inside = starts[
                np.searchsorted(starts, rows.start) : np.searchsorted(starts, rows.stop)
            ]
            numbered |= set(inside[2::2]) if len(inside) > MAX_HALVES else set()
        found = stretches(numbered)
    numbers = np.array([log.cycle[(rows.start + rows.stop) // 2] for rows in found], int)
    if (np.diff(numbers) < 0).any() or 2 * len(set(numbers)) <= len(numbers):
        numbers = max(numbers[0], 1) + np.arange(len(found))
    cycles = []
    for number, rows in zip(numbers, found, strict=True):
        charge_ah = log.charge_ah[rows] - log.charge_ah[rows.start]
        going = np.sign(charge_ah[(np.abs(charge_ah) >= 0.5 * min(least_ah, kept_ah)).argmax()])
        before = log.runs[: np.searchsorted(log.runs[:, 1], rows.start), 0]
        follows_on = bool(before.size) and rows.start not in edges
        came_from = np.sign(log.current_a[before[-1]]) if follows_on else -going
        cycles.append(WholeCycle(log, int(number), rows, came_from, follows_on))
    return cycles


def _unbroken(log: Log) -> list[slice]:
    """Stretches between which a charge or a discharge is missing from the log."""
    first, last = log.runs.T
    direction, window_v = (
        np.sign(log.current_a[first]),
        np.ptp(np.quantile(log.voltage_v, [0.002, 0.998])),
    )
    back_v = direction[1:] * (log.voltage_v[last[:-1]] - log.voltage_v[first[1:]])
    lasts = np.abs(log.charge_ah[last] - log.charge_ah[first])
    is_long = lasts > 0.1 * lasts.max(initial=0)
    restarts = (
        (direction[1:] == direction[:-1])
        & (back_v > JUMP_SHARE * window_v)
        & is_long[1:]
        & is_long[:-1]
    )
    # The rest before it belongs to the new stretch, from where the voltage has jumped.
    cuts = [
        a + 1 + int(np.abs(np.diff(log.voltage_v[a : b + 1])).argmax())
        for a, b in zip(last[:-1][restarts], first[1:][restarts], strict=True)
    ]
    is_cut_out = (np.abs(np.diff(log.voltage_v)) > JUMP_SHARE * window_v) | (np.diff(log.cycle) > 1)
    cuts += list(np.flatnonzero(log.lulls & (is_cut_out | log.restarts)) + 1)
    cuts += [] if log.resumes is None else list(np.flatnonzero(log.resumes))
    if log.is_one_way:  # the other direction passed unlogged in any long wait
        cuts += list(np.flatnonzero(log.lulls & (np.diff(log.time_s) > BETWEEN_SESSIONS_S)) + 1)
    return [slice(a, b) for a, b in pairwise(sorted({0, *cuts, len(log.time_s)}))]


def _halves(log: Log, rows: slice, least_ah: float) -> list[tuple[int, float]]:
    """The first row under load of each charge and discharge, and its direction."""
    first, last = log.runs[
        np.searchsorted(log.runs[:, 0], rows.start) : np.searchsorted(log.runs[:, 0], rows.stop)
    ].T
    before_ah: Array = log.charge_ah[np.maximum(first - 1, rows.start)]
    halves: list[tuple[int, float]] = []
    lowest = highest = (
        0  # the runs that began with the least and the most charge, since the last turn
    )
    for k, end in enumerate(last):
        lowest = k if before_ah[k] <= before_ah[lowest] else lowest
        highest = k if before_ah[k] >= before_ah[highest] else highest
        for going, turn in ((1.0, lowest), (-1.0, highest)):
            is_new = not halves or halves[-1][1] != going
            if is_new and going * (log.charge_ah[end] - before_ah[turn]) >= least_ah:
                halves.append((int(first[turn]), going))
                lowest = highest = k
                break
    return halves
