"""Binary tables as sheets of text, so that they go through the same checks as a CSV file."""

import datetime as dt
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from batfit_lab.base.errors import InputError
from batfit_lab.base.textfile import ZIP_MARK

Row = list[str]
Tables = Iterator[tuple[str, Iterable[Iterable[Any]]]]  # each one's title and rows
BYTES_PER_CELL = 8  # what a number counts for against the size limit
_EXCEL_EPOCH = dt.datetime(1899, 12, 31)


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    rows: Iterable[Row]  # one for each line, so that a row's place is its line number
    title: str = ""


@dataclass(frozen=True)
class Format:
    name: str
    matches: Callable[[bytes], bool]  # by content, whatever the file is called
    read: Callable[[bytes, int], Tables]  # given the most cells that it may hold

    def sheets(self, content: bytes, path: Path, max_bytes: int) -> Iterator[Sheet]:
        tables = self.read(content, max_bytes // BYTES_PER_CELL)
        for title, values in self._guarded(tables, path, 1):
            rows = ([_as_text(cell) for cell in row] for row in self._guarded(values, path, 4096))
            yield Sheet(f"{path}, sheet '{title}'" if title else str(path), rows, title)

    def _guarded(self, items: Iterable[Any], path: Path, at_once: int) -> Iterator[Any]:
        iterator = iter(items)
        while True:
            with self._faults_named(path):
                block = list(islice(iterator, at_once))
            if not block:
                return
            yield from block

    @contextmanager
    def _faults_named(self, path: Path) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # libraries raise anything, and those in Rust panic
            raise InputError(
                f"{path} is not a readable {self.name} ({error!s:.80}). Copy or export it again."
            ) from None


def check_cells(n_cells: int, max_cells: int) -> None:
    if n_cells > max_cells:
        raise InputError(f"it is over the limit of {max_cells:,} cells. Split it, or drop columns.")


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, dt.datetime) and value.year < 1910:  # a duration shown as a date
        value = value - _EXCEL_EPOCH + dt.timedelta(days=int(value >= dt.datetime(1900, 3, 1)))
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if type(value) is dt.date:  # midnight, in a column of times
        return f"{value} 00:00:00"
    return "" if value is None else str(value)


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

    def rows() -> Iterator[Iterable[Any]]:
        yield file.schema_arrow.names
        for batch in file.iter_batches():
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)

    yield "", rows()


TABLES = (
    Format(".xlsx workbook", lambda content: content.startswith(ZIP_MARK), _xlsx),
    Format(".xls workbook", lambda content: content.startswith(b"\xd0\xcf\x11\xe0"), _xls),
    Format("Parquet file", lambda content: content.startswith(b"PAR1"), _parquet),
)
