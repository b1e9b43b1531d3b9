"""Where shipped files lie, and atomic outputs: a reader sees the old file or the new one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic_core import to_json

if TYPE_CHECKING:
    import pandas as pd

PACKAGE = Path(__file__).parents[1]
MERGED = ("figures",)  # folders in which users and other commands keep files too


def shipped_folder(name: str) -> Path:
    """`conf` and `sweeps` lie inside the package in a wheel, and at the root in a checkout."""
    return PACKAGE / name if (PACKAGE / name).is_dir() else PACKAGE.parents[1] / name


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, and move it to `path` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    replaced = scratch.with_name(scratch.name + ".old")
    try:
        yield scratch
        if scratch.is_dir() and path.is_dir():
            os.replace(path, replaced)
        os.replace(scratch, path)
        shutil.rmtree(replaced, ignore_errors=True)
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        else:
            scratch.unlink(missing_ok=True)


@contextmanager
def together(folder: Path, last: str) -> Iterator[Path]:
    """Yield a scratch folder, and move what it holds into `folder` if all goes well.

    The old file `last` goes first and the new one comes last, so it is never among others' files.
    """
    scratch = folder / f".{uuid.uuid4().hex[:8]}.new"
    scratch.mkdir(parents=True)
    try:
        yield scratch
        (folder / last).unlink(missing_ok=True)
        for each in sorted(scratch.iterdir(), key=lambda path: path.name == last):
            if each.name in MERGED:
                shutil.copytree(
                    each, folder / each.name, copy_function=os.replace, dirs_exist_ok=True
                )
            else:
                with atomic(folder / each.name) as place:
                    os.replace(each, place)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Arrays become lists, and NaN becomes null, since JSON lacks it."""
    text = to_json(content, indent=2, inf_nan_mode="null", fallback=lambda array: array.tolist())
    write_text(path, text.decode() + "\n")


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table whose text a spreadsheet will not run as a formula."""
    safe = table.copy()
    for column in table.select_dtypes(exclude=["number", "bool"]):
        safe[column] = table[column].map(_as_text)
    write_text(path, safe.to_csv(index=False, float_format="%.8g", lineterminator="\n"))


def _as_text(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{value}" if is_formula else value
