"""Cells of text to numbers, with either decimal mark. A cell is never guessed at."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError

Row = list[str]
Numbered = Iterator[tuple[int, Row]]  # the rows that hold anything, each with its line
TEXT = pd.ArrowDtype(pa.string())  # a cell takes 4 bytes more than in its file
ROWS_AT_ONCE = 2**13  # which bounds the memory
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "—"}
# What a spreadsheet shows where a formula has failed.
MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_IGNORED, _MINUS = "[ \xa0\u202f\u2009\u200b'’\"=]|^\\s+|\\s+$", "[−–]"
_NUMBER_LIKE = re.compile(r"\(?[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?[-)]?")
_NUMBER = {  # by its decimal mark; the other one may group its thousands
    mark: rf"^[+-]?((\d+|[1-9]\d?\d?(\{other}\d\d\d?)*\{other}\d\d\d)(\{mark}\d*)?|\{mark}\d+)"
    r"(e[+-]?\d+)?$"
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True, eq=False)
class Column:
    source: str  # the file or sheet, for messages
    name: str
    cells: pd.Series  # of TEXT, indexed by their lines
    unit: str = ""

    def fault(self, cells: pd.Series, problem: str) -> InputError:
        """That of the first of these cells."""
        where = f"{self.source}, line {cells.index[0]}: '{cells.iloc[0].strip():.40}'"
        return InputError(f"{where} in column '{self.name:.40}' {problem}")

    def parts(self) -> Iterator[tuple[slice, pd.Series]]:
        for first in range(0, len(self.cells), ROWS_AT_ONCE):
            yield (rows := slice(first, first + ROWS_AT_ONCE)), self.cells.iloc[rows]

    def converted(self, function: Callable[[pd.Series], Array], problem: str) -> Array:
        """The function gives NaN or infinity where it fails, which only a missing cell may."""
        values = np.empty(len(self.cells))
        for rows, cells in self.parts():
            values[rows] = function(cells)
            failed = cells[~np.isfinite(values[rows])]
            if len(failed) and len(faulty := failed[~_tidy(failed).isin(MISSING)]):
                raise self.fault(faulty, problem)
        return values


def as_frame(source: str, rows: Numbered, width: int, places: Sequence[int]) -> pd.DataFrame:
    """Of text, indexed by line, with the cells at those places. A short row has empty ones."""
    parts: list[pd.DataFrame] = []
    while not parts or len(parts[-1]) == ROWS_AT_ONCE:
        lines, cells = list[int](), list[str]()  # flat, since kept rows would busy the collector
        for line, row in islice(rows, ROWS_AT_ONCE):
            if len(row) > width and any(map(str.strip, row[width:])):
                raise InputError(
                    f"{source}, line {line} has {len(row)} cells under a header of {width}. If "
                    "commas are both separators and decimal marks, save it again with semicolons."
                )
            lines.append(line)
            cells += row if len(row) == width else (row + [""] * width)[:width]
        # Joining copies an array without its spare room, and makes a range of lines if it can.
        arrays = {k: pa.concat_arrays([pa.array(cells[k::width], pa.string())]) for k in places}
        index = pd.RangeIndex(0).append(pd.Index(lines, int))
        parts.append(pd.DataFrame(arrays, index, dtype=TEXT))
    return pd.concat(parts)


def _tidy(cells: pd.Series) -> pd.Series:
    """Without spaces and quotes, and with plain signs. Accountants write (1.5) or 1.5- for -1.5."""
    plain = pd.Series(pc.utf8_normalize(pa.array(cells), "NFKC"), cells.index, TEXT).str.lower()
    plain = plain.str.replace(_IGNORED, "", regex=True).str.replace(_MINUS, "-", regex=True)
    return plain.str.replace(r"^(?:\((.+)\)|(.*\d)-)$", r"-\1\2", regex=True)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def looks_like_number(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(re.sub(_MINUS, "-", re.sub(_IGNORED, "", cell))) is not None


def decimal_mark(*columns: Column) -> str | None:
    """The mark of the first cell that can be read one way only: 1,234 cannot, but 0,234 can."""
    for _, cells in (part for column in columns for part in column.parts()):
        text = _tidy(cells[cells.str.contains("[.,]")])
        by_point, by_comma = (_matches(text, mark) for mark in ".,")
        if (proves := by_point != by_comma).any():
            return "." if by_point[proves][0] else ","
    return None


def _matches(text: pd.Series, mark: str) -> Array:
    return np.asarray(pc.match_substring_regex(pa.array(text), _NUMBER[mark]))


def to_numbers(column: Column, usual_mark: str | None) -> Array:
    """NaN for a missing cell. `usual_mark` is the file's, for a column that shows none."""
    mark = decimal_mark(column) or usual_mark
    if mark is None and len(unclear := column.cells[column.cells.str.contains(r"\d[.,]\d")]):
        problem = "could have a decimal or a thousands mark. Save it with more digits."
        raise column.fault(unclear, problem)

    def numbers(cells: pd.Series, mark: str = mark or ".") -> Array:
        is_number = _matches(cells, mark)
        if not is_number.all():
            is_number = _matches(cells := _tidy(cells), mark)
        plain = cells.where(is_number).str.replace("." if mark == "," else ",", "")
        return np.asarray(pc.cast(pa.array(plain.str.replace(",", ".")), pa.float64()))

    problem = f"is not a number with the decimal mark '{mark or '.'}'. Correct or delete the line."
    return column.converted(numbers, problem)
