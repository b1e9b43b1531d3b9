"""What a program can call, with cells and protocols given by name, file or mapping."""

import json
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.base.presets import is_yaml_path, read_option
from batfit_lab.cells.cell import ELECTRODES, Cell
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.cells.sentences import is_sentence
from batfit_lab.cells.stored import at_temperature
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.profiles import checked_profile, state_of_charge
from batfit_lab.solvers.simulator import Simulator

if TYPE_CHECKING:
    import pandas as pd

    from batfit_lab.studies.life import Life

Option = str | os.PathLike[str] | Mapping[str, Any]


def simulate(
    factors: Mapping[str, Any] | None = None,
    *,
    physics: Option | None = None,
    protocol: Option | Sequence[Any] = "discharge_c2",
    cell: Any = "xcel",
    solver: Option = "fast",
    temperature_k: float | None = None,
    threads: int | None = None,
) -> Curves:
    """Simulate one draw for each entry of the factors' lists. Other factors stay neutral.

    Args:
        factors: a name to a number, or to a list with one for each draw.
        physics, protocol, cell, solver: each the name of an option in its configuration group,
            the path of a YAML file, or a mapping with that file's content. `protocol` may also be
            a list of steps, and `cell` one from `life.cell`. `physics` is by default "spm", or
            for such a cell the "zones" that it was fitted with.
        temperature_k: of the surroundings. A cell that has no `heat` stays at it.
        threads: by default every core.

    Example:
        >>> bl.simulate({"eps_am_c": [1.0, 0.9]}, protocol=["Discharge at 1C until 3 V"]).voltage_v
    """
    simulator = make_simulator(physics, protocol, cell, solver, temperature_k)
    return simulator.run(_checked(factors, threads), threads)


def replay(
    time_s: Any,
    current_a: Any,
    factors: Mapping[str, Any] | None = None,
    *,
    physics: Option | None = None,
    cell: Any = "xcel",
    start: str | float = "charged",
    temperature_k: Any = None,
    threads: int | None = None,
) -> Array:
    """Volts [n, points] under a measured current, which runs straight from point to point.

    Args:
        time_s, current_a: of each point. The current is positive on charge.
        factors, physics, cell, threads: as for `simulate`.
        start: "charged", "discharged" or a state of charge from 0 to 1.
        temperature_k: one number for the surroundings, or the cell's own at each point, by which
            the rates then follow Arrhenius's law.

    Example:
        >>> log = bl.read_cycler("cell.csv").query("cycle == 400")
        >>> bl.replay(log["time_s"], log["current_a"], cell=life.cell(400), start="discharged")
    """
    is_logged = np.ndim(temperature_k) > 0
    charge = state_of_charge(start)
    first_step = f"{'Charge' if start == 'discharged' else 'Discharge'} at C/100 for 1 second"
    simulator = make_simulator(
        physics, [first_step], cell, "fast", None if is_logged else temperature_k
    )
    logged = checked_profile(
        time_s, current_a, temperature_k if is_logged else None, simulator.cell
    )
    charge = None if isinstance(start, str) else charge  # the described ends themselves
    voltage_v = simulator.replay(_checked(factors, threads), *logged, charge, threads)
    if n_out := np.isnan(voltage_v[:, -1]).sum():
        caution(
            f"{n_out:,} of {len(voltage_v):,} draw(s) ran an electrode or the electrolyte out of "
            "its range, and are NaN from there on. Check start=, and that charge is positive."
        )
    return voltage_v


def diagnose(
    sources: Any,
    *,
    anode: Any = None,
    cathode: Any = None,
    same_cell: bool = False,
    same_type: bool = False,
    cell_type: Any = None,
    baseline: str | None = None,
    cycles: Sequence[int] | None = None,
    first_cycle: int | None = None,
    cells: str | os.PathLike[str] | None = None,
    compare_at: str = "throughput",
    end_of_life: float = 0.8,
    capacity_ah: float | None = None,
    reference: str | os.PathLike[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
    **reading: Any,
) -> "Life":
    """LLI and LAM over the lives in cycler logs, by fitting the simulator to them.

    Args:
        sources: a path or a DataFrame, a folder, a list of them, or a mapping from names to
            them. Each file is a cell of its own.
        anode, cathode: a built-in name, a half-cell's file or DataFrame, or a mapping of a blend.
            Left out, they are chosen.
        same_cell: the sources are one cell's life.
        same_type: the cells are of one make, and share one calibration.
        cell_type: an earlier diagnosis, or its folder. Nothing is then calibrated again.
        baseline: "type" measures losses from the type's fresh cell, "first_cycle" from the cell's.
        cycles: the sources are one cell's check-ups, at these ages.
        first_cycle: that losses are measured from; by default the first that can be trusted.
        cells: a CSV with the columns file, name and condition, and any more to group the cells by.
        compare_at: cells are compared at equal "cycles", "throughput", "time" or "health".
        end_of_life: the health whose cycle, throughput and time are given.
        capacity_ah: the nominal capacity, which C-rates and the measured health then refer to.
        reference: a CSV of modes to draw beside the estimates.
        seed: of the draws that the bands are read from. The fit itself draws nothing at random.
        threads: by default every core.
        reading: `read_cycler`'s columns, units, sign, sheet and channel.

    Example:
        >>> life = bl.diagnose({"A": table_a, "B": "b.csv"}, same_type=True)
        >>> life.summary
    """
    from batfit_lab.studies import fitting

    given = {
        name: value for name, value in locals().items() if name in fitting.Options.model_fields
    }
    with tempfile.TemporaryDirectory() as folder:
        given |= {side: _tables_as_files(given[side], Path(folder), side) for side in ELECTRODES}
        return fitting.diagnose(_named(sources), _reading(reading), fitting.Options.parse(given))


def summarise(
    sources: Any, *, capacity_ah: float | None = None, same_cell: bool = False, **reading: Any
) -> "pd.DataFrame":
    """A row for each cycle, with no fit: its charge, energy, efficiency, rates and temperature.

    Args:
        sources, capacity_ah, same_cell, reading: as for `diagnose`.

    Example:
        >>> bl.summarise("cell.csv").plot("cycle", "coulombic_efficiency")
    """
    from batfit_lab.studies import summarising
    from batfit_lab.studies.sources import Options

    options = Options.parse({"capacity_ah": capacity_ah, "same_cell": same_cell})
    return summarising.summarise(_named(sources), _reading(reading), options)


def _tables_as_files(electrode: Any, folder: Path, name: str) -> Any:
    """So that a DataFrame is understood, and checked, exactly as its file would be."""
    if isinstance(electrode, Mapping):
        return {
            key: _tables_as_files(part, folder, f"{name}_{k}")
            for k, (key, part) in enumerate(electrode.items())
        }
    if not hasattr(electrode, "to_csv"):
        return electrode
    has_own_index = electrode.index.name is not None or electrode.index.dtype.kind == "f"
    electrode.to_csv(folder / f"{name}.csv", index=has_own_index)
    return str(folder / f"{name}.csv")


def infer(
    sources: Any,
    *,
    estimator: Any,
    baseline: str | None = None,
    refine: bool = False,
    n_samples: int = 1000,
    same_cell: bool = False,
    first_cycle: int | None = None,
    seed: int = 0,
    trust: Sequence[str] = (),
    **more: Any,
) -> "Life":
    """LLI and LAM in each cycle on its own, by a trained estimator.

    Args:
        sources, baseline, same_cell, first_cycle: as for `diagnose`.
        estimator: a run's folder, a shipped name, or what `load` or `train` returned.
        refine: correct each posterior with the simulator.
        n_samples: of each posterior.
        seed: of those samples.
        trust: as for `load`.
        more: the command's other options, and `read_cycler`'s.

    Example:
        >>> bl.infer("other_cell.csv", estimator="outputs/my_type").results
    """
    from batfit_lab.inference.estimator import Estimator
    from batfit_lab.studies import inferring

    fields = inferring.Options.model_fields
    given = {name: value for name, value in (locals() | more).items() if name in fields}
    loaded = estimator if isinstance(estimator, Estimator) else None
    options = inferring.Options.parse(given | ({"estimator": ""} if loaded else {}))
    reading = _reading({name: value for name, value in more.items() if name not in fields})
    return inferring.infer(_named(sources), reading, options, loaded)


def _reading(options: Mapping[str, Any]) -> Any:
    from batfit_lab.cyclers.header import Reading

    return Reading.parse({key: value for key, value in options.items() if value is not None})


def _named(sources: Any) -> dict[str, Any]:
    """Each source by its name, as a Path or a DataFrame. A file listed twice counts once."""
    import pandas as pd

    from batfit_lab.cyclers.finding import files_in, name_files

    def checked(source: Any) -> Any:
        if not isinstance(source, str | os.PathLike | pd.DataFrame):
            raise InputError(f"{source!r:.40} is not a file or a table. Give paths, or DataFrames.")
        return source if isinstance(source, pd.DataFrame) else Path(source).expanduser()

    if isinstance(sources, Mapping) and sources:
        return {str(name): checked(each) for name, each in sources.items()}
    is_list = isinstance(sources, Iterable) and not isinstance(sources, str | pd.DataFrame)
    listed = [checked(each) for each in (sources if is_list else [sources])]
    listed = [
        own for each in listed for own in (files_in(each) if isinstance(each, Path) else [each])
    ]
    paths = [each for each in listed if isinstance(each, Path)]
    names = {path: name for name, path in name_files(paths).items()} if paths or not listed else {}
    return {
        names[each] if isinstance(each, Path) else f"table {number}": each
        for number, each in enumerate(listed, 1)
        if not isinstance(each, Path) or each in names
    }


def _checked(factors: Mapping[str, Any] | None, threads: int | None) -> dict[str, Any]:
    if threads is not None and threads < 1:
        raise InputError(f"threads={threads} is not valid. Give 1 or more, or None for all cores.")
    if factors is not None and not hasattr(factors, "keys"):
        raise InputError("factors must map names to values, as in {'i0_a': [1.0, 2.0]}.")
    return {} if factors is None else dict(factors)


def make_simulator(
    physics: Option | None = None,
    protocol: Option | Sequence[Any] = "discharge_c2",
    cell: Any = "xcel",
    solver: Option = "fast",
    temperature_k: float | None = None,
) -> Simulator:
    is_aged = hasattr(cell, "cell_type")  # a test of its class would import all of the fit
    if is_aged:
        built = cell.cell if temperature_k is None else at_temperature(cell.cell, temperature_k)
    else:
        built = (_shipped_cell if _is_shipped(cell) else _cell)(cell, temperature_k)
    steps = build_protocol(_values("protocol", protocol), built.design)
    if is_aged:
        cell.warn_if_far(steps, temperature_k)
    mesh = Physics.parse(_values("physics", physics or ("zones" if is_aged else "spm")), "physics")
    return Simulator(built, steps, mesh, Solver.parse(_values("solver", solver), "solver"))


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
