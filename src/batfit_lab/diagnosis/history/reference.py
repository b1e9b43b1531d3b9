"""A user's own LLI and LAM by cycle, to draw beside the estimates."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.numbers import Column, decimal_mark, to_numbers
from batfit_lab.base.tabular.small import read_columns
from batfit_lab.cells.inventories import MAIN_MODES

NUMERIC = ("cycle", *MAIN_MODES, *(f"{mode}_sd" for mode in MAIN_MODES))


def read_reference(path: Path) -> pd.DataFrame:
    """Columns: cycle, and any of MAIN_MODES, their _sd and file. Fractions, unless marked %."""
    columns: dict[str, Column] = {}
    for column in read_columns(path):
        name = re.sub(r"[^a-z]+", "_", column.name.lower()).strip("_")
        if name in columns and name in NUMERIC:
            raise InputError(f"{path} has two columns named {name}. Keep one.")
        columns[name] = column
    if "cycle" not in columns or not set(MAIN_MODES) & set(columns):
        raise InputError(
            f"{path} needs a column 'cycle' and one of {', '.join(MAIN_MODES)}. Add them."
        )
    numeric = {name: column for name, column in columns.items() if name in NUMERIC}
    mark = decimal_mark(*map(_bare, numeric.values()))
    table = pd.DataFrame({name: _values(column, mark) for name, column in numeric.items()})
    if (table.drop(columns="cycle").abs() > 1).to_numpy().any():
        raise InputError(f"{path} has losses above 1. Give fractions, or put % in the headings.")
    if "file" in columns:
        table["file"] = [cell.removeprefix("'") for cell in columns["file"].cells]
    return table.dropna(subset="cycle")


def _bare(column: Column) -> Column:
    return replace(column, cells=column.cells.str.rstrip("%"))


def _values(column: Column, mark: str | None) -> np.ndarray:
    in_per_cent = np.array(["%" in column.name or cell.endswith("%") for cell in column.cells])
    return to_numbers(_bare(column), mark) * np.where(in_per_cent, 0.01, 1.0)


def rows_for(reference: pd.DataFrame, files: set[str], is_only_cell: bool) -> pd.DataFrame:
    """A table that names files gives each cell its own rows."""
    if "file" not in reference or (is_only_cell and reference["file"].nunique() == 1):
        return reference
    names = {Path(file).name for file in files}
    own = reference["file"].isin(files)
    return reference[own if own.any() else reference["file"].map(lambda f: Path(f).name in names)]
