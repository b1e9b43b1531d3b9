"""Open a stored diagnosis again, or its type."""

import json
import os
from pathlib import Path
from typing import Any

from batfit_lab.base.errors import InputError
from batfit_lab.base.textfile import read_text
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import read_type
from batfit_lab.diagnosis.findings import storage
from batfit_lab.reports.remarks import Remarks
from batfit_lab.studies.life import FORMAT, FORMAT_VERSION, INDEX, STORED, Life

MAX_INDEX_BYTES = 64 * 2**20


def _read_index(source: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    folder = Path(source).expanduser() / STORED
    if not (folder / INDEX).is_file():
        raise InputError(f"{source} holds no stored diagnosis. Give the out= folder of one.")
    try:
        index = json.loads(read_text(folder / INDEX, MAX_INDEX_BYTES))
        is_newer, names = index["format_version"] > FORMAT_VERSION, index["lives"]
        if not is_newer and (index["format"] != FORMAT or not names):
            raise ValueError
        found: dict[str, Any] = {"lives": [Path(name).name for name in names]}
        found |= {} if is_newer else {"remarks": Remarks.restored(index["remarks"])}
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(
            f"{folder / INDEX} is damaged. Copy the folder, or diagnose again."
        ) from None
    if is_newer:
        raise InputError(f"{source} was written by a newer batfit-lab. Upgrade to read it.")
    return folder, found


def load_life(source: str | os.PathLike[str]) -> Life:
    """Open a diagnosis again, with its cell types and every cycle's state.

    Args:
        source: the folder that `batfit-lab diagnose` or `life.save` wrote. It may have been moved.

    Example:
        >>> bl.load_life("outputs/life").summary
    """
    (folder, index), types = _read_index(source), dict[str, CellType]()
    fits = [storage.read_life(folder / name, types) for name in index["lives"]]
    return Life([fit.findings for fit in fits], index["remarks"], fits)


def load_cell_type(source: Any) -> CellType:
    """From a life or its folder, all of whose cells must be of one type."""
    if isinstance(source, Life):
        types = source.cell_types
    elif isinstance(source, str | os.PathLike):
        paths = sorted(_read_index(source)[0].glob("type_*.safetensors"))
        types = [read_type(each) for each in paths[:2]]
    else:
        raise InputError(f"cell_type={source!r:.40} is not valid. Give a diagnosis's folder.")
    if len(types) != 1:
        raise InputError(
            f"{source} does not hold one cell type. Diagnose one cell, or all with same_type=true."
        )
    return types[0]
