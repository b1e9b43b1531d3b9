"""A file as sheets of rows of text, whatever its separator or container."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.binary import TABLES, Format, numbered
from batfit_lab.base.tabular.numbers import ROWS_AT_ONCE, Numbered, Row, looks_like_number
from batfit_lab.base.textfile import as_text, opened

SEPARATORS = ",;\t| "  # of equals the first wins, since some cyclers pad their commas with tabs
MAX_PREAMBLE_LINES, MAX_LINE_CHARACTERS = 2000, 100_000
N_JUDGED_ROWS = 50


class Sheet(NamedTuple):
    name: str  # for messages
    rows: Numbered
    title: str = ""


def read_sheets(
    path: Path, max_bytes: int, is_header: Callable[[Row], bool], formats: Sequence[Format] = TABLES
) -> Iterator[Sheet]:
    """A text file is one sheet. Its separator gives it a header, and then the most numbers."""
    with opened(path, max_bytes) as (stream, head):
        if binary := next((each for each in formats if re.match(each.mark, head, re.S)), None):
            for title, rows in binary.guarded(binary.tables(stream), path, 1):
                name = f"{path}, sheet '{title}'" if title else str(path)
                yield Sheet(name, numbered(binary.guarded(rows, path, ROWS_AT_ONCE)), title)
            return
        with as_text(stream, head, path) as text:
            lines = iter(partial(text.readline, MAX_LINE_CHARACTERS), "")
            top = list(islice(lines, MAX_PREAMBLE_LINES))
            best = max(SEPARATORS, key=lambda each: _merit(_split(top, each, path), is_header))
            yield Sheet(str(path), _split(chain(top, lines), best, path))


def _merit(split: Numbered, is_header: Callable[[Row], bool]) -> tuple[bool, float]:
    rows: list[Row] = []
    with suppress(InputError):
        rows.extend(row for _, row in split)
    last = rows[-N_JUDGED_ROWS:]
    cells = [cell for row in last for cell in row if cell.strip()] or [""]
    is_split = 2 * sum(len(row) > 1 for row in last) >= len(last)
    return is_split and any(map(is_header, rows)), sum(map(looks_like_number, cells)) / len(cells)


def _split(lines: Iterable[str], separator: str, path: Path) -> Numbered:
    lines = (line.replace("\0", " ").replace("\ufeff", "") for line in lines)
    if separator == " ":  # but not between a heading and its unit
        lines = (re.sub(r" (?=[(\[])", "", " ".join(line.split())) for line in lines)
    split = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    reader, line = split(lines), 1
    try:
        for row in reader:
            # A cell may hold line breaks, but not whole records.
            if reader.line_num > line and any("\n" in c and c.count(separator) > 2 for c in row):
                raise csv.Error
            if row and separator in row[0] and not any(row[1:]):  # a whole line in quotes
                row = next(split([row[0].replace("\n", " ")]))
            if any(row):
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f'{path}, line {line} opens a " and does not close it. Mend it.') from None
