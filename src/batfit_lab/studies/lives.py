"""Diagnose many cells' whole lives, side by side, and keep what was found."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from batfit_lab.base import console
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.files import write_csv
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Count, Seed, Settings
from batfit_lab.cells.electrodes import identifier
from batfit_lab.cyclers.finding import read_logs
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.reader import from_table
from batfit_lab.diagnosis import chemistry, task_file
from batfit_lab.diagnosis.history import gather_logs
from batfit_lab.diagnosis.reference import read_reference
from batfit_lab.diagnosis.whole_life import LifeFit, fit_life
from batfit_lab.reports.report import Remarks, write_report
from batfit_lab.solvers.simulator import default_threads

WRITES = ("results.csv", "slow_curves.csv", "failed.csv", "report.html")
Source: TypeAlias = Path | pd.DataFrame
SLOW_POINTS = 52  # every fifth of the 256


class Options(Settings):
    anode: Any = None
    cathode: Any = None
    same_cell: bool = False
    cycles: list[int] | None = None
    first_cycle: int | None = None
    reference: Path | None = None
    reference_label: str = "reference"
    note: str = ""
    seed: Seed = 0
    threads: Count | None = None


@dataclass(frozen=True, repr=False)
class Life:
    """What `diagnose` found, for one cell or several."""

    fits: list[LifeFit]
    failed: dict[str, str]  # the cells that could not be diagnosed, and why
    remarks: Remarks
    inputs: list[Path] = field(default_factory=list)

    @cached_property
    def results(self) -> pd.DataFrame:
        return pd.concat([fit.findings.results for fit in self.fits], ignore_index=True)

    @cached_property
    def slow_curves(self) -> pd.DataFrame:
        """The C/20 discharge that each cycle's fitted cell would give."""
        rows = self.results.loc[self.results.index.repeat(SLOW_POINTS)].reset_index(drop=True)
        voltage_v = np.concatenate([fit.prediction.slow_voltage_v[:, ::5] for fit in self.fits])
        shares = np.tile(np.linspace(0, 1, SLOW_POINTS), len(voltage_v))
        return rows[["file", "cycle"]].assign(
            charge_ah=shares * rows["slow_capacity_ah"], voltage_v=voltage_v.ravel().round(5)
        )

    def __repr__(self) -> str:
        return f"Life({len(self.results):,} cycles of {len(self.fits)} cell(s))"

    def save(self, out: str | os.PathLike[str]) -> dict[str, str]:
        """Write all that the command writes. Returns where each cell's task is, or why not."""
        folder = output_folder({"out": out}, WRITES, self.inputs)
        write_csv(folder / "results.csv", self.results)
        write_csv(folder / "slow_curves.csv", self.slow_curves)
        write_csv(
            folder / "failed.csv", pd.DataFrame(self.failed.items(), columns=["file", "reason"])
        )
        write_report(folder, [fit.findings for fit in self.fits], self.remarks)
        tasks = {}
        for number, fit in enumerate(self.fits, 1):
            name = fit.history.name
            own = (
                folder if len(self.fits) == 1 else folder / "cells" / f"{number}_{identifier(name)}"
            )
            tasks[name] = task_file.write_task(fit, own, self.inputs)
        return tasks


def diagnose_lives(sources: Mapping[str, Source], reading: Reading, options: Options) -> Life:
    if options.cycles is not None and len(options.cycles) != len(sources):
        raise InputError(
            f"cycles has {len(options.cycles)} numbers for {len(sources)} files. Give one for each."
        )
    reference = read_reference(options.reference) if options.reference else None
    ages = None if options.cycles is None else dict(zip(sources, options.cycles, strict=True))
    names = sorted(sources, key=ages.__getitem__) if ages else list(sources)
    groups = [names] if options.same_cell or ages else [[name] for name in names]
    n_threads, failed = options.threads or default_threads(), {}

    def attempt(name: str, action: Callable[[], list[LifeFit]]) -> list[LifeFit]:
        try:
            return action()
        except InputError as error:
            failed[name] = str(error)
        except np.linalg.LinAlgError:
            failed[name] = f"{name} cannot be fitted. Check its units, and anode= and cathode=."
        return []

    def fit_cell(name: str, logs: dict[str, Log], each: chemistry.Map) -> list[LifeFit]:
        history = gather_logs(name, logs, ages)
        choice = chemistry.choose(history, (options.anode, options.cathode), each)
        return [fit_life(history, choice, options.first_cycle, options.seed, each)]

    def fit_group(files: list[str], each: chemistry.Map) -> list[LifeFit]:
        logs = _read({file: sources[file] for file in files}, reading)
        if len(files) > 1:
            _check_one_cell(logs, files)
            return fit_cell(f"{files[0]} and {len(files) - 1} more", logs, each)
        return [
            fit for name, log in logs.items()
            for fit in attempt(name, partial(fit_cell, name, {name: log}, each))
        ]  # fmt: skip

    with (
        threadpool_limits(1), ThreadPoolExecutor(n_threads) as cells,
        ThreadPoolExecutor(n_threads) as within,
        console.progress("Diagnosing", len(groups)) as advance,
    ):  # fmt: skip
        each: Any = within.map if len(groups) < n_threads else map
        fits = []
        for found in cells.map(lambda g: attempt(g[0], partial(fit_group, g, each)), groups):
            fits += found
            advance(1)
    if not fits:
        raise InputError(next(iter(failed.values())))
    for reason in failed.values():
        warnings.warn(f"Left out: {reason}", TrustWarning, 3)
    remarks = Remarks(options.note, reference, options.reference_label, failed=failed)
    given = (*sources.values(), options.reference, options.anode, options.cathode)
    return Life(
        fits, failed, remarks, [Path(each) for each in given if isinstance(each, Path | str)]
    )


def _read(sources: Mapping[str, Source], reading: Reading) -> dict[str, Log]:
    logs: dict[str, Log] = {}
    for name, source in sources.items():
        is_file = isinstance(source, Path)
        logs |= (
            read_logs({name: source}, reading, None)
            if is_file
            else {name: from_table(source, name)}
        )
    return logs


def _check_one_cell(logs: Iterable[str], files: Sequence[str]) -> None:
    if channels := [name for name in logs if name not in files]:
        raise InputError(
            f"{channels[0]} is one of several cells in its file. Choose one with channel=."
        )
