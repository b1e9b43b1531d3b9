"""What the P2D remembers of its accepted steps, and the voltage between them."""

import math
from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import Limits
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.compiled import N_POINTS, allocating, inlined, inner
from batfit_lab.solvers.lookup import interpolate

BISECTIONS = 24


class History(NamedTuple):
    time_s: Array  # [step]
    surface_x: Array  # [step, electrode, place]
    polarisation_v: Array  # [step]
    weights: Array  # [4], set by `weigh`


@allocating
def make_history(max_steps: int, n_electrode: int) -> History:
    return History(
        np.zeros(max_steps), np.zeros((max_steps, 2, n_electrode)), np.zeros(max_steps), np.zeros(4)
    )


@inner
def weigh(history: History, first: int, count: int, time_s: float) -> None:
    """Lagrange weights of up to four steps from `first`; the others get zero."""
    times_s = history.time_s[first:]
    for i in range(4):
        above, below = 1.0 if i < count else 0.0, 1.0
        for j in range(count):
            if j != i and i < count:
                above *= time_s - times_s[j]
                below *= times_s[i] - times_s[j]
        history.weights[i] = above / below


@inlined
def mean_potentials_v(tables: Tables, surface_x: Array) -> float:
    total_v = 0.0
    for side in range(2):
        table = tables.surface[side]
        for place in range(surface_x.shape[1]):
            total_v += (2 * side - 1) * interpolate(table, 0, surface_x[side, place])[0]
    return total_v / surface_x.shape[1]


@inner
def voltage_at(history: History, tables: Tables, last: int, after: int, time_s: float) -> float:
    """Voltage at a time just before step `after`. The row past `last` serves as scratch.

    Surface values are interpolated and then put through the potentials, whose detail is far
    finer than a step.
    """
    count = min(4, last + 1)
    first = min(max(after - 2, 0), last + 1 - count)
    weigh(history, first, count, time_s)
    w, x, scratch = history.weights, history.surface_x[first:], history.surface_x[last + 1]
    w0, w1, w2, w3 = w[0], w[1], w[2], w[3]
    for side in range(2):
        x0, x1, x2, x3 = x[0, side], x[1, side], x[2, side], x[3, side]
        for place in range(scratch.shape[1]):
            scratch[side, place] = w0 * x0[place] + w1 * x1[place] + w2 * x2[place] + w3 * x3[place]
    polarisation_v = 0.0
    for i in range(count):
        polarisation_v += w[i] * history.polarisation_v[first + i]
    return mean_potentials_v(tables, scratch) + polarisation_v


@inner
def find_cutoff_s(history: History, tables: Tables, limits: Limits, last: int) -> float:
    """When the voltage passed the cut-off, during the last step."""
    running, ended = history.time_s[last - 1], history.time_s[last]
    for _ in range(BISECTIONS):
        middle = 0.5 * (running + ended)
        voltage_v = voltage_at(history, tables, last, last, middle)
        if limits.direction * (limits.cutoff_v - voltage_v) > 0.0:
            running = middle
        else:
            ended = middle
    return ended


@inner
def resample(
    history: History, draw: Any, tables: Tables, last: int, t_end_s: float, voltage_v: Array
) -> None:
    grid_end_s = t_end_s if math.isnan(draw.grid_end_s) else draw.grid_end_s
    after = 1
    for k in range(N_POINTS):
        time_s = min(grid_end_s * k / (N_POINTS - 1), t_end_s)
        while after < last and history.time_s[after] < time_s:
            after += 1
        voltage_v[k] = voltage_at(history, tables, last, after, time_s)
