"""A file as sheets of rows of text, whatever its separator or container."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from batfit_lab.base.tabular.binary import TABLES, Format, Row, Sheet
from batfit_lab.base.textfile import decode, read_bytes

SEPARATORS = ("\t", ",", ";", "|")
MAX_PREAMBLE_LINES = 2000
MAX_LINE_CHARACTERS = 100_000
MAX_CELL_LINES = 20  # of a quoted cell with line breaks in it


def read_sheets(
    path: Path, max_bytes: int, is_header: Callable[[Row], bool], formats: Sequence[Format] = TABLES
) -> Iterator[Sheet]:
    """A text file is one sheet, split at the separator under which `is_header` accepts a line."""
    content = read_bytes(path, max_bytes)
    if binary := next((each for each in formats if each.matches(content)), None):
        yield from binary.sheets(content, path, max_bytes)
        return
    lines = decode(content, path).split("\n")
    has_quotes = b'"' in content
    del content
    separator = _separator(lines[:MAX_PREAMBLE_LINES], is_header)
    if has_quotes:
        _join_quoted_lines(lines, separator)
    yield Sheet(str(path), (split(line, separator) for line in lines))


def _join_quoted_lines(lines: list[str], separator: str) -> None:
    """Put a cell's line breaks on its first line. The others are left empty, to keep count."""
    mark = re.escape(separator)
    opens = re.compile(rf'(^|{mark})"(?:[^"]|"")*+$')
    closes = re.compile(rf'(?:[^"]|"")*+"($|{mark})')
    for first, line in enumerate(lines):
        if line.count('"') % 2 == 0 or len(line) > MAX_LINE_CHARACTERS or not opens.search(line):
            continue
        for last in range(first + 1, min(first + MAX_CELL_LINES, len(lines))):
            if lines[last].count('"') % 2:
                # Stray quotes on two whole records must not swallow those between them.
                is_record = lines[last].count(separator) >= max(line.count(separator), 2)
                if closes.match(lines[last]) and not (is_record and opens.search(lines[last])):
                    joined = " ".join(lines[first : last + 1])
                    lines[first : last + 1] = [joined, *[""] * (last - first)]
                break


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
