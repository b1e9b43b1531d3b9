"""Test draws made on the spot, from the same streams as a store's test split."""

import numpy as np

from batfit_lab.base.errors import InputError
from batfit_lab.data.generation import draw_theta
from batfit_lab.data.noisy import TEST_STREAM
from batfit_lab.data.store import CHUNK_DRAWS, Split
from batfit_lab.data.task import Task


def simulate_test_draws(task: Task, n: int, seed: int) -> Split:
    """The valid ones of the first n test draws for this seed, without a store."""
    chunks = [slice(first, min(first + CHUNK_DRAWS, n)) for first in range(0, n, CHUNK_DRAWS)]
    theta = np.concatenate([draw_theta(task, seed, "test", rows) for rows in chunks])
    curves = task.simulate(theta)
    if not curves.ok.any():
        raise InputError(f"None of the {n} test draws has a curve. Ask for more.")
    return Split(theta, curves)[curves.ok]


def noisy_test_draws(task: Task, n: int, seed: int) -> Split:
    clean = simulate_test_draws(task, n, seed)
    return Split(clean.theta, task.observe(clean.curves, seed, TEST_STREAM))
