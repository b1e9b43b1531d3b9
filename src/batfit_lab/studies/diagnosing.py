"""The one driver of `diagnose`, `checkup` and `infer`: each cell is read apart."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from batfit_lab.base import console
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.settings import Count, Fraction, Seed
from batfit_lab.diagnosis.comparison.fading import Age
from batfit_lab.diagnosis.findings.findings import Baseline
from batfit_lab.diagnosis.history.labels import read_labels
from batfit_lab.diagnosis.history.reference import read_reference
from batfit_lab.reports.remarks import Remarks
from batfit_lab.solvers.simulator import default_threads
from batfit_lab.studies import sources
from batfit_lab.studies.sources import Attempts, Group, Source

Found = TypeVar("Found")


class Options(sources.Options):
    first_cycle: int | None = None
    baseline: Literal["first_cycle", "type"] | None = None
    compare_at: Age = "throughput"
    end_of_life: Fraction = 0.8
    reference_label: str = "reference"
    note: str = ""
    overwrite: bool = False
    seed: Seed = 0
    threads: Count | None = None

    def baseline_for(self, n_cycles: int, has_type: bool) -> Baseline:
        """A lone cycle has no other to be measured from."""
        if self.baseline == "type" and self.first_cycle is not None:
            raise InputError("baseline=type and first_cycle both say where losses begin. Keep one.")
        is_lone = n_cycles == 1 and has_type and self.baseline is None and self.first_cycle is None
        return Baseline(self.baseline == "type" or is_lone, self.first_cycle)


class Method(Protocol[Found]):
    """A way from logs to what is found of each cell."""

    @property
    def label(self) -> str: ...

    def read(self, group: Group, threads: int, attempt: Attempts) -> list[Found]: ...


def remarks_of(given: Mapping[str, Source], options: Options) -> Remarks:
    """Read before the work is done, so that a fault in them is found at once."""
    reference = read_reference(options.reference) if options.reference else None
    labels = read_labels(path) if (path := sources.labels_file(given, options)) else {}
    how = options.model_dump(include={"note", "reference_label", *Remarks.COMPARING})
    return Remarks(reference=reference, labels=labels, **how)


def read_cells(
    groups: Sequence[Group],
    method: Method[Found],
    threads: int | None,
    place: tuple[int, int] = (0, 1),
) -> tuple[list[Found], dict[str, str]]:
    """What was found of each cell, and why the others were left out.

    `place` is this rank and their number. Each takes its share, and the first then goes
    through all, which collects them if the method keeps what it has found.
    """
    n_threads, attempt = threads or default_threads(), Attempts()
    rank, n_ranks = place

    def read(group: Group) -> list[Found]:
        own_threads = max(n_threads // len(groups), 1)
        return [
            cell
            for each in attempt(group.name, method.read, group, own_threads, attempt)
            for cell in each
        ]

    def read_all(some: Sequence[Group]) -> Iterable[Found]:
        with (
            ThreadPoolExecutor(n_threads) as pool,
            console.progress(method.label, len(some)) as advance,
        ):
            for found in pool.map(read, some):
                advance(1)
                yield from found

    with threadpool_limits(1):
        cells = list(read_all(groups[rank::n_ranks]))
        if n_ranks > 1 and rank == 0:
            cells = list(read_all(groups))
    if not cells and rank == 0:
        raise InputError(next(iter(attempt.failed.values())))
    for reason in attempt.failed.values():
        warnings.warn(f"Left out: {reason}", TrustWarning, 3)
    return cells, attempt.failed
