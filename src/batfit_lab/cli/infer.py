"""batfit-lab infer: cycler files to posteriors, ageing modes and a report."""

from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.base.outputs import output_folder
from batfit_lab.cli.printing import show_modes, warn_of_verdicts
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.inferring import Options, infer
from batfit_lab.studies.replacing import WRITES, refuse_to_lose_results


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("infer", words)
    sources, options = name_files(files), Options.pick(config)
    out = output_folder(config, WRITES, [*sources.values(), *filter(None, [options.reference])])
    if not options.overwrite:
        refuse_to_lose_results(out, sources, is_infer=True)
    life = infer(sources, Reading.pick(config), options)
    life.save(out, options.overwrite)
    if len(life.results) == 1:
        factors = life.remarks.posteriors[0]["factors"]
        rows = [(each["name"], f"{each['mean']:.4g}", f"{each['sd']:.2g}") for each in factors]
        console.table(("factor", "mean", "sd"), rows)
        row = life.results.iloc[0]
        console.say(
            f"Cycle {row['cycle']}: fit {row['voltage_mae_mv']:.1f} mV, verdict {row['verdict']}."
        )
    if len(life.results) > 1 or life.cells[0].first is None:
        show_modes(life.results)
    warn_of_verdicts(life.results)
    console.say(f"Open {out / 'report.html'}. The numbers are in results.csv beside it.")
