"""`summarise`: what each cycle's log says, with no fit."""

import warnings
from collections.abc import Mapping

import pandas as pd

from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.cyclers.cycles import find_whole_cycles, usual_swing_ah
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.diagnosis.history.measured import measure
from batfit_lab.studies.sources import Attempts, Options, Source, group_sources


def summarise(sources: Mapping[str, Source], reading: Reading, options: Options) -> pd.DataFrame:
    """A row for each cycle of each cell. A file that cannot be read stops no other."""
    attempt, tables = Attempts(), []
    for group in group_sources(sources, reading, options):
        for cells in attempt(group.name, group.cells):
            for name, logs in cells.items():
                tables += attempt(name, _of_cell, name, logs, options.capacity_ah)
    if not tables:
        raise InputError(next(iter(attempt.failed.values())))
    for reason in attempt.failed.values():
        warnings.warn(f"Left out: {reason}", TrustWarning, 3)
    return pd.concat(tables, ignore_index=True)


def _of_cell(name: str, logs: Mapping[str, Log], nominal_ah: float | None) -> pd.DataFrame:
    found = [(file, cycle) for file, log in logs.items() for cycle in find_whole_cycles(log)]
    if not found:
        raise InputError(f"{name} has no charge or discharge. Give a log of cycles.")
    files, cycles = zip(*found, strict=True)
    return measure(cycles, files, max(map(usual_swing_ah, logs.values())), nominal_ah)
