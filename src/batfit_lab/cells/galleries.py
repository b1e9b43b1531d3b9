"""Potentials as sums of galleries: x = Σ X / (1 + exp((U − U0) / (w RT/F))), at 25 °C."""

import csv
from functools import cache
from pathlib import Path

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.materials import Property

FILE = Path(__file__).with_name("galleries.csv")  # written by experiments/chemistries.py
THERMAL_V = 0.0256926
REACH_V = 1.0  # beyond the outermost galleries


def content(galleries: Array, potential_v: Array) -> Array:
    """`galleries` [n, (U0, X, w)]."""
    centre_v, share, width = galleries.T
    return (1 - np.tanh((potential_v[:, None] - centre_v) / (2 * THERMAL_V * width))) @ share / 2


def potential(galleries: Array, n_points: int = 20_000) -> Property:
    """The inverse, on a grid that is finest where the galleries are."""
    centre_v, _, width = galleries.T
    spread = np.sinh(np.linspace(-3.3, 3.3, n_points // len(galleries)))[:, None]
    around_v = centre_v + THERMAL_V * width * spread
    ends_v = max(centre_v.max() + REACH_V, 1.5), centre_v.min() - REACH_V
    grid_v = np.sort(np.append(np.clip(around_v, *ends_v[::-1]), ends_v))[::-1]
    x = content(galleries, grid_v) / galleries[:, 1].sum()
    return lambda at: np.interp(at, x, grid_v)


def shipped_galleries(name: str) -> Array:
    with FILE.open(encoding="utf-8") as stream:
        return np.array([row[1:] for row in csv.reader(stream) if row[0] == name], float)


@cache
def shipped(name: str) -> Property:
    return potential(shipped_galleries(name))
