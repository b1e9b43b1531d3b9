"""batfit-lab infer: cycler files to posteriors, ageing modes and a report."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from batfit_lab.base import console
from batfit_lab.base.errors import TrustWarning
from batfit_lab.base.files import write_csv, write_text
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Settings
from batfit_lab.cyclers.finding import find_cycles
from batfit_lab.diagnosis import verdicts
from batfit_lab.diagnosis.ageing import MAIN_MODES, MODES
from batfit_lab.diagnosis.each_cycle import Diagnosing, Diagnosis, diagnose
from batfit_lab.diagnosis.reference import read_reference
from batfit_lab.inference import export
from batfit_lab.inference.storage import load_posterior
from batfit_lab.reports.report import describe_mode, render_report
from batfit_lab.studies.config import load_config_and_files

WRITES = ("results.csv", "skipped.csv", "samples.npz", "samples.nc", "report.html")
CYCLES_SHOWN = 6


class Options(Settings):
    estimator: str
    reference: Path | None
    reference_label: str
    note: str
    arviz: bool


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("infer", words)
    options, diagnosing = Options.pick(config), Diagnosing.pick(config)
    out = output_folder(config, WRITES, [*files, *filter(None, [options.reference])])
    if options.arviz:
        export.import_arviz()
    estimator = load_posterior(options.estimator)
    reference = read_reference(options.reference) if options.reference else None
    found = diagnose(estimator, find_cycles(files, config, estimator.task.simulator), diagnosing)
    report = render_report(found, reference, options.reference_label, options.note)
    results = found.results
    write_csv(out / "results.csv", results)
    write_csv(out / "skipped.csv", _skipped(found))
    export.write_samples(
        out / "samples.npz", found.samples, estimator.names,
        files=np.array(results["file"], dtype=str), cycles=results["cycle"].to_numpy(),
    )  # fmt: skip
    if options.arviz:
        export.write_arviz(out / "samples.nc", found.samples, estimator.names)
    write_text(out / "report.html", report)
    _summarise(found)
    console.say(f"Open {out / 'report.html'}. The numbers are in results.csv beside it.")


def _skipped(found: Diagnosis) -> pd.DataFrame:
    rows = [
        (
            file,
            s.segment.cycle,
            s.segment.start_s,
            s.segment.duration_s,
            s.segment.current_a,
            s.reason,
        )
        for file, matches in found.matches.items()
        for s in matches.skipped
    ]
    return pd.DataFrame(
        rows, columns=["file", "cycle", "start_s", "duration_s", "current_a", "reason"]
    )


def _summarise(found: Diagnosis) -> None:
    results = found.results
    if len(results) == 1:
        row = results.iloc[0]
        estimates = [
            (n, f"{row[f'{n}_mean']:.4g}", f"{row[f'{n}_sd']:.2g}") for n in found.estimator.names
        ]
        console.table(("factor", "mean", "sd"), estimates)
        console.say(
            f"Cycle {row['cycle']}: fit {row['voltage_mae_mv']:.1f} mV, verdict {row['verdict']}."
        )
    else:
        modes = [mode for mode in MAIN_MODES if results[mode].notna().any()]
        shown = results.iloc[np.unique(np.linspace(0, len(results) - 1, CYCLES_SHOWN).astype(int))]
        console.table(
            ("file", "cycle", *(MODES[mode] for mode in modes), "fit, mV", "verdict"),
            [
                (
                    r["file"],
                    r["cycle"],
                    *(describe_mode(r, m) for m in modes),
                    f"{r['voltage_mae_mv']:.1f}",
                    r["verdict"],
                )
                for r in shown.to_dict("records")
            ],
        )
    for verdict, rows in results[results["verdict"] != verdicts.OK].groupby("verdict"):
        first = rows.iloc[0]
        warnings.warn(
            f"{len(rows):,} of {len(results):,} cycle(s): {verdict}. "
            f"In cycle {first['cycle']}, {first['reason']}.",
            TrustWarning,
            stacklevel=1,
        )
