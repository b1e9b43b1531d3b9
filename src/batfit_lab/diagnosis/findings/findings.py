"""What a diagnosis finds about one cell, whichever way it was made. The report shows this."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array, spread
from batfit_lab.base.errors import InputError
from batfit_lab.cells.cell import ELECTRODES
from batfit_lab.diagnosis.findings.verdicts import USABLE
from batfit_lab.diagnosis.fit.traces import Trace

# Two cycles are of like protocol if they are this near to the usual one:
ALIKE_V, ALIKE_RATE, ALIKE_K = 0.05, 0.3, 4.0
WHOLE_SHARE, N_NEIGHBOURS = 0.9, 5  # and whole if they pass this much of what their neighbours do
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
    traces: list[Trace]
    windows: list[Window]
    notes: list[str] = field(default_factory=list)
    advice: dict[str, str] = field(default_factory=dict)  # for each mode that is unresolved
    story: list[str] = field(default_factory=list)  # why it fades, if it does, and then more
    # Of a few cycles, each as lists `soc` and `c_rate` under its `cycle`: the fastest safe charge.
    charge_limits: list[dict[str, Any]] = field(default_factory=list)

    def with_fewer_traces(self, most: int) -> "Findings":
        return replace(self, traces=[self.traces[k] for k in spread(len(self.traces), most)])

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


def comparable_ends(
    results: pd.DataFrame, traces: list[Trace], first: int | None, temperatures_k: Any = 0.0
) -> tuple[int, int]:
    """The first and last whole, usable cycles of the usual protocol. Failing that, any usable."""
    rows = np.flatnonzero(
        results["verdict"].isin(USABLE) & (np.arange(len(results)) >= (first or 0))
    )
    if not rows.size:
        return 0, len(results) - 1
    marks = np.array([_protocol_marks(traces[k]) for k in rows])
    marks = np.column_stack([marks, np.broadcast_to(temperatures_k, len(results))[rows] / ALIKE_K])
    is_alike = np.abs(marks[spread(len(rows), 100), None] - marks).max(axis=-1) < 1
    alike = rows[is_alike[is_alike.sum(axis=1).argmax()]]
    capacity_ah = results["capacity_ah"].to_numpy()[alike]
    usual_ah = median_filter(capacity_ah, min(N_NEIGHBOURS, len(alike)), mode="mirror")
    whole = alike[capacity_ah >= WHOLE_SHARE * usual_ah] if len(alike) >= N_NEIGHBOURS else alike
    rows = whole if len(whole) > 1 else rows
    return int(rows[0]), int(rows[-1])


def _protocol_marks(trace: Trace) -> tuple[float, float, float]:
    """Numbers that differ by less than 1 between cycles of like protocol."""
    passed_ah, spans_s = np.abs(np.diff(trace.charge_ah)), np.diff(trace.time_s)
    largest_a = np.quantile(passed_ah[spans_s > 0] / spans_s[spans_s > 0], 0.8) + 1e-12
    lowest_v, highest_v = trace.measured_v.min(), trace.measured_v.max()
    # Where a charge begins, or a steep discharge was last logged, moves far more than its top.
    return np.log(largest_a) / ALIKE_RATE, highest_v / ALIKE_V, lowest_v / (4 * ALIKE_V)
