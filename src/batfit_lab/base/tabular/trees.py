"""The tables in what a library has loaded: JSON, MATLAB and HDF5 nest them in many ways."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.numbers import ROWS_AT_ONCE

Rows = Iterator[Iterable[Any]]
MAX_CELLS, N_JUDGED_ROWS = 2**27, 50


def check_cells(n_cells: int) -> None:
    if n_cells > MAX_CELLS:
        raise InputError(f"it is over the limit of {MAX_CELLS:,} cells. Split it, or drop columns.")


def rows_of(table: pd.DataFrame) -> Rows:
    check_cells((table := _unrolled(table)).size)
    return chain([list(table)], table.itertuples(index=False, name=None))


def _unrolled(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each item, where a row holds a cycle: as two lists or more, or as its records."""
    firsts = table.head(N_JUDGED_ROWS).map(lambda cell: isinstance(cell, list | np.ndarray))
    if not (lists := list(table.columns[firsts.any()])):
        return table
    items, n_items = table.copy(), table[lists].map(np.size).max(axis=1)
    for name in lists:  # one that is shorter than its row's others is missing, or no measurement
        cells = zip(table[name], n_items, strict=True)
        items[name] = [own if np.size(own) == n else [None] * n for own, n in cells]
    items = items.explode(lists, ignore_index=True)
    nested = [_as_table(list(items.pop(n))) for n in lists if isinstance(items[n][0], dict)]
    return pd.concat([items, *nested], axis=1) if nested or len(lists) > 1 else table


def tables_in(node: Any, title: str = "") -> Iterator[tuple[str, Rows]]:
    """Each one's title and rows: of sheets, of records, and of each mapping's longest vectors."""
    if isinstance(node, Iterator):
        yield title, node
    elif (table := _as_table(node)) is not None:
        yield title, rows_of(table)
    elif isinstance(node, Mapping):
        vectors: dict[str, Any] = {}
        for name, child in node.items():
            yield from (tables := list(tables_in(child, str(name))))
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
    unit = notes.get("units", notes.get("unit", ""))
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return {f"{name} ({unit})" if unit else name: values} if values.ndim == 1 else {}
