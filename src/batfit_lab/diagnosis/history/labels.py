"""A user's own names for cells, and the conditions that they were aged under."""

from collections.abc import Mapping
from itertools import dropwhile
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.small import read_rows

SYNONYMS = {"filename": "file", "cell": "name", "cellname": "name", "group": "condition"}
OWN_COLUMNS = ("file", "name", "condition")


class Label(NamedTuple):
    name: str
    condition: str
    more: Mapping[str, str] = {}  # its further columns, by their headings


def _meaning(heading: str) -> str:
    letters = "".join(filter(str.isalpha, heading.lower()))
    letters = SYNONYMS.get(letters, letters)
    return letters if letters in OWN_COLUMNS else heading.strip()


def _is_header(row: list[str]) -> bool:
    meanings = set(filter(None, map(_meaning, row)))
    return "file" in meanings and len(meanings) > 1


def _by_heading(header: list[str], row: list[str]) -> dict[str, str]:
    """Two conditions that differ only in their kind of space are one."""
    given = dict.fromkeys(header, "") | dict(zip(header, row, strict=False))
    found = {heading: " ".join(text.split()) for heading, text in given.items()}
    return found | {"file": given["file"].strip().removeprefix("'")}


def read_labels(path: Path) -> dict[str, Label]:
    """By each file's name. With no column `condition`, those that several cells share make one."""
    sheets = [rows.values() for _, rows in read_rows(path, _is_header)]
    table = list(dropwhile(lambda row: not _is_header(row), sheets[0] if sheets else []))
    if not table:
        raise InputError(f"{path} needs a column 'file', and 'name' or 'condition'. Add them.")
    header = [_meaning(each) for each in table[0]]
    rows = [_by_heading(header, row) for row in table[1:]]
    further = [each for each in dict.fromkeys(header) if each and each not in OWN_COLUMNS]
    shared = [each for each in further if 1 < len({row[each] for row in rows}) < len(rows)]
    labels = {}
    for row in rows:
        condition = row.get("condition", ", ".join(f"{each} {row[each]}" for each in shared))
        label = Label(row.get("name", ""), condition, {each: row[each] for each in further})
        if not row["file"] or not (label.name or label.condition or any(label.more.values())):
            continue
        if row["file"] in labels:
            raise InputError(f"{path} lists {row['file']} twice. Keep one row for each file.")
        labels[row["file"]] = label
    return labels


def bare_name(file: str) -> str:
    """With no folder, and none of its endings. One has letters first, so `0.5C` is none."""
    path = PureWindowsPath(PureWindowsPath(file).name)
    while path.suffix[1:2].isalpha() and path.suffix[1:].isalnum():
        path = path.with_suffix("")
    return path.name


def label_of(labels: Mapping[str, Label], cell: str, first_file: str) -> Label:
    """A file may be listed by its path, by its name, or by that with fewer or other endings."""
    name = PureWindowsPath(first_file).name
    ways = (
        lambda key: key in (cell, first_file),
        lambda key: PureWindowsPath(key).name in (name, PureWindowsPath(name).stem),
        lambda key: bare_name(key) == bare_name(name),
    )
    keys = next(filter(None, ([key for key in labels if is_it(key)] for is_it in ways)), [])
    found = labels[cell if cell in keys else keys[0]] if len(keys) == 1 or cell in keys else None
    return (found or Label("", ""))._replace(name=found.name if found and found.name else cell)
