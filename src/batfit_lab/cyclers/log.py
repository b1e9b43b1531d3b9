"""A measurement in SI units, and its runs of one current."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter, median_filter

from batfit_lab.base.arrays import Array

REST_SHARE = 1e-3  # of the file's large currents
JUMP_SHARE = 0.1  # a change of current by this share begins another run
MAJOR_SHARE = 0.1  # of the largest run's charge: one that passes less is a pulse
INTERVAL_QUANTILE = 0.95  # of the times between rows: the logging interval, but for the odd gap
GLITCH_S = 5.0
MOST_JUDGED_ROWS = 500_000
SPIKE_V = 0.1
LULL, MIN_LULL_S = 3.0, 60.0  # times the intervals around it
RESTART_S = 1200.0  # time enough to have been charged
RESTART_V = 0.25  # a file of discharges alone has nothing between them but such a jump back


@dataclass(frozen=True)
class Beginning:
    """What a file's first row says of its place among other files."""

    # From 1970, if its dates have the month first and if the day. NaN for what they rule out.
    dates_s: tuple[float, float] = (np.nan, np.nan)
    clock_s: float = 0.0
    has_cycles: bool = False  # whether the cycles' numbers are the file's own
    is_cut: bool = False  # whether the rows before it were another file's too
    counters: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # (first, last)


@dataclass(frozen=True, eq=False)
class Log:
    source: str
    time_s: Array
    current_a: Array  # positive on charge
    voltage_v: Array
    cycle: Array
    step_time_s: Array | None = None  # since the cycler's step began, if the file says
    temperature_k: Array | None = None
    paused_s: Array | None = None  # of the time before each row, what provably passed no charge
    gaps: Array | None = None  # rows that follow time under load which nothing vouches for
    resumes: Array | None = None  # rows that begin another session, after use that was not logged
    began: Beginning = Beginning()

    @property
    def arrays(self) -> dict[str, Any]:
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: each for name, each in own.items() if isinstance(each, np.ndarray)}

    def __getitem__(self, rows: Array | slice) -> "Log":
        return replace(self, **{name: each[rows] for name, each in self.arrays.items()})

    @cached_property
    def running_s(self) -> Array:
        """The clock without its proven pauses. Current times this is charge."""
        if self.paused_s is None or not self.paused_s.any():
            return self.time_s
        return self.time_s - np.cumsum(self.paused_s)

    @cached_property
    def interval_s(self) -> float:
        steps_s = np.diff(self.time_s)
        return float(np.quantile(steps_s, INTERVAL_QUANTILE)) if steps_s.size else 0.0

    @cached_property
    def spikes(self) -> Array:
        return find_spikes(self.current_a, self.voltage_v)

    @cached_property
    def runs(self) -> Array:
        """As `find_runs`. One also ends with its session, or where the voltage jumps far back."""
        own_v, way = self.voltage_v.astype(np.float32), np.sign(self.current_a[1:]).astype(np.int8)
        ends = way * np.diff(own_v) < -RESTART_V
        ends &= way * np.diff(median_filter(own_v, 3, mode="nearest")) < -RESTART_V  # for good
        ends |= self.resumes is not None and self.resumes[1:]
        return find_runs(self.current_a, self.time_s, ends)

    def runs_in(self, rows: slice) -> Array:
        """Those that begin there."""
        return self.runs[slice(*np.searchsorted(self.runs[:, 0], [rows.start, rows.stop]))]

    @property
    def is_one_way(self) -> bool:
        """Whether it holds charges alone, or discharges alone."""
        return len(set(np.sign(self.current_a[self.runs[:, 0]]))) == 1

    @cached_property
    def charge_ah(self) -> Array:
        return charge_passed_ah(self.running_s, self.current_a, self.lulls)

    @cached_property
    def lulls(self) -> Array:
        """[n - 1]: long waits between two steps, as where cycles were cut out of a file."""
        steps_s = np.diff(self.running_s).astype(np.float32)
        edges = [0, *self.runs.ravel(), len(steps_s)]  # of a wait, a run, a wait, and so on
        is_between = np.repeat(np.arange(len(edges) - 1) % 2 == 0, np.diff(edges))
        # Two waits around a few stray rows would otherwise hide each other.
        around_s = largest_beside(steps_s * ~(is_between & (steps_s > RESTART_S)), 5)
        return is_between & (self.restarts | (steps_s > np.maximum(LULL * around_s, MIN_LULL_S)))

    @cached_property
    def restarts(self) -> Array:
        """[n - 1]: waits under one direction of load, over which the voltage went far back."""
        is_loaded = np.abs(self.current_a) > REST_SHARE * large_a(self.current_a)
        way = np.sign(self.current_a).astype(np.int8) * is_loaded
        went_back = (way[1:] == way[:-1]) & (way[1:] * np.diff(self.voltage_v) < -RESTART_V)
        return went_back & (np.diff(self.running_s) > RESTART_S)


def largest_beside(values: Array, reach: int) -> Array:
    """Of those within this many places of each one, but for itself. Zero beyond the ends."""
    return maximum_filter(values, footprint=np.arange(-reach, reach + 1) != 0, mode="constant")


def charge_passed_ah(time_s: Array, current_a: Array, lulls: Array | bool = False) -> Array:
    """Cumulative, by the trapezium rule. None passes in `lulls` [n - 1]."""
    passed = np.diff(time_s, prepend=time_s[:1])
    passed[1:] *= (current_a[1:] + current_a[:-1]) / 7200
    passed[1:][lulls] = 0.0
    return passed.cumsum(out=passed)


def find_runs(current_a: Array, time_s: Array | None = None, ends: Array | bool = False) -> Array:
    """[n, 2]: first and last row of each stretch under load with no jump in current.

    `ends` [n - 1] marks further rows that end one.
    """
    level_a = current_a.astype(np.float32)  # which halves the memory of all that follows
    level_a[np.abs(level_a) <= REST_SHARE * large_a(current_a)] = 0.0
    if time_s is not None:  # one stray reading between two that agree, moments apart, ends none
        is_brief = time_s[2:] - time_s[:-2] <= GLITCH_S
        before, own, after = level_a[:-2], level_a[1:-1], level_a[2:]
        np.copyto(own, before, where=is_brief & ~_differ(before, after) & _differ(own, before))
    lasts = np.flatnonzero(np.append(_differ(level_a[1:], level_a[:-1]) | ends, True))
    return np.column_stack([np.append(0, lasts[:-1] + 1), lasts])[level_a[lasts] != 0]


def find_spikes(current_a: Array, voltage_v: Array) -> Array:
    """Lone voltages far from both neighbours, which no change of current explains."""
    moves_v = np.abs(np.diff(voltage_v))
    rows = 1 + np.flatnonzero((moves_v[:-1] > SPIKE_V) & (moves_v[1:] > SPIKE_V))
    # A file of discharges alone jumps back once, and not there and back.
    across_v = np.abs(voltage_v[rows + 1] - voltage_v[rows - 1])
    returns = across_v < np.minimum(moves_v[rows - 1], moves_v[rows]) / 2
    is_explained = _differ(current_a[[rows - 1, rows + 1]], current_a[rows]).any(axis=0)
    return np.bincount(rows[returns & ~is_explained], minlength=len(voltage_v)) > 0


def large_a(current_a: Array) -> float:
    """Not the largest, which may be a spike."""
    some_a = current_a[:: 1 + len(current_a) // MOST_JUDGED_ROWS]
    loaded = np.abs(some_a[some_a != 0])
    return float(np.quantile(loaded, 0.98)) if loaded.size else 0.0


def _differ(one_a: Array, other_a: Array) -> Array:
    return np.abs(one_a - other_a) > JUMP_SHARE * np.maximum(np.abs(one_a), np.abs(other_a))


def count_cycles(time_s: Array, current_a: Array) -> Array:
    """From 1, for files without cycle numbers: each return to the first direction begins one."""
    first, last = find_runs(current_a, time_s).T
    passed_ah = np.diff(charge_passed_ah(time_s, current_a)[[first, last]], axis=0)[0]
    major = np.abs(passed_ah) > MAJOR_SHARE * np.abs(passed_ah).max(initial=0)
    directions = np.sign(passed_ah[major])
    begins = np.zeros(len(time_s), int)
    if directions.size:
        begins[first[major][1:][(directions[1:] == directions[0]) & (np.diff(directions) != 0)]] = 1
    return 1 + np.cumsum(begins)


def counted_on(cycle: Array) -> Array:
    """Past where the schedule was started again. A counter that leaps back up was only unset."""
    changes = np.flatnonzero(cycle[1:] != cycle[:-1]) + 1
    before, own = cycle[changes - 1], cycle[changes]
    after = np.append(own, -1)[1:]
    restarts = (own < before) & ~((after >= before) & (after > own + 1))
    added = np.zeros_like(cycle)
    added[changes[restarts]] = (before + 1 - own)[restarts]
    return cycle + added.cumsum(out=added)


def elapsed(places: Sequence[tuple[Log, int]]) -> dict[str, Array]:
    """`time_h` and `throughput_ah` (in both directions) at these rows, counted on across logs."""
    found, before = [], np.zeros(2)
    for log, own in groupby(places, key=lambda place: place[0]):
        throughput_ah = np.append(0.0, np.cumsum(np.abs(np.diff(log.charge_ah))))
        both = before + np.column_stack([(log.time_s - log.time_s[0]) / 3600, throughput_ah])
        found.append(both[[row for _, row in own]])
        before = both[-1]
    return dict(zip(("time_h", "throughput_ah"), np.concatenate(found).T, strict=True))
