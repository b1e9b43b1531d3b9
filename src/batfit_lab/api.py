"""What a program can call, with cells and protocols given by name, file or mapping."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.presets import is_yaml_path, read_option
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.cells.sentences import is_sentence
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator

if TYPE_CHECKING:
    from batfit_lab.studies.lives import Life

Option = str | os.PathLike[str] | Mapping[str, Any]
MAX_REPLAYED_POINTS, MAX_REPLAYED_CAPACITIES = 20_000_000, 50_000


def simulate(
    factors: Mapping[str, Any] | None = None,
    *,
    physics: Option = "spm",
    protocol: Option | Sequence[Any] = "discharge_c2",
    cell: Option = "xcel",
    solver: Option = "fast",
    temperature_k: float | None = None,
    threads: int | None = None,
) -> Curves:
    """Simulate one draw for each entry of the factors' lists. Other factors stay neutral.

    `physics`, `protocol`, `cell` and `solver` each take the name of an option in their
    configuration group, the path of a YAML file, or a mapping with that file's content.
    `protocol` may also be a list of steps, such as "Hold at 4.2 V until C/20".
    """
    simulator = make_simulator(physics, protocol, cell, solver, temperature_k)
    return simulator.run(_checked(factors, threads), threads)


def replay(
    time_s: Any,
    current_a: Any,
    factors: Mapping[str, Any] | None = None,
    *,
    physics: Option = "spm",
    cell: Option = "xcel",
    start: str | float = "charged",
    temperature_k: Any = None,
    threads: int | None = None,
) -> Array:
    """Volts [n, points] under a measured current, which runs straight from point to point.

    `start` is "charged", "discharged" or a state of charge from 0 to 1. `temperature_k` is one
    number for the cell, or one for each point, by which the rates then follow Arrhenius's law.
    """
    is_logged = np.ndim(temperature_k) > 0
    is_word = isinstance(start, str) and start in ("charged", "discharged")
    if not (is_word or (isinstance(start, Real) and 0 <= start <= 1)):
        raise InputError(f"start={start!r} is not valid. Give 'charged', 'discharged' or 0 to 1.")
    first_step = f"{'Charge' if start == 'discharged' else 'Discharge'} at 1C for 1 second"
    simulator = make_simulator(
        physics, [first_step], cell, "fast", None if is_logged else temperature_k
    )
    logged = _logged(time_s, current_a, temperature_k if is_logged else None, simulator.cell)
    charge = None if is_word else float(start)
    voltage_v = simulator.replay(_checked(factors, threads), *logged, charge, threads)
    if n_out := np.isnan(voltage_v[:, -1]).sum():
        warnings.warn(
            f"{n_out:,} of {len(voltage_v):,} draw(s) ran an electrode or the electrolyte out of "
            "its range, and are NaN from there on. Check start=, and that charge is positive.",
            TrustWarning,
            2,
        )
    return voltage_v


def diagnose(
    sources: Any,
    *,
    anode: Option | None = None,
    cathode: Option | None = None,
    same_cell: bool = False,
    cycles: Sequence[int] | None = None,
    first_cycle: int | None = None,
    reference: str | os.PathLike[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
    **reading: Any,
) -> "Life":
    """LLI and LAM over the lives in cycler files, or in tables from `read_cycler`.

    Each is a cell of its own, unless `same_cell` is set or `cycles` gives each one's age. `anode`
    and `cathode` are built-in names, half-cell files or mappings; left out, they are chosen. The
    other options are `read_cycler`'s: columns, units, sign, sheet and channel.
    """
    import pandas as pd

    from batfit_lab.cyclers.finding import name_files
    from batfit_lab.cyclers.header import Reading
    from batfit_lab.studies.lives import Options, diagnose_lives

    listed = [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else list(sources)
    paths = [Path(each).expanduser() for each in listed if isinstance(each, str | os.PathLike)]
    names = {path: name for name, path in name_files(paths).items()} if paths or not listed else {}
    named: dict[str, Any] = {}
    for number, each in enumerate(listed, 1):
        if isinstance(each, pd.DataFrame):
            named[f"table {number}"] = each
        elif not isinstance(each, str | os.PathLike):
            raise InputError(f"{each!r:.40} is not a file or a table. Give paths, or DataFrames.")
        elif (path := Path(each).expanduser()) in names:
            named[names[path]] = path
    given = {
        "anode": anode, "cathode": cathode, "same_cell": same_cell, "cycles": cycles,
        "first_cycle": first_cycle, "reference": reference, "seed": seed, "threads": threads,
    }  # fmt: skip
    stated = {key: value for key, value in reading.items() if value is not None}
    return diagnose_lives(named, Reading.parse(stated), Options.parse(given))


def _logged(
    time_s: Any, current_a: Any, temperature_k: Any, cell: Cell
) -> tuple[Array, Array, Array]:
    try:
        warmth = np.zeros(len(time_s)) if temperature_k is None else temperature_k
        time_s, current_a, warmth = np.array([time_s, current_a, warmth], float)
        if (
            time_s.ndim != 1
            or not time_s.size
            or not np.isfinite(time_s + current_a + warmth).all()
        ):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "time_s, current_a and any temperature_k must be flat lists of finite numbers, of "
            "one length. Drop the rows that lack a value."
        ) from None
    if (np.diff(time_s) < 0).any():
        raise InputError("time_s runs backwards. Give the test's own clock, as read_cycler does.")
    if temperature_k is not None and not 220 <= warmth.min() <= warmth.max() <= 400:
        raise InputError("temperature_k must lie between 220 and 400. Add 273.15 to °C.")
    capacities = np.abs(current_a[1:]) @ np.diff(time_s) / 3600 / cell.design.rated_a
    if capacities > MAX_REPLAYED_CAPACITIES or len(time_s) > MAX_REPLAYED_POINTS:
        raise InputError(
            f"That is over the limit of {MAX_REPLAYED_POINTS:,} points, or of "
            f"{MAX_REPLAYED_CAPACITIES:,} times the cell's capacity. Check the units, or split it."
        )
    return time_s, current_a, warmth


def _checked(factors: Mapping[str, Any] | None, threads: int | None) -> dict[str, Any]:
    if threads is not None and threads < 1:
        raise InputError(f"threads={threads} is not valid. Give 1 or more, or None for all cores.")
    if factors is not None and not hasattr(factors, "keys"):
        raise InputError("factors must map names to values, as in {'i0_a': [1.0, 2.0]}.")
    return {} if factors is None else dict(factors)


def make_simulator(
    physics: Option = "spm",
    protocol: Option | Sequence[Any] = "discharge_c2",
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


def _values(group: str, option: Any) -> dict[str, Any]:
    if group == "protocol" and (isinstance(option, list | tuple) or is_sentence(option)):
        return {"steps": option}
    if isinstance(option, Mapping):
        return dict(option)
    if _is_shipped(option):
        return json.loads(_shipped_values(group, str(option)))
    return read_option(group, str(option))


def _cell(option: Option, temperature_k: float | None) -> Cell:
    from batfit_lab.cyclers.half_cells import read_half_cell

    values = _values("cell", option)
    return build_cell(
        values if temperature_k is None else values | {"temperature_k": temperature_k},
        read_half_cell,
    )


# Only what is shipped is cached: a user's files may change between calls.
_shipped_cell: Any = lru_cache(maxsize=32)(_cell)


@lru_cache(maxsize=64)
def _shipped_values(group: str, name: str) -> str:
    return json.dumps(read_option(group, name))
