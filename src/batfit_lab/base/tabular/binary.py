"""Binary tables as rows of text, so that they go through the same checks as a CSV file."""

import datetime as dt
import json
import warnings
from collections.abc import Callable, Iterator
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd
import scipy

from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.numbers import Numbered
from batfit_lab.base.tabular.trees import Rows, check_cells, tables_in
from batfit_lab.base.textfile import ZIP_MARK

BYTES_PER_CELL = 8
_EXCEL_EPOCH = dt.datetime(1899, 12, 31)


class Format(NamedTuple):
    name: str
    mark: bytes  # a pattern that its content begins with, whatever the file is called
    load: Callable[[IO[bytes]], Any]  # gives a DataFrame, a tree of tables, or sheets of rows

    def tables(self, file: IO[bytes]) -> Iterator[tuple[str, Rows]]:
        yield from tables_in(self.load(file))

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
