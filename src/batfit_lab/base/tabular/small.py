"""Small tables of numbers under an optional header: potentials and reference values."""

import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.numbers import Column, Row, as_frame, is_missing, looks_like_number
from batfit_lab.base.tabular.rows import read_sheets

MAX_BYTES, MAX_ROWS = 16 * 2**20, 2**20
_UNIT = re.compile(r"(?<=[\d. ])(%|m?V|[muµ]?Ah(?:/g)?)$")


def split_unit(cell: str) -> tuple[str, str]:
    """'85 mV' gives ('85', 'mV')."""
    unit = _UNIT.search(cell)
    return (cell[: unit.start()].rstrip(), unit[1]) if unit else (cell, "")


def read_rows(path: Path, is_header: Callable[[Row], bool]) -> Iterator[tuple[str, dict[int, Row]]]:
    """Each sheet's name, and its rows by their lines."""
    for sheet in read_sheets(path, MAX_BYTES, is_header):
        if len(rows := dict(islice(sheet.rows, MAX_ROWS + 1))) > MAX_ROWS:
            raise InputError(f"{sheet.name} is over the limit of {MAX_ROWS:,} rows. Thin them.")
        yield sheet.name, rows


def read_columns(path: Path) -> list[Column]:
    """The columns that hold anything, named by the nearest header above the numbers."""
    for source, written in read_rows(path, _is_data):
        rows = {line: cells for line, row in written.items() if (cells := _trimmed(row))}
        lines = list(rows)
        if (first := next((k for k, at in enumerate(lines) if _is_data(rows[at])), None)) is None:
            continue
        while first and _is_damaged_data(rows[lines[first - 1]], rows[lines[first]]):
            first -= 1
        above = [rows[line] for line in lines[:first] if sum(map(bool, rows[line])) > 1]
        body = {line: rows[line] for line in lines[first:] if not _is_remark(rows[line], above)}
        names = _joined_with_units(above[-2:]) or [""] * max(map(len, body.values()))
        table = as_frame(source, iter(body.items()), len(names), range(len(names)))
        columns = [Column(source, name, table[k]) for k, name in enumerate(names)]
        return [each for each in columns if not all(map(is_missing, each.cells))]
    raise InputError(f"{path} has no rows of numbers. Save it as CSV with two or more columns.")


def _trimmed(row: Row) -> Row:
    cells = [" ".join(cell.split()) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(row: Row) -> bool:
    """Two numbers or more, and not pieces of decimal-comma numbers split at the wrong mark."""
    cells = [cell.strip() for cell in row if cell.strip()]
    n_numbers = sum(looks_like_number(split_unit(cell)[0]) for cell in cells)
    is_whole = not any(mark in cell for cell in cells for mark in ";\t|")
    return is_whole and n_numbers >= max(2, len(cells) / 2) and not _is_comment(cells[0])


def _is_damaged_data(row: Row, next_row: Row) -> bool:
    """So that a bad cell in the first row is reported, and the row not taken for a header."""
    has_number = any(map(looks_like_number, row))
    return len(row) == len(next_row) and has_number and not _is_comment(row[0])


def _is_comment(cell: str) -> bool:
    return cell.startswith("#") and not is_missing(cell)  # as #DIV/0! is


def _is_remark(row: Row, headers: list[Row]) -> bool:
    """A comment, a repeated header, or a lone note such as a footer."""
    is_note = sum(map(bool, row)) == 1 and not any(map(looks_like_number, row))
    return _is_comment(row[0]) or row in headers or is_note


def _joined_with_units(rows: list[Row]) -> Row:
    if len(rows) == 2 and all(len(cell.strip("[]() ")) <= 2 for cell in rows[1]):
        units = rows[1] + [""] * len(rows[0])
        return [f"{name} {unit}".strip() for name, unit in zip(rows[0], units, strict=False)]
    return rows[-1] if rows else []
