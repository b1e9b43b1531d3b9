"""Cells of text to numbers, with either decimal mark. A cell is never guessed at."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError

TEXT = pd.ArrowDtype(pa.string())  # a cell takes 4 bytes more than in its file
CELLS_AT_ONCE = 2**13  # which bounds the memory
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

    def fault(self, row: int, problem: str) -> InputError:
        return InputError(
            f"{self.source}, line {self.cells.index[row]}: '{self.cells.iloc[row].strip():.40}' "
            f"in column '{self.name:.40}' {problem}"
        )

    def parts(self) -> Iterator[pd.Series]:
        for first in range(0, len(self.cells) or 1, CELLS_AT_ONCE):
            yield self.cells.iloc[first : first + CELLS_AT_ONCE]

    def converted(self, function: Callable[[pd.Series], Array], problem: str) -> Array:
        """The function gives NaN or infinity where it fails, which only a missing cell may."""
        values = np.empty(len(self.cells))
        for k, part in enumerate(self.parts()):
            values[k * CELLS_AT_ONCE :][: len(part)] = function(part)
        failed = np.flatnonzero(~np.isfinite(values))
        if (faulty := failed[~tidy(self.cells.iloc[failed]).isin(MISSING)]).size:
            raise self.fault(faulty[0], problem)
        return values


def as_frame(rows: Iterable[tuple[int, Sequence[str]]], places: Sequence[int]) -> pd.DataFrame:
    """Of text, indexed by line, with the cells at those places. A short row has empty ones."""
    rows, parts, width = iter(rows), list[pd.DataFrame](), max(places) + 1
    while not parts or len(parts[-1]) == CELLS_AT_ONCE:
        lines, cells = list[int](), list[str]()  # flat, since kept rows would busy the collector
        for line, row in islice(rows, CELLS_AT_ONCE):
            lines.append(line)
            cells += row[:width] if len(row) >= width else [*row, *[""] * (width - len(row))]
        # Joining copies an array without its spare room, and makes a range of lines if it can.
        arrays = {k: pa.concat_arrays([pa.array(cells[k::width], pa.string())]) for k in places}
        index = pd.RangeIndex(0).append(pd.Index(lines, int))
        parts.append(pd.DataFrame(arrays, index, dtype=TEXT))
    return pd.concat(parts)


def by_distinct(cells: pd.Series, function: Callable[[Any], Any]) -> Array:
    """For cells that take few values. The function is given all of those at once."""
    places, distinct = pd.factorize(cells)
    return np.asarray(function(pd.Series(distinct.tolist(), dtype=object)))[places]


def tidy(cells: pd.Series) -> pd.Series:
    plain = pd.Series(pc.utf8_normalize(pa.array(cells), "NFKC"), dtype=TEXT).str.lower()
    return plain.str.replace(_IGNORED, "", regex=True).str.replace(_MINUS, "-", regex=True)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def looks_like_number(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(re.sub(_MINUS, "-", re.sub(_IGNORED, "", cell))) is not None


def _signed(cells: pd.Series) -> pd.Series:
    """Accountants write (1.5) or 1.5- for -1.5."""
    return tidy(cells).str.replace(r"^(?:\((.+)\)|(.*\d)-)$", r"-\1\2", regex=True)


def decimal_mark(*columns: Column) -> str | None:
    """The mark of the first cell that can be read one way only: 1,234 cannot, but 0,234 can."""
    for cells in (part for column in columns for part in column.parts()):
        text = _signed(cells[cells.str.contains("[.,]")])
        by_point, by_comma = (_matches(text, mark) for mark in ".,")
        if (proves := by_point != by_comma).any():
            return "." if by_point[proves][0] else ","
    return None


def _matches(text: pd.Series, mark: str) -> Array:
    return np.asarray(pc.match_substring_regex(pa.array(text), _NUMBER[mark]))


def to_numbers(column: Column, usual_mark: str | None) -> Array:
    """NaN for a missing cell. `usual_mark` is the file's, for a column that shows none."""
    mark = decimal_mark(column) or usual_mark
    if mark is None and (unclear := column.cells.str.contains(r"\d[.,]\d").to_numpy(bool)).any():
        problem = "could have a decimal or a thousands mark. Save it with more digits."
        raise column.fault(int(unclear.argmax()), problem)

    def numbers(cells: pd.Series, mark: str = mark or ".") -> Array:
        is_number = _matches(cells, mark)
        if not is_number.all():
            is_number = _matches(cells := _signed(cells), mark)
        plain = cells.where(is_number).str.replace("." if mark == "," else ",", "")
        return np.asarray(pc.cast(pa.array(plain.str.replace(",", ".")), pa.float64()))

    problem = f"is not a number with the decimal mark '{mark or '.'}'. Correct or delete the line."
    return column.converted(numbers, problem)
