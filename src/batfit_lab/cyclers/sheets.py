"""One cell's records from a file: sheets that continue a test are joined, and cells kept apart."""

import re
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.tabular.numbers import Column, is_missing
from batfit_lab.base.tabular.rows import read_sheets
from batfit_lab.cyclers import native
from batfit_lab.cyclers.header import Reading, is_header
from batfit_lab.cyclers.records import NoHeader, Records, read_records
from batfit_lab.cyclers.values import Values

MAX_CHANNELS = 1024
_SUMMARY = re.compile(r"stat|^cycle|^step|summary|info", re.IGNORECASE)
_CELL = re.compile(
    r"(?:channel|chan|cell|battery|sample|\bch)[\W_]*([a-z0-9]+(?:-\d+)*)|detail_(\d+_\d+_\d+)",
    re.IGNORECASE,
)


def main_records(path: Path, reading: Reading, max_bytes: int) -> Records:
    """Of a workbook's sheets the longest, with those that continue it."""
    found: dict[tuple[int, str], Records] = {}
    failures: list[NoHeader] = []
    is_its_header = partial(is_header, given=reading.columns)
    for number, sheet in enumerate(read_sheets(path, max_bytes, is_its_header, native.FORMATS), 1):
        if reading.sheet in (None, number):
            try:
                found[number, sheet.title] = read_records(sheet, reading.columns)
            except NoHeader as failure:
                failures.append(failure)
    if not found and not failures:
        raise InputError(f"{path} has no sheet {reading.sheet or 1}. Sheets count from 1.")
    if not found:
        raise max(failures, key=lambda failure: failure.n_found)
    longest = max(found.values(), key=len)
    if len(longest) == 0:
        raise InputError(f"{path} has a header but no records. Export it again.")
    logs = {
        key: each
        for key, each in found.items()
        if len(each) and (each.header == longest.header or not _SUMMARY.search(key[1]))
    }
    parts = [each for each in logs.values() if each.header == longest.header]
    listed = ", ".join(f"{number} '{title:.30}'" for number, title in list(logs)[:8])
    cells = {mark[1] or mark[2] for _, title in logs if (mark := _CELL.search(title))}
    whole = _join(parts, path) if len(parts) > 1 else longest
    if len(cells) > 1 or not _continues(whole, parts):
        raise InputError(
            f"{path} holds several tests, on sheets {listed}. Choose one with sheet=N."
        )
    if len(parts) < len(logs):
        warnings.warn(
            f"Only {whole.source} was read, of sheets {listed}. Choose another with sheet=N.",
            TrustWarning,
            2,
        )
    return whole


def _join(parts: list[Records], path: Path) -> Records:
    def joined(pieces: tuple[Column, ...]) -> Column:
        cells = [cell for piece in pieces for cell in piece.cells]
        lines = [line for piece in pieces for line in piece.lines]
        return Column(str(path), pieces[0].name, cells, lines)

    columns = {
        role: [joined(pieces) for pieces in zip(*(p.columns[role] for p in parts), strict=False)]
        for role in parts[0].columns
        if all(role in part.columns for part in parts)
    }
    return replace(parts[0], source=str(path), columns=columns)


def _continues(whole: Records, parts: list[Records]) -> bool:
    """Neither the calendar nor the test's clock may start again on a new sheet."""
    if len(parts) == 1:
        return True
    values = Values(whole, Reading())
    seams = np.cumsum([len(part) for part in parts[:-1]])
    date_s, clock_s = values.optional_clock("date"), values.main_clock()[1]
    is_step_clock = (np.diff(clock_s) < 0).sum() > len(seams) and "time" not in whole.columns
    clocks = [date_s] if is_step_clock and date_s is not None else [date_s, clock_s]
    return not any((each[seams] < each[seams - 1]).any() for each in clocks if each is not None)


def by_channel(records: Records) -> dict[str, Records]:
    """The records of each cell that a column tells apart. One cell alone has the name ''."""
    marks = [marked for c in records.columns.get("channel", []) if (marked := _marks(c))]
    if not marks:
        return {"": records}
    rows: dict[str, list[int]] = {}
    for row, names in enumerate(zip(*marks, strict=True)):
        rows.setdefault(" ".join(dict.fromkeys(names)), []).append(row)
    if len(rows) > MAX_CHANNELS:
        raise InputError(f"{records.source} has over {MAX_CHANNELS:,} channels. Split it.")

    def part(column: Column, own: list[int]) -> Column:
        cells, lines = [column.cells[k] for k in own], [column.lines[k] for k in own]
        return replace(column, cells=cells, lines=lines)

    return {
        name: replace(
            records,
            columns={role: [part(c, own) for c in each] for role, each in records.columns.items()},
        )
        for name, own in rows.items()
    }


def _marks(column: Column) -> list[str]:
    """Each row's cell, if the column names several. An empty entry repeats the one above."""
    names = {cell.strip() for cell in set(column.cells) if not is_missing(cell)}
    is_a_measurement = any(re.fullmatch(r"-?\d+[.,]\d{2,}", name) for name in names)
    if len(names) < 2 or (is_a_measurement and len(names) > 16):
        return []
    marks, last = [], next(cell.strip() for cell in column.cells if cell.strip() in names)
    for cell in column.cells:
        last = cell.strip() if cell.strip() in names else last
        marks.append(last)
    return marks
