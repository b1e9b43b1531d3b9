"""From the files and tables that a user names to cells, each with its logs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd

from batfit_lab.base.errors import InputError, caution
from batfit_lab.base.settings import Positive, Settings
from batfit_lab.cyclers.formats import IMPEDANCE
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.joining import one_life
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.reader import from_table, read_logs
from batfit_lab.cyclers.records import NoHeader

Source: TypeAlias = Path | pd.DataFrame
Found = TypeVar("Found")
LABELS = "cells.csv"


class Options(Settings):
    same_cell: bool = False
    cycles: list[int] | None = None
    cells: Path | None = None
    reference: Path | None = None
    capacity_ah: Positive | None = None


def labels_file(sources: Mapping[str, Source], options: Options) -> Path | None:
    """The one that was named, or else a cells.csv that lies among the logs."""
    return options.cells or next((each for each in sources.values() if _is_labels(each)), None)


def _is_labels(source: Source) -> TypeGuard[Path]:
    return isinstance(source, Path) and source.name.lower() == LABELS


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
            caution(f"{name} holds {held}, and was left out.")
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
        except MemoryError:
            self.failed[name] = f"{name} ran out of memory. Thin its rows, or give threads=1."
        except np.linalg.LinAlgError:
            self.failed[name] = (
                f"{name} cannot be fitted. Check its units, and anode= and cathode=."
            )
        return []


def group_sources(sources: Mapping[str, Source], reading: Reading, options: Options) -> list[Group]:
    no_logs = {each.resolve() for each in (options.cells, options.reference) if each}
    sources = {
        name: each
        for name, each in sources.items()
        if not (isinstance(each, Path) and (_is_labels(each) or each.resolve() in no_logs))
    }
    if not sources:
        raise InputError("Only a table of names or values was given. Name the cycler files too.")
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


def input_paths(groups: Sequence[Group], *more: Any) -> list[Path]:
    """Those that no output may replace."""
    given = (*(each for group in groups for each in group.sources.values()), *more)
    return [Path(each) for each in given if isinstance(each, Path | str)]
