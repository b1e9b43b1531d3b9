"""batfit-lab infer: cycler files to posteriors, ageing modes and a report."""

from collections.abc import Sequence
from pathlib import Path

from batfit_lab.base import console
from batfit_lab.cli.printing import show_modes, warn_of_verdicts
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.inferring import infer


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("infer", words)
    found = infer(config, files)
    if len(found.results) == 1:
        row = found.results.iloc[0]
        estimates = [
            (n, f"{row[f'{n}_mean']:.4g}", f"{row[f'{n}_sd']:.2g}") for n in found.estimator.names
        ]
        console.table(("factor", "mean", "sd"), estimates)
        console.say(
            f"Cycle {row['cycle']}: fit {row['voltage_mae_mv']:.1f} mV, verdict {row['verdict']}."
        )
    else:
        show_modes(found.results)
    warn_of_verdicts(found.results)
    console.say(
        f"Open {Path(config['out']) / 'report.html'}. The numbers are in results.csv beside it."
    )
