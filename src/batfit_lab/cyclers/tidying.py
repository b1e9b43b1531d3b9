"""From a file's numbers to a log: whole rows, in order and once each, on one clock."""

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.cyclers import checks, clock, log, sign, times
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.values import Headings, Table

MAX_STRAY_SHARE = 0.002
LEAST_REPEATED = 20  # rows in turn, which no two steps have alike by chance
ON_CHANGE_SHARE = 0.05  # of the rows lack just one of current and voltage, if only changes are kept
UNWRITTEN_V = 0.02  # no logger lets the voltage move by more than this before it writes it
NEEDED = ("clock_s", "current_a", "voltage_v")
LOGGED = ("time_s", "current_a", "voltage_v", "cycle", "step_time_s", "temperature_k")


def as_log(table: Table, headings: Headings, reading: Reading, source: str) -> log.Log:
    """The table is mended in place, to spare the memory, and is left with the log's rows."""
    _fill_unchanged_values(table)
    if (is_blank := np.any([np.isnan(table[name]) for name in NEEDED], axis=0)).all():
        raise InputError(f"{source} has no row with a time, a current and a voltage.")
    _leave_out(table, is_blank, source, "without a time, current or voltage")
    is_newest_first = (np.diff(table["clock_s"]) <= 0).all() and np.ptp(table["clock_s"]) > 0
    table |= {name: each[::-1] for name, each in table.items() if is_newest_first}
    _leave_out(table, _pasted_again(table), source, "that repeat earlier ones, which count once,")
    table["current_a"] = sign.with_sign(table, reading.sign or headings.sign)
    _put_on_one_clock(table, headings, bool(reading.units.time), source)
    began = _beginning(table, headings.written_dates[bool(is_newest_first)])
    table["cycle"] = _cycles(table, source)
    if clock.goes_back(table["clock_s"]).any():
        table.setdefault("step_time_s", table["clock_s"])
    del table["clock_s"]
    unchanged = [table[n][1:] == table[n][:-1] for n in ("time_s", "current_a", "voltage_v")]
    _leave_out(table, np.append(False, np.all(unchanged, axis=0)))  # rows that were written twice
    _leave_out(table, checks.impossible_rows(table, source), source, "with an impossible reading")
    spikes = log.find_spikes(table["current_a"], table["voltage_v"])
    _leave_out(table, spikes, source, "with an impossible reading, a lone spike,")
    table["time_s"] -= table["time_s"][0]
    return log.Log(source, **{name: table[name] for name in LOGGED if name in table}, began=began)


def _leave_out(table: Table, rows: Array, source: str = "", which: str = "") -> None:
    """With a warning, if they are described."""
    if rows.any():
        first = f"the first on line {table['line'][rows.argmax()]}"
        table.update((name, each[~rows]) for name, each in table.items())
        if which:
            caution(f"{source}: {rows.sum():,} row(s) {which} were left out, {first}.")


def _put_on_one_clock(table: Table, headings: Headings, is_unit_given: bool, source: str) -> None:
    """Adds time_s."""
    if "date_s" in table and not is_unit_given:
        unit_s = clock.proven_unit_s(table["clock_s"], table["date_s"], headings.clock_unit, source)
        bare = ["clock_s", "step_time_s"] if headings.is_step_clock_bare else ["clock_s"]
        table |= {name: table[name] * unit_s for name in bare if name in table}
    table["clock_s"] = clock.without_stray_zeros(table["clock_s"])
    table |= {n: clock.without_summer_time(table[n]) for n in ("clock_s", "date_s") if n in table}
    try:
        table["time_s"] = clock.unbroken_s(table, source, headings.clock_name)
    except InputError:
        strays = clock.strays(table["clock_s"])
        if not 0 < strays.sum() <= max(2, MAX_STRAY_SHARE * len(strays)):
            raise
        _leave_out(table, strays, source, "with a stray time")
        table["time_s"] = clock.unbroken_s(table, source, headings.clock_name)


def _fill_unchanged_values(table: Table) -> None:
    """Where a logger writes only what has changed, a blank is the value above it."""
    logged_a, logged_v = (pd.Series(table[name], copy=False) for name in ("current_a", "voltage_v"))
    if (logged_a.isna() != logged_v.isna()).mean() < ON_CHANGE_SHARE:
        return
    current_a, voltage_v = logged_a.ffill(), logged_v.ffill()
    # But the voltage was lost if it is next found far away under the same current, or if it stays
    # blank once the current has stopped or turned.
    jump_a = log.JUMP_SHARE * log.large_a(current_a.dropna().to_numpy())
    written_a = current_a.where(logged_v.notna())
    is_lost = (logged_v.bfill() - voltage_v).abs() > UNWRITTEN_V
    is_lost &= (written_a.bfill() - current_a).abs() < jump_a
    is_lost |= np.sign(written_a.ffill()) != np.sign(current_a)
    # And if the voltage relaxes where the current is blank, those are the rests.
    if (voltage_v.diff() * np.sign(current_a))[logged_a.isna()].sum() < 0:
        current_a = logged_a.fillna(0.0)
    table |= {"current_a": current_a.to_numpy(), "voltage_v": voltage_v.mask(is_lost).to_numpy()}


def _pasted_again(table: Table) -> Array:
    """Long stretches that the file has had before. With no date or cycle, they may be others."""
    places, clock_s = [name for name in ("date_s", "cycle") if name in table], table["clock_s"]
    if not (clock.goes_back(clock_s).any() and (places or times.is_date(clock_s[0]))):
        return np.zeros(len(clock_s), bool)
    rows = pd.DataFrame({name: table[name] for name in (*NEEDED, *places)}, copy=False)
    is_repeat = np.array(rows.duplicated())
    stretches = rows["clock_s"][is_repeat].groupby(np.cumsum(~is_repeat)[is_repeat])
    is_repeat[is_repeat] = stretches.transform("nunique") >= LEAST_REPEATED
    return is_repeat


def _cycles(table: Table, source: str) -> Array:
    if "cycle" not in table:
        return log.count_cycles(table["time_s"], table["current_a"])
    if (cycle := log.counted_on(table["cycle"]))[-1] != table["cycle"][-1]:
        last = cycle[(cycle != table["cycle"]).argmax() - 1]
        caution(f"{source}: its cycle counter restarts after {last}, and is counted on.")
    return cycle


def _beginning(table: Table, written_date: str) -> log.Beginning:
    """Dates without a time of day cannot place files that follow each other within a day."""
    has_times = "date_s" in table and (table["date_s"] % times.DAY_S).any()
    dates_s = times.possible_starts_s(written_date, table["date_s" if has_times else "clock_s"])
    # Those that only rise may go on in another file.
    counters = {"row numbers": table["record"]} if "record" in table else {}
    if all(name in table and table[name][-1] for name in ("charged", "discharged")):
        counters["counts of charge"] = np.abs(table["charged"]) + np.abs(table["discharged"])
    rising = {n: c for n, c in counters.items() if c[-1] > c[0] and (np.diff(c) >= 0).all()}
    spans = {name: (each[0], each[-1]) for name, each in rising.items()}
    return log.Beginning(dates_s, float(table["clock_s"][0]), "cycle" in table, counters=spans)


def counted(table: Table) -> Array | None:
    """The size of the charge between rows, by the file. NaN where its count restarts."""
    if "charged" in table and "discharged" in table:
        rises = [np.diff(np.abs(table[name])) for name in ("charged", "discharged")]
        return np.where(np.minimum(*rises) < 0, np.nan, np.maximum(*rises))
    if "capacity" in table:
        change = np.diff(table["capacity"])
        return np.where(change * np.append(0.0, change[:-1]) < 0, np.nan, np.abs(change))
    return np.abs(table["increment"][1:]) if "increment" in table else None
