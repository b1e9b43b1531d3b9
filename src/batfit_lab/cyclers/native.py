"""The cyclers' own binary files, through their libraries. A new one is an entry of FORMATS."""

import io
import logging
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from batfit_lab.base.errors import InputError, require
from batfit_lab.base.tabular.binary import TABLES, Format, Tables, check_cells
from batfit_lab.base.textfile import ZIP_MARK

ARBIN_TEMPERATURE = 1  # the Data_Type of an auxiliary input


def _rows(columns: Mapping[str, Any], max_cells: int) -> Iterable[Iterable[Any]]:
    check_cells(sum(map(len, columns.values())), max_cells)
    values = (each.tolist() for each in columns.values())
    return chain([list(columns)], zip(*values, strict=True))


@contextmanager
def _on_disk(content: bytes, suffix: str) -> Iterator[Path]:
    """The libraries want a path with the right ending, and log what they guess at."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            path = Path(folder) / f"log{suffix}"
            path.write_bytes(content)
            yield path
    finally:
        logging.disable(disabled)


def _is_neware(content: bytes) -> bool:
    if content.startswith(ZIP_MARK):
        return any(n.endswith(".ndc") for n in zipfile.ZipFile(io.BytesIO(content)).namelist())
    return content.startswith(b"NEWARE") and b"\0" in content[:64]


def _neware(content: bytes, max_cells: int) -> Tables:
    import fastnda

    with _on_disk(content, ".ndax" if content.startswith(ZIP_MARK) else ".nda") as path:
        table = fastnda.read(path)
    yield "", _rows({name: table[name].to_numpy() for name in table.columns}, max_cells)


def _arbin(content: bytes, max_cells: int) -> Tables:
    from access_parser import AccessParser

    with _on_disk(content, ".res") as path:
        base = AccessParser(str(path))
        table = pd.DataFrame(base.parse_table("Channel_Normal_Table"))
        inputs = base.parse_table("Auxiliary_Table") if "Auxiliary_Table" in base.catalog else {}
    key = ["Test_ID", "Data_Point"]
    if len(inputs.get("X", ())):
        probes = pd.DataFrame(inputs).sort_values("Auxiliary_Index", kind="stable")
        probes = probes[probes["Data_Type"] == ARBIN_TEMPERATURE].drop_duplicates(key)
        table = table.merge(probes[[*key, "X"]].rename(columns={"X": "Temperature (C)"}), "left")
    yield "", _rows(dict(table.sort_values(key).items()), max_cells)  # they are stored unsorted


def _biologic(content: bytes, max_cells: int) -> Tables:
    galvani = require("galvani.BioLogic", "mpr")
    try:
        file = galvani.MPRfile(io.BytesIO(content))
    except NotImplementedError:
        raise InputError(
            "This .mpr file has columns that galvani does not know. In EC-Lab, export it as .mpt."
        ) from None
    columns = {name: file.data[name] for name in file.data.dtype.names}
    if "mode" in file.flags_dict:
        columns["mode"] = file.get_flag("mode")
    yield "", _rows(columns, max_cells)


FORMATS = (
    Format("Neware file", _is_neware, _neware),
    Format("Arbin .res file", lambda content: content[4:16] == b"Standard Jet", _arbin),
    Format("BioLogic .mpr file", lambda content: content.startswith(b"BIO-LOGIC MOD"), _biologic),
    *TABLES,
)
