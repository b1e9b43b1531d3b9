"""Reference LLI and LAM from a described cell's slow curves alone."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_csv
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Positive, Seed, Settings
from batfit_lab.cells.description import build_cell
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.finding import name_files, read_logs
from batfit_lab.cyclers.half_cells import read_half_cell
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.segments import find_segments
from batfit_lab.diagnosis.chemistry import of_cell
from batfit_lab.diagnosis.history import gather
from batfit_lab.diagnosis.whole_life import fit_life
from batfit_lab.reports import cell_plots, drawing
from batfit_lab.solvers.simulator import default_threads

MIN_ROWS, MIN_SWING_SHARE, MIN_CAPACITY_SHARE = 20, 0.8, 0.2


class Options(Settings):
    max_c_rate: Positive
    direction: Literal["discharge", "charge"]
    first_cycle: int | None
    same_cell: bool
    seed: Seed


def check_up(config: dict[str, Any], files: list[Path]) -> pd.DataFrame:
    options, cell = Options.pick(config), build_cell(config["cell"], read_half_cell)
    out, capacity_ah = output_folder(config, ["checkup.csv"], files), cell.design.capacity_ah
    logs = read_logs(name_files(files), Reading.pick(config), capacity_ah)
    slow = {name: _slow_curves(log, capacity_ah, options) for name, log in logs.items()}
    tables = []
    figures: dict[str, Any] = {}
    with threadpool_limits(1), ThreadPoolExecutor(default_threads()) as pool:
        for number, own in enumerate(
            [slow] if options.same_cell else [{n: slow[n]} for n in slow], 1
        ):
            history = gather(next(iter(own)), own)
            found = fit_life(
                history, of_cell(history, cell), options.first_cycle, options.seed, pool.map
            ).findings
            tables.append(found.results)
            drawn = cell_plots.of_findings(found, None, "")
            figures |= {f"{name}_{number}": figure for name, figure in drawn.items()}
    table = pd.concat(tables, ignore_index=True)
    write_csv(out / "checkup.csv", table)
    drawing.save_all(figures, out)
    return table


def _slow_curves(log: Log, capacity_ah: float, options: Options) -> list[WholeCycle]:
    """Slow steps across the whole window. A slow top-off after a faster step is not one."""
    largest_a, is_charge = options.max_c_rate * capacity_ah, options.direction == "charge"
    slow = [
        each
        for each in find_segments(log)
        if each.is_steady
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
    least_v = MIN_SWING_SHARE * max(np.ptp(each.end_voltages_v) for each in slow)
    return [
        WholeCycle(log, each.cycle, each.rows, -np.sign(each.current_a))
        for each in slow
        if np.ptp(each.end_voltages_v) >= least_v
    ]
