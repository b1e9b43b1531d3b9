"""Which segments of a log are a protocol's steps, paired into cycles, and why others are not."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from batfit_lab.base.errors import InputError, a_few
from batfit_lab.cells.protocol import Protocol, Step, is_chain
from batfit_lab.cyclers.cycles import find_whole_cycles
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.segments import Segment, find_segments
from batfit_lab.matching.curves import Curve, cut
from batfit_lab.matching.steps import follow, measured_steps
from batfit_lab.solvers.curves import Curves

CURRENT_TOLERANCE = 0.03
PARTIAL_V = 0.2  # a partial curve starts this far inside the window of the file's others
EARLIER_SHARE = 0.05  # pulses before a curve may pass this share of its charge


class Cycle(NamedTuple):
    number: int
    curves: tuple[Curve, ...]  # one for each step of the protocol


class Skipped(NamedTuple):
    segment: Segment
    reason: str


class Matches(NamedTuple):
    cycles: list[Cycle]
    skipped: list[Skipped]


def as_curves(cycles: Sequence[Cycle]) -> Curves:
    curves = [cycle.curves for cycle in cycles]
    return Curves(
        [[each.time_s[-1] for each in own] for own in curves],
        [[each.resampled(each.voltage_v) for each in own] for own in curves],
        current_a=[[each.resampled(each.current_a) for each in own] for own in curves],
    )


def count_reasons(skipped: Sequence[Skipped]) -> list[tuple[str, int, str]]:
    """Each reason, most frequent first, with its count and the cycles in which it arose."""
    cycles = defaultdict(list)
    for each in skipped:
        cycles[each.reason].append(each.segment.cycle)
    counted = [(reason, len(own), a_few(dict.fromkeys(own))) for reason, own in cycles.items()]
    return sorted(counted, key=lambda each: -each[1])


def match(log: Log, protocol: Protocol, tolerance: float = CURRENT_TOLERANCE) -> Matches:
    if powered := [step for step in protocol if step.power_w]:
        raise InputError(
            f"A log cannot be matched to '{powered[0]}', whose current varies. "
            "Diagnose it, or train with protocol=any."
        )
    if is_chain(protocol):
        return _match_chain(log, protocol, tolerance)
    segments = list(find_segments(log))
    found: dict[int, tuple[int, Curve]] = {}  # by the segment's place: its step and its curve
    reasons: dict[int, str] = {}
    for place, segment in enumerate(segments):
        reasons[place] = _other_current(segment)
        for k, step in enumerate(protocol):
            is_at_its_current = abs(segment.current_a / step.current_a - 1) <= tolerance
            if segment.kind == "current" and is_at_its_current:
                curve = cut(segment, step)
                if isinstance(curve, Curve):
                    found[place] = k, curve
                    break
                reasons[place] = f"{_direction(segment)} that {curve}"
    for k, step in enumerate(protocol):
        places = [place for place, (index, _) in found.items() if index == k]
        for place, reason in _partial(segments, places, step).items():
            del found[place]
            reasons[place] = reason
    groups = _pair(found, len(protocol))
    reasons |= {p: f"{_direction(segments[p])} without the protocol's other step" for p in found}
    numbers = [segments[group[0]].cycle for group in groups]
    if len(set(numbers)) == 1:  # the file's numbers do not tell its cycles apart
        numbers = [numbers[0] + k for k in range(len(numbers))]
    curves, paired = [tuple(found[p][1] for p in group) for group in groups], set(chain(*groups))
    skipped = [Skipped(segments[p], reason) for p, reason in reasons.items() if p not in paired]
    return Matches(list(map(Cycle, numbers, curves)), skipped)


def _match_chain(log: Log, protocol: Protocol, tolerance: float) -> Matches:
    found = Matches([], [])
    opening = next((np.sign(step.current_a) for step in protocol if step.current_a), 0.0)
    for whole in find_whole_cycles(log, opening):
        if isinstance(curves := follow(measured_steps(whole), protocol, tolerance), str):
            span = Segment(log, whole.rows.start, whole.rows.stop - 1, 0.0, "varying")
            found.skipped.append(Skipped(span, f"cycle of another protocol: {curves}"))
        else:
            found.cycles.append(Cycle(whole.number, curves))
    return found


def _direction(segment: Segment) -> str:
    return "charge" if segment.current_a > 0 else "discharge"


def _other_current(segment: Segment) -> str:
    if segment.kind != "current":
        return "varying current, as in a voltage hold"
    return f"{_direction(segment)} at {abs(segment.current_a):.2g} A, not the protocol's current"


def _partial(segments: list[Segment], places: list[int], step: Step) -> dict[int, str]:
    """Those of a step's curves that do not start from where the step is meant to."""
    direction, reasons, prepared = step.limits.direction, {}, {}
    for earlier, place in zip([-1, *places], places, strict=False):
        own, between = segments[place], segments[earlier + 1 : place]
        opposite = [k for k, each in enumerate(between) if each.current_a * direction < 0]
        lead_in = between[opposite[-1] + 1 :] if opposite else between
        if opposite:
            prepared[place] = -direction * between[opposite[-1]].voltage_v[-1]
        carries_on = lead_in and abs(lead_in[-1].voltage_v[-1] - own.voltage_v[0]) < PARTIAL_V
        if carries_on and sum(each.charge_ah for each in lead_in) > EARLIER_SHARE * own.charge_ah:
            reasons[place] = f"{_direction(own)} that continues an earlier one"
    starts = {place: -direction * segments[place].voltage_v[0] for place in places}
    if prepared:
        usual = [np.quantile(list(each.values()), 0.75) - PARTIAL_V for each in (prepared, starts)]
        for place, level in prepared.items():
            if level < usual[0] and starts[place] < usual[1]:
                state = "discharged" if step.is_charge else "charged"
                reasons[place] = f"{_direction(segments[place])} from a cell only partly {state}"
    return reasons


def _pair(found: dict[int, tuple[int, Curve]], n_steps: int) -> list[tuple[int, ...]]:
    """Places of consecutive curves that make up the protocol, within a file's cycle if they can."""
    order = list(found)
    groups: list[tuple[int, ...]] = []
    taken: set[int] = set()
    for cycles_apart in (0, 1):
        for first in range(len(order) - n_steps + 1):
            group = order[first : first + n_steps]
            numbers = [found[place][1].segment.cycle for place in group]
            is_whole = len({found[place][0] for place in group}) == n_steps
            if is_whole and max(numbers) - min(numbers) <= cycles_apart and taken.isdisjoint(group):
                groups.append(tuple(sorted(group, key=lambda place: found[place][0])))
                taken.update(group)
    return sorted(groups)
