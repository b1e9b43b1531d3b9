"""The order of one cell's files: by their dates, clocks or counters, and only then by names."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from batfit_lab.base.errors import InputError, caution
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.times import is_date

Clock = Callable[[Log], float | None]  # when a log began, by a clock that the logs share
SAME_ROW_S, SAME_ROW_V = 1.0, 0.002
CARRIES_ON = 5.0  # times the logging interval: a file that begins so soon is the same log's
ONE_WAY_SHARE = 0.95  # of the charge that passes in a file of one step
# A file that holds so much more than the last, in a step this alike, is likely the earlier one.
MOST_RECOVERY, LIKE_CURRENT, LIKE_FIRST_V, LIKE_LAST_V = 0.02, 0.05, 0.1, 0.02
_DATE_IN_NAME = re.compile(r".*(?<!\d)(\d\d?)[-_. ](\d\d?)[-_. ](\d{4}|\d\d)(?!\d)")
_DATE_LAYOUTS = ("%m %d %y", "%d %m %y", "%y %m %d", "%m %d %Y", "%d %m %Y")


@dataclass(frozen=True)
class Order:
    logs: dict[str, Log]
    evidence: str
    clock: Clock | None = None


def in_natural_order(names: Iterable[str]) -> list[str]:
    """With 'day2' before 'day10'."""

    def key(name: str) -> list[str]:
        return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    return sorted(names, key=key)


def put_in_order(logs: Mapping[str, Log]) -> Order:
    readings = [_by_contents(each) for each in _readings_of_dates(logs)]
    if len({tuple(each.logs) for each in readings if each}) > 1:
        undated = {name: _dated(log, None) for name, log in logs.items()}
        if not (order := _by_contents(undated)):
            raise InputError(
                f"The dates in {next(iter(logs))} and the others could be day first or month "
                "first, which changes their order. Write them as 2024-12-31, or give cycles=."
            )
        return order
    if readings[0]:
        return readings[0]
    order = Order({name: logs[name] for name in _by_names(logs)}, "names")
    _warn_of_growth(order.logs)
    return order


def _dated(log: Log, date_s: float | None) -> Log:
    return replace(log, began=replace(log.began, date_s=date_s))


def _readings_of_dates(logs: Mapping[str, Log]) -> list[Mapping[str, Log]]:
    """A file of one day may not tell 9 May from 5 September. The likelier reading is first."""
    proven = {log.began.is_day_first for log in logs.values()} - {None}
    is_sure = all(log.began.if_day_first_s is None for log in logs.values())
    if is_sure or proven == {False}:
        return [logs]
    day_first = {
        name: _dated(log, log.began.if_day_first_s or log.began.date_s)
        for name, log in logs.items()
    }

    def span_s(reading: Mapping[str, Log]) -> float:
        return float(np.ptp([log.began.date_s or 0.0 for log in reading.values()]))

    return [day_first] if proven == {True} else sorted([logs, day_first], key=span_s)


def _by_contents(logs: Mapping[str, Log]) -> Order | None:
    def by(key: Callable[[Log], float | None]) -> dict[str, Log]:
        return dict(sorted(logs.items(), key=lambda item: key(item[1]) or 0.0))

    def date_s(log: Log) -> float | None:
        return log.began.date_s

    def clock_s(log: Log) -> float:
        return log.began.clock_s

    if all(date_s(log) is not None for log in logs.values()):
        return Order(by(date_s), "dates", date_s)
    if _share_a_clock(list(by(clock_s).values())):
        return Order(by(clock_s), "clocks", clock_s)
    if len({log.cycle[0] for log in logs.values() if log.began.has_cycles}) == len(logs):
        return Order(by(lambda log: log.cycle[0]), "cycle numbers")
    for counter in next(iter(logs.values())).began.counters:
        spans = {name: log.began.counters.get(counter) for name, log in logs.items()}
        ordered = sorted((span, name) for name, span in spans.items() if span)
        runs_on = all(earlier[1] <= later[0] for (earlier, _), (later, _) in pairwise(ordered))
        if runs_on and len(ordered) == len(logs):
            return Order({name: logs[name] for _, name in ordered}, counter)
    return None


def _share_a_clock(logs: list[Log]) -> bool:
    """Whether the test's own clock goes on from file to file."""
    n_anew = sum(log.began.clock_s <= CARRIES_ON * log.interval_s for log in logs)
    if n_anew > 1 or any(is_date(log.began.clock_s) for log in logs):
        return False
    # Check-ups that were each cut from a test of their own start late too, but they overlap.
    for earlier, later in pairwise(logs):
        apart_s = later.began.clock_s - earlier.began.clock_s
        if apart_s < earlier.time_s[-1] - SAME_ROW_S and not repeats(earlier, later, apart_s):
            return False
    return True


def repeats(earlier: Log, later: Log, apart_s: float, within_v: float = SAME_ROW_V) -> bool:
    """Whether the two agree for as long as both run."""
    shared = later.time_s + apart_s <= earlier.time_s[-1] + SAME_ROW_S
    expected_v = np.interp(later.time_s[shared] + apart_s, earlier.time_s, earlier.voltage_v)
    return bool(np.quantile(np.abs(later.voltage_v[shared] - expected_v), 0.9) <= within_v)


def direction(log: Log) -> float:
    """Of a file that holds one charge or one discharge, and otherwise 0."""
    passed_ah = np.diff(log.charge_ah)
    is_one_way = abs(passed_ah.sum()) >= ONE_WAY_SHARE * np.abs(passed_ah).sum()
    return float(np.sign(passed_ah.sum())) if is_one_way else 0.0


def _by_names(logs: Mapping[str, Log]) -> list[str]:
    """An order that is not a shell's or a folder's was chosen by the user, and is kept."""
    names, natural = list(logs), in_natural_order(logs)
    if names not in (sorted(names), sorted(names, key=str.lower), natural):
        return names
    stems = {name: re.sub(r"\d+", "", name) for name in names}
    n_stems = len(set(stems.values()))
    if n_stems == 1:
        return _by_dates_in_names(names) or natural
    kinds = {(stems[name], direction(log)) for name, log in logs.items()}
    if n_stems == 2 and sorted(way for _, way in kinds) == [-1, 1]:  # charge_1, discharge_1, …
        numbers = {name: [int(each) for each in re.findall(r"\d+", name)] for name in names}
        return sorted(names, key=lambda name: (numbers[name], -direction(logs[name])))
    return names


def _by_dates_in_names(names: list[str]) -> list[str]:
    """As in cell_8_17_10. Nothing, unless every way to read them gives the same order."""
    written = {n: " ".join(found.groups()) for n in names if (found := _DATE_IN_NAME.match(n))}
    orders = set()
    for layout in _DATE_LAYOUTS:
        try:
            dates = {name: datetime.strptime(written.get(name, ""), layout) for name in names}
        except ValueError:
            continue
        orders.add(tuple(sorted(in_natural_order(names), key=dates.__getitem__)))
    return list(orders.pop()) if len(orders) == 1 else []


class _Step(NamedTuple):
    charge_ah: float
    last_a: float
    first_v: float
    last_v: float

    @classmethod
    def largest_of(cls, log: Log) -> "_Step":
        """A discharge, if the log has one."""
        passed_ah = np.diff(log.charge_ah[log.runs])[:, 0]
        run = passed_ah.argmin() if passed_ah.min() < 0 else passed_ah.argmax()
        first, last = log.runs[run]
        return cls(abs(passed_ah[run]), log.current_a[last], *log.voltage_v[[first, last]])

    def is_like(self, other: "_Step") -> bool:
        return (
            abs(self.last_a - other.last_a) < LIKE_CURRENT * abs(self.last_a)
            and abs(self.first_v - other.first_v) < LIKE_FIRST_V
            and abs(self.last_v - other.last_v) < LIKE_LAST_V
        )


def _warn_of_growth(logs: Mapping[str, Log]) -> None:
    """Names are weak evidence, and a cell does not grow."""
    steps = {name: _Step.largest_of(log) for name, log in logs.items() if len(log.runs)}
    for earlier, later in pairwise(steps):
        earlier_ah, later_ah = steps[earlier].charge_ah, steps[later].charge_ah
        if steps[later].is_like(steps[earlier]) and later_ah > (1 + MOST_RECOVERY) * earlier_ah > 0:
            caution(
                f"Nothing in the files tells their order, and {later} holds "
                f"{later_ah / earlier_ah - 1:.0%} more than {earlier}, which is taken to come "
                "before it. If that is wrong, give their ages with cycles=."
            )
            return
