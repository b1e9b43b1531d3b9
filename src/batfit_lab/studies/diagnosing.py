"""The one driver of `diagnose`, `checkup` and `infer`: from sources to cells, each read apart."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from batfit_lab.base import console
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.settings import Count, Seed, Settings
from batfit_lab.cyclers.finding import read_logs
from batfit_lab.cyclers.formats import IMPEDANCE
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.joining import one_life
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.reader import from_table
from batfit_lab.cyclers.records import NoHeader
from batfit_lab.diagnosis.findings.findings import Baseline
from batfit_lab.diagnosis.history.labels import read_labels
from batfit_lab.diagnosis.history.reference import read_reference
from batfit_lab.reports.report import Remarks
from batfit_lab.solvers.simulator import default_threads

Source: TypeAlias = Path | pd.DataFrame
Found = TypeVar("Found")


class Options(Settings):
    same_cell: bool = False
    cycles: list[int] | None = None
    first_cycle: int | None = None
    baseline: Literal["first_cycle", "type"] | None = None
    cells: Path | None = None
    reference: Path | None = None
    reference_label: str = "reference"
    note: str = ""
    seed: Seed = 0
    threads: Count | None = None

    def baseline_for(self, n_cycles: int, has_type: bool) -> Baseline:
        """A lone cycle has no other to be measured from."""
        if self.baseline == "type" and self.first_cycle is not None:
            raise InputError("baseline=type and first_cycle both say where losses begin. Keep one.")
        is_lone = n_cycles == 1 and has_type and self.baseline is None and self.first_cycle is None
        return Baseline(self.baseline == "type" or is_lone, self.first_cycle)


@dataclass(frozen=True)
class Group:
    """The sources of one cell, or one file that may hold several."""

    sources: dict[str, Source]
    reading: Reading
    ages: dict[str, int] | None  # the number of each source's first cycle, if those were given

    @property
    def name(self) -> str:
        first, *more = self.sources
        return f"{first} and {len(more)} more" if more else first

    def cells(self, capacity_ah: float | None = None) -> dict[str, dict[str, Log]]:
        """By their names, each with its logs."""
        logs: dict[str, Log] = {}
        others: dict[str, NoHeader] = {}  # files among them that are no logs
        for name, source in self.sources.items():
            try:
                if isinstance(source, Path):
                    logs |= read_logs({name: source}, self.reading, capacity_ah)
                else:
                    logs[name] = from_table(source, name)
            except NoHeader as error:
                is_impedance = IMPEDANCE.search(error.headings)
                if self.ages or (error.n_found and not is_impedance):
                    raise
                others[name] = error
        if not logs:
            raise next(iter(others.values()))
        for name, other in others.items():
            held = (
                "an impedance test"
                if IMPEDANCE.search(other.headings)
                else "no time, current or voltage"
            )
            warnings.warn(f"{name} holds {held}, and was left out.", TrustWarning, 2)
        if len(self.sources) == 1 and self.ages is None:
            return {name: {name: log} for name, log in logs.items()}
        if channels := [name for name in logs if name not in self.sources]:
            raise InputError(
                f"{channels[0]} is one of several cells in its file. Choose one with channel=."
            )
        return {self.name: logs if self.ages else one_life(logs)}


class Attempts:
    """One cell that cannot be read stops no other. This keeps why it could not."""

    def __init__(self) -> None:
        self.failed: dict[str, str] = {}

    def __call__(self, name: str, action: Callable[..., Found], *arguments: Any) -> list[Found]:
        try:
            return [action(*arguments)]
        except InputError as error:
            self.failed[name] = str(error)
        except np.linalg.LinAlgError:
            self.failed[name] = (
                f"{name} cannot be fitted. Check its units, and anode= and cathode=."
            )
        return []


class Method(Protocol[Found]):
    """A way from logs to what is found of each cell."""

    @property
    def label(self) -> str: ...

    def read(self, group: Group, threads: int, attempt: Attempts) -> list[Found]: ...


def group_sources(sources: Mapping[str, Source], reading: Reading, options: Options) -> list[Group]:
    if options.cycles is None:
        names = [list(sources)] if options.same_cell else [[name] for name in sources]
        return [Group({name: sources[name] for name in own}, reading, None) for own in names]
    if len(options.cycles) != len(sources):
        raise InputError(
            f"cycles has {len(options.cycles)} numbers for {len(sources)} files. Give one for each."
        )
    ages = dict(zip(sources, options.cycles, strict=True))
    return [
        Group({name: sources[name] for name in sorted(ages, key=ages.__getitem__)}, reading, ages)
    ]


def remarks_of(options: Options) -> Remarks:
    """Read before the work is done, so that a fault in them is found at once."""
    reference = read_reference(options.reference) if options.reference else None
    labels = read_labels(options.cells) if options.cells else {}
    return Remarks(options.note, reference, options.reference_label, labels)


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


def input_paths(groups: Sequence[Group], *more: Any) -> list[Path]:
    """Those that no output may replace."""
    given = (*(each for group in groups for each in group.sources.values()), *more)
    return [Path(each) for each in given if isinstance(each, Path | str)]
