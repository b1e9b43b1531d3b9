"""`infer`: each cycle of each cell through a stored estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from batfit_lab.base.files import write_csv
from batfit_lab.base.outside import Trust
from batfit_lab.cyclers.finding import Matching, match_logs
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.matching import count_reasons
from batfit_lab.data.any_task import AnyTask
from batfit_lab.diagnosis.amortised.any_use import PieceReader
from batfit_lab.diagnosis.amortised.fixed_protocol import Inferred, Reader, Sampling
from batfit_lab.inference import export
from batfit_lab.inference.estimator import Estimator
from batfit_lab.inference.storage import load_posterior
from batfit_lab.reports import posteriors
from batfit_lab.studies import diagnosing
from batfit_lab.studies.life import Life
from batfit_lab.studies.sources import Attempts, Group, Source, group_sources, input_paths

MAX_REASONS = 20
SKIPPED_COLUMNS = ("cycle", "start_s", "duration_s", "current_a")


class Options(diagnosing.Options, Sampling, Matching):
    estimator: str | Path
    arviz: bool = False
    trust: Trust = ()


@dataclass(frozen=True)
class Inferring:
    reader: Reader | PieceReader
    options: Options
    label: str = "Inferring"

    def read(self, group: Group, threads: int, attempt: Attempts) -> list[Inferred]:
        cells = group.cells(self.reader.estimator.task.simulator.cell.design.capacity_ah)
        return [
            found for each in cells.items() for found in attempt(each[0], self._infer, *each, group)
        ]

    def _infer(self, name: str, logs: Mapping[str, Log], group: Group) -> Inferred:
        if isinstance(self.reader, PieceReader):
            baseline_for = partial(self.options.baseline_for, has_type=True)
            return self.reader.read(name, logs, group.ages, baseline_for)
        task = self.reader.estimator.task
        matches = match_logs(logs, task.simulator.protocol, self.options.current_tolerance)
        n_cycles = sum(len(each.cycles) for each in matches.values())
        # Only a task that `diagnose` wrote describes its type's fresh cell.
        baseline = self.options.baseline_for(n_cycles, "lithium" in task.prior.names)
        return self.reader.read(name, matches, baseline)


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
    reader: Reader | PieceReader
    if isinstance(estimator.task, AnyTask):
        reader = PieceReader(estimator, options, options.threads)
    else:
        reader = Reader(estimator, options)
    found, failed = diagnosing.read_cells(groups, Inferring(reader, options), 1)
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
