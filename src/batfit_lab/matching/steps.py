"""A measured cycle as steps of a protocol: to say which one it follows, or to match it to one."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from batfit_lab.base.errors import a_few
from batfit_lab.cells.protocol import Protocol, Step
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.gaps import describe_gap
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.segments import NEAR_V, STEADY_SHARE, Segment, is_held, rows_at_one_level
from batfit_lab.matching.curves import REACH_V, Curve, cut
from batfit_lab.solvers.compiled import N_POINTS

MIN_REST_S = 20.0  # a shorter one is the cycler's changing over
MIN_STEP_S = 2.0
# The ordinary drift: a rest may be this share of its time, and a hold's end current this ratio off.
REST_SHARES, CUTOFF_RATIO = (0.7, 1.6), 1.6
HOLD_V = 0.01
ALIKE_CURRENT, COMMON_SHARE = 0.2, 0.3  # this share of the cycles must have steps so alike


def measured_steps(cycle: WholeCycle) -> list[Segment]:
    """From its first load on. A step lasts while the current's sign does, unless a hold follows."""
    log, rows = cycle.log, cycle.rows
    signs = np.zeros(rows.stop - rows.start)
    for first, last in log.runs_in(rows):
        signs[first - rows.start : last - rows.start + 1] = np.sign(log.current_a[first])
    edges = rows.start + np.flatnonzero(np.diff(signs, prepend=np.nan, append=np.nan))
    steps: list[Segment] = []
    for first, stop in pairwise(edges.tolist()):
        if signs[first - rows.start]:
            steps += _loaded(log, first, stop - 1)
        elif steps:
            steps.append(Segment(log, first, stop - 1, 0.0, "rest"))
    return [s for s in steps if s.duration_s >= (MIN_REST_S if s.kind == "rest" else MIN_STEP_S)]


def _loaded(log: Log, first: int, last: int) -> list[Segment]:
    """Cut more finely than by `find_segments`, since a fast charge's stages may be close."""
    steps: list[Segment] = []
    while first < last:
        n_rows = rows_at_one_level(current_a := log.current_a[first : last + 1], 2 * STEADY_SHARE)
        level_a, stop = float(np.median(current_a[:n_rows])), first + n_rows
        if n_rows < 3:
            return [*steps, Segment(log, first, last, level_a, "varying")]
        if is_held(log.voltage_v[stop : last + 1]) and abs(current_a[-1]) < abs(level_a):
            # The hold's first row goes with the step before, which is cut where it met the voltage.
            steps.append(Segment(log, first, stop, level_a, "current"))
            return [*steps, Segment(log, stop - 1, last, level_a, "hold")]
        steps.append(Segment(log, first, stop - 1, level_a, "current"))
        first = stop
    return steps


def follow(steps: list[Segment], protocol: Protocol, tolerance: float) -> tuple[Curve, ...] | str:
    """The curves that the protocol would have logged, or how the cycle departs from it."""
    wanted = ["hold" if s.hold_v else "current" if s.current_a else "rest" for s in protocol]
    if wanted[-1] != "rest" and steps and steps[-1].kind == "rest":  # which is then no matter
        steps = steps[:-1]
    if (kinds := [each.kind for each in steps]) != wanted:
        return f"its steps are {a_few(kinds, 7)}"
    curves: list[Curve] = []
    for number, (own, step) in enumerate(zip(steps, protocol, strict=True), 1):
        if gap := describe_gap(own.log, own.rows):
            return f"it has {gap}"
        if own.kind == "rest":
            curve = _rest(own, step, is_last=number == len(protocol))
        elif own.kind == "hold":
            curve = _hold(own, step, curves[-1])
        elif abs(own.current_a / step.current_a - 1) > tolerance:
            curve = f"runs at {abs(own.current_a):.3g} A"
        else:
            curve = cut(own, step)
        if isinstance(curve, str):
            return f"'{step}' {curve}"
        curves.append(curve)
    return tuple(curves)


def _rest(own: Segment, step: Step, is_last: bool) -> Curve | str:
    end_s = own.duration_s if step.cutoff_v else step.time_limit_s
    if not REST_SHARES[0] <= own.duration_s / end_s <= (np.inf if is_last else REST_SHARES[1]):
        return f"lasts {own.duration_s:.3g} s"
    logged_s = own.log.running_s[own.rows] - own.start_s
    time_s = np.concatenate([[0.0], logged_s[(logged_s > 0) & (logged_s < end_s)], [end_s]])
    return Curve(own, time_s, np.interp(time_s, logged_s, own.voltage_v), 0.0)


def _hold(own: Segment, step: Step, before: Curve) -> Curve | str:
    log, first, held_v, end_a = own.log, before.segment, own.voltage_v[-1], _end_a(own)
    if step.hold_v is None or abs(held_v - step.hold_v) > HOLD_V:
        return f"is at {held_v:.3g} V"
    began_s = first.start_s + before.time_s[-1] * float(np.max(before.current_a)) / first.current_a
    rows = np.arange(first.first, own.last + 1)
    is_there = np.abs(log.voltage_v[rows] - held_v) < NEAR_V + REACH_V
    rows = rows[is_there & (log.running_s[rows] > began_s + 1e-6)]
    time_s = np.append(0.0, log.running_s[rows] - began_s)
    levels = np.minimum.accumulate(np.log(np.abs(np.append(first.current_a, log.current_a[rows]))))
    end_s = step.time_limit_s
    if step.cutoff_a and len(rows) and own.duration_s < REST_SHARES[0] * end_s:
        if not 1 / CUTOFF_RATIO <= end_a / step.cutoff_a <= CUTOFF_RATIO:
            return f"ends at {end_a:.3g} A"
        # Between rows, and a little way past the last, the current decays exponentially.
        back = max(np.searchsorted(-levels, -levels[-1] - 0.2) - 1, 0)
        decay_s = (time_s[-1] - time_s[back]) / max(levels[back] - levels[-1], 1e-9)
        time_s, levels = np.append(time_s, time_s[-1] + decay_s), np.append(levels, levels[-1] - 1)
        end_s = float(np.interp(-np.log(step.cutoff_a), -levels, time_s))
    elif not REST_SHARES[0] < time_s[-1] / end_s < REST_SHARES[1]:
        return f"lasts {time_s[-1]:.3g} s"
    grid_s = np.linspace(0, end_s, N_POINTS)
    current_a = np.sign(first.current_a) * np.exp(np.interp(grid_s, time_s, levels))
    return Curve(own, grid_s, np.full(N_POINTS, step.hold_v), current_a)


def _end_a(step: Segment) -> float:
    return abs(float(step.log.current_a[step.last]))


def common_protocol(cycles: list[WholeCycle]) -> list[str]:
    """The steps that most of these cycles share, as sentences. Empty if none is repeated."""
    groups = defaultdict(list)
    for steps in map(measured_steps, cycles):
        if steps and all(step.kind != "varying" for step in steps):
            sizes = [round(np.log(abs(step.current_a) or 1) / ALIKE_CURRENT) for step in steps]
            groups[*sizes, *((step.kind, step.current_a > 0) for step in steps)].append(steps)
    common = max(groups.values(), key=len, default=[])
    is_repeated = len(common) >= max(2, COMMON_SHARE * len(cycles))
    return [_sentence(alike) for alike in zip(*common, strict=True)] if is_repeated else []


def _sentence(alike: tuple[Segment, ...]) -> str:
    """A step ended on its time if that scatters little from cycle to cycle, and its end more."""
    ends = [(each.duration_s, each.voltage_v[-1], _end_a(each), each.current_a) for each in alike]
    low, (duration_s, end_v, end_a, current_a), high = np.quantile(ends, [0.15, 0.5, 0.85], axis=0)
    scatter_s, scatter_v, scatter_a, _ = high - low
    timed, is_timed = f"for {duration_s:.0f} seconds", scatter_s < 0.002 * duration_s + 0.5
    if alike[0].kind == "rest":
        return f"Rest {timed}"
    if alike[0].kind == "hold":
        ending = timed if is_timed and scatter_a > STEADY_SHARE * end_a else f"until {end_a:.3g} A"
        return f"Hold at {end_v:.3f} V {ending}"
    ending = timed if is_timed and scatter_v > NEAR_V else f"until {end_v:.3f} V"
    return f"{'Charge' if current_a > 0 else 'Discharge'} at {abs(current_a):.4g} A {ending}"
