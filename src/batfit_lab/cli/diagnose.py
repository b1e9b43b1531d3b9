"""batfit-lab diagnose: from cycler files to each cell's whole life."""

import shutil
from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.base.cluster import place_among_ranks
from batfit_lab.base.outputs import output_folder
from batfit_lab.cli.printing import show_cells, show_modes, warn_of_verdicts
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.reports.words import finding
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.fitting import UNFINISHED, Options, diagnose
from batfit_lab.studies.life import WRITES

CELLS_SHOWN = 4


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("diagnose", words)
    out, (rank, n_ranks) = output_folder(config, WRITES, files), place_among_ranks()
    life = diagnose(name_files(files), Reading.pick(config), Options.pick(config), out)
    if rank > 0:
        return
    tasks = life.save(out)
    if n_ranks == 1:  # or else another rank may still be looking there
        shutil.rmtree(out / UNFINISHED, ignore_errors=True)
    for cell in life.cells if len(life.cells) <= CELLS_SHOWN else ():
        console.say(f"\n{cell.name}. {finding(cell)}")
        show_modes(cell.results)
        advice = [f"{each}." for each in cell.advice.values()]
        console.say("\n".join([*cell.story[1:], *advice, *cell.notes, tasks[cell.name]]))
    if len(life.cells) > 1:
        show_cells(life.summary)
    warn_of_verdicts(life.results)
    console.say("\n".join(["", *life.remarks.hints]))
    console.say(f"Open {out / 'report.html'}. The numbers are in results.csv beside it.")
