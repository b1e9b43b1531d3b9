"""Cells of text to numbers, with either decimal mark. A cell is never guessed at."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from batfit_lab.base.errors import InputError

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "—"}
# What a spreadsheet shows where a formula has failed.
MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_TIDY = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \t\xa0\u202f\u2009\u200b'’\"=", None))
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{2,3}})*\{mark}\d{{3}}(\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_NUMBER_LIKE = re.compile(r"\(?[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?[-)]?")


@dataclass(frozen=True)
class Column:
    source: str  # the file or sheet, for messages
    name: str
    cells: Sequence[str]
    lines: Sequence[int]

    def fault(self, row: int, problem: str) -> InputError:
        return InputError(
            f"{self.source}, line {self.lines[row]}: '{self.cells[row].strip():.40}' in column "
            f"'{self.name:.40}' {problem}"
        )


def tidy(cell: str) -> str:
    return cell.translate(_TIDY)


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def looks_like_number(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(tidy(cell)) is not None


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The mark of the first cell that can be read one way only: 1,234 cannot, but 0,234 can."""
    for cell in cells:
        if "," in cell or "." in cell:
            text = tidy(cell).strip("()-")
            mark = max(",.", key=text.rfind)
            if text.count(mark) > 1 and _GROUPED[mark].fullmatch(text):
                return "." if mark == "," else ","
            if looks_like_number(text) and not _GROUPED[mark].fullmatch(text):
                return mark
    return None


def to_numbers(column: Column, usual_mark: str | None) -> NDArray[np.float64]:
    """NaN for a missing cell. `usual_mark` is the file's, for a column that shows none."""
    mark = decimal_mark(column.cells) or usual_mark
    if mark == "." and "_" not in "".join(column.cells):
        try:
            values = np.array(column.cells, dtype=float)
            if not np.isinf(values).any():
                return values
        except ValueError:
            pass
    return np.array([_to_number(column, row, mark) for row in range(len(column.cells))], float)


def _to_number(column: Column, row: int, mark: str | None) -> float:
    text = tidy(column.cells[row])
    if text.lower() in MISSING:
        return np.nan
    if not _NUMBER_LIKE.fullmatch(text) or text.startswith("(") != text.endswith(")"):
        raise column.fault(row, "is not a number. Correct it, or delete the line.")
    if text.endswith((")", "-")):  # accountants' negatives
        text = "-" + text.strip("()-")
    if mark is None and ("," in text or "." in text):
        raise column.fault(
            row, "could have a decimal or a thousands mark. Save it with more digits."
        )
    thousands = "." if mark == "," else ","
    if thousands in text and not _GROUPED[thousands].fullmatch(text):
        raise column.fault(row, f"does not use the decimal mark '{mark}' as others do. Use one.")
    try:
        value = float(text.replace(thousands, "").replace(",", "."))
    except ValueError:
        value = np.inf
    if np.isinf(value):
        raise column.fault(row, "is not a finite number. Correct it, or delete the line.")
    return value
