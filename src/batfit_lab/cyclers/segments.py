"""Constant-current segments, found from the current alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from batfit_lab.cyclers.log import JUMP_SHARE, Log

MIN_ROWS = 8
STEADY_SHARE = 0.02  # a constant current stays within this share, beyond its noise
NEAR_V = 0.005


@dataclass(frozen=True)
class Segment:
    """Rows first to last of a log, at one current."""

    log: Log
    first: int
    last: int
    current_a: float
    is_steady: bool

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
        first_s = float(time_s[self.first])
        if step_time_s is None or not step_time_s[self.first] > 0:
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
    def end_voltages_v(self) -> tuple[float, float]:
        return float(self.log.voltage_v[self.first]), float(self.log.voltage_v[self.last])


def find_segments(log: Log) -> Iterator[Segment]:
    """A run of load is one segment, or a steady one and the tail of a voltage hold."""
    for first, last in log.runs:
        while last > first:
            segment = _leading_segment(log, int(first), int(last))
            first = segment.last + 1
            if segment.last > segment.first:
                yield segment
            if last > first and np.ptp(log.voltage_v[first : last + 1]) < 2 * NEAR_V:
                yield Segment(log, first, int(last), float(log.current_a[first]), False)
                break


def _leading_segment(log: Log, first: int, last: int) -> Segment:
    current_a, time_s = log.current_a[first : last + 1], log.running_s[first : last + 1]
    level_a = np.median(current_a[:5])
    is_off = np.abs(current_a / level_a - 1) > JUMP_SHARE
    lasting = is_off & np.append(is_off[1:], True)  # one stray reading is not an end
    n = max(int(lasting.argmax()), 1) if lasting.any() else len(current_a)
    weights = np.gradient(time_s[:n]) + 1e-9 if n > 1 else np.ones(1)
    level_a = np.quantile(current_a[:n], 0.5, weights=weights, method="inverted_cdf")
    noise_a = np.median(np.abs(np.diff(current_a[:n]))) if n > MIN_ROWS else 0.0
    allowed_a = STEADY_SHARE * abs(level_a) + min(3 * noise_a, STEADY_SHARE * abs(level_a))
    steady = np.abs(current_a[:n] - level_a) <= allowed_a
    if n == 1 or np.average(steady, weights=weights) < 0.85:
        return Segment(log, first, first + n - 1, float(level_a), False)
    steady &= np.cumsum(weights) - weights < 0.9 * weights.sum()  # a hold may have begun later
    mean_a = np.average(current_a[:n][steady], weights=weights[steady])
    return Segment(log, first, first + n - 1, float(mean_a), True)
