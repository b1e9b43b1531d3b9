"""What may be done to a cell under `protocol=any`, and random chains of steps within that.

A use is three legs, each a charge or a discharge with its hold and rest. The first is the cell's
past, which is not seen. A window on the other two is what a network gets.
"""

from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from batfit_lab.base.settings import Positive, Settings
from batfit_lab.cells.protocol import Step
from batfit_lab.celltypes.cell_type import Facts

Limits = tuple[Positive, Positive]
# Ranges that are not given reach so far beyond those that the type was calibrated on:
SLOWEST_C_RATE, LEAST_TOP_C_RATE, FASTER = 0.035, 1.0, 1.6
BEYOND_K, BEYOND_LOW_V, BEYOND_HIGH_V = 8.0, 0.25, 0.03
MAX_C_RATE, TEMPERATURE_LIMITS_K = 20.0, (220.0, 400.0)

# How often a leg is of each kind. Most that is logged is steady.
CHARGES = {"steady": 0.68, "stages": 0.2, "pulses": 0.08, "drive": 0.04}
DISCHARGES = {"steady": 0.6, "stages": 0.08, "pulses": 0.1, "drive": 0.22}
BRISK_CHANCE, BRISK_RATIO = 0.55, 5.0  # of a rate within this ratio of the top one
WHOLE_CHANCE, LEAST_SHARE = 0.8, 0.25  # of a leg that runs to its limit; of the capacity, if not
USUAL_LIMIT_CHANCE, MOST_SHORT_V = 0.75, (0.5, 0.2)  # otherwise it is so far short of (low, high)
HOLD_CHANCES, HOLD_END_SHARES = (0.08, 0.6), (0.02, 0.4)  # after (discharge, charge); of its rate
REST_CHANCE, REST_S = 0.65, (30.0, 7200.0)
PAST_SHARES, ROOMS = (0.1, 0.3), (0.3, 1.0)  # of the capacity: that is run; that is left ahead
RESTING = (0.02, 0.98)  # the states of charge that a use may start from
TURN_CHANCE = 0.9  # that the past went the other way
N_STAGES, FALLING_CHANCE = (2, 5), 0.8  # that each stage is slower than the last
PULSE_S, N_PULSES, N_DRIVE_STEPS = (10.0, 60.0), (3, 9), 40
DRIVE_SCATTER = (0.3, 1.1)  # the sd of a drive cycle's currents, over their mean
SPARE_CAPACITY = 1.5  # a leg that is to reach its limit is given time for this many capacities


class AnyUse(Settings):
    name: Literal["any"]
    c_rate: Limits | None = None
    temperature_k: Limits | None = None
    voltage_v: Limits | None = None

    @model_validator(mode="after")
    def _ranges_can_be_run(self) -> Self:
        for name in ("c_rate", "temperature_k", "voltage_v"):
            if (ends := getattr(self, name)) and ends[0] > ends[1]:
                raise ValueError(f"{name} is [low, high]. Swap the two.")
        if self.c_rate and self.c_rate[1] > MAX_C_RATE:
            raise ValueError(f"c_rate may reach {MAX_C_RATE:g}. Give it in C, and not in amperes.")
        coldest_k, hottest_k = TEMPERATURE_LIMITS_K
        if any(not coldest_k <= each <= hottest_k for each in self.temperature_k or ()):
            raise ValueError(f"temperature_k lies from {coldest_k:g} to {hottest_k:g}. Add 273.15.")
        return self

    def ranges(self, facts: Facts) -> "Ranges":
        (low_v, high_v), (cold_k, hot_k) = facts.voltage_range_v, facts.temperature_range_k
        top_c_rate = max(round(FASTER * facts.largest_c_rate, 2), LEAST_TOP_C_RATE)
        return Ranges(
            self.c_rate or (SLOWEST_C_RATE, top_c_rate),
            self.temperature_k or (round(cold_k - BEYOND_K, 1), round(hot_k + BEYOND_K, 1)),
            self.voltage_v or (round(low_v - BEYOND_LOW_V, 3), round(high_v + BEYOND_HIGH_V, 3)),
        )


class Ranges(NamedTuple):
    c_rate: tuple[float, float]
    temperature_k: tuple[float, float]
    voltage_v: tuple[float, float]

    def __str__(self) -> str:
        (slow, fast), (cold_k, hot_k), (low_v, high_v) = self
        return (
            f"any use from {slow:g}C to {fast:g}C, {cold_k - 273.15:.0f} to "
            f"{hot_k - 273.15:.0f} °C and {low_v:g} to {high_v:g} V"
        )


class Use(NamedTuple):
    charged: float  # the state of charge at rest, before the past
    came_from: float  # 1 if a charge left it there, and -1 if a discharge did
    temperature_k: float
    legs: tuple[list[Step], list[Step], list[Step]]


class RandomUse:
    def __init__(self, ranges: Ranges, capacity_ah: float, rng: np.random.Generator) -> None:
        self.ranges, self.capacity_ah, self.rng = ranges, capacity_ah, rng

    def draw(self) -> Use:
        rng, way = self.rng, self.rng.choice([-1.0, 1.0])  # of the first leg that is seen
        before = -way if rng.random() < TURN_CHANCE else way
        c_rate, limit_v = self._c_rate(), self._limit_v(before)
        # Only the past's end is still felt, so only that much of it is run.
        past_share = rng.uniform(*PAST_SHARES)
        if before != way and rng.random() < WHOLE_CHANCE:
            charged = 0.5 + before * (0.5 - past_share)
            past = [self._load(before * c_rate, SPARE_CAPACITY, limit_v)]
            past += self._hold(before, c_rate, limit_v)
        else:
            charged = np.clip(
                0.5 + way * (0.5 - rng.uniform(*ROOMS)) - before * past_share, *RESTING
            )
            past = [self._load(before * c_rate, past_share, limit_v)]
        legs = (past + self._rest(), self._leg(way), self._leg(-way))
        return Use(float(charged), before, rng.uniform(*self.ranges.temperature_k), legs)

    def steady(self, way: float, c_rate: float) -> Use:
        """From one limit to the other and back, with no holds, at the middle temperature."""
        low_v, high_v = self.ranges.voltage_v
        limits_v = {-1.0: low_v + BEYOND_LOW_V, 1.0: high_v - BEYOND_HIGH_V}
        past, out, back = (
            [self._load(each * c_rate, SPARE_CAPACITY, limits_v[each])]
            for each in (-way, way, -way)
        )
        legs = ([*past, _step(0.0, REST_S[1] / 10)], out, back)
        return Use(
            0.5 - way * (0.5 - PAST_SHARES[1]),
            -way,
            float(np.mean(self.ranges.temperature_k)),
            legs,
        )

    def _leg(self, way: float) -> list[Step]:
        rng, kinds = self.rng, CHARGES if way > 0 else DISCHARGES
        c_rate, limit_v = self._c_rate(), self._limit_v(way)
        is_whole = rng.random() < WHOLE_CHANCE
        share = 1.0 if is_whole else rng.uniform(LEAST_SHARE, 1.0)
        kind = rng.choice(list(kinds), p=list(kinds.values()))
        if kind == "drive":
            return self._drive(way * c_rate, share, limit_v) + self._rest()
        steps, n_parts = [], 1
        if kind == "stages":
            n_parts = int(rng.integers(*N_STAGES))
            rates = sorted(
                (self._c_rate() for _ in range(n_parts)), reverse=rng.random() < FALLING_CHANCE
            )
            steps = [self._load(way * each, share / n_parts, limit_v) for each in rates[:-1]]
            c_rate = rates[-1]
        if kind == "pulses":
            n_parts = int(rng.integers(*N_PULSES))
            part = [self._load(way * c_rate, share / n_parts, limit_v), *self._pause()]
            steps = part * (n_parts - 1)
        if not is_whole:
            return [*steps, self._load(way * c_rate, share / n_parts, limit_v), *self._rest()]
        steps.append(self._load(way * c_rate, SPARE_CAPACITY, limit_v))
        return steps + self._hold(way, c_rate, limit_v) + self._rest()

    def _pause(self) -> list[Step]:
        """A rest, and in half of all cases a pulse in each direction."""
        rest = _step(0.0, self._between(REST_S))
        if self.rng.random() < 0.5:
            return [rest]
        pulse_a, pulse_s = self._c_rate() * self.capacity_ah, self._between(PULSE_S)
        low_v, high_v = self.ranges.voltage_v
        return [rest, _step(-pulse_a, pulse_s, low_v), _step(pulse_a, pulse_s, high_v)]

    def _drive(self, mean_c_rate: float, share: float, limit_v: float) -> list[Step]:
        rng, top_c_rate = self.rng, self.ranges.c_rate[1]
        mean_c_rate = np.clip(mean_c_rate, -top_c_rate / 2, top_c_rate / 2)
        c_rates = mean_c_rate * rng.normal(1, rng.uniform(*DRIVE_SCATTER), N_DRIVE_STEPS)
        spans_s = 3600 * share / abs(mean_c_rate) * rng.dirichlet(np.full(N_DRIVE_STEPS, 3.0))
        other_v = self.ranges.voltage_v[int(mean_c_rate < 0)]
        return [
            _step(each * self.capacity_ah, span_s, limit_v if each * mean_c_rate > 0 else other_v)
            for each, span_s in zip(c_rates.clip(-top_c_rate, top_c_rate), spans_s, strict=True)
        ]

    def _load(self, c_rate: float, share: float, limit_v: float) -> Step:
        return _step(c_rate * self.capacity_ah, 3600 * share / abs(c_rate), limit_v)

    def _hold(self, way: float, c_rate: float, limit_v: float) -> list[Step]:
        if self.rng.random() > HOLD_CHANCES[int(way > 0)]:
            return []
        end_a = self._between(HOLD_END_SHARES) * c_rate * self.capacity_ah
        return [_step(0.0, REST_S[1], hold_v=limit_v, cutoff_a=end_a)]

    def _rest(self) -> list[Step]:
        return [_step(0.0, self._between(REST_S))] if self.rng.random() < REST_CHANCE else []

    def _c_rate(self) -> float:
        slow, fast = self.ranges.c_rate
        is_brisk = self.rng.random() < BRISK_CHANCE
        return self._between((max(slow, fast / BRISK_RATIO) if is_brisk else slow, fast))

    def _limit_v(self, way: float) -> float:
        end, (low_v, high_v) = int(way > 0), self.ranges.voltage_v
        is_usual = self.rng.random() < USUAL_LIMIT_CHANCE
        most_v = 2 * (BEYOND_LOW_V, BEYOND_HIGH_V)[end] if is_usual else MOST_SHORT_V[end]
        short_v = self.rng.uniform(0, min(most_v, (high_v - low_v) / 3))
        return self.ranges.voltage_v[end] - way * short_v

    def _between(self, ends: tuple[float, float]) -> float:
        """Log-uniform."""
        return float(ends[0] * (ends[1] / ends[0]) ** self.rng.random())


def _step(current_a: float, time_s: float, cutoff_v: float | None = None, **hold: float) -> Step:
    values = {"current_a": current_a, "time_limit_s": time_s, "cutoff_v": cutoff_v, **hold}
    return Step.model_validate(values | {"name": "", "is_chained": True})
