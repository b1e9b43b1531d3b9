"""An electrode's open-circuit potential from a table, however the lab has kept it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy  # loads a subpackage on first use; these two take a twentieth of a cold start

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.base.tabular.numbers import (
    TEXT,
    Column,
    decimal_mark,
    looks_like_number,
    to_numbers,
)
from batfit_lab.base.tabular.small import read_columns, split_unit
from batfit_lab.cells.materials import Property

MIN_POINTS = 5
MAX_POINTS = 600  # more are averaged, since their differences are noise
MAX_SCATTER = 0.02  # mean distance from a falling curve, in volts or in lithium content
# Beyond the table the potential runs on at least this steeply, so that a cut-off is met soon.
MIN_END_SLOPE_V = 1.0
MEAN_X = (1 - np.cos(np.linspace(0, np.pi, 2000))) / 2  # for two branches; finest at the steep ends
# A branch spans this share of the potentials, and its rows have this rank correlation with them.
BRANCH_SHARE, IN_ORDER = 0.3, 0.9
LEAST_MV = 50.0  # a potential with no unit that reaches this is in mV
LEAST_TOP_V = 0.15  # that any electrode's table reaches
_BRANCH = re.compile(r"lith|ch(ar)?g|dis|in\b|out\b|up|down", re.IGNORECASE)
_VOLTS = re.compile(r"^[uve]$|volt|potential|oc[pv]|^e_?(we|cell)|[\[(_/ ]m?v\W*$", re.IGNORECASE)
_LITHIUM = re.compile(r"^[xy]\b|^sto|^lithiation|theta", re.IGNORECASE)
_AMOUNT = re.compile(r"soc|sol|dod|state of|cap|^q|charge|norm|lithiation", re.IGNORECASE)
_CHARGE_UNIT = re.compile(r"(?<![a-z])[muµ]?a[. ]?h", re.IGNORECASE)
_CAPACITY = re.compile(r"cap|kapaz|容量|^q|charge", re.IGNORECASE)
_SHARE = re.compile(r"norm|rel|frac|state|so[cl]|sto|/ ?q|\[-\]|\(-\)", re.IGNORECASE)
_DERIVED = re.compile(r"d[quve] ?/? ?d[quvetx]|deriv|energy", re.IGNORECASE)


@dataclass(frozen=True)
class HalfCell:
    source: str
    x: Array  # lithium content
    potential_v: Array
    taken: str = ""  # how the file was understood, unless it was plain

    def potential(self) -> Property:
        """A smooth curve that never rises, because the solvers need one voltage for each state."""
        grid, falling_v = _falling(self.x, self.potential_v, self.source)
        return extended(scipy.interpolate.PchipInterpolator(grid, falling_v), grid, falling_v)


def extended(inside: Property, grid: Array, values_v: Array) -> Property:
    slopes = np.minimum(np.diff(values_v)[[0, -1]] / np.diff(grid)[[0, -1]], -MIN_END_SLOPE_V)

    def potential(at: Array) -> Array:
        nearest = np.clip(at, grid[0], grid[-1])
        return inside(nearest) + np.where(at < grid[0], *slopes) * (at - nearest)

    return potential


def read_table(path: Path, branch: str = "") -> HalfCell:
    """Columns and rows may come in any order. Of two branches it takes one, or else their mean."""
    columns = [c for c in map(_bare, read_columns(path)) if any(map(looks_like_number, c.cells))]
    mark = decimal_mark(*columns)
    sweeps = [each for pair in _pairs(columns, path) for each in _sweeps(pair, mark, path)]
    if len(sweeps) == 1:
        return sweeps[0]
    low, high = max(each.x.min() for each in sweeps), min(each.x.max() for each in sweeps)
    x = MEAN_X[MEAN_X.searchsorted(low) : MEAN_X.searchsorted(high, "right")]
    if len(sweeps) > 2 or len(x) < MIN_POINTS:
        raise InputError(f"{path} holds several sweeps. Keep one, or the two branches of one.")
    branches_v = [each.potential()(x) for each in sweeps]
    lower, upper = np.argsort(np.mean(branches_v, axis=1))
    if branch:
        return sweeps[lower if branch == "lithiation" else upper]
    taken = "; ".join(dict.fromkeys(["the mean of its two branches was taken", sweeps[0].taken]))
    return HalfCell(str(path), x, np.mean(branches_v, axis=0), taken.removesuffix("; "))


def _pairs(columns: list[Column], path: Path) -> list[list[Column]]:
    """A potential and its amount. Two branches may share an amount, or each have its own."""
    if len(columns) > 2:
        columns = [c for c in columns if not _DERIVED.search(c.name) and not _is_index(c)]
    if len(columns) == 2:
        return [columns]
    volts = [c for c in columns if _VOLTS.search(c.name)]
    others = [c for c in columns if c not in volts]
    amounts = [c for c in others if _LITHIUM.search(c.name)]
    amounts = amounts or [c for c in others if _AMOUNT.search(c.name)]
    if amounts and len(columns) == 3 and not volts:
        volts, amounts = [c for c in columns if c is not amounts[0]], amounts[:1]
    is_pair = len(volts) == 2 and (len(amounts) == 2 or all(_BRANCH.search(c.name) for c in volts))
    if not (amounts and (len(volts) == 1 or is_pair)):
        raise InputError(
            f"{path} needs one column of potentials, and one of lithium content or capacity. It "
            f"has: {', '.join(repr(c.name[:24]) for c in columns[:8])}. Keep only those two."
        )
    return [list(pair) for pair in zip(volts, amounts * 2, strict=False)]


def _sweeps(columns: list[Column], mark: str | None, path: Path) -> list[HalfCell]:
    """One, or two if the potential goes there and back."""
    table = np.column_stack([to_numbers(column, mark) for column in columns])
    table = table[: len(table) - np.isfinite(table[::-1]).any(axis=1).argmax()]
    complete = np.isfinite(table).all(axis=1)
    if not complete.all():
        caution(
            f"{path}: {(~complete).sum()} row(s) without two numbers were left out, "
            f"the first on line {columns[0].cells.index[int(complete.argmin())]}."
        )
    table = table[complete]
    if len(table) < MIN_POINTS:
        raise InputError(f"{path} has {len(table)} complete rows. Give at least {MIN_POINTS}.")
    at = _potential_column(table, [column.name for column in columns], path)
    unit = re.search(r"(m|[^a-z])v\W*$", columns[at].name.lower())
    is_mv = unit[1] == "m" if unit else table[:, at].max() > LEAST_MV
    potential_v = table[:, at] / (1e3 if is_mv else 1)
    if not -0.5 < potential_v.min() <= potential_v.max() < 6:
        raise InputError(
            f"The potentials in {path} are not volts against lithium. Convert them, or end their "
            "heading with mV."
        )
    found, in_mv = [], "its potentials were taken as mV" if is_mv and not unit else ""
    for rows in _there_and_back(potential_v):
        x, taken = _as_lithium_content(table[rows, 1 - at], potential_v[rows], columns[1 - at])
        taken = "; ".join(filter(None, [in_mv, taken]))
        found.append(HalfCell(str(path), x, potential_v[rows], taken))
    return found


def _there_and_back(potential_v: Array) -> list[slice]:
    """The rows of each sweep."""
    span_v = np.ptp(potential_v)
    for turn in (potential_v.argmin(), potential_v.argmax()):
        halves = [slice(0, turn + 1), slice(turn + 1, None)]
        if min(turn, len(potential_v) - turn) > MIN_POINTS and all(
            _is_one_sweep(potential_v[rows], span_v) for rows in halves
        ):
            return halves
    return [slice(None)]


def _is_one_sweep(potential_v: Array, span_v: float) -> bool:
    if np.ptp(potential_v) <= BRANCH_SHARE * span_v:
        return False
    ranks = potential_v.argsort().argsort()
    return bool(abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > IN_ORDER)


def _bare(column: Column) -> Column:
    """With a unit that its cells have moved to its heading."""
    numbers, units = zip(*map(split_unit, column.cells), strict=True)
    stated = sorted(set(units) - {""})
    if len(stated) > 1:
        raise InputError(f"{column.source} mixes {' and '.join(stated)} in a column. Use one unit.")
    cells = pd.Series(numbers, column.cells.index, TEXT)
    return Column(column.source, " ".join([column.name, *stated]), cells)


def _is_index(column: Column) -> bool:
    if _AMOUNT.search(column.name) or not all(cell.isdecimal() for cell in column.cells):
        return False
    steps = np.diff(np.array(column.cells.tolist(), float))
    return not column.name.strip() or bool((np.abs(steps) == 1).all())


def _potential_column(table: Array, names: list[str], path: Path) -> int:
    named = [k for k in (0, 1) if _VOLTS.search(names[k])]
    others = [1 - k for k in (0, 1) if _LITHIUM.search(names[k]) or _AMOUNT.search(names[k])]
    low, high = table.min(axis=0), table.max(axis=0)
    low_v, high_v = np.array([low, high]) * np.where(high > LEAST_MV, 1e-3, 1.0)
    possible = [k for k in (0, 1) if low_v[k] > -0.5 and LEAST_TOP_V < high_v[k] < 6]
    cathodes = [k for k in possible if low_v[k] > 1.01]
    # An anode's potential lies mostly near its low end, and its lithium content does not.
    places = (np.median(table, axis=0) - low) / (high - low + 1e-30)
    anodes = [k for k in possible if places[k] < 0.5 * places[1 - k]]
    # An amount, but no potential, begins at zero and rises in equal steps.
    steps = np.abs(np.diff(table, axis=0))
    is_amount = (steps.std(axis=0) < 0.1 * steps.mean(axis=0)) & (np.abs(low) < 0.005 * high)
    for found in (named, others, cathodes, possible, anodes, np.flatnonzero(~is_amount)):
        if len(found) == 1:
            return int(found[0])
    raise InputError(f"Cannot tell which column of {path} is the potential. Head it 'potential_v'.")


def _as_lithium_content(amount: Array, potential_v: Array, column: Column) -> tuple[Array, str]:
    low, high, notes = amount.min(), amount.max(), []
    if low == high:
        raise InputError(f"'{column.name:.40}' in {column.source} never changes. Give a sweep.")
    has_unit = bool(_CHARGE_UNIT.search(column.name))
    says_per_cent = "%" in column.name
    may_be_per_cent = high > 50 and (high >= 98 or not re.search("cap|^q", column.name.lower()))
    is_capacity = has_unit or bool(_CAPACITY.search(column.name) and not _SHARE.search(column.name))
    if not is_capacity and not says_per_cent and low >= -0.05 and high <= 1.05:
        x = amount
    elif not has_unit and low >= -5 and high <= 105 and (says_per_cent or may_be_per_cent):
        x, notes = amount / 100, ["in per cent"]
    else:
        x, notes = (amount - low) / (high - low), ["as capacity, scaled to run from 0 to 1"]
    if np.cov(x, potential_v)[0, 1] > 0:  # a potential always falls as lithium goes in
        x, notes = 1 - x, [*notes, "as lithium taken out, since the potential rises with it"]
    return x, f"'{column.name or 'its other column':.40}' was taken {' and '.join(notes)}" * bool(
        notes
    )


def _falling(x: Array, potential_v: Array, source: str) -> tuple[Array, Array]:
    """The nearest falling curve. Noise may be in the potential, or in the amount."""
    grid, mean_v = _averaged(x, potential_v)
    falling_v = scipy.optimize.isotonic_regression(mean_v, increasing=False).x
    scatter = np.abs(np.interp(x, grid, falling_v) - potential_v)
    if np.abs(falling_v - mean_v).max() > MAX_SCATTER:
        levels_v, mean_x = _averaged(potential_v, x)
        falling_x = scipy.optimize.isotonic_regression(mean_x, increasing=False).x
        across = np.abs(np.interp(potential_v, levels_v, falling_x) - x)
        if across.mean() < scatter.mean():
            (grid, falling_v), scatter = _averaged(falling_x, levels_v), across
    if len(grid) < 2 or np.median(scatter) > MAX_SCATTER / 2:
        raise InputError(
            f"The potential in {source} does not fall steadily as lithium goes in. "
            "Give one sweep, or the half-cell's own cycler log."
        )
    if len(grid) > MAX_POINTS:
        along = np.cumsum(
            np.hypot(np.diff(grid, prepend=grid[0]), np.diff(falling_v, prepend=falling_v[0]) / 2)
        )
        piece = np.floor(along / along[-1] * MAX_POINTS)
        piece[0] = -1  # both ends stay
        grid, falling_v = _averaged(piece, grid)[1], _averaged(piece, falling_v)[1]
    return grid, falling_v


def _averaged(keys: Array, values: Array) -> tuple[Array, Array]:
    distinct, place, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return distinct, np.bincount(place, values) / counts
