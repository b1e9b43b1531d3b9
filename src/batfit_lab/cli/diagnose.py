"""batfit-lab diagnose: from cycler files to each cell's whole life."""

import shutil
from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.base.cluster import place_among_ranks
from batfit_lab.base.outputs import output_folder
from batfit_lab.cli.printing import show_matrix, show_modes, warn_of_verdicts
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.reports.words import advice, fading, finding
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.fitting import UNFINISHED, Options, diagnose
from batfit_lab.studies.replacing import WRITES, refuse_to_lose_results

CELLS_SHOWN = 4


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("diagnose", words)
    sources, options = name_files(files), Options.pick(config)
    out, (rank, n_ranks) = output_folder(config, WRITES, sources.values()), place_among_ranks()
    if not options.overwrite:
        refuse_to_lose_results(out, sources, is_infer=False)
    life = diagnose(sources, Reading.pick(config), options, out)
    if rank > 0:
        return
    tasks = life.save(out, options.overwrite)
    if n_ranks == 1:  # or else another rank may still be looking there
        shutil.rmtree(out / UNFINISHED, ignore_errors=True)
    pairs = zip(life.cells, life.summary.to_dict("records"), strict=True)
    for cell, row in pairs if len(life.cells) <= CELLS_SHOWN else ():
        said = (finding(cell), fading(row, life.remarks.end_of_life), cell.checked)
        console.say(f"\n{row['name']}. {' '.join(filter(None, said))}")
        show_modes(cell.results)
        console.say("\n".join([*cell.story[1:], *advice(cell), *cell.notes, tasks[cell.name]]))
    if len(life.cells) > 1:
        show_matrix(life.matrix)
    warn_of_verdicts(life.results)
    console.say("\n".join(["", *life.remarks.hints]))
    console.say(f"Open {out / 'report.html'}. The numbers are in results.csv beside it.")
