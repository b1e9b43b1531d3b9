"""What a diagnosis finds about one cell, whichever way it was made. The report shows this."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array, spread
from batfit_lab.base.errors import InputError
from batfit_lab.cells.cell import ELECTRODES
from batfit_lab.diagnosis.findings.checks import Checks
from batfit_lab.diagnosis.findings.verdicts import USABLE, Verdict
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.diagnosis.history.measured import usual_rows
from batfit_lab.diagnosis.quantities.differentials import overlaid

NOT_MEASURED = (Verdict.GAP, Verdict.INSTRUMENT)  # such a cycle's capacity is not to be believed
WINDOW_X = (1 - np.cos(np.linspace(0.05, np.pi - 0.05, 200))) / 2  # finest at the steep ends


@dataclass(frozen=True)
class Baseline:
    """What losses are measured from: the type's fresh cell, or a cycle of the life."""

    from_type: bool = False
    first_cycle: int | None = None  # by default the first that can be trusted


@dataclass(frozen=True)
class Window:
    """An electrode's potential against the cell's charge, from which 0 to `used_ah` is used."""

    side: str
    cycle: int
    charge_ah: Array
    potential_v: Array
    used_ah: float

    @classmethod
    def pair(
        cls, cycle: int, potentials_v: Array, sizes_ah: Array, held_ah: Array, used_ah: float
    ) -> list["Window"]:
        """From each electrode's potential over WINDOW_X, and what it holds in the empty cell."""
        charges_ah = (np.outer(sizes_ah, WINDOW_X) - held_ah[:, None]) * [[1], [-1]]
        both = zip(ELECTRODES, charges_ah, potentials_v, strict=True)
        return [cls(side, int(cycle), q, v, float(used_ah)) for side, q, v in both]


@dataclass(frozen=True)
class Findings:
    name: str
    results: pd.DataFrame  # a row for each cycle
    first: int | None  # the row that losses are measured from; None for the type's fresh cell
    ends: tuple[int, int]  # the first and last rows that can be compared
    usual: Array  # the rows of the whole cycles of its usual protocol
    traces: list[Trace]
    windows: list[Window]
    notes: list[str] = field(default_factory=list)
    advice: dict[str, str] = field(default_factory=dict)  # for each mode that is unresolved
    story: list[str] = field(default_factory=list)  # why it fades, if it does, and then more
    # Of a few cycles, each as lists `soc` and `c_rate` under its `cycle`: the fastest safe charge.
    # It goes no higher than `measured_c_rate`.
    charge_limits: list[dict[str, Any]] = field(default_factory=list)
    checks: pd.DataFrame = field(default_factory=lambda: Checks.none().table)
    checked: str = ""  # what those showed, in a sentence or two
    measured: pd.DataFrame = field(default_factory=pd.DataFrame)  # as `summarise` gives it

    def with_fewer_traces(self, most: int) -> "Findings":
        """It keeps those whose differential curves are overlaid, too."""
        some = [self.traces[k] for k in spread(len(self.traces), most)]
        rows = {each.row for each in (*some, *overlaid(self.traces))}
        return replace(self, traces=[each for each in self.traces if each.row in rows])

    @property
    def table(self) -> pd.DataFrame:
        """The results, with the advice among the reasons of the cycles that it is for."""
        results = self.results
        for mode, text in self.advice.items():
            results = with_reason(results, results[f"{mode}_status"] == "unresolved", text)
        return results


def with_reason(results: pd.DataFrame, where: Any, text: str) -> pd.DataFrame:
    """With the text after the reasons that those rows have."""
    reasons = results["reason"].to_numpy(object).copy()
    for k in np.flatnonzero(where):
        reasons[k] = f"{reasons[k]}; {text}" if reasons[k] else text
    return results.assign(reason=reasons)


def first_row(name: str, numbers: Array, usable: Array, first_cycle: int | None) -> int:
    """By default the first cycle that can be trusted."""
    if first_cycle is not None and first_cycle not in numbers:
        nearest = numbers[np.abs(numbers - float(first_cycle)).argmin()]
        raise InputError(
            f"{name} has no matching curve in cycle {first_cycle}. "
            f"The nearest is first_cycle={nearest}."
        )
    return int((usable if first_cycle is None else numbers == first_cycle).argmax())


def usual_cycles(results: pd.DataFrame, traces: list[Trace], temperatures_k: Any = 0.0) -> Array:
    """The rows of the whole cycles of the usual protocol, whether or not they were fitted well."""
    rows = np.flatnonzero(~results["verdict"].isin(NOT_MEASURED))
    kelvin = np.broadcast_to(temperatures_k, len(results))
    marks = np.array([(*traces[k].marks, kelvin[k]) for k in rows])
    return rows[usual_rows(marks, results["capacity_ah"].to_numpy()[rows])]


def comparable_ends(results: pd.DataFrame, usual: Array, first: int | None) -> tuple[int, int]:
    """The first and last of the usual rows that are usable. Failing that, any usable ones."""
    rows = np.flatnonzero(
        results["verdict"].isin(USABLE) & (np.arange(len(results)) >= (first or 0))
    )
    if not rows.size:
        return 0, len(results) - 1
    rows = alike if len(alike := np.intersect1d(rows, usual)) > 1 else rows
    return int(rows[0]), int(rows[-1])
