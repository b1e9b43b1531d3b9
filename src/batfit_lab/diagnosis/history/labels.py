"""A user's own names for cells, and the conditions that they were aged under."""

from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.rows import read_sheets
from batfit_lab.base.tabular.small import MAX_BYTES

SYNONYMS = {"filename": "file", "cell": "name", "cellname": "name", "group": "condition"}


class Label(NamedTuple):
    name: str
    condition: str


def _meanings(row: list[str]) -> list[str]:
    headings = ["".join(filter(str.isalpha, each.lower())) for each in row]
    return [SYNONYMS.get(each, each) for each in headings]


def _is_header(row: list[str]) -> bool:
    meanings = set(_meanings(row))
    return "file" in meanings and bool({"name", "condition"} & meanings)


def read_labels(path: Path) -> dict[str, Label]:
    """By each file's name, from the columns `file`, and `name` or `condition` or both."""
    sheet = next(read_sheets(path, MAX_BYTES, _is_header))
    table = [row for row in dropwhile(lambda row: not _is_header(row), sheet.rows) if any(row)]
    if not table:
        raise InputError(f"{path} needs a column 'file', and 'name' or 'condition'. Add them.")
    header = _meanings(table[0])
    cells = [dict(zip(header, row, strict=False)) for row in table[1:]]
    labels = {}
    for each in cells:
        # Two conditions that differ only in their kind of space are one.
        label = Label(*(" ".join(each.get(meaning, "").split()) for meaning in Label._fields))
        if not (key := each.get("file", "").strip().removeprefix("'")) or not any(label):
            continue
        if key in labels:
            raise InputError(f"{path} lists {key} twice. Keep one row for each file.")
        labels[key] = label
    return labels


def label_of(labels: dict[str, Label], cell: str, first_file: str) -> Label:
    """A file may be listed by its path, its name or its stem."""

    def stem(name: str) -> str:
        return Path(name.replace("\\", "/")).name.partition(".")[0]

    keys = [key for key in (cell, first_file) if key in labels]
    keys = keys or [key for key in labels if stem(key) == stem(first_file)]
    found = labels[keys[0]] if len(set(keys)) == 1 or cell in keys else Label("", "")
    return Label(found.name or cell, found.condition)
