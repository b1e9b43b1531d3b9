"""A current profile and its start and its temperature, as a user gives them."""

from numbers import Real
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cells.cell import Cell

MAX_REPLAYED_POINTS, MAX_REPLAYED_CAPACITIES = 20_000_000, 50_000
ENDS = {"discharged": 0.0, "charged": 1.0}


def state_of_charge(start: Any) -> float | None:
    if isinstance(start, str) and start in ENDS:
        return ENDS[start]
    if start is not None and not (isinstance(start, Real) and 0 <= float(start) <= 1):
        raise InputError(f"start={start!r} is not valid. Give 'charged', 'discharged' or 0 to 1.")
    return None if start is None else float(start)


def check_kelvin(*temperatures_k: Any) -> None:
    if not all(isinstance(each, Real) and 220 <= float(each) <= 400 for each in temperatures_k):
        raise InputError("temperature_k must lie between 220 and 400. Add 273.15 to °C.")


def checked_profile(
    time_s: Any, current_a: Any, temperature_k: Any, cell: Cell
) -> tuple[Array, Array, Array]:
    """As arrays. A temperature that was not given is 0."""
    try:
        warmth = np.zeros(len(time_s)) if temperature_k is None else temperature_k
        time_s, current_a, warmth = np.array([time_s, current_a, warmth], float)
        if (
            time_s.ndim != 1
            or not time_s.size
            or not np.isfinite(time_s + current_a + warmth).all()
        ):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "time_s, current_a and any temperature_k must be flat lists of finite numbers, of "
            "one length. Drop the rows that lack a value."
        ) from None
    if (np.diff(time_s) < 0).any():
        raise InputError("time_s runs backwards. Give the test's own clock, as read_cycler does.")
    if temperature_k is not None:
        check_kelvin(warmth.min(), warmth.max())
    capacities = np.abs(current_a[1:]) @ np.diff(time_s) / 3600 / cell.design.rated_a
    if capacities > MAX_REPLAYED_CAPACITIES or len(time_s) > MAX_REPLAYED_POINTS:
        raise InputError(
            f"That is over the limit of {MAX_REPLAYED_POINTS:,} points, or of "
            f"{MAX_REPLAYED_CAPACITIES:,} times the cell's capacity. Check the units, or split it."
        )
    return time_s, current_a, warmth
