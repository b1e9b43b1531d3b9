"""A file as sheets of rows of text, whatever its separator or container."""

import csv
import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from batfit_lab.base.errors import InputError
from batfit_lab.base.textfile import decode, read_bytes

Row = list[str]
SEPARATORS = ("\t", ",", ";", "|")
MAX_PREAMBLE_LINES = 2000
MAX_LINE_CHARACTERS = 100_000
MAX_XLSX_EXPANSION = 2  # unzipped, a workbook may be this many times the size limit
_EXCEL_EPOCH = dt.datetime(1899, 12, 31)


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    rows: Iterable[Row]  # one for each line, so that a row's place is its line number


def read_sheets(path: Path, max_bytes: int, is_header: Callable[[Row], bool]) -> Iterator[Sheet]:
    """A text file is one sheet, split at the separator under which `is_header` accepts a line."""
    content = read_bytes(path, max_bytes)
    if content.startswith(b"PK\x03\x04"):
        yield from _workbook_sheets(content, path, max_bytes)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old Excel file. Save it as .xlsx or .csv.")
    else:
        lines = decode(content, path).split("\n")
        del content
        separator = _separator(lines[:MAX_PREAMBLE_LINES], is_header)
        yield Sheet(str(path), (split(line, separator) for line in lines))


def _separator(lines: list[str], is_header: Callable[[Row], bool]) -> str:
    """Spaces come last, because words in a preamble can pass for a header: 'Time  Ecell  |I|'."""
    for separators in (SEPARATORS, (" ",)):
        for k, line in enumerate(lines):
            for separator in separators:
                if separator not in line or not is_header(cells := split(line, separator)):
                    continue
                below = [each for each in lines[k + 1 : k + 20] if each.strip()]
                carries_on = 2 * sum(separator in each for each in below) >= len(below)
                if carries_on and not _is_padding(cells):
                    return separator
    return max(SEPARATORS, key=lambda each: sum(each in line for line in lines))


def _is_padding(cells: Row) -> bool:
    """Whether a line was split at the tabs that some cyclers put after their real separator."""
    return 2 * sum(cell.rstrip('" ').endswith((",", ";")) for cell in cells) >= len(cells)


def split(line: str, separator: str) -> Row:
    if len(line) > MAX_LINE_CHARACTERS:
        return [line[:80]]
    if separator == " ":
        line = " ".join(line.split()).replace(" (", "(").replace(" [", "[")
    if '"' not in line:
        return line.split(separator)
    # Spreadsheets quote a whole line that they took for one cell, and may pad it with separators.
    bare = line.rstrip(",;\t ")
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    if bare.startswith('"') and bare.endswith('"') and '"' not in bare[1:-1].replace('""', ""):
        inner = bare[1:-1].replace('""', '"')
        return next(csv.reader([inner], delimiter=separator, skipinitialspace=True)) or [""]
    return cells


def _workbook_sheets(content: bytes, path: Path, max_bytes: int) -> Iterator[Sheet]:
    import openpyxl

    def guarded(action: Callable[[], Any]) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return action()
        except Exception as error:  # openpyxl lets through whatever zip and XML raise
            raise InputError(
                f"{path} is not a readable .xlsx workbook ({error!s:.80}). "
                "Export it again, or unzip it if it is an archive."
            ) from None

    members = guarded(lambda: zipfile.ZipFile(io.BytesIO(content)).infolist())
    if sum(member.file_size for member in members) > MAX_XLSX_EXPANSION * max_bytes:
        raise InputError(f"{path} is too large once unzipped. Split it, or export it as CSV.")
    book = guarded(lambda: openpyxl.load_workbook(io.BytesIO(content), True, data_only=True))

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some writers state them wrongly
        values = sheet.iter_rows(values_only=True)
        while block := guarded(lambda: list(islice(values, 4096))):
            yield from ([_as_text(value) for value in row] for row in block)

    for sheet in book.worksheets:
        yield Sheet(f"{path}, sheet '{sheet.title}'", rows(sheet))


def _as_text(value: Any) -> str:
    if isinstance(value, dt.datetime) and value.year < 1910:  # a duration shown as a date
        value = value - _EXCEL_EPOCH + dt.timedelta(days=int(value >= dt.datetime(1900, 3, 1)))
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
