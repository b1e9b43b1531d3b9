"""The cyclers' own binary files, through their libraries. A new one is an entry of FORMATS."""

import io
import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from batfit_lab.base.errors import InputError, require
from batfit_lab.base.tabular.binary import TABLES, Format, Tables, rows_of
from batfit_lab.base.textfile import ZIP_MARK

ARBIN_TEMPERATURE = 1  # the Data_Type of an auxiliary input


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


def _neware(content: bytes, max_cells: int) -> Tables:
    import fastnda

    with _on_disk(content, ".ndax" if content.startswith(ZIP_MARK) else ".nda") as path:
        table = fastnda.read(path)
    yield "", rows_of(table.to_pandas(), max_cells)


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
    yield "", rows_of(table.sort_values(key), max_cells)  # they are stored unsorted


def _biologic(content: bytes, max_cells: int) -> Tables:
    galvani = require("galvani.BioLogic", "mpr")
    try:
        file = galvani.MPRfile(io.BytesIO(content))
    except NotImplementedError:
        raise InputError(
            "This .mpr file has columns that galvani does not know. In EC-Lab, export it as .mpt."
        ) from None
    columns = pd.DataFrame(file.data)
    if "mode" in file.flags_dict:
        columns["mode"] = file.get_flag("mode")
    yield "", rows_of(columns, max_cells)


FORMATS = (
    Format("Neware file", rb"NEWARE.{0,58}\0|PK\x03\x04.*\.ndc", _neware),
    Format("Arbin .res file", b"....Standard Jet", _arbin),
    Format("BioLogic .mpr file", b"BIO-LOGIC MOD", _biologic),
    *TABLES,
)
