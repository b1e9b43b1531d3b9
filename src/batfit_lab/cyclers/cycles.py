"""A log's whole cycles, found from the charge passed. Its own numbers are used where they agree."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cyclers.gaps import BETWEEN_SESSIONS_S
from batfit_lab.cyclers.log import MAJOR_SHARE, Log

TURN_SHARE = 0.2  # of the usual swing: charge that comes back by less is a pulse, not a turn
WINDOW_QUANTILES = (0.002, 0.998)  # of the voltage
ZONE_SHARE = 0.2  # of the voltage window, at either end
JUMP_SHARE = 0.45  # of the window: no relaxation moves the voltage so far
AGREEING = (0.75, 1.25)  # times as many cycles as were found: then the file's numbers are used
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
    low_v, high_v = np.quantile(log.voltage_v, WINDOW_QUANTILES)
    zone_v, swings_ah = ZONE_SHARE * (high_v - low_v), []
    zones = (log.voltage_v > high_v - zone_v).astype(np.int8) - (log.voltage_v < low_v + zone_v)
    for rows in _unbroken(log):
        zone, charge_ah = zones[rows], log.charge_ah[rows]
        visited = np.flatnonzero(zone)
        arrivals = visited[np.diff(zone[visited], prepend=0) != 0]  # at one end, from the other
        stays_ah = zip(zone[arrivals], np.split(charge_ah, arrivals[1:]), strict=False)
        extremes_ah = [each.max() if side > 0 else each.min() for side, each in stays_ah]
        swings_ah += list(np.abs(np.diff(extremes_ah))) or [np.ptp(charge_ah)]
    return float(np.quantile(swings_ah, 0.95, method="higher"))


def find_whole_cycles(log: Log, opening: float = 0.0, kept_ah: float = np.inf) -> list[WholeCycle]:
    """With an `opening` of 1 each cycle begins with its charge, and with -1 with its discharge.

    A stretch that passes `kept_ah` is kept, however short it is beside the others.
    """
    if not (turn_ah := TURN_SHARE * usual_swing_ah(log)) > 0:
        return []
    least_ah, pieces = min(turn_ah, kept_ah), _unbroken(log)
    edges = {rows.start for rows in pieces} | {len(log.time_s)}

    def stretches(cuts: Iterable[int]) -> list[slice]:
        spans = [slice(int(a), int(b)) for a, b in pairwise(sorted({*edges, *cuts}))]
        return [rows for rows in spans if np.ptp(log.charge_ah[rows]) >= least_ah]

    halves = [_halves(log, rows, turn_ah) for rows in pieces]
    opened = (row for own in halves for row, going in own[1:] if going == opening)
    found = stretches(opened if opening else (row for own in halves for row, _ in own[2::2]))
    numbered = stretches(cuts := (np.flatnonzero(np.diff(log.cycle)) + 1).tolist())
    starts, goings = np.reshape(list(chain(*halves)), (-1, 2)).T
    spans = np.searchsorted(starts, [(rows.start, rows.stop) for rows in numbered])
    opens_so = [goings[first] == opening for first, _ in spans if first < len(goings)]
    agrees = AGREEING[0] * len(found) <= len(numbered) <= AGREEING[1] * len(found) + 1
    if agrees and (not opening or sum(opens_so) > len(opens_so) / 2):
        found = stretches(chain(cuts, *(starts[a:b][2::2] for a, b in spans if b - a > MAX_HALVES)))
    numbers = np.array([log.cycle[(rows.start + rows.stop) // 2] for rows in found], int)
    if (np.diff(numbers) < 0).any() or 0 < 2 * len(set(numbers)) <= len(numbers):
        numbers = max(numbers[0], 1) + np.arange(len(found))
    cycles = []
    for number, rows in zip(numbers, found, strict=True):
        charge_ah = log.charge_ah[rows] - log.charge_ah[rows.start]
        going = np.sign(charge_ah[(np.abs(charge_ah) >= least_ah / 2).argmax()])
        before = log.runs[: np.searchsorted(log.runs[:, 1], rows.start), 0]
        follows_on = bool(before.size) and rows.start not in edges
        came_from = np.sign(log.current_a[before[-1]]) if follows_on else -going
        cycles.append(WholeCycle(log, int(number), rows, came_from, follows_on))
    return cycles


def _unbroken(log: Log) -> list[slice]:
    """Stretches between which a charge or a discharge is missing from the log."""
    (first, last), moves_v = log.runs.T, np.abs(np.diff(log.voltage_v))
    jump_v = JUMP_SHARE * np.ptp(np.quantile(log.voltage_v, WINDOW_QUANTILES))
    passed_ah = np.abs(log.charge_ah[last] - log.charge_ah[first])
    way = np.sign(log.current_a[first]) * (passed_ah > MAJOR_SHARE * passed_ah.max(initial=0))
    back_v = way[1:] * (log.voltage_v[last[:-1]] - log.voltage_v[first[1:]])
    restarts = np.column_stack([last[:-1], first[1:]])[(way[1:] == way[:-1]) & (back_v > jump_v)]
    is_cut = log.lulls & ((moves_v > jump_v) | (np.diff(log.cycle) > 1) | log.restarts)
    # The rest before a restart belongs to the new stretch, from where the voltage has jumped.
    is_cut[[ended + moves_v[ended:begun].argmax() for ended, begun in restarts]] = True
    is_cut |= log.resumes is not None and log.resumes[1:]
    if log.is_one_way:  # the other direction passed unlogged in any long wait
        is_cut |= log.lulls & (np.diff(log.time_s) > BETWEEN_SESSIONS_S)
    return [slice(a, b) for a, b in pairwise([0, *np.flatnonzero(is_cut) + 1, len(log.time_s)])]


def _halves(log: Log, rows: slice, turn_ah: float) -> list[tuple[int, float]]:
    """The first row under load of each charge and discharge, and its direction."""
    first, last = log.runs_in(rows).T
    before_ah: Array = log.charge_ah[np.maximum(first - 1, rows.start)]
    halves: list[tuple[int, float]] = []
    lowest = highest = 0  # the runs that began with the least and the most charge, since a turn
    for k, end in enumerate(last):
        lowest = k if before_ah[k] <= before_ah[lowest] else lowest
        highest = k if before_ah[k] >= before_ah[highest] else highest
        for going, turn in ((1.0, lowest), (-1.0, highest)):
            is_new = not halves or halves[-1][1] != going
            if is_new and going * (log.charge_ah[end] - before_ah[turn]) >= turn_ah:
                halves.append((int(first[turn]), going))
                lowest = highest = k
                break
    return halves
