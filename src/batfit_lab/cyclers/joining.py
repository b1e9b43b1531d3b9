"""One cell's life from several files, put together by the files' own evidence."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.cyclers.log import Log, count_cycles
from batfit_lab.cyclers.times import is_date

Clock = Callable[[Log], float | None]  # when a log began, by a clock that the logs share
SAME_ROW_S, SAME_ROW_V = 1.0, 0.002
CARRIES_ON = 5.0  # times the logging interval: a file that begins so soon is the same log's
UNKNOWN_WAIT_S = 1.0  # between the files of two steps, where no clock says
ONE_WAY_SHARE = 0.95  # of the charge that passes in a file of one step
NAMES_SHOWN = 6


def in_natural_order(names: Iterable[str]) -> list[str]:
    """With 'day2' before 'day10'."""

    def key(name: str) -> list[str]:
        return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    return sorted(names, key=key)


def one_life(logs: Mapping[str, Log]) -> dict[str, Log]:
    """In order, with each row once, and with the pieces of one log joined under one name."""
    clock, evidence = _shared_clock(logs)
    order, evidence = (
        (sorted(logs, key=lambda name: clock(logs[name]) or 0.0), evidence)
        if clock
        else _order_without_a_clock(logs)
    )
    if order != list(logs):
        _tell(f"The files were put in the order of their {evidence}: {_listed(order)}.")
    kept = _without_repeats({name: logs[name] for name in order}, clock)
    life: dict[str, Log] = {}
    for names in _pieces_of_logs(kept, clock):
        name = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
        life[name] = _joined([kept[each] for each in names], name, clock)
        if len(names) > 1:
            console.say(f"{len(names):,} files were joined into one log: {_listed(names)}.")
    return life


def _tell(message: str) -> None:
    warnings.warn(message, TrustWarning, 3)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:NAMES_SHOWN]) + ", …" * (len(names) > NAMES_SHOWN)


def _interval_s(log: Log) -> float:
    return float(np.quantile(np.diff(log.time_s), 0.95)) if len(log.time_s) > 1 else 0.0


def _shared_clock(logs: Mapping[str, Log]) -> tuple[Clock | None, str]:
    """The calendar, or else the test's own clock if that goes on from file to file."""
    if all(log.began.date_s is not None for log in logs.values()):
        return lambda log: log.began.date_s, "dates"
    n_anew = sum(log.began.clock_s <= CARRIES_ON * _interval_s(log) for log in logs.values())
    if n_anew > 1 or any(is_date(log.began.clock_s) for log in logs.values()):
        return None, ""
    # Check-ups that were each cut from a test of their own start late too, but they overlap.
    ordered = sorted(logs.values(), key=lambda log: log.began.clock_s)
    for earlier, later in pairwise(ordered):
        apart_s = later.began.clock_s - earlier.began.clock_s
        if apart_s < earlier.time_s[-1] - SAME_ROW_S and not _repeats(earlier, later, apart_s):
            return None, ""
    return lambda log: log.began.clock_s, "clocks"


def _order_without_a_clock(logs: Mapping[str, Log]) -> tuple[list[str], str]:
    """An order that is not the shell's was chosen by the user, and yields only to evidence."""
    names = list(logs)
    first_cycles = {log.cycle[0] for log in logs.values() if log.began.has_cycles}
    if len(first_cycles) == len(logs):
        return sorted(names, key=lambda name: logs[name].cycle[0]), "cycle numbers"
    is_shells = names in (sorted(names), sorted(names, key=str.lower))
    is_numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    return in_natural_order(names) if is_shells and is_numbered else names, "names"


def _repeats(earlier: Log, later: Log, apart_s: float, within_v: float = SAME_ROW_V) -> bool:
    """Whether the two agree for as long as both run."""
    shared = later.time_s + apart_s <= earlier.time_s[-1] + SAME_ROW_S
    expected_v = np.interp(later.time_s[shared] + apart_s, earlier.time_s, earlier.voltage_v)
    return bool(np.quantile(np.abs(later.voltage_v[shared] - expected_v), 0.9) <= within_v)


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
            if _repeats(earlier, log, apart_s, SAME_ROW_V if clock else 0.0):
                _tell(f"{(~is_new).sum():,} rows of {name} are also in {other}, and count once.")
                log = _from_row(log, int((~is_new).sum()))
            elif clock and apart_s < earlier.time_s[-1] - CARRIES_ON * _interval_s(earlier):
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


def _direction(log: Log) -> float:
    """Of a file that holds one charge or one discharge, and otherwise 0."""
    passed_ah = np.diff(log.charge_ah)
    is_one_way = abs(passed_ah.sum()) >= ONE_WAY_SHARE * np.abs(passed_ah).sum()
    return float(np.sign(passed_ah.sum())) if is_one_way else 0.0


def _wait_s(earlier: Log, later: Log, clock: Clock | None) -> float:
    if clock is None:
        return _interval_s(later) if later.began.is_cut else UNKNOWN_WAIT_S
    return max((clock(later) or 0.0) - (clock(earlier) or 0.0) - earlier.time_s[-1], 0.0)


def _pieces_of_logs(logs: Mapping[str, Log], clock: Clock | None) -> list[list[str]]:
    directions = [_direction(log) for log in logs.values() if len(log.runs)]
    is_file_for_each_step = set(directions) == {-1.0, 1.0}
    pieces: list[list[str]] = []
    for name, log in logs.items():
        goes_on = bool(pieces) and (is_file_for_each_step or log.began.is_cut)
        if pieces and clock and not goes_on:
            earlier = logs[pieces[-1][-1]]
            soon_s = CARRIES_ON * max(_interval_s(earlier), _interval_s(log))
            goes_on = _wait_s(earlier, log, clock) <= soon_s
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
