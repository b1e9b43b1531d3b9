"""What should be measured? Each mode's expected error, by the window and the rate of a piece."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from batfit_lab.base.arrays import Array
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.noisy import TEST_STREAM, as_tensors, seeded
from batfit_lab.data.random_use import RandomUse
from batfit_lab.inference.estimator import Estimator
from batfit_lab.solvers.paths import Paths

WAYS = {"charge": 1.0, "discharge": -1.0}
EDGES = np.linspace(0, 1, 11)  # of the windows, in states of charge
STARTS, WIDTHS = EDGES[:-2], EDGES[2:]
PART = (0.1, 0.7)  # the start and width of the partial piece whose rate is varied
N_RATES, N_SAMPLES, MAX_CELLS = 6, 32, 192


@dataclass(frozen=True)
class WindowErrors:
    """Mean errors in points, over cells from the prior. The last axis is MAIN_MODES."""

    c_rate: float  # at which the windows are varied
    by_window: dict[str, Array]  # for each way: [STARTS, WIDTHS, modes], NaN past a full cell
    c_rates: Array
    by_rate: dict[str, Array]  # for each kind of piece: [rates, modes]

    def describe(self) -> dict[str, Any]:
        return {"modes": MAIN_MODES, "starts": STARTS, "widths": WIDTHS, **vars(self)}


def window_errors(estimator: Estimator, task: AnyTask, n_cells: int, seed: int) -> WindowErrors:
    """On the pieces of `task`: the estimator's own, or that with other physics or noise."""
    theta = task.prior.sample(min(n_cells, MAX_CELLS), np.random.default_rng([seed, TEST_STREAM]))
    sampler, (slow, fast) = task.noise_sampler(), task.ranges.c_rate

    def losses(theta: Array) -> Array:
        own, fresh = map(task.cell_type.inventories_ah, (task.states(theta), task.cell_type.fresh))
        return np.stack([100 * (1 - own[mode] / fresh[mode]) for mode in MAIN_MODES], axis=-1)

    def error(legs: Paths, first: float, last: float) -> Array:
        """Of the window between these places, which are counted in legs."""
        if not legs.ok.any():
            return np.full(len(MAIN_MODES), np.nan)
        start, stop = (torch.full((int(legs.ok.sum()), 1), float(each)) for each in (first, last))
        seen = sampler.seen(as_tensors(legs[legs.ok])[1], start, stop, seeded(seed, TEST_STREAM))
        samples = estimator.draw(Paths(seen.numpy()), N_SAMPLES, seed)
        return np.abs(losses(samples).mean(axis=1) - losses(theta[legs.ok])).mean(axis=0)

    def steady(way: float, c_rate: float) -> Paths:
        return task.simulate_use(theta, partial(RandomUse.steady, way=way, c_rate=c_rate))

    def part(legs: Paths, way: float, start: float, width: float) -> Array:
        if start + width > 1 + 1e-9:
            return np.full(len(MAIN_MODES), np.nan)
        first = start if way > 0 else max(1 - start - width, 0.0)
        return error(legs, first, first + width)

    usual = float(np.clip(task.cell_type.facts.usual_c_rate or 0.5, slow, fast))
    by_window = {}
    for name, way in WAYS.items():
        legs = steady(way, usual)
        by_window[name] = np.array([[part(legs, way, s, w) for w in WIDTHS] for s in STARTS])
    c_rates = np.geomspace(slow, fast, N_RATES)
    at_rates = [steady(1.0, each) for each in c_rates]
    pieces = {
        "whole cycle": [error(legs, 0, 2) for legs in at_rates],
        "charge": [error(legs, 0, 1) for legs in at_rates],
        "discharge": [error(legs, 1, 2) for legs in at_rates],
        f"charge, {PART[0]:.0%} to {sum(PART):.0%}": [part(legs, 1, *PART) for legs in at_rates],
    }
    return WindowErrors(usual, by_window, c_rates, {k: np.array(v) for k, v in pieces.items()})
