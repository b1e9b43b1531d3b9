"""One cell's records from a file: sheets that continue a test are joined, and cells kept apart."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from batfit_lab.base.errors import InputError, a_few, caution
from batfit_lab.base.tabular.numbers import TEXT, Column, is_missing
from batfit_lab.base.tabular.rows import MAX_PREAMBLE_LINES, Sheet
from batfit_lab.cyclers.formats import OF_A_CELL, name_and_unit
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.records import NoHeader, Records, read_probe, read_records
from batfit_lab.cyclers.values import Values

MAX_CHANNELS = 1024
LEAST_PACK = 1.5  # times a cell's voltage: less is that of one cell, beside its electrodes'
_SUMMARY = re.compile(r"stat|^cycle|^step|summary|info", re.IGNORECASE)
_CELL = re.compile(
    r"(?:channel|chan|cell|battery|sample|\bch)[\W_]*([a-z0-9]+(?:-\d+)*)|detail_(\d+_\d+_\d+)",
    re.IGNORECASE,
)


def main_records(sheets: Iterable[Sheet], source: str, reading: Reading) -> Records:
    """Of a workbook's sheets the longest, with those that continue it, and its probe's."""
    found: dict[tuple[int, str], Records] = {}
    probes: list[Records] = []
    failures = [NoHeader(f"{source} has no table, or no such sheet. Give named columns.", -1)]
    for number, (name, rows, title) in enumerate(sheets, 1):
        top = list(islice(rows, MAX_PREAMBLE_LINES))
        try:
            if reading.sheet in (None, number):
                found[number, title] = read_records(name, top, rows, reading.columns)
                continue
        except NoHeader as failure:
            failures.append(failure)
        if title and not _SUMMARY.search(title):
            probes += read_probe(name, top, rows)
    if not found:
        raise max(failures, key=lambda failure: failure.n_found)
    whole = _one_test(found, source)
    if reading.sheet:  # the other sheets may be other cells'
        alike = (re.findall(r"\d+", whole.source), re.findall(r"\d+", source))
        probes = [each for each in probes if re.findall(r"\d+", each.source) in alike]
    probes = [each for each in probes if each.header == probes[0].header]
    return _with_probe(whole, _joined(probes, source)) if probes else whole


def _one_test(found: dict[tuple[int, str], Records], source: str) -> Records:
    if not len(longest := max(found.values(), key=len)):
        raise InputError(f"{source} has a header but no records. Export it again.")
    parts = [each for each in found.values() if len(each) and each.header == longest.header]
    logs = [
        (number, title)
        for (number, title), each in found.items()
        if len(each) and (each.header == longest.header or not _SUMMARY.search(title))
    ]
    whole, named = (
        _joined(parts, source),
        a_few(f"{number} '{title}'" for number, title in logs),
    )
    cells = {mark[1] or mark[2] for _, title in logs if (mark := _CELL.search(title))}
    if len(cells) > 1 or (len(parts) > 1 and not _continues(whole, parts)):
        raise InputError(f"{source} holds several tests, on sheets {named}. Choose with sheet=N.")
    if len(parts) < len(logs):
        caution(f"Only {whole.source} was read, of sheets {named}. Choose another with sheet=N.")
    return whole


def _joined(parts: list[Records], source: str) -> Records:
    table = pd.concat(each.table for each in parts).fillna("") if len(parts) > 1 else None
    return parts[0] if table is None else replace(parts[0], source=source, table=table)


def _continues(whole: Records, parts: list[Records]) -> bool:
    """Neither the calendar nor the test's clock may start again on a new sheet."""
    values = Values(whole, Reading())
    seams = np.cumsum([len(part) for part in parts[:-1]])
    date_s, clock_s = values.optional_clock("date"), values.main_clock_s()
    is_step_clock = (np.diff(clock_s) < 0).sum() > len(seams) and "time" not in whole.roles
    clocks = [date_s] if is_step_clock and date_s is not None else [date_s, clock_s]
    return not any((each[seams] < each[seams - 1]).any() for each in clocks if each is not None)


def _with_probe(records: Records, probe: Records) -> Records:
    """Its temperature is put at the records' own rows, by a clock or a row number of both."""
    own, other = Values(records, Reading()), Values(probe, Reading())
    if own.temperature_k() is not None or (kelvin := other.temperature_k()) is None:
        return records
    for role in ("time", "date", "any_time", "record"):
        at, known = own.optional_clock(role), other.optional_clock(role)
        if at is None or known is None or not (np.diff(known) >= 0).all():
            continue
        if np.mean((known[0] <= at) & (at <= known[-1])) > 0.5:
            place, table = len(records.header), records.table.copy(deep=False)
            table[place] = pd.array(np.interp(at, known, kelvin).round(4).astype(str), TEXT)
            header, roles = [*records.header, "probe"], records.roles | {"temperature": [place]}
            return Records(records.source, header, [*records.units, "k"], roles, table)
    caution(f"The temperature in {probe.source} shares no clock with the log, and is not used.")
    return records


def by_channel(records: Records, reading: Reading) -> dict[str, Records]:
    """The records of each cell, told apart by a column or in columns. One alone has the name ''."""
    marks = [each for each in map(_marks, records.columns("channel")) if each is not None]
    if not marks:
        return _cells_in_series(records, reading) or {"": records}
    groups = records.table.groupby(marks, sort=False, observed=True)
    if groups.ngroups > MAX_CHANNELS:
        raise InputError(f"{records.source} has over {MAX_CHANNELS:,} channels. Split it.")
    found = sorted(groups.indices.items(), key=lambda group: group[1][0])
    return {" ".join(dict.fromkeys(np.ravel(key))): replace(records, rows=r) for key, r in found}


def _marks(column: Column) -> pd.Categorical | None:
    """Each row's cell, if the column names several. An empty entry repeats the one above."""
    places, written = pd.factorize(column.cells)
    named = pd.Categorical([None if is_missing(each) else each.strip() for each in written])
    names = named.categories.astype(str)
    if len(names) < 2 or (len(names) > 16 and names.str.contains(r"^-?\d+[.,]\d{2,}$").any()):
        return None  # the latter are measurements
    return pd.Series(named[places]).ffill().bfill().array


def _cell_number(heading: str) -> str:
    return "".join(OF_A_CELL.findall(name_and_unit(heading)[0])).upper()


def _cells_in_series(records: Records, reading: Reading) -> dict[str, Records]:
    """They share the current. Each has its own voltage, and its own probe if it has one."""
    roles, cells = records.roles, {}
    probes = {_cell_number(records.header[k]): k for k in roles.get("cell_temperature", [])}
    for k in roles.get("cell_voltage", []):
        number = _cell_number(records.header[k])
        own = {"voltage": [k], "other_voltage": []}
        own |= {"temperature": [probes[number]]} if number in probes else {}
        cells[number] = replace(records, roles=roles | own)
    if cells and roles["voltage"][0] not in roles["cell_voltage"]:
        whole_v, *own_v = (
            np.abs(np.nan_to_num(Values(each, reading).measured("voltage"))).mean()
            for each in (records, *cells.values())
        )
        return cells if whole_v > LEAST_PACK * max(own_v) > whole_v / len(own_v) else {}
    return cells
