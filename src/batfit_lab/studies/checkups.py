"""Reference LLI and LAM from a described cell's slow curves alone."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_csv
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Positive
from batfit_lab.cells.description import build_cell
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.half_cells import read_half_cell
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.segments import find_segments
from batfit_lab.diagnosis.fit.search import Electrodes
from batfit_lab.diagnosis.history.gathering import gather
from batfit_lab.diagnosis.history.history import History
from batfit_lab.reports import cell_plots, drawing
from batfit_lab.reports.figures import file_stems
from batfit_lab.reports.plotted import MAX_TRACES
from batfit_lab.studies import diagnosing, fitting
from batfit_lab.studies.replacing import own_files
from batfit_lab.studies.sources import group_sources

MIN_ROWS, MIN_SWING_SHARE, MIN_CAPACITY_SHARE = 20, 0.8, 0.2


class Options(fitting.Options):
    max_c_rate: Positive
    direction: Literal["discharge", "charge"]


def check_up(config: dict[str, Any], files: list[Path]) -> pd.DataFrame:
    options, cell = Options.pick(config), build_cell(config["cell"], read_half_cell)
    out = output_folder(config, ["checkup.csv"], files)
    groups = group_sources(name_files(files), Reading.pick(config), options)
    gather_slow = partial(_gather_slow, cell.design.capacity_ah, options)
    method = fitting.Fitting(options, Electrodes(cell=cell), MAX_TRACES, gather=gather_slow)
    fits, _ = diagnosing.read_cells(groups, method, options.threads)
    table = pd.concat([fit.findings.table for fit in fits], ignore_index=True)
    write_csv(out / "checkup.csv", table)
    for stale in own_files(out):
        if stale.suffix == ".png":
            (out / stale).unlink()
    for fit, stem in zip(fits, file_stems([fit.findings.name for fit in fits]), strict=True):
        drawn = cell_plots.of_findings(fit.findings, None, "")
        drawing.save_all({f"{name}_{stem}": figure for name, figure in drawn.items()}, out)
    return table


def _gather_slow(
    capacity_ah: float, options: Options, name: str, logs: Mapping[str, Log], ages: None
) -> History:
    return gather(
        name, {file: _slow_curves(log, capacity_ah, options) for file, log in logs.items()}
    )


def _slow_curves(log: Log, capacity_ah: float, options: Options) -> list[WholeCycle]:
    """Slow steps across the whole window. A slow top-off after a faster step is not one."""
    largest_a, is_charge = options.max_c_rate * capacity_ah, options.direction == "charge"
    slow = [
        each
        for each in find_segments(log)
        if each.kind == "current"
        and (each.current_a > 0) == is_charge
        and abs(each.current_a) <= largest_a
        and each.last - each.first >= MIN_ROWS
        and each.charge_ah >= MIN_CAPACITY_SHARE * capacity_ah
    ]
    if not slow:
        raise InputError(
            f"{log.source} has no full {options.direction} at or below {largest_a:.3g} A. "
            "Check cell=, max_c_rate= and direction=."
        )
    least_v = MIN_SWING_SHARE * max(np.ptp(each.voltage_v[[0, -1]]) for each in slow)
    return [
        WholeCycle(log, each.cycle, each.rows, -np.sign(each.current_a))
        for each in slow
        if np.ptp(each.voltage_v[[0, -1]]) >= least_v
    ]
