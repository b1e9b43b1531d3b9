"""The one optimiser over protocols: the cross-entropy method (Rubinstein, 1999).

A family of protocols is a function from a few numbers between 0 and 1 to its steps. Each generation
is drawn from a Gaussian, which then moves to the best of them. It needs no gradient, so a cost may
jump where a step meets its cut-off, or be infinite where a protocol cannot be run.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from batfit_lab.base.arrays import Array

Design = TypeVar("Design")
ELITE_SHARE = 0.25  # of a generation's size, taken from the best of all so far
FIRST_SD = 0.25
KEPT_COVARIANCE = 0.3  # from one generation to the next, since so few points would collapse it


class Budget(NamedTuple):
    generations: int
    size: int
    threads: int = 1


@dataclass(frozen=True)
class Family(Generic[Design]):
    name: str
    design: Callable[..., Design]  # of as many numbers as `start` has
    start: Sequence[float]  # a sensible member, which the search begins from


def search(
    family: Family[Design], cost: Callable[[Design], float], budget: Budget, seed: int = 0
) -> list[Design]:
    """All that it tried and could run, the cheapest first."""
    rng, mean = np.random.default_rng(seed), np.array(family.start, float)
    covariance, n_elite = FIRST_SD**2 * np.eye(len(mean)), max(int(ELITE_SHARE * budget.size), 2)

    def cost_at(point: Array) -> float:
        return float(np.nan_to_num(cost(family.design(*point)), nan=np.inf, posinf=np.inf))

    points, costs = mean[None], np.array([cost_at(mean)])
    with ThreadPoolExecutor(budget.threads) as pool:
        for _ in range(budget.generations):
            drawn = rng.multivariate_normal(mean, covariance, budget.size).clip(0, 1)
            points, costs = (
                np.vstack([points, drawn]),
                np.append(costs, [*pool.map(cost_at, drawn)]),
            )
            elite = points[costs.argsort(kind="stable")[:n_elite]]
            # Around the old mean, so that the Gaussian stretches along the way that it is going.
            spread = (elite - mean).T @ (elite - mean) / n_elite
            covariance = KEPT_COVARIANCE * covariance + (1 - KEPT_COVARIANCE) * spread
            mean = elite.mean(axis=0)
    order = costs.argsort(kind="stable")
    return [family.design(*points[k]) for k in order if np.isfinite(costs[k])]


def between(low: float, high: float, share: float) -> float:
    """On a logarithmic scale."""
    return float(low * (high / low) ** share)
