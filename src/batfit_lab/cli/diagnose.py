"""batfit-lab diagnose: from cycler files to each cell's whole life."""

from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.base.outputs import output_folder
from batfit_lab.cli.printing import show_modes, warn_of_verdicts
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.reports.report import finding
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.lives import WRITES, Options, diagnose_lives

CELLS_SHOWN = 4


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("diagnose", words)
    out = output_folder(config, WRITES, files)
    life = diagnose_lives(name_files(files), Reading.pick(config), Options.pick(config))
    tasks = life.save(out)
    for cell in (fit.findings for fit in life.fits):
        console.say(f"\n{cell.name}. {finding(cell)}")
        if len(life.fits) <= CELLS_SHOWN:
            show_modes(cell.results)
            console.say("\n".join([*cell.notes, tasks[cell.name]]))
    warn_of_verdicts(life.results)
    console.say(f"\nOpen {out / 'report.html'}. The numbers are in results.csv beside it.")
