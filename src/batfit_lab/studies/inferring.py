"""`infer`: each cycle of each cell through a stored estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from batfit_lab.base.files import write_csv
from batfit_lab.base.outside import Trust
from batfit_lab.cyclers.header import Reading
from batfit_lab.diagnosis.amortised.fixed_protocol import Inferred, Sampling
from batfit_lab.inference import export
from batfit_lab.inference.estimator import Estimator
from batfit_lab.inference.storage import load_posterior
from batfit_lab.matching.files import Matching
from batfit_lab.matching.matches import count_reasons
from batfit_lab.reports import posteriors
from batfit_lab.studies import diagnosing
from batfit_lab.studies.life import Life
from batfit_lab.studies.readings import CellReader, reading_of
from batfit_lab.studies.sources import Attempts, Group, Source, group_sources, input_paths

MAX_REASONS = 20
SKIPPED_COLUMNS = ("cycle", "start_s", "duration_s", "current_a")


class Options(diagnosing.Options, Sampling, Matching):
    estimator: str | Path | list[str | Path]
    arviz: bool = False
    trust: Trust = ()


@dataclass(frozen=True)
class Inferring:
    read_cell: CellReader
    capacity_ah: float
    label: str = "Inferring"

    def read(self, group: Group, threads: int, attempt: Attempts) -> list[Inferred]:
        return [
            found
            for name, logs in group.cells(self.capacity_ah).items()
            for found in attempt(name, self.read_cell, name, logs, group.ages)
        ]


def infer(
    sources: Mapping[str, Source],
    reading: Reading,
    options: Options,
    estimator: Estimator | None = None,
) -> Life:
    """With the estimator that the options name, unless one is given."""
    if options.arviz:
        export.import_arviz()
    estimator = estimator or load_posterior(options.estimator, trust=options.trust)
    groups, remarks = (
        group_sources(sources, reading, options),
        diagnosing.remarks_of(sources, options),
    )
    # One cell at a time: the sampler and the simulator each use every core, and share one seed.
    task = estimator.task
    read_cell = reading_of(task).cell_reader(estimator, options)
    method = Inferring(read_cell, task.simulator.cell.design.capacity_ah)
    found, failed = diagnosing.read_cells(groups, method, 1)
    skipped = {
        file: count_reasons(each.skipped)[:MAX_REASONS]
        for cell in found
        for file, each in cell.matches.items()
    }
    details = posteriors.details(estimator.task.prior, found)
    return Life(
        [each.findings for each in found],
        replace(remarks, failed=failed, posteriors=details, skipped=skipped),
        [each.fit for each in found if each.fit],
        inputs=input_paths(groups, options.reference, options.cells),
        write_more=partial(_write_samples, found, estimator.names, options.arviz),
    )


def _write_samples(found: list[Inferred], names: list[str], arviz: bool, out: Path) -> None:
    samples = np.concatenate([each.samples for each in found])
    results = pd.concat([each.findings.results for each in found])
    files, cycles = np.array(results["file"], dtype=str), results["cycle"].to_numpy()
    export.write_samples(out / "samples.npz", samples, names, files=files, cycles=cycles)
    if arviz:
        export.write_arviz(out / "samples.nc", samples, names)
    rows = [
        (file, *(getattr(each.segment, name) for name in SKIPPED_COLUMNS), each.reason)
        for cell in found
        for file, matches in cell.matches.items()
        for each in matches.skipped
    ]
    write_csv(out / "skipped.csv", pd.DataFrame(rows, columns=["file", *SKIPPED_COLUMNS, "reason"]))
