"""Correct a network's posterior with the simulator: ensemble MCMC from the network's samples."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cells.factors import any_factor
from batfit_lab.data.prior import Prior
from batfit_lab.data.task import Task
from batfit_lab.inference.likelihood import Likelihood
from batfit_lab.inference.walkers import Chains, Ensemble, resample
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.simulator import default_threads

MAX_R_HAT, MAX_DRIFT, MIN_EFFECTIVE_SIZE = 1.5, 0.4, 200.0
WANTED_R_HAT = 1.25  # sampling goes on until then, if the budget allows


@dataclass(frozen=True)
class Budget:
    walkers: int
    warm_up: int
    steps: int  # in each round; rounds go on until the chains have converged
    rounds: int


BUDGETS = {
    "spm": Budget(128, 24, 36, 3),
    "spme": Budget(96, 24, 36, 4),
    "zones": Budget(96, 24, 36, 4),
    "p2d": Budget(64, 24, 36, 4),
    "custom": Budget(64, 24, 36, 4),
}
CANDIDATES_PER_WALKER = 8


@dataclass(frozen=True)
class Diagnostics:
    """Arrays over curves, of the worst factor. NaN where a curve was not refined."""

    r_hat: Array
    effective_size: Array
    drift: Array  # of the mean along the chains, in standard deviations
    acceptance: Array

    @property
    def converged(self) -> Array:
        is_mixed = (self.r_hat <= MAX_R_HAT) & (self.effective_size >= MIN_EFFECTIVE_SIZE)
        return is_mixed & (self.drift <= MAX_DRIFT)


class Straightened:
    """The prior's cube with each rate as 1/√rate, in which posteriors are far less curved."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.is_rate = np.array([any_factor(name).is_rate for name in prior.free_names])
        rates = [prior.ranges[name] for name in prior.free_names if any_factor(name).is_rate]
        self.is_log = np.array([each.scale == "log" for each in rates], bool)
        self.spread = np.array([each.high / each.low for each in rates])

    def from_unit(self, unit: Array) -> Array:
        points, share = unit.copy(), unit[:, self.is_rate]
        rate = np.where(self.is_log, self.spread**share, 1 + (self.spread - 1) * share)
        points[:, self.is_rate] = rate**-0.5
        return points

    def to_unit(self, points: Array) -> tuple[Array, Array]:
        """And the log of the Jacobian, up to a constant."""
        unit, roots = points.copy(), np.maximum(points[:, self.is_rate], 1e-100)
        rate = roots**-2.0
        unit[:, self.is_rate] = np.where(
            self.is_log, np.log(rate) / np.log(self.spread), (rate - 1) / (self.spread - 1)
        )
        return unit, -(np.where(self.is_log, 1, 3) * np.log(roots)).sum(axis=1)


class Proposer(Protocol):
    """What refinement needs of an estimator."""

    @property
    def task(self) -> Task: ...

    def novelty(self, curves: Curves) -> Array: ...

    def draw(self, curves: Curves, n_samples: int, seed: int | None) -> Array: ...


def check_refinable(task: Task) -> None:
    if task.noise.outside:
        raise InputError(
            "Refinement needs a likelihood, and an outside noise has none. Leave it out."
        )
    if not task.factors_fix_curves:
        raise InputError(
            "For any protocol, it is logs that are refined. Use infer, with refine=true."
        )


def refine(
    estimator: Proposer, curves: Curves, n_samples: int, seed: int | None
) -> tuple[Array, Diagnostics]:
    """Curves outside the training data keep the network's samples, and count as not converged."""
    task = estimator.task
    check_refinable(task)
    budget = BUDGETS[task.physics_name]
    n_walkers = max(budget.walkers, 8 * task.prior.n_free)
    streams = np.random.SeedSequence(seed).spawn(len(curves) + 1)
    samples = estimator.draw(curves, n_samples, int(streams[-1].generate_state(1)[0]))
    figures = np.full((len(curves), 4), np.nan)
    rows = np.flatnonzero(estimator.novelty(curves) <= 1)
    n_threads = default_threads() if task.is_thread_safe else 1

    def refine_one(row: int, candidates: Array) -> None:
        rng = np.random.default_rng(streams[row])
        threads = 1 if len(rows) >= n_threads else n_threads
        if found := sample_posterior(task, curves[row], candidates, budget, rng, threads):
            theta, chains = found
            samples[row] = theta[np.resize(rng.permutation(len(theta)), n_samples)]
            figures[row] = _summarise(chains)

    with ThreadPoolExecutor(n_threads) as pool:
        for some in np.array_split(rows, len(rows) // (8 * n_threads) + 1):
            # Drawn here, because torch's random stream is shared among threads.
            seeds = [int(streams[row].generate_state(1)[0]) for row in some]
            candidates = [
                estimator.draw(curves[row], CANDIDATES_PER_WALKER * n_walkers, each)[0]
                for row, each in zip(some, seeds, strict=True)
            ]
            list(pool.map(refine_one, some, candidates))
    return samples, Diagnostics(*figures.T)


def sample_posterior(
    task: Task, observed: Curves, candidates: Array, budget: Budget, rng: np.random.Generator,
    threads: int,
) -> tuple[Array, Chains] | None:  # fmt: skip
    """All kept draws [n, d] for one curve, or None if no candidate has a curve."""
    prior, likelihood, space = task.prior, Likelihood(task, observed), Straightened(task.prior)

    def log_density(points: Array) -> Array:
        unit, log_p = space.to_unit(points)
        inside = ((unit >= 0) & (unit <= 1)).all(axis=1)
        log_p[~inside] = -np.inf
        if inside.any():
            log_p[inside] += prior.log_density_unit(unit[inside])
            log_p[inside] += likelihood(task.simulate(prior.from_unit(unit[inside]), threads))
        return log_p

    unit = prior.to_unit(np.clip(candidates, prior.low, prior.high))
    unit = np.clip(
        unit, 1e-6 + 1e-4 * rng.random(unit.shape), 1 - 1e-6 - 1e-4 * rng.random(unit.shape)
    )
    points = space.from_unit(unit)
    log_p = log_density(points)
    if not np.isfinite(log_p).any():
        return None
    start = points[resample(log_p, len(points) // CANDIDATES_PER_WALKER, rng)]
    ensemble = Ensemble(log_density, start, rng)
    ensemble.warm_up(budget.warm_up)
    rounds: list[Chains] = []
    for _ in range(budget.rounds):
        rounds.append(ensemble.run(budget.steps))
        kept = np.concatenate([each.points for each in rounds])
        chains = Chains(kept[len(kept) // 4 if len(rounds) > 1 else 0 :], rounds[-1].acceptance)
        found = Diagnostics(*_summarise(chains))
        if found.converged and found.r_hat <= WANTED_R_HAT:
            break
    return prior.from_unit(space.to_unit(chains.points.reshape(-1, prior.n_free))[0]), chains


def _summarise(chains: Chains) -> Array:
    worst = (chains.r_hat().max(), chains.effective_size().min(), chains.drift().max())
    return np.array([*worst, chains.acceptance])
