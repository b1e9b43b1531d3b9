"""Binary tables as sheets of text, so that they go through the same checks as a CSV file."""

import datetime as dt
import io
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

from batfit_lab.base.errors import InputError
from batfit_lab.base.textfile import ZIP_MARK

Row = list[str]
Numbered = Iterator[tuple[int, Row]]  # the rows that hold anything, each with its line
Tables = Iterator[tuple[str, Iterable[Iterable[Any]]]]  # each one's title and rows
BYTES_PER_CELL = 8  # what a number counts for against the size limit
ROWS_AT_ONCE = 4096
_EXCEL_EPOCH = dt.datetime(1899, 12, 31)


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    rows: Numbered
    title: str = ""


@dataclass(frozen=True)
class Format:
    name: str
    mark: bytes  # a pattern that its content begins with, whatever the file is called
    read: Callable[[bytes, int], Tables]  # given the most cells that it may hold

    def sheets(self, content: bytes, path: Path, max_bytes: int) -> Iterator[Sheet]:
        tables = self.read(content, max_bytes // BYTES_PER_CELL)
        for title, values in self._guarded(tables, path, 1):
            rows = (list(map(_as_text, row)) for row in self._guarded(values, path, ROWS_AT_ONCE))
            numbered = (each for each in enumerate(rows, 1) if any(each[1]))
            yield Sheet(f"{path}, sheet '{title}'" if title else str(path), numbered, title)

    def _guarded(self, items: Iterable[Any], path: Path, at_once: int) -> Iterator[Any]:
        iterator = iter(items)
        try:
            while True:
                with warnings.catch_warnings(action="ignore"):
                    if not (block := list(islice(iterator, at_once))):
                        return
                yield from block
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyboardInterrupt, SystemExit, MemoryError, GeneratorExit):
            raise
        except BaseException as error:  # libraries raise anything, and those in Rust panic
            raise InputError(
                f"{path} is not a readable {self.name} ({error!s:.80}). Copy or export it again."
            ) from None


def check_cells(n_cells: int, max_cells: int) -> None:
    if n_cells > max_cells:
        raise InputError(f"it is over the limit of {max_cells:,} cells. Split it, or drop columns.")


def rows_of(table: pd.DataFrame, max_cells: int) -> Iterable[Iterable[Any]]:
    """Under its headings. A row of lists, such as one for each cycle, is unrolled."""
    if lists := [name for name in table if len(table) and np.ndim(table[name].iloc[0]) == 1]:
        table = table.explode(lists)
    check_cells(table.size, max_cells)
    return chain([list(table)], table.itertuples(index=False))


def _as_text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    if isinstance(value, dt.datetime) and value.year < 1910:  # a duration shown as a date
        value = value - _EXCEL_EPOCH + dt.timedelta(days=int(value >= dt.datetime(1900, 3, 1)))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _xlsx(content: bytes, _: int) -> Tables:
    import openpyxl

    for sheet in openpyxl.load_workbook(io.BytesIO(content), True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
        yield sheet.title, sheet.iter_rows(values_only=True)


def _xls(content: bytes, max_cells: int) -> Tables:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    for title in book.sheet_names:
        sheet = book.get_sheet_by_name(title)
        check_cells(sheet.total_height * sheet.total_width, max_cells)
        yield title, sheet.to_python(skip_empty_area=False)


def _parquet(content: bytes, max_cells: int) -> Tables:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    sizes = [file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)]
    n_cells = file.metadata.num_rows * file.metadata.num_columns
    check_cells(max(n_cells, sum(sizes) // BYTES_PER_CELL), max_cells)
    yield "", rows_of(file.read().to_pandas(ignore_metadata=True), max_cells)


def _in_tree(node: Any, max_cells: int, title: str = "") -> Tables:
    """A list of records is a table, and so are the longest vectors of each mapping."""
    if isinstance(node, list) and node and isinstance(node[0], Mapping):
        yield title, rows_of(pd.json_normalize(node, sep=" "), max_cells)
    elif getattr(getattr(node, "dtype", None), "names", None):
        yield title, rows_of(pd.DataFrame(node[:max_cells]), max_cells)
    elif isinstance(node, Mapping) and all(isinstance(v, dict) and "0" in v for v in node.values()):
        yield title, rows_of(pd.DataFrame(dict(node)), max_cells)  # as pandas writes it
    elif isinstance(node, Mapping):
        vectors = {}
        for name, each in node.items():
            inner = list(_in_tree(each, max_cells, str(name)))
            yield from inner
            if not inner and not isinstance(each, Mapping):
                check_cells(getattr(each, "size", 0) * len(node), max_cells)
                units = getattr(each, "attrs", {})  # in HDF5
                unit = _as_text(units.get("units", units.get("unit")))
                vectors[f"{name} ({unit})" if unit else name] = np.squeeze(
                    np.array(each[()] if hasattr(each, "attrs") else each, object)
                )
        if longest := max((each.size for each in vectors.values() if each.ndim == 1), default=0):
            columns = {name: each for name, each in vectors.items() if each.shape == (longest,)}
            yield title, rows_of(pd.DataFrame(columns), max_cells)


def _json(content: bytes, max_cells: int) -> Tables:
    yield from _in_tree(json.loads(content), max_cells)


def _json_lines(content: bytes, max_cells: int) -> Tables:
    yield from _in_tree(list(map(json.loads, content.strip().splitlines())), max_cells)


def _matlab(content: bytes, max_cells: int) -> Tables:
    yield from _in_tree(scipy.io.loadmat(io.BytesIO(content), simplify_cells=True), max_cells)


def _hdf5(content: bytes, max_cells: int) -> Tables:
    import h5py

    yield from _in_tree(h5py.File(io.BytesIO(content)), max_cells)


TABLES = (
    Format(".xlsx workbook", ZIP_MARK, _xlsx),
    Format(".xls workbook", b"\xd0\xcf\x11\xe0", _xls),
    Format("Parquet file", b"PAR1", _parquet),
    Format("HDF5 file", rb"\x89HDF|MATLAB 7\.3", _hdf5),
    Format("MATLAB file", rb"MATLAB 5\.0", _matlab),
    Format("file of JSON lines", rb'(\xef\xbb\xbf)?\{ *"[^\n]*\}\s*\n\{', _json_lines),
    Format("JSON file", rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"', _json),
)
