"""The families of tests that an ordinary cycler can run: one cycle each, from the discharged cell.

Every step has a time limit, and those add up to the hours at most, whatever the cell's capacity is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from batfit_lab.design import steps
from batfit_lab.design.limits import Limits
from batfit_lab.design.optimiser import Family, between

SHORTEST_SHARE = 0.15  # of the hours, that a test may be planned for
SLOWEST_C_RATE = 0.02
ROOM = 1.1  # a step that is to reach its cut-off has this much longer than it should need
TOP_SHARE, END_SHARE = (
    0.1,
    0.02,
)  # of the time: for the hold and a rest when full; for the last rest
HELD_TO_C_RATE = 0.02
N_STOPS, STOPS_OVER = 4, 0.8  # that interrupt a discharge, within this share of it
PULSE_S = 30.0
HALVING_K = 10.0  # of the charge rate, for each so much colder: the anode would plate otherwise


class CyclerTest(NamedTuple):
    steps: list[str]
    temperature_k: float  # of the surroundings


@dataclass(frozen=True)
class CyclerTests:
    """Each public method is a family, whose arguments run from 0 to 1.

    `length` sets how much of the hours is planned for, and `charging` the charge's share of that.
    """

    limits: Limits
    capacity_ah: float  # between the voltage limits, slowly
    hours: float

    def families(self) -> list[Family[CyclerTest]]:
        low_k, high_k = self.limits.temperature_range_k
        elsewhere = Family("another temperature", self.at_another_temperature, (1, 0.5, 1))
        return [
            Family("slow cycle", self.slow_cycle, (1, 0.5)),
            Family("partial cycle", self.partial_cycle, (1, 0.5, 0.5)),
            Family("slow end of discharge", self.slow_end, (1, 0.3, 0.5)),
            Family("rests", self.rests, (1, 0.4, 0.4)),
            Family("pulses", self.pulses, (1, 0.4, 0.3)),
            *[elsewhere] * (low_k < high_k),
        ]

    def slow_cycle(self, length: float, charging: float) -> CyclerTest:
        charge_s, discharge_s, total_s = self._times_s(length, charging)
        return self._cycle(total_s, charge_s, [self._to_cut_off(-1, 1.0, discharge_s)])

    def partial_cycle(self, length: float, charging: float, depth: float) -> CyclerTest:
        """Over the lowest part of the window, where the anode's steps are."""
        charge_s, discharge_s, total_s = self._times_s(length, charging)
        share = between(0.25, 0.8, depth)
        charge, _ = self._part(1, share, charge_s)
        rests = steps.rest(TOP_SHARE * total_s), steps.rest(END_SHARE * total_s)
        own = [charge, rests[0], self._to_cut_off(-1, share, discharge_s), rests[1]]
        return CyclerTest(own, self.limits.surroundings_k)

    def slow_end(self, length: float, charging: float, depth: float) -> CyclerTest:
        charge_s, discharge_s, total_s = self._times_s(length, charging)
        slow_share = between(0.15, 0.6, depth)
        fast, fast_s = self._part(-1, 1 - slow_share, discharge_s / 4)
        slow = self._to_cut_off(-1, slow_share, discharge_s - fast_s)
        return self._cycle(total_s, charge_s, [fast, slow])

    def rests(
        self, length: float, charging: float, resting: float, pulse_s: float = 0
    ) -> CyclerTest:
        charge_s, discharge_s, total_s = self._times_s(length, charging)
        stops_s = between(0.1, 0.7, resting) * discharge_s
        loaded_s, stop_s = discharge_s - stops_s, stops_s / N_STOPS
        stop = [steps.rest(stop_s)]
        if pulse_s := min(pulse_s, stop_s / 3):
            pulse = steps.current(-self.limits.discharge_a, pulse_s, self.limits.voltage_range_v[0])
            stop = [half := steps.rest((stop_s - pulse_s) / 2), pulse, half]
        part, _ = self._part(-1, STOPS_OVER / N_STOPS, loaded_s * STOPS_OVER / N_STOPS)
        last = self._to_cut_off(-1, 1 - STOPS_OVER, loaded_s * (1 - STOPS_OVER))
        return self._cycle(total_s, charge_s, [*[part, *stop] * N_STOPS, last])

    def pulses(self, length: float, charging: float, resting: float) -> CyclerTest:
        return self.rests(length, charging, resting, PULSE_S)

    def at_another_temperature(self, length: float, charging: float, warmth: float) -> CyclerTest:
        limits, kelvin = self.limits, round(between(*self.limits.temperature_range_k, warmth), 1)
        slower = 0.5 ** (max(limits.surroundings_k - kelvin, 0) / HALVING_K)
        there = replace(limits, surroundings_k=kelvin, charge_a=slower * limits.charge_a)
        return replace(self, limits=there).slow_cycle(length, charging)

    def _times_s(self, length: float, charging: float) -> tuple[float, float, float]:
        """For the charge, for the discharge, and in all."""
        total_s = 3600 * self.hours * between(SHORTEST_SHARE, 1, length)
        loaded_s, share = (1 - TOP_SHARE - END_SHARE) * total_s, 0.1 + 0.8 * charging
        return share * loaded_s, (1 - share) * loaded_s, total_s

    def _cycle(self, total_s: float, charge_s: float, discharge: list[str]) -> CyclerTest:
        top = [steps.rest(TOP_SHARE * total_s)]
        # A hold after a charge that ran out of time would draw a large current.
        if self.limits.charge_a * charge_s / 3600 >= ROOM * self.capacity_ah:
            high_v, top_s = self.limits.voltage_range_v[1], TOP_SHARE * total_s / 2
            top = [steps.hold(high_v, top_s, HELD_TO_C_RATE * self.capacity_ah), steps.rest(top_s)]
            if self._current_a(1, ROOM, charge_s) < 2 * HELD_TO_C_RATE * self.capacity_ah:
                top = top[1:]  # such a hold would end at once
        charge, end = self._to_cut_off(1, 1.0, charge_s), steps.rest(END_SHARE * total_s)
        return CyclerTest([charge, *top, *discharge, end], self.limits.surroundings_k)

    def _current_a(self, way: int, share: float, seconds: float) -> float:
        fastest_a = self.limits.charge_a if way > 0 else self.limits.discharge_a
        wanted_a = 3600 * share * self.capacity_ah / seconds
        return min(max(wanted_a, SLOWEST_C_RATE * self.capacity_ah), fastest_a)

    def _part(self, way: int, share: float, seconds: float) -> tuple[str, float]:
        """A step that passes this share of the capacity in that time, if it may; and its time."""
        current_a = self._current_a(way, share, seconds)
        seconds = min(seconds, 3600 * share * self.capacity_ah / current_a)
        return steps.current(
            way * current_a, seconds, self.limits.voltage_range_v[way > 0]
        ), seconds

    def _to_cut_off(self, way: int, share: float, seconds: float) -> str:
        """Likewise, with room for a cell that holds more than was fitted."""
        return self._part(way, share + ROOM - 1, seconds)[0]
