"""From a file's numbers to a log: whole rows, in order and once each, on one clock."""

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.cyclers import clock, sign, times
from batfit_lab.cyclers.formats import UNITS
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import (
    JUMP_SHARE,
    Beginning,
    Log,
    count_cycles,
    counted_on,
    find_runs,
    large_a,
)
from batfit_lab.cyclers.values import Numbers

MAX_STRAY_SHARE = 0.002
HELD_V = 0.002
ON_CHANGE_SHARE = 0.05  # of the rows lack just one of current and voltage, if only changes are kept
UNWRITTEN_V = 0.02  # no logger lets the voltage move by more than this before it writes it
BOTH_COUNTS = ["charged", "discharged"]


def as_log(numbers: Numbers, reading: Reading, source: str) -> tuple[Log, pd.DataFrame]:
    """And the rows of the table that it holds."""
    table = _with_unchanged_values(numbers.table)
    is_whole = table[["clock_s", "current_a", "voltage_v"]].notna().all(axis=1).to_numpy()
    if not is_whole.any():
        raise InputError(f"{source} has no row with a time, a current and a voltage.")
    table = _without(table, ~is_whole, source, "without a time, current or voltage were left out")
    is_reversed = clock.runs_backwards(table["clock_s"].to_numpy())
    table = _without_repeats(table[::-1] if is_reversed else table, source)
    unit_s = 1.0 if reading.units.time else _proven_unit_s(table, numbers.clock_unit, source)
    own = {name: each.to_numpy() for name, each in table.items()}
    bare = ["clock_s", "step_time_s"] if numbers.is_step_clock_bare else ["clock_s"]
    own |= {name: own[name] * unit_s for name in bare if name in own and unit_s != 1}
    own["clock_s"] = clock.without_stray_zeros(own["clock_s"])
    own |= {n: clock.without_clock_changes(own[n]) for n in {"clock_s", "date_s"} & set(own)}
    own["current_a"] = sign.with_sign(table, reading.sign or numbers.sign)
    table = pd.DataFrame(own, table.index, copy=False)
    try:
        time_s = _time_s(table, source, numbers.clock_name)
    except InputError:
        strays = clock.strays(table["clock_s"].to_numpy())
        if not 0 < strays.sum() <= max(2, MAX_STRAY_SHARE * len(table)):
            raise
        table = _without(table, strays, source, "with a stray time were left out")
        time_s = _time_s(table, source, numbers.clock_name)
    own = {name: each.to_numpy() for name, each in table.items()}
    is_step_clock = (np.diff(own["clock_s"]) < -clock.JITTER_S).any()
    current_a = own["current_a"]
    log = Log(
        source, time_s, current_a, own["voltage_v"],
        _cycles(own, time_s, source),
        own.get("step_time_s", own["clock_s"] if is_step_clock else None), own.get("temperature_k"),
        began=_beginning(own, numbers.written_dates[is_reversed]),
    )  # fmt: skip
    return log, table


def _without(table: pd.DataFrame, rows: Array, source: str, which: str) -> pd.DataFrame:
    if not rows.any():
        return table
    caution(f"{source}: {rows.sum():,} row(s) {which}, the first on line {table.index[rows][0]}.")
    return table[~rows]


def _with_unchanged_values(table: pd.DataFrame) -> pd.DataFrame:
    """Where a logger writes only what has changed, a blank is the value above it."""
    if (table["current_a"].isna() != table["voltage_v"].isna()).mean() < ON_CHANGE_SHARE:
        return table
    current_a, voltage_v = table["current_a"].ffill(), table["voltage_v"].ffill()
    # But the voltage was lost if it is next found far away under the same current, or if it stays
    # blank once the current has stopped or turned.
    jump_a = JUMP_SHARE * large_a(current_a.dropna().to_numpy())
    written_a = current_a.where(table["voltage_v"].notna())
    is_lost = (table["voltage_v"].bfill() - voltage_v).abs() > UNWRITTEN_V
    is_lost &= (written_a.bfill() - current_a).abs() < jump_a
    is_lost |= np.sign(written_a.ffill()) != np.sign(current_a)
    # And if the voltage relaxes where the current is blank, those are the rests.
    if (voltage_v.diff() * np.sign(current_a))[table["current_a"].isna()].sum() < 0:
        current_a = table["current_a"].fillna(0.0)
    return table.assign(current_a=current_a, voltage_v=voltage_v.mask(is_lost))


def _without_repeats(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """With a step clock alone, and no date or cycle number, alike rows may be another cycle's."""
    places, clock_s = [n for n in ("date_s", "cycle") if n in table], table["clock_s"].to_numpy()
    if not ((np.diff(clock_s) < -clock.JITTER_S).any() and (places or times.is_date(clock_s[0]))):
        return table
    is_repeat = clock.repeated(table[["clock_s", "current_a", "voltage_v", *places]])
    return _without(table, is_repeat, source, "repeat earlier ones and count once")


def _proven_unit_s(table: pd.DataFrame, unit: str | None, source: str) -> float:
    """The dates give a clock the unit that its heading leaves out, and show a wrong one."""
    if "date_s" not in table:
        return 1.0
    pace = clock.pace_against_calendar(table["clock_s"].to_numpy(), table["date_s"].to_numpy())
    if pace != 1 and not (unit == "" and pace in clock.UNIT_MISTAKES):
        stated_s = UNITS["time"].get(unit or "", 1.0)
        named = (n for each, n in clock.UNIT_MISTAKES.items() if np.isclose(each, pace / stated_s))
        raise InputError(
            f"{source}: its clock runs {pace:.4g} times as fast as its dates, so its unit "
            f"is wrong. Add units.time={next(named, f'{stated_s / pace:.9g}')}."
        )
    return 1 / pace


def _time_s(table: pd.DataFrame, source: str, clock_name: str) -> Array:
    def fault(row: int, problem: str) -> InputError:
        return InputError(f"{source}, line {table.index[row]}: '{clock_name:.40}' {problem}")

    date_s = table["date_s"].to_numpy() if "date_s" in table else None
    time_s = clock.unbroken(table["clock_s"].to_numpy(), lambda: _new_steps(table), date_s, fault)
    if len(time_s) > 2 and time_s[-1] == 0:
        raise fault(0, "never changes. Name another clock with columns.time.")
    return time_s


def _new_steps(table: pd.DataFrame) -> Array:
    if "step" in table and (changes := np.diff(table["step"]) != 0).any():
        return changes
    edges, current_a = np.zeros(len(table) + 1, bool), table["current_a"].to_numpy()
    first, last = find_runs(np.arange(len(table)) * 60.0, current_a).T
    edges[first[last > first]] = edges[last[last > first] + 1] = True
    # In a hold the current may fall fast from row to row, and yet it is one step.
    is_held = (np.abs(np.diff(table["voltage_v"])) < HELD_V) & (current_a[1:] * current_a[:-1] > 0)
    return edges[1:-1] & ~is_held


def _cycles(own: dict[str, Array], time_s: Array, source: str) -> Array:
    if "cycle" not in own:
        return count_cycles(time_s, own["current_a"])
    if (cycle := counted_on(own["cycle"]))[-1] != own["cycle"][-1]:
        last = cycle[(cycle != own["cycle"]).argmax() - 1]
        caution(f"{source}: its cycle counter restarts after {last}, and is counted on.")
    return cycle


def _beginning(own: dict[str, Array], written_date: str) -> Beginning:
    """Dates without a time of day cannot place files that follow each other within a day."""
    has_times = "date_s" in own and (own["date_s"] % times.DAY_S).any()
    calendar_s = own["date_s" if has_times else "clock_s"]
    # Those that only rise may go on in another file.
    counters = {"row numbers": own["record"]} if "record" in own else {}
    if all(name in own and own[name][-1] for name in BOTH_COUNTS):
        counters["counts of charge"] = np.abs(own["charged"]) + np.abs(own["discharged"])
    rising = {n: c for n, c in counters.items() if c[-1] > c[0] and (np.diff(c) >= 0).all()}
    spans = {name: (float(each[0]), float(each[-1])) for name, each in rising.items()}
    dates_s = times.possible_starts_s(written_date, calendar_s)
    return Beginning(dates_s, float(own["clock_s"][0]), "cycle" in own, counters=spans)


def counted(table: pd.DataFrame, rows: Array) -> Array | None:
    """The size of the charge between these rows, by the file. NaN where its count restarts."""
    if set(BOTH_COUNTS) <= set(table):
        rises = [np.diff(np.abs(table[name].to_numpy()[rows])) for name in BOTH_COUNTS]
        return np.where(np.minimum(*rises) < 0, np.nan, np.maximum(*rises))
    if "capacity" in table:
        change = np.diff(table["capacity"].to_numpy()[rows])
        return np.where(change * np.append(0.0, change[:-1]) < 0, np.nan, np.abs(change))
    return np.abs(table["increment"].to_numpy()[rows][1:]) if "increment" in table else None
