"""Read any cycler's export as time, current, voltage and cycle."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from batfit_lab.base.errors import InputError, a_few, caution, unknown_name
from batfit_lab.base.tabular.binary import numbered
from batfit_lab.base.tabular.rows import Sheet, read_sheets
from batfit_lab.base.tabular.trees import rows_of
from batfit_lab.cyclers import checks, native
from batfit_lab.cyclers.balance import imbalance_in_words, without_offset
from batfit_lab.cyclers.gaps import with_gaps
from batfit_lab.cyclers.header import Reading, is_header
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.sheets import by_channel, main_records
from batfit_lab.cyclers.sign import check_sign
from batfit_lab.cyclers.tidying import as_log, counted
from batfit_lab.cyclers.values import Headings, Table, Values

MAX_BYTES = 2**30
COLUMNS = ("time_s", "current_a", "voltage_v", "cycle", "temperature_k")


def read_cycler(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    sign: str | None = None,
    sheet: int | None = None,
    capacity_ah: float | None = None,
    channel: str | int | None = None,
) -> pd.DataFrame:
    """A table of time_s (from 0), current_a (positive on charge), voltage_v and cycle.

    It also has temperature_k where that was logged. `columns` maps time, current, voltage, cycle,
    state, temperature or channel to a heading or a position from 1. `units` maps the first three
    to a unit. `sign` is the file's: 'charge_positive', 'discharge_positive', or 'from_voltage' if
    it has none. With `capacity_ah`, the charge passed is checked against it.
    """
    given = {"columns": columns or {}, "units": units or {}, "sign": sign, "sheet": sheet}
    if capacity_ah is not None and not capacity_ah > 0:
        raise InputError(f"capacity_ah={capacity_ah} is not valid. Give a positive number.")
    reading = Reading.parse(given | {"channel": channel})
    return as_table(read_log(Path(path).expanduser(), reading, capacity_ah))


def as_table(log: Log) -> pd.DataFrame:
    """A proven pause becomes two rows at rest, so that the table's own charge is right."""
    table = pd.DataFrame({n: log.arrays[n] for n in COLUMNS if n in log.arrays}, copy=False)
    if log.paused_s is None or not log.paused_s.any():
        return table
    before = table.iloc[np.flatnonzero(log.paused_s) - 1]
    resumed = before.assign(time_s=before["time_s"] + log.paused_s[log.paused_s > 0])
    pieces = [table, before.assign(current_a=0.0), resumed.assign(current_a=0.0), resumed]
    return pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)


def from_table(table: pd.DataFrame, source: str) -> Log:
    """A table like `read_cycler`'s goes through the same checks as a file."""
    return _logs([Sheet(source, numbered(rows_of(table)))], source, Reading(), None, True)[""]


def read_log(path: Path, reading: Reading, capacity_ah: float | None = None) -> Log:
    return _logs(_sheets(path, reading), str(path), reading, capacity_ah, is_one=True)[""]


def read_logs(
    files: Mapping[str, Path], reading: Reading, capacity_ah: float | None
) -> dict[str, Log]:
    """By the file's name, and by its channel too where it holds several cells."""
    found: dict[str, Log] = {}
    for name, path in files.items():
        own = _logs(_sheets(path, reading), str(path), reading, capacity_ah, is_one=False)
        found |= {f"{name} [{channel}]" if channel else name: own[channel] for channel in own}
    return found


def _sheets(path: Path, reading: Reading) -> Iterable[Sheet]:
    return read_sheets(path, MAX_BYTES, partial(is_header, given=reading.columns), native.FORMATS)


def _logs(
    sheets: Iterable[Sheet], source: str, reading: Reading, capacity_ah: float | None, is_one: bool
) -> dict[str, Log]:
    """By channel, which is '' for a cell that is alone. With `is_one`, several are refused."""
    cells = by_channel(main_records(sheets, source, reading), reading)
    if reading.channel is not None and "" not in cells:
        if reading.channel not in cells:
            raise unknown_name("channel", reading.channel, list(cells)[:20])
        cells = {"": cells[reading.channel]}
    if is_one and "" not in cells:
        remedy = f"Choose one, as in channel={next(iter(cells)):.40}."
        raise InputError(f"{source} holds {len(cells)} cells: {a_few(cells)}. {remedy}")
    # Each cell's text is let go as soon as it is numbers, and its memory handed to NumPy.
    numbers = {name: Values(cells.pop(name), reading).numbers() for name in list(cells)}
    pa.default_memory_pool().release_unused()
    return {
        name: _checked(*each, reading, f"{source} [{name}]" if name else source, capacity_ah)
        for name, each in numbers.items()
    }


def _checked(
    table: Table, headings: Headings, reading: Reading, source: str, capacity_ah: float | None
) -> Log:
    log = as_log(table, headings, reading, source)
    count, is_dated = counted(table), "date_s" in table
    table.clear()
    if count is not None and not (reading.units.time or reading.units.current):
        checks.check_count(log, count, headings)
    # First, since the voltage may go back between two sessions.
    log = with_gaps(without_offset(log), count)
    check_sign(log, reading.sign, headings.unknown_states)
    if log.voltage_v.min() > checks.FULL_CELL_V[0] / 2 and (unbalanced := imbalance_in_words(log)):
        caution(f"{source}: {unbalanced}.")
    if capacity_ah is not None:
        checks.check_charge(log, capacity_ah)
    checks.check_pace(log, bool(reading.units.time) or is_dated or headings.clock_unit != "")
    return log
