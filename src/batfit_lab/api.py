"""`simulate`: curves from factors, with cells and protocols given by name, file or mapping."""

import json
import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from batfit_lab.base.errors import InputError
from batfit_lab.base.presets import is_yaml_path, read_option
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator

Option = str | os.PathLike[str] | Mapping[str, Any]


def simulate(
    factors: Mapping[str, Any] | None = None,
    *,
    physics: Option = "spm",
    protocol: Option = "discharge_c2",
    cell: Option = "xcel",
    solver: Option = "fast",
    temperature_k: float | None = None,
    threads: int | None = None,
) -> Curves:
    """Simulate one draw for each entry of the factors' lists. Other factors stay neutral.

    `physics`, `protocol`, `cell` and `solver` each take the name of an option in their
    configuration group, the path of a YAML file, or a mapping with that file's content.
    """
    if threads is not None and threads < 1:
        raise InputError(f"threads={threads} is not valid. Give 1 or more, or None for all cores.")
    if factors is not None and not hasattr(factors, "keys"):
        raise InputError("factors must map names to values, as in {'i0_a': [1.0, 2.0]}.")
    simulator = make_simulator(physics, protocol, cell, solver, temperature_k)
    return simulator.run({} if factors is None else dict(factors), threads)


def make_simulator(
    physics: Option = "spm",
    protocol: Option = "discharge_c2",
    cell: Option = "xcel",
    solver: Option = "fast",
    temperature_k: float | None = None,
) -> Simulator:
    built = (_shipped_cell if _is_shipped(cell) else _cell)(cell, temperature_k)
    return Simulator(
        built,
        build_protocol(_values("protocol", protocol), built.design),
        Physics.parse(_values("physics", physics), "physics"),
        Solver.parse(_values("solver", solver), "solver"),
    )


def _is_shipped(option: Option) -> bool:
    return isinstance(option, str) and not is_yaml_path(option)


def _values(group: str, option: Option) -> dict[str, Any]:
    if isinstance(option, Mapping):
        return dict(option)
    if _is_shipped(option):
        return json.loads(_shipped_values(group, str(option)))
    return read_option(group, str(option))


def _cell(option: Option, temperature_k: float | None) -> Cell:
    values = _values("cell", option)
    return build_cell(
        values if temperature_k is None else values | {"temperature_k": temperature_k}
    )


# Only what is shipped is cached: a user's files may change between calls.
_shipped_cell: Any = lru_cache(maxsize=32)(_cell)


@lru_cache(maxsize=64)
def _shipped_values(group: str, name: str) -> str:
    return json.dumps(read_option(group, name))
