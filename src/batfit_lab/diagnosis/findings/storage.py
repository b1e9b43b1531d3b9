"""A life that was read through a cell type, as a file beside that type's."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.arrayfile import Format
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import read_type, type_name, write_type
from batfit_lab.diagnosis.findings import checks
from batfit_lab.diagnosis.findings.findings import Findings, Window
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.diagnosis.posterior.storage import (
    describe_posterior,
    posterior_arrays,
    restore_posterior,
)

LIFE = Format("batfit-lab life", 2)
AS_THEY_ARE = ("name", "first", "notes", "advice", "story", "charge_limits")  # of the findings
TRACE_ARRAYS = tuple(each.name for each in fields(Trace))[1:]


def write_life(life: LifeFit, path: Path) -> None:
    """Its type goes beside it, unless it is there."""
    found, origin = life.findings, life.cell_type.origin
    for each in filter(None, (life.cell_type, origin)):
        try:
            read_type(path.parent / type_name(each))
        except InputError:  # it is missing or damaged
            write_type(each, path.parent / type_name(each))
    numbers = found.results.select_dtypes("number")
    description = {
        "type": type_name(life.cell_type),
        "origin": origin and type_name(origin),
        "posterior": describe_posterior(life.posterior),
        "task": life.task,
        "checks": found.checks.to_dict("list"),
        "checked": found.checked,
        "measured": found.measured.to_dict("list"),
        "usual": found.usual.tolist(),
        "columns": list(found.results),
        "words": {
            name: found.results[name].tolist() for name in found.results if name not in numbers
        },
        "windows": [
            vars(each) | _listed(each, "charge_ah", "potential_v") for each in found.windows
        ],
    } | {name: getattr(found, name) for name in (*AS_THEY_ARE, "ends")}
    arrays = posterior_arrays(life.posterior) | {"slow_voltage_v": life.slow_voltage_v}
    arrays |= {f"results.{name}": numbers[name].to_numpy() for name in numbers}
    arrays["traces.sizes"] = np.array([(each.row, len(each.time_s)) for each in found.traces])
    arrays["traces"] = np.hstack([[vars(each)[n] for n in TRACE_ARRAYS] for each in found.traces])
    LIFE.write(path, description, arrays)


def _listed(window: Window, *names: str) -> dict[str, list[float]]:
    return {name: getattr(window, name).tolist() for name in names}


def read_life(path: Path, types: dict[str, CellType]) -> LifeFit:
    """`types` holds those that have been read, by their files' names, and gains this life's."""

    def cell_type(file: str, origin: str | None = None) -> CellType:
        if (name := Path(file).name) not in types:
            own = read_type(path.parent / name)
            types[name] = replace(own, origin=cell_type(origin)) if origin else own
        return types[name]

    with LIFE.read(path) as (description, arrays):
        own = cell_type(description["type"], description.get("origin"))
        found = _findings(description, arrays)
        cycles = found.results["cycle"].to_numpy()
        posterior = restore_posterior(own, description.get("posterior"), arrays, cycles)
        return LifeFit(found, posterior, description["task"], arrays["slow_voltage_v"])


def _findings(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> Findings:
    words = description["words"]
    columns = {
        n: words[n] if n in words else arrays[f"results.{n}"] for n in description["columns"]
    }
    rows, sizes = arrays["traces.sizes"].T
    parts = np.split(arrays["traces"], np.cumsum(sizes)[:-1], axis=1)
    windows = [
        Window(**each | {name: np.array(each[name]) for name in ("charge_ah", "potential_v")})
        for each in description["windows"]
    ]
    results, ends = pd.DataFrame(columns), (description["ends"][0], description["ends"][1])
    # The first format kept only the first and the last of its usual cycles.
    between = results.index[ends[0] : ends[1] + 1]
    return Findings(
        results=results,
        usual=np.array(description.get("usual", between[results["verdict"][between] == "ok"]), int),
        measured=pd.DataFrame(description.get("measured")),
        traces=[Trace(int(row), *part) for row, part in zip(rows, parts, strict=True)],
        windows=windows,
        ends=ends,
        checks=pd.DataFrame(description.get("checks"), columns=checks.COLUMNS),
        checked=description.get("checked", ""),
        **{name: description[name] for name in AS_THEY_ARE},
    )
