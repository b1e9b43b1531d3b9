"""One cell's life from several files, put together by the files' own evidence."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from batfit_lab.base import console
from batfit_lab.base.errors import InputError, a_few, caution
from batfit_lab.cyclers.log import JUMP_SHARE, Log, count_cycles, counted_on
from batfit_lab.cyclers.ordering import CARRIES_ON, SAME_ROW_V, direction, put_in_order, repeats

UNKNOWN_WAIT_S = 1.0  # between the files of two steps, where no clock says
ROUNDING_S = 1e-3
ROWS_AT_A_CUT = 4  # on each side, which show how far the voltage moves from row to row


def one_life(logs: Mapping[str, Log]) -> dict[str, Log]:
    """In order, with each row once, and with the pieces of one log joined under one name."""
    ordered, evidence, is_timed = put_in_order(logs)
    if list(ordered) != list(logs):
        caution(f"The files were put in the order of their {evidence}: {a_few(ordered)}.")
    kept, life = _without_repeats(ordered, is_timed), {}
    for names in _pieces_of_logs(kept, is_timed):
        name, log = names[0], kept[names[0]]
        if len(names) > 1:
            name += f" to {names[-1]}"
            log = _joined([kept[each] for each in names], name, is_timed)
            console.say(f"{len(names):,} files were joined into one log: {a_few(names)}.")
        life[name] = replace(log, time_s=log.time_s - log.time_s[0])
    return life


def _without_repeats(logs: Mapping[str, Log], is_timed: bool) -> dict[str, Log]:
    """Each is compared with the last one that reached farther than all before it."""
    kept: dict[str, Log] = {}
    for name, log in logs.items():
        earlier = logs[other := next(reversed(kept), name)]
        is_old = log.time_s <= earlier.time_s[-1] + ROUNDING_S
        if kept and is_old[1:].any():
            if repeats(earlier, log, SAME_ROW_V if is_timed else 0.0):
                caution(f"{is_old.sum():,} rows of {name} are also in {other}, and count once.")
                log = replace(log[~is_old], began=replace(log.began, is_cut=True))
            elif is_timed and earlier.time_s[-1] - log.time_s[0] > CARRIES_ON * earlier.interval_s:
                raise InputError(
                    f"By their dates, {other} and {name} ran at the same time with other voltages, "
                    "so they are not one cell's. Leave one out, or give their ages with cycles=."
                )
        if len(log.time_s) > 1:
            kept[name] = log
    return kept


def _follows(earlier: Log, later: Log, is_timed: bool) -> bool:
    """Whether one log runs on from this file into that one. With no clock, one step must."""
    if is_timed or later.began.is_cut:
        soon_s = CARRIES_ON * max(earlier.interval_s, later.interval_s)
        return later.began.is_cut or later.time_s[0] - earlier.time_s[-1] <= soon_s
    last_a, next_a = earlier.current_a[-1], later.current_a[0]
    ends_v, starts_v = earlier.voltage_v[-ROWS_AT_A_CUT:], later.voltage_v[:ROWS_AT_A_CUT]
    usual_v = np.abs(np.append(np.diff(ends_v), np.diff(starts_v))).max(initial=0)
    is_same_load = abs(next_a - last_a) < JUMP_SHARE * abs(last_a)
    onward_v = np.sign(last_a) * (starts_v[0] - ends_v[-1])
    return bool(is_same_load and -SAME_ROW_V <= onward_v <= 2 * usual_v + SAME_ROW_V)


def _pieces_of_logs(logs: Mapping[str, Log], is_timed: bool) -> list[list[str]]:
    is_file_for_each_step = {direction(log) for log in logs.values() if len(log.runs)} == {-1, 1}
    pieces: list[list[str]] = []
    for name, log in logs.items():
        earlier = logs[pieces[-1][-1]] if pieces else None
        if earlier is None or not (is_file_for_each_step or _follows(earlier, log, is_timed)):
            pieces.append([])
        pieces[-1].append(name)
    return pieces


def _joined(logs: list[Log], source: str, is_timed: bool) -> Log:
    """With those arrays that all of them have."""
    times_s = [logs[0].time_s]
    for earlier, later in pairwise(logs):
        if is_timed:
            wait_s = max(later.time_s[0] - earlier.time_s[-1], 0.0)
        else:
            wait_s = later.interval_s if _follows(earlier, later, is_timed) else UNKNOWN_WAIT_S
        times_s.append(times_s[-1][-1] + wait_s + (later.time_s - later.time_s[0]))
    shared = set.intersection(*(set(log.arrays) for log in logs))
    whole = {name: np.concatenate([log.arrays[name] for log in logs]) for name in shared}
    whole |= {"time_s": np.concatenate(times_s), "cycle": counted_on(whole["cycle"])}
    if not (all(log.began.has_cycles for log in logs) and np.ptp(whole["cycle"])):
        whole["cycle"] = count_cycles(whole["time_s"], whole["current_a"])
    return Log(source, **whole, began=logs[0].began)
