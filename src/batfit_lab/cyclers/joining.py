"""One cell's life from several files, put together by the files' own evidence."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.cyclers.log import JUMP_SHARE, Log, count_cycles
from batfit_lab.cyclers.ordering import (
    CARRIES_ON,
    SAME_ROW_V,
    Clock,
    direction,
    put_in_order,
    repeats,
)

UNKNOWN_WAIT_S = 1.0  # between the files of two steps, where no clock says
NAMES_SHOWN = 6
ROWS_AT_A_CUT = 4  # on each side, which show how far the voltage moves from row to row


def one_life(logs: Mapping[str, Log]) -> dict[str, Log]:
    """In order, with each row once, and with the pieces of one log joined under one name."""
    order = put_in_order(logs)
    if list(order.logs) != list(logs):
        listed = _listed(list(order.logs))
        caution(f"The files were put in the order of their {order.evidence}: {listed}.")
    clock, kept = order.clock, _without_repeats(order.logs, order.clock)
    life: dict[str, Log] = {}
    for names in _pieces_of_logs(kept, clock):
        name = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
        life[name] = _joined([kept[each] for each in names], name, clock)
        if len(names) > 1:
            console.say(f"{len(names):,} files were joined into one log: {_listed(names)}.")
    return life


def _listed(names: list[str]) -> str:
    return ", ".join(names[:NAMES_SHOWN]) + ", …" * (len(names) > NAMES_SHOWN)


def _without_repeats(logs: Mapping[str, Log], clock: Clock | None) -> dict[str, Log]:
    kept: dict[str, Log] = {}
    covering: list[str] = []  # the last file that reached farther than all before it
    for name, log in logs.items():
        for other in covering:
            earlier = logs[other]
            apart_s = (clock(log) or 0.0) - (clock(earlier) or 0.0) if clock else 0.0
            is_new = log.time_s + apart_s > earlier.time_s[-1] + 1e-3
            if is_new[1:].all():
                continue
            if repeats(earlier, log, apart_s, SAME_ROW_V if clock else 0.0):
                caution(f"{(~is_new).sum():,} rows of {name} are also in {other}, and count once.")
                log = _from_row(log, int((~is_new).sum()))
            elif clock and apart_s < earlier.time_s[-1] - CARRIES_ON * earlier.interval_s:
                raise InputError(
                    f"By their dates, {other} and {name} ran at the same time with other voltages, "
                    "so they are not one cell's. Leave one out, or give their ages with cycles=."
                )
        if len(log.time_s) > 1:
            kept[name], covering = log, [name]
    return kept


def _from_row(log: Log, row: int) -> Log:
    rest, later_s = log[row:], float(log.time_s[min(row, len(log.time_s) - 1)])
    date_s = None if log.began.date_s is None else log.began.date_s + later_s
    began = replace(log.began, date_s=date_s, clock_s=log.began.clock_s + later_s, is_cut=True)
    return replace(rest, time_s=rest.time_s - later_s, began=began)


def _is_cut_between(earlier: Log, later: Log) -> bool:
    """Whether one step runs on from this file's end into that one's start, with no clock to say."""
    if later.began.is_cut:
        return True
    last_a, next_a = earlier.current_a[-1], later.current_a[0]
    ends_v, starts_v = earlier.voltage_v[-ROWS_AT_A_CUT:], later.voltage_v[:ROWS_AT_A_CUT]
    usual_v = np.abs(np.append(np.diff(ends_v), np.diff(starts_v))).max(initial=0)
    is_same_load = abs(next_a - last_a) < JUMP_SHARE * abs(last_a)
    onward_v = np.sign(last_a) * (starts_v[0] - ends_v[-1])
    return bool(is_same_load and -SAME_ROW_V <= onward_v <= 2 * usual_v + SAME_ROW_V)


def _wait_s(earlier: Log, later: Log, clock: Clock | None) -> float:
    if clock is None:
        return later.interval_s if _is_cut_between(earlier, later) else UNKNOWN_WAIT_S
    return max((clock(later) or 0.0) - (clock(earlier) or 0.0) - earlier.time_s[-1], 0.0)


def _follows(earlier: Log, later: Log, clock: Clock | None) -> bool:
    if clock is None or later.began.is_cut:
        return _is_cut_between(earlier, later)
    return _wait_s(earlier, later, clock) <= CARRIES_ON * max(earlier.interval_s, later.interval_s)


def _pieces_of_logs(logs: Mapping[str, Log], clock: Clock | None) -> list[list[str]]:
    directions = [direction(log) for log in logs.values() if len(log.runs)]
    is_file_for_each_step = set(directions) == {-1.0, 1.0}
    pieces: list[list[str]] = []
    for name, log in logs.items():
        earlier = logs[pieces[-1][-1]] if pieces else None
        goes_on = earlier is not None and (is_file_for_each_step or _follows(earlier, log, clock))
        if not goes_on:
            pieces.append([])
        pieces[-1].append(name)
    return pieces


def _joined(logs: list[Log], source: str, clock: Clock | None) -> Log:
    if len(logs) == 1:
        return logs[0]
    times_s, cycles = [logs[0].time_s], [logs[0].cycle]
    for earlier, later in pairwise(logs):
        times_s.append(times_s[-1][-1] + _wait_s(earlier, later, clock) + later.time_s)
        has_restarted = later.cycle[0] < earlier.cycle[-1]
        counted_on = cycles[-1][-1] - earlier.cycle[-1]
        if has_restarted:
            counted_on = cycles[-1][-1] + 1 - later.cycle[0]
        cycles.append(later.cycle + counted_on)

    def stacked(name: str, kind: type | None = None) -> Array | None:
        """With a `kind`, a piece that lacks this has zeros of it."""
        own = [getattr(log, name) for log in logs]
        if kind is None and any(each is None for each in own):
            return None
        pairs = zip(own, times_s, strict=True)
        return np.concatenate([np.zeros(len(t), kind) if a is None else a for a, t in pairs])

    time_s, cycle = np.concatenate(times_s), np.concatenate(cycles)
    current_a = np.concatenate([log.current_a for log in logs])
    if not (all(log.began.has_cycles for log in logs) and cycle[-1] > cycle[0]):
        cycle = count_cycles(time_s, current_a)
    return Log(
        source,
        time_s,
        current_a,
        np.concatenate([log.voltage_v for log in logs]),
        cycle,
        step_time_s=stacked("step_time_s"),
        temperature_k=stacked("temperature_k"),
        paused_s=stacked("paused_s", float),
        gaps=stacked("gaps", bool),
        resumes=stacked("resumes", bool),
        began=logs[0].began,
    )
