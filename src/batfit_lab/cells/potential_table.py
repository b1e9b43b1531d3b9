"""An electrode's open-circuit potential from a table of stoichiometry and volts."""

import re
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.tabular.numbers import decimal_mark, to_numbers
from batfit_lab.base.tabular.small import read_columns
from batfit_lab.cells.materials import Property

MIN_POINTS = 5
MAX_RISE_V = 0.02  # noise may make a measured potential rise by this much
# Beyond the table the potential runs on at least this steeply, so that a cut-off is met soon.
MIN_END_SLOPE_V = 1.0
_VOLTS = re.compile(r"^[uve]$|volt|potential|oc[pv]|[\[(_/ ]v\W*$", re.IGNORECASE)
_STOICHIOMETRY = re.compile(r"^[xy]\b|^sto|lithiation|theta", re.IGNORECASE)


def read_potential(path: Path) -> Property:
    """Columns and rows may come in either order."""
    columns = read_columns(path)
    if len(columns) > 2:
        columns = [c for c in columns if _VOLTS.search(c.name) or _STOICHIOMETRY.search(c.name)]
    if len(columns) != 2:
        raise InputError(
            f"{path} needs two columns, stoichiometry and potential in V. Keep only those."
        )
    mark = decimal_mark([cell for column in columns for cell in column.cells])
    table = np.column_stack([to_numbers(column, mark) for column in columns])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < MIN_POINTS:
        raise InputError(f"{path} has {len(table)} complete rows. Give at least {MIN_POINTS}.")
    at = _stoichiometry_column(table, [column.name for column in columns], path)
    x, potential_v = table[:, at], table[:, 1 - at]
    if not -0.5 < potential_v.min() <= potential_v.max() < 6:
        raise InputError(f"The potentials in {path} are not volts against lithium. Convert them.")
    return interpolate_potential(x, potential_v, str(path))


def _stoichiometry_column(table: Array, names: list[str], path: Path) -> int:
    in_range = [k for k in (0, 1) if table[:, k].min() >= -0.01 and table[:, k].max() <= 1.01]
    if not in_range:
        raise InputError(
            f"Neither column of {path} runs from 0 to 1. Give stoichiometry as a fraction, "
            "not as per cent or capacity."
        )
    is_volts = [bool(_VOLTS.search(name)) for name in names]
    if is_volts[0] != is_volts[1]:
        in_range = [k for k in in_range if not is_volts[k]]
    elif len(in_range) == 2:  # graphite: its potential is mostly low, and stoichiometry is not
        middles = np.median(table, axis=0)
        in_range = [k for k in in_range if middles[k] > 2 * middles[1 - k]]
    if len(in_range) != 1:
        raise InputError(
            f"Cannot tell which column of {path} is the stoichiometry, from 0 to 1. "
            "Head them 'stoichiometry' and 'potential_v'."
        )
    return in_range[0]


def interpolate_potential(x: Array, potential_v: Array, source: str) -> Property:
    """A smooth curve that never rises, because the solvers need one voltage for each state."""
    grid, place, counts = np.unique(x, return_inverse=True, return_counts=True)
    if len(grid) < 2:
        raise InputError(f"The potential in {source} needs more than one stoichiometry. Add rows.")
    mean_v = np.bincount(place, potential_v) / counts
    falling_v = isotonic_regression(mean_v, increasing=False).x
    if np.abs(falling_v[place] - potential_v).max() > MAX_RISE_V:
        raise InputError(
            f"The potential in {source} does not fall steadily with stoichiometry. Give lithium "
            "content (for a cathode, not state of charge), from one sweep direction."
        )
    inside = PchipInterpolator(grid, falling_v)
    slopes = np.minimum(np.diff(falling_v)[[0, -1]] / np.diff(grid)[[0, -1]], -MIN_END_SLOPE_V)

    def potential(at: Array) -> Array:
        nearest = np.clip(at, grid[0], grid[-1])
        return inside(nearest) + np.where(at < grid[0], *slopes) * (at - nearest)

    return potential
