"""Read cycler files with a stored estimator, and write what it finds."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.files import write_csv
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Settings
from batfit_lab.cyclers.finding import find_cycles
from batfit_lab.cyclers.matching import count_reasons
from batfit_lab.diagnosis.each_cycle import Diagnosing, Diagnosis, diagnose
from batfit_lab.diagnosis.reference import read_reference
from batfit_lab.inference import export
from batfit_lab.inference.storage import load_posterior
from batfit_lab.reports import posteriors
from batfit_lab.reports.report import Remarks, write_report

WRITES = ("results.csv", "skipped.csv", "samples.npz", "samples.nc", "report.html")
MAX_REASONS = 20


class Options(Settings):
    estimator: str
    reference: Path | None
    reference_label: str
    note: str
    arviz: bool


def infer(config: dict[str, Any], files: list[Path]) -> Diagnosis:
    options, diagnosing = Options.pick(config), Diagnosing.pick(config)
    out = output_folder(config, WRITES, [*files, *filter(None, [options.reference])])
    if options.arviz:
        export.import_arviz()
    estimator = load_posterior(options.estimator)
    reference = read_reference(options.reference) if options.reference else None
    found = diagnose(estimator, find_cycles(files, config, estimator.task.simulator), diagnosing)
    write_csv(out / "results.csv", found.results)
    write_csv(out / "skipped.csv", _skipped(found))
    export.write_samples(
        out / "samples.npz", found.samples, estimator.names,
        files=np.array(found.results["file"], dtype=str), cycles=found.results["cycle"].to_numpy(),
    )  # fmt: skip
    if options.arviz:
        export.write_arviz(out / "samples.nc", found.samples, estimator.names)
    skipped = {
        file: count_reasons(each.skipped)[:MAX_REASONS] for file, each in found.matches.items()
    }
    remarks = Remarks(
        options.note, reference, options.reference_label, {}, posteriors.details(found), skipped
    )
    write_report(out, found.cells, remarks)
    return found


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
