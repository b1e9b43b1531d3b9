"""Constant-current segments, found from the current alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from batfit_lab.base.arrays import Array, weighted_median
from batfit_lab.cyclers.log import JUMP_SHARE, Log

MIN_ROWS = 8
STEADY_SHARE = 0.02  # a constant current stays within this share, beyond its noise
STEADY_TIME = 0.85  # the share of a segment's time for which it does
BEFORE_HOLD = 0.9  # the share of its time that its current is taken from: a hold may have begun
NEAR_V = 0.005


@dataclass(frozen=True)
class Segment:
    """Rows first to last of a log, which are one step."""

    log: Log
    first: int
    last: int
    current_a: float
    kind: Literal["current", "hold", "rest", "varying"]  # only the first has a steady load

    @property
    def rows(self) -> slice:
        return slice(self.first, self.last + 1)

    @property
    def cycle(self) -> int:
        return int(self.log.cycle[(self.first + self.last) // 2])

    @property
    def start_s(self) -> float:
        """Some cyclers first log a step well after it began; its own clock tells when that was."""
        time_s, step_time_s = self.log.running_s, self.log.step_time_s
        first_s = float(time_s[self.first - (self.kind == "rest")])  # a rest begins as a load ends
        if self.kind != "current" or step_time_s is None or not step_time_s[self.first] > 0:
            return first_s
        began_s = first_s - step_time_s[self.first]
        interval_s = np.diff(time_s[self.rows][:4]).max(initial=0)
        earliest_s = time_s[self.first - 1] - 0.1 if self.first else first_s - 1.1 * interval_s
        return float(began_s) if began_s >= earliest_s else first_s

    @property
    def duration_s(self) -> float:
        return float(self.log.running_s[self.last]) - self.start_s

    @property
    def charge_ah(self) -> float:
        return abs(self.current_a) * self.duration_s / 3600

    @property
    def voltage_v(self) -> Array:
        return self.log.voltage_v[self.rows]


def find_segments(log: Log) -> Iterator[Segment]:
    """A run of load is one segment, or a steady one and the tail of a voltage hold."""
    for first, last in log.runs.tolist():
        while last > first:
            n_rows = rows_at_one_level(log.current_a[first : last + 1], JUMP_SHARE)
            if n_rows > 1:
                yield _segment(log, slice(first, first + n_rows))
            if last > (first := first + n_rows) and is_held(log.voltage_v[first : last + 1]):
                yield Segment(log, first, last, float(log.current_a[first]), "hold")
                break


def rows_at_one_level(current_a: Array, share: float) -> int:
    """Until the current leaves that of its first rows by this share. One stray is no end."""
    is_off = np.append(np.abs(current_a / np.median(current_a[:5]) - 1) > share, [True, True])
    return 1 + int((is_off[1:-1] & is_off[2:]).argmax())


def is_held(voltage_v: Array) -> bool:
    return bool(voltage_v.size and np.ptp(voltage_v) < 2 * NEAR_V)


def _segment(log: Log, rows: slice) -> Segment:
    current_a, weights = log.current_a[rows], np.gradient(log.running_s[rows]) + 1e-9
    level_a = weighted_median(current_a, weights)
    noise_a = np.median(np.abs(np.diff(current_a))) if len(current_a) > MIN_ROWS else 0.0
    allowed_a = STEADY_SHARE * abs(level_a) + min(3 * noise_a, STEADY_SHARE * abs(level_a))
    steady = np.abs(current_a - level_a) <= allowed_a
    if np.average(steady, weights=weights) < STEADY_TIME:
        return Segment(log, rows.start, rows.stop - 1, level_a, "varying")
    steady &= np.cumsum(weights) - weights < BEFORE_HOLD * weights.sum()
    mean_a = np.average(current_a[steady], weights=weights[steady])
    return Segment(log, rows.start, rows.stop - 1, float(mean_a), "current")
