"""Binary tables as rows of text, so that they go through the same checks as a CSV file."""

import datetime as dt
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.numbers import ROWS_AT_ONCE, Numbered
from batfit_lab.base.textfile import ZIP_MARK

Rows = Iterator[Iterable[Any]]
Tables = Iterator[tuple[str, Rows]]  # each one's title and rows
MAX_CELLS = 2**27
BYTES_PER_CELL, N_JUDGED_ROWS = 8, 50
_EXCEL_EPOCH = dt.datetime(1899, 12, 31)


class Format(NamedTuple):
    name: str
    mark: bytes  # a pattern that its content begins with, whatever the file is called
    load: Callable[[IO[bytes]], Any]  # gives a DataFrame, a tree of tables, or sheets of rows

    def tables(self, file: IO[bytes]) -> Tables:
        yield from _tables_in(self.load(file))

    def guarded(self, items: Iterator[Any], path: Path, at_once: int) -> Iterator[Any]:
        """What its library gives, with no warnings, and with any error put down to the file."""
        try:
            while True:
                with warnings.catch_warnings(action="ignore"):
                    if not (block := list(islice(items, at_once))):
                        return
                yield from block
        except (KeyboardInterrupt, SystemExit, MemoryError, GeneratorExit):
            raise
        except BaseException as error:  # libraries raise anything, and those in Rust panic
            broken = f"it is not a readable {self.name} ({error!s:.80}). Copy or export it again."
            raise InputError(f"{path}: {error if type(error) is InputError else broken}") from None


def check_cells(n_cells: int) -> None:
    if n_cells > MAX_CELLS:
        raise InputError(f"it is over the limit of {MAX_CELLS:,} cells. Split it, or drop columns.")


def rows_of(table: pd.DataFrame) -> Rows:
    check_cells((table := _unrolled(table)).size)
    return chain([list(table)], table.itertuples(index=False, name=None))


def _unrolled(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each item, where a row holds a cycle: as two lists or more, or as its records."""
    firsts = table[:N_JUDGED_ROWS].map(lambda cell: isinstance(cell, list | np.ndarray))
    if not (lists := list(table.columns[firsts.any()])):
        return table
    items, n_items = table.copy(), table[lists].map(np.size).max(axis=1)
    for name in lists:  # one that is shorter than its row's others is missing, or no measurement
        cells = zip(table[name], n_items, strict=True)
        items[name] = [own if np.size(own) == n else [None] * n for own, n in cells]
    items = items.explode(lists, ignore_index=True)
    nested = [_as_table(list(items.pop(n))) for n in lists if isinstance(items[n][0], dict)]
    return pd.concat([items, *nested], axis=1) if nested or len(lists) > 1 else table


def numbered(rows: Rows) -> Numbered:
    texts = (list(map(_as_text, row)) for row in rows)
    return ((line, row) for line, row in enumerate(texts, 1) if any(row))


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, dt.datetime) and value.year < 1910:  # a duration shown as a date
        value = value - _EXCEL_EPOCH + dt.timedelta(days=int(value >= dt.datetime(1900, 3, 1)))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _tables_in(node: Any, title: str = "") -> Tables:
    """Of a tree, as JSON, MATLAB and HDF5 have: its records, and each mapping's longest vectors."""
    if isinstance(node, Iterator):
        yield title, node
    elif (table := _as_table(node)) is not None:
        yield title, rows_of(table)
    elif isinstance(node, Mapping):
        vectors: dict[str, Any] = {}
        for name, child in node.items():
            yield from (tables := list(_tables_in(child, str(name))))
            if not (tables or isinstance(child, Mapping)):
                check_cells((getattr(child, "size", 0) or 0) * len(node))
                vectors |= _as_column(name, child)
        if n_rows := max(map(len, vectors.values()), default=0):
            longest = {name: each for name, each in vectors.items() if len(each) == n_rows}
            yield title, rows_of(pd.DataFrame(longest, copy=False))


def _as_table(node: Any) -> pd.DataFrame | None:
    if isinstance(node, list) and node and isinstance(node[0], Mapping):  # records
        blocks = (node[first : first + ROWS_AT_ONCE] for first in range(0, len(node), ROWS_AT_ONCE))
        return pd.concat((pd.json_normalize(each, sep=" ") for each in blocks), ignore_index=True)
    if isinstance(node, dict) and set(node) - {"index"} == {"columns", "data"}:
        return pd.DataFrame(node["data"], columns=node["columns"])  # two of the ways of pandas
    if isinstance(node, dict) and all(isinstance(v, dict) and "0" in v for v in node.values()):
        return pd.DataFrame(node)
    has_fields = getattr(getattr(node, "dtype", None), "names", None)
    return pd.DataFrame(node[:MAX_CELLS]) if has_fields or isinstance(node, pd.DataFrame) else None


def _as_column(name: str, leaf: Any) -> dict[str, Any]:
    """Nothing, unless it is a vector. HDF5 may keep its unit in an attribute."""
    values = np.squeeze(leaf[()] if hasattr(leaf, "dtype") else np.array(leaf, object))
    notes = getattr(leaf, "attrs", {})
    unit = _as_text(notes.get("units", notes.get("unit")))
    return {f"{name} ({unit})" if unit else name: values} if values.ndim == 1 else {}


def _xlsx(file: IO[bytes]) -> dict[str, Rows]:
    import openpyxl  # calamine would hold a whole sheet, up to its farthest stray cell

    sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    return {sheet.title: iter(sheet.iter_rows(values_only=True)) for sheet in sheets}


def _xls(file: IO[bytes]) -> dict[str, Rows]:
    book = pd.read_excel(file, None, header=None, dtype=object, engine="calamine", na_filter=False)
    return {title: sheet.itertuples(index=False, name=None) for title, sheet in book.items()}


def _parquet(file: IO[bytes]) -> pd.DataFrame:
    from pyarrow import parquet

    about = parquet.read_metadata(file)
    n_bytes = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    check_cells(max(about.num_rows * about.num_columns, n_bytes // BYTES_PER_CELL))
    return parquet.ParquetFile(file).read().to_pandas(ignore_metadata=True)


def _json_lines(file: IO[bytes]) -> list[Any]:
    return [json.loads(line) for line in file if line.strip()]


TABLES = (
    Format(".xlsx workbook", ZIP_MARK, _xlsx),
    Format(".xls workbook", b"\xd0\xcf\x11\xe0", _xls),
    Format("Parquet file", b"PAR1", _parquet),
    Format("HDF5 file", rb"\x89HDF|MATLAB 7\.3", lambda file: import_module("h5py").File(file)),
    Format("MATLAB file", b"MATLAB 5", lambda file: scipy.io.loadmat(file, simplify_cells=True)),
    Format("file of JSON lines", rb'(\xef\xbb\xbf)?\{ *"[^\n]*\}\s*\n\{', _json_lines),
    Format("JSON file", rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"', json.load),
)
