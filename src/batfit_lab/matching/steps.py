"""A measured cycle as steps of a protocol: to say which one it follows, or to match it to one."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import Protocol, Step
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.gaps import describe_gap
from batfit_lab.cyclers.segments import NEAR_V, STEADY_SHARE, Segment
from batfit_lab.matching.curves import REACH_V, Curve, cut

MIN_REST_S = 20.0  # a shorter one is the cycler's changing over
MIN_STEP_S = 2.0
# The ordinary drift: a rest may be this share of its time, and a hold's end current this ratio off.
REST_SHARES, CUTOFF_RATIO = (0.7, 1.6), 1.6
HOLD_V = 0.01


@dataclass(frozen=True)
class Measured:
    kind: Literal["current", "hold", "rest", "varying"]
    segment: Segment
    start_s: float

    @property
    def duration_s(self) -> float:
        return float(self.segment.log.running_s[self.segment.last]) - self.start_s

    @property
    def end_v(self) -> float:
        return self.segment.end_voltages_v[1]

    @property
    def end_a(self) -> float:
        return abs(float(self.segment.log.current_a[self.segment.last]))


def protocol_direction(protocol: Protocol) -> float:
    return next((float(np.sign(step.current_a)) for step in protocol if step.current_a), 0.0)


def measured_steps(cycle: WholeCycle) -> list[Measured]:
    """From its first load on. A step lasts while the current's sign does, unless a hold follows."""
    log, rows = cycle.log, cycle.rows
    signs = np.zeros(rows.stop - rows.start)
    for first, last in log.runs[slice(*np.searchsorted(log.runs[:, 0], [rows.start, rows.stop]))]:
        signs[first - rows.start : last - rows.start + 1] = np.sign(log.current_a[first])
    edges = rows.start + np.flatnonzero(np.diff(signs, prepend=np.nan, append=np.nan))
    steps: list[Measured] = []
    for first, stop in pairwise(edges):
        if signs[first - rows.start]:
            steps += _loaded(cycle, int(first), int(stop) - 1)
        elif steps:
            rest = Measured(
                "rest",
                Segment(log, int(first), int(stop) - 1, 0.0, True),
                float(log.running_s[first - 1]),
            )
            steps += [rest] * (rest.duration_s >= MIN_REST_S)
    return [step for step in steps if step.duration_s >= MIN_STEP_S]


def _loaded(cycle: WholeCycle, first: int, last: int) -> list[Measured]:
    log = cycle.log
    steps: list[Measured] = []
    while first < last:
        current_a, voltage_v = log.current_a[first : last + 1], log.voltage_v[first : last + 1]
        level_a = float(np.median(current_a[:5]))
        is_off = np.abs(current_a / level_a - 1) > 2 * STEADY_SHARE
        is_off &= np.append(is_off[1:], True)  # one stray reading is not an end
        is_off[0] = False
        n = int(is_off.argmax()) if is_off.any() else len(current_a)
        if n < 3:
            varying = Segment(log, first, last, level_a, False)
            return [*steps, Measured("varying", varying, float(log.running_s[first]))]
        is_held = (
            n < len(current_a)
            and np.ptp(voltage_v[n:]) < 2 * NEAR_V
            and abs(current_a[-1]) < abs(level_a)
        )
        # The hold's first row goes with the step before it, which is cut where it met the voltage.
        level_a = float(np.median(current_a[:n]))
        segment = Segment(log, first, first + n - 1 + is_held, level_a, True)
        steps.append(Measured("current", segment, segment.start_s))
        if is_held:
            hold = Segment(log, first + n - 1, last, level_a, False)
            return [*steps, Measured("hold", hold, float(log.running_s[hold.first]))]
        first += n
    return steps


def follow(
    measured: list[Measured], protocol: Protocol, tolerance: float
) -> tuple[Curve, ...] | str:
    """The curves that the protocol would have logged, or how the cycle departs from it."""
    if protocol[-1].current_a or protocol[-1].hold_v:  # what the cell does afterwards is no matter
        measured = measured[:-1] if measured and measured[-1].kind == "rest" else measured
    wanted = [
        "hold" if step.hold_v else "current" if step.current_a else "rest" for step in protocol
    ]
    if [each.kind for each in measured] != wanted:
        kinds = ", ".join(each.kind for each in measured[:7])
        return f"its steps are {kinds}" + " …" * (len(measured) > 7)
    curves: list[Curve] = []
    for number, (own, step) in enumerate(zip(measured, protocol, strict=True), 1):
        if gap := describe_gap(own.segment.log, own.segment.rows):
            return f"it has {gap}"
        if own.kind == "rest":
            curve = _rest(own, step, is_last=number == len(protocol))
        elif own.kind == "hold":
            curve = _hold(own, step, curves[-1])
        elif abs(own.segment.current_a / step.current_a - 1) > tolerance:
            curve = f"runs at {abs(own.segment.current_a):.3g} A"
        else:
            curve = cut(own.segment, step)
        if isinstance(curve, str):
            return f"'{step}' {curve}"
        curves.append(curve)
    return tuple(curves)


def _rest(own: Measured, step: Step, is_last: bool) -> Curve | str:
    log, rows, share = own.segment.log, own.segment.rows, own.duration_s / step.time_limit_s
    if step.cutoff_v is None and (
        share < REST_SHARES[0] or (share > REST_SHARES[1] and not is_last)
    ):
        return f"lasts {own.duration_s:.3g} s"
    end_s = own.duration_s if step.cutoff_v else step.time_limit_s
    time_s = _until(log.running_s[rows] - own.start_s, end_s)
    return Curve(
        own.segment,
        time_s,
        np.interp(time_s, log.running_s[rows] - own.start_s, log.voltage_v[rows]),
        0.0,
    )


def _hold(own: Measured, step: Step, before: Curve) -> Curve | str:
    log, first = own.segment.log, before.segment
    assert step.hold_v is not None
    if abs(own.end_v - step.hold_v) > HOLD_V:
        return f"is at {own.end_v:.3g} V"
    began_s = first.start_s + before.time_s[-1] * float(np.max(before.current_a)) / first.current_a
    rows = np.arange(first.first, own.segment.last + 1)
    rows = rows[
        (log.running_s[rows] > began_s + 1e-6)
        & (np.abs(log.voltage_v[rows] - own.end_v) < NEAR_V + REACH_V)
    ]
    time_s = np.append(0.0, log.running_s[rows] - began_s)
    levels = np.minimum.accumulate(np.log(np.abs(np.append(first.current_a, log.current_a[rows]))))
    end_s = step.time_limit_s
    if step.cutoff_a and len(rows) and own.duration_s < REST_SHARES[0] * end_s:
        if own.end_a > CUTOFF_RATIO * step.cutoff_a or own.end_a < step.cutoff_a / CUTOFF_RATIO:
            return f"ends at {own.end_a:.3g} A"
        # Between rows, and a little way past the last, the current decays exponentially.
        back = max(np.searchsorted(-levels, -levels[-1] - 0.2) - 1, 0)
        decay_s = (time_s[-1] - time_s[back]) / max(levels[back] - levels[-1], 1e-9)
        time_s, levels = np.append(time_s, time_s[-1] + decay_s), np.append(levels, levels[-1] - 1)
        end_s = float(np.interp(-np.log(step.cutoff_a), -levels, time_s))
    elif not REST_SHARES[0] < time_s[-1] / end_s < REST_SHARES[1]:
        return f"lasts {time_s[-1]:.3g} s"
    grid_s = np.linspace(0, end_s, 256)
    current_a = np.sign(first.current_a) * np.exp(np.interp(grid_s, time_s, levels))
    return Curve(own.segment, grid_s, np.full(len(grid_s), step.hold_v), current_a)


def _until(time_s: Array, end_s: float) -> Array:
    return np.concatenate([[0.0], time_s[(time_s > 0) & (time_s < end_s)], [end_s]])


def common_protocol(cycles: list[WholeCycle]) -> list[str]:
    """The steps that most of these cycles share, as sentences. Empty if none is repeated."""
    groups: dict[tuple, list[list[Measured]]] = {}
    for cycle in cycles:
        steps = measured_steps(cycle)
        if steps and all(step.kind != "varying" for step in steps):
            shape = tuple(
                (
                    s.kind,
                    np.sign(s.segment.current_a),
                    round(5 * np.log(abs(s.segment.current_a) or 1)),
                )
                for s in steps
            )
            groups.setdefault(shape, []).append(steps)
    common = max(groups.values(), key=len, default=[])
    if len(common) < max(2, 0.3 * len(cycles)):
        return []
    return [_sentence(alike) for alike in zip(*common, strict=True)]


def _sentence(alike: tuple[Measured, ...]) -> str:
    def usual(values: list[float]) -> tuple[float, float]:
        return float(np.median(values)), float(np.subtract(*np.quantile(values, [0.85, 0.15])))

    (seconds, seconds_spread), (volts, volts_spread), (end_a, end_spread) = (
        usual([getattr(each, name) for each in alike]) for name in ("duration_s", "end_v", "end_a")
    )
    timed, is_timed = f"for {seconds:.0f} seconds", seconds_spread < 0.002 * seconds + 0.5
    if alike[0].kind == "rest":
        return f"Rest {timed}"
    if alike[0].kind == "hold":
        ending = timed if is_timed and end_spread > 0.02 * end_a else f"until {end_a:.3g} A"
        return f"Hold at {volts:.3f} V {ending}"
    current_a = usual([each.segment.current_a for each in alike])[0]
    ending = timed if is_timed and volts_spread > NEAR_V else f"until {volts:.3f} V"
    return f"{'Charge' if current_a > 0 else 'Discharge'} at {abs(current_a):.4g} A {ending}"
