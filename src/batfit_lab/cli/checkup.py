"""batfit-lab checkup: reference LLI and LAM from slow curves."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from batfit_lab.base import console
from batfit_lab.base.files import write_csv
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Positive, Seed, Settings
from batfit_lab.cells.description import build_cell
from batfit_lab.cyclers.finding import name_files, read_logs
from batfit_lab.cyclers.header import Reading
from batfit_lab.diagnosis.ageing import MAIN_MODES
from batfit_lab.diagnosis.checkup import fit_slow_curve, slow_segments, tabulate_fits
from batfit_lab.reports import cell_plots, drawing
from batfit_lab.reports.report import describe_mode
from batfit_lab.studies.config import load_config_and_files


class Options(Settings):
    max_c_rate: Positive
    direction: Literal["discharge", "charge"]
    first_cycle: int | None
    same_cell: bool
    seed: Seed


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("checkup", words)
    options, cell = Options.pick(config), build_cell(config["cell"])
    out, capacity_ah = output_folder(config, ["checkup.csv"], files), cell.design.capacity_ah
    slow = {
        name: slow_segments(log, capacity_ah, options.max_c_rate, options.direction == "charge")
        for name, log in read_logs(name_files(files), Reading.pick(config), capacity_ah).items()
    }
    if options.same_cell:
        slow = {next(iter(slow)): [each for segments in slow.values() for each in segments]}
    rng, tables, figures = np.random.default_rng(options.seed), [], {}
    for number, (name, segments) in enumerate(slow.items(), 1):
        fits = [fit_slow_curve(segment, cell, rng) for segment in segments]
        tables.append(tabulate_fits(name, fits, options.first_cycle))
        figures[f"fits_{number}"] = cell_plots.slow_fits(fits)
        if len(fits) > 1:
            figures[f"modes_{number}"] = cell_plots.life(tables[-1])
    table = pd.concat(tables)
    write_csv(out / "checkup.csv", table)
    drawing.save_all(figures, out)
    console.table(
        ("file", "cycle", "Ah", "LLI", "LAM, cathode", "LAM, anode", "fit, mV", "verdict"),
        [
            (
                row["file"], row["cycle"], f"{row['capacity_ah']:.4g}",
                *(describe_mode(row, mode) for mode in MAIN_MODES),
                f"{row['voltage_mae_mv']:.1f}", row["verdict"],
            )
            for row in table.to_dict("records")
        ],
    )  # fmt: skip
    console.say(f"To overlay these on a diagnosis, give infer reference={out / 'checkup.csv'}")
