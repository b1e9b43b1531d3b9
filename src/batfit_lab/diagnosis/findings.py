"""What a diagnosis finds about one cell, whichever way it was made. The report shows this."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError

OK, OUTSIDE, POOR_FIT, UNCONVERGED, EDGE, GAP, WRONG_CHEMISTRY = (
    "ok", "outside training data", "poor fit", "not converged", "edge of prior", "gap in log",
    "wrong chemistry",
)  # fmt: skip
USABLE = (OK, EDGE)


@dataclass(frozen=True)
class Trace:
    """A cycle beside its fit."""

    time_s: Array
    charge_ah: Array
    measured_v: Array
    fitted_v: Array


@dataclass(frozen=True)
class Window:
    """An electrode's potential against the cell's charge, from which 0 to `used_ah` is used."""

    side: str
    cycle: int
    charge_ah: Array
    potential_v: Array
    used_ah: float

    @classmethod
    def of(
        cls, side: str, cycle: int, potential_v: Array, capacity_ah: float, x_empty: float,
        used_ah: float,
    ) -> "Window":  # fmt: skip
        """From its potential over x from 0 to 1, and its x when the cell is empty."""
        x = (1 - np.cos(np.linspace(0.05, np.pi - 0.05, 200))) / 2
        potential_v = np.interp(x, np.linspace(0, 1, len(potential_v)), potential_v)
        charge_ah = (x - x_empty) * capacity_ah * (1 if side == "anode" else -1)
        return cls(side, cycle, charge_ah, potential_v, used_ah)


@dataclass(frozen=True)
class Findings:
    name: str
    results: pd.DataFrame  # a row for each cycle
    first: int  # the row that losses are measured from
    traces: list[Trace]
    windows: list[Window]
    notes: list[str] = field(default_factory=list)


def first_row(name: str, numbers: Array, usable: Array, first_cycle: int | None) -> int:
    """By default the first cycle that can be trusted."""
    if first_cycle is not None and first_cycle not in numbers:
        nearest = numbers[np.abs(numbers - float(first_cycle)).argmin()]
        raise InputError(
            f"{name} has no matching curve in cycle {first_cycle}. "
            f"The nearest is first_cycle={nearest}."
        )
    return int((usable if first_cycle is None else numbers == first_cycle).argmax())
