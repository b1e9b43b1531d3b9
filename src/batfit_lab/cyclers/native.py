"""The cyclers' own binary files, through their libraries. A new one is an entry of FORMATS."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import pandas as pd

from batfit_lab.base.errors import InputError, require
from batfit_lab.base.tabular.binary import TABLES, Format

ARBIN_TEMPERATURE = 1  # the Data_Type of an auxiliary input


@contextmanager
def _on_disk(file: IO[bytes], suffix: str) -> Iterator[Path]:
    """The libraries want a path with the right ending, and log what they guess at."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (path := Path(folder) / f"log{suffix}").write_bytes(file.read())
            yield path
    finally:
        logging.disable(disabled)


def _neware(suffix: str, file: IO[bytes]) -> pd.DataFrame:
    import fastnda

    with _on_disk(file, suffix) as path:
        return fastnda.read(path).to_pandas()


def _arbin(file: IO[bytes]) -> pd.DataFrame:
    from access_parser import AccessParser

    with _on_disk(file, ".res") as path:
        base = AccessParser(str(path))
        table = pd.DataFrame(base.parse_table("Channel_Normal_Table"))
        inputs = base.parse_table("Auxiliary_Table") if "Auxiliary_Table" in base.catalog else {}
    key = ["Test_ID", "Data_Point"]
    if len(inputs.get("X", ())):
        probes = pd.DataFrame(inputs).sort_values("Auxiliary_Index", kind="stable")
        probes = probes[probes["Data_Type"] == ARBIN_TEMPERATURE].drop_duplicates(key)
        table = table.merge(probes[[*key, "X"]].rename(columns={"X": "Temperature (C)"}), "left")
    return table.sort_values(key)  # they are stored unsorted


def _biologic(file: IO[bytes]) -> pd.DataFrame:
    try:
        log = require("galvani.BioLogic", "mpr").MPRfile(file)
    except NotImplementedError:
        raise InputError("galvani lacks its columns. In EC-Lab, export it as .mpt.") from None
    modes = {"mode": log.get_flag("mode")} if "mode" in log.flags_dict else {}
    return pd.DataFrame(log.data).assign(**modes)


FORMATS = (
    Format("Neware .nda file", rb"NEWARE.{0,58}\0", partial(_neware, ".nda")),
    Format("Neware .ndax file", rb"PK\x03\x04.*\.ndc", partial(_neware, ".ndax")),
    Format("Arbin .res file", b"....Standard Jet", _arbin),
    Format("BioLogic .mpr file", b"BIO-LOGIC MOD", _biologic),
    *TABLES,
)
