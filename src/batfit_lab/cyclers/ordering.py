"""The order of one cell's files: by their dates, clocks or counters, and only then by names."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from natsort import natsorted

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.segments import find_segments
from batfit_lab.cyclers.times import is_date

SAME_ROW_S, SAME_ROW_V = 1.0, 0.002
CARRIES_ON = 5.0  # times the logging interval: a file that begins so soon is the same log's
ONE_WAY_SHARE = 0.95  # of the charge that passes in a file of one step
# A file that holds so much more than the last, in a step this alike, is likely the earlier one.
MOST_RECOVERY, LIKE_CURRENT, LIKE_ENDS_V = 0.02, 0.05, (0.1, 0.02)
_DATE_IN_NAME = re.compile(r".*(?<!\d)(\d\d?)[-_. ](\d\d?)[-_. ](\d{4}|\d\d)(?!\d)")
_DATE_LAYOUTS = ("%m %d %y", "%d %m %y", "%y %m %d", "%m %d %Y", "%d %m %Y")


class Order(NamedTuple):
    logs: dict[str, Log]
    evidence: str
    is_timed: bool = False  # whether their times now count from the first log's start


def put_in_order(logs: Mapping[str, Log]) -> Order:
    by_dates = [_on_one_clock(logs, starts_s, "dates") for starts_s in _readings_of_dates(logs)]
    if len({tuple(each.logs) for each in by_dates}) == 1:
        return by_dates[0]
    if order := _by_clocks(logs) or _by_counters(logs):
        return order
    if by_dates:
        raise InputError(
            f"The dates in {next(iter(logs))} and the others could be day first or month "
            "first, which changes their order. Write them as 2024-12-31, or give cycles=."
        )
    order = Order({name: logs[name] for name in _by_names(logs)}, "names")
    _warn_of_growth(order.logs)
    return order


def _on_one_clock(logs: Mapping[str, Log], starts_s: Iterable[float], evidence: str) -> Order:
    starts = sorted(zip(starts_s, logs, strict=True), key=lambda start: start[0])
    times_s = {name: logs[name].time_s + (start_s - starts[0][0]) for start_s, name in starts}
    return Order({n: replace(logs[n], time_s=times_s[n]) for n in times_s}, evidence, True)


def _readings_of_dates(logs: Mapping[str, Log]) -> list[Array]:
    """The logs' starts, month first and day first if both may be. The likelier is the shorter."""
    starts_s = np.transpose([log.began.dates_s for log in logs.values()])
    if np.isnan(starts_s).any(axis=1).all():  # then each file is read in an order that it allows
        starts_s = np.where(np.isnan(starts_s), starts_s[::-1], starts_s)
    return sorted(starts_s[np.isfinite(starts_s).all(axis=1)], key=np.ptp)


def _by_clocks(logs: Mapping[str, Log]) -> Order | None:
    """If the test's own clock goes on from file to file."""
    starts_s = [log.began.clock_s for log in logs.values()]
    n_anew = sum(log.began.clock_s <= CARRIES_ON * log.interval_s for log in logs.values())
    if n_anew > 1 or any(map(is_date, starts_s)):
        return None
    order = _on_one_clock(logs, starts_s, "clocks")
    # Check-ups that were each cut from a test of their own start late too, but they overlap.
    for earlier, later in pairwise(order.logs.values()):
        if later.time_s[0] < earlier.time_s[-1] - SAME_ROW_S and not repeats(earlier, later):
            return None
    return order


def _by_counters(logs: Mapping[str, Log]) -> Order | None:
    if len({log.cycle[0] for log in logs.values() if log.began.has_cycles}) == len(logs):
        return Order(dict(sorted(logs.items(), key=lambda each: each[1].cycle[0])), "cycle numbers")
    for counter in next(iter(logs.values())).began.counters:
        spans = {name: log.began.counters.get(counter) for name, log in logs.items()}
        ordered = sorted((span, name) for name, span in spans.items() if span)
        runs_on = all(earlier[1] <= later[0] for (earlier, _), (later, _) in pairwise(ordered))
        if runs_on and len(ordered) == len(logs):
            return Order({name: logs[name] for _, name in ordered}, counter)
    return None


def repeats(earlier: Log, later: Log, within_v: float = SAME_ROW_V) -> bool:
    """Whether the two agree, in nine rows of ten, for as long as both run."""
    shared = later[later.time_s <= earlier.time_s[-1] + SAME_ROW_S]
    expected_v = np.interp(shared.time_s, earlier.time_s, earlier.voltage_v)
    return bool(np.quantile(np.abs(shared.voltage_v - expected_v), 0.9) <= within_v)


def direction(log: Log) -> float:
    """Of a file that holds one charge or one discharge, and otherwise 0."""
    passed_ah = np.diff(log.charge_ah)
    is_one_way = abs(passed_ah.sum()) >= ONE_WAY_SHARE * np.abs(passed_ah).sum()
    return float(np.sign(passed_ah.sum())) if is_one_way else 0.0


def _by_names(logs: Mapping[str, Log]) -> list[str]:
    """An order that is not a shell's or a folder's was chosen by the user, and is kept."""
    names, natural = list(logs), natsorted(logs)
    if names not in (sorted(names), sorted(names, key=str.lower), natural):
        return names
    stems = {name: re.sub(r"\d+", "", name) for name in names}
    n_stems = len(set(stems.values()))
    if n_stems == 1:
        return _by_dates_in_names(natural)
    kinds = {(stems[name], direction(log)) for name, log in logs.items()}
    if n_stems == 2 and sorted(way for _, way in kinds) == [-1, 1]:  # charge_1, discharge_1, …
        return natsorted(names, key=lambda name: (re.findall(r"\d+", name), -direction(logs[name])))
    return names


def _by_dates_in_names(names: list[str]) -> list[str]:
    """As in cell_8_17_10. They stay as they are, unless every way to read them gives one order."""
    written = {n: " ".join(found.groups()) for n in names if (found := _DATE_IN_NAME.match(n))}
    orders = set()
    for layout in _DATE_LAYOUTS:
        with suppress(ValueError):
            dates = {name: datetime.strptime(written.get(name, ""), layout) for name in names}
            orders.add(tuple(sorted(names, key=dates.__getitem__)))
    return list(orders.pop()) if len(orders) == 1 else names


def _warn_of_growth(logs: Mapping[str, Log]) -> None:
    """Names are weak evidence, and a cell does not grow. The largest discharges are compared."""
    largest = {
        name: max(steps, key=lambda step: (step.current_a < 0, step.charge_ah))
        for name, log in logs.items()
        if (steps := list(find_segments(log)))
    }
    for (earlier, before), (later, after) in pairwise(largest.items()):
        is_alike = np.allclose(after.voltage_v[[0, -1]], before.voltage_v[[0, -1]], 0, LIKE_ENDS_V)
        is_alike &= abs(after.current_a / before.current_a - 1) < LIKE_CURRENT
        if is_alike and after.charge_ah > (1 + MOST_RECOVERY) * before.charge_ah > 0:
            caution(
                f"Nothing in the files tells their order, and {later} holds "
                f"{after.charge_ah / before.charge_ah - 1:.0%} more than {earlier}, which is taken "
                "to come before it. If that is wrong, give their ages with cycles=."
            )
            return
