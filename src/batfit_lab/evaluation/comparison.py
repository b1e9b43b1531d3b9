"""Judge an estimator on fresh simulated curves, alone, refined, and beside MCMC."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.data.store import Split
from batfit_lab.data.task import Task
from batfit_lab.evaluation import metrics
from batfit_lab.evaluation.distances import wasserstein_ratios
from batfit_lab.evaluation.testing import Testing
from batfit_lab.inference.estimator import Estimator, Surrogate
from batfit_lab.inference.export import read_samples
from batfit_lab.inference.refinement import refine
from batfit_lab.solvers.curves import Curves

N_EXAMPLES = 2
SURROGATE_CURVES = 100
REFINED_AT_ONCE = 8


@dataclass(frozen=True)
class Baseline:
    """What `batfit-lab mcmc` left: noisy curves, their truth and the samples."""

    observed: Split
    samples: Array
    converged: Array  # [curves]; none is, in a file that does not say

    @classmethod
    def read(cls, folder: Path, task: Task) -> "Baseline":
        keys = ("samples", "truth", "t_end_s", "voltage_v", "task_key")
        stored = read_samples(
            folder / "samples.npz" if folder.is_dir() else folder, keys, ["converged"]
        )
        if stored["task_key"] != task.observation_key():
            raise InputError(
                f"{folder} was sampled for another cell, protocol, prior or noise than the "
                "estimator's. Run `batfit-lab mcmc` with a surrogate and noise= that match."
            )
        curves = Curves(stored["t_end_s"], stored["voltage_v"])
        return cls(
            Split(stored["truth"], curves),
            stored["samples"],
            stored.get("converged", np.zeros(len(curves), bool)),
        )


def score_samples(
    task: Task, observed: Split, samples: Array, surrogate: Surrogate | None, seed: int
) -> tuple[dict[str, Any], metrics.Scores]:
    rng = np.random.default_rng(seed)
    samples = samples[:, rng.permutation(samples.shape[1])]  # VE takes the first: mix the chains
    scores = metrics.Scores.of(samples, observed.theta, task.prior, rng)
    found = metrics.parameter_metrics(scores, list(task.prior.names))
    found |= metrics.physics_voltage_error(task, observed.curves, samples)
    if surrogate is not None:
        found |= metrics.surrogate_voltage_error(surrogate, observed.curves, samples)
    return found, scores


@dataclass
class Evaluation:
    """Gathers metrics, and what figures need."""

    estimator: Estimator
    surrogate: Surrogate | None
    testing: Testing
    seed: int
    found: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, metrics.Scores] = field(default_factory=dict)
    # By a figure's name: one curve's sets of samples, and its truth.
    examples: dict[str, tuple[dict[str, Array], Array]] = field(default_factory=dict)

    def network(self, test: Split) -> Array:
        """Returns the samples of the curves on which VE is taken."""
        estimator, n_samples = self.estimator, self.testing.n_samples
        scores = metrics.score_estimator(estimator, test.curves, test.theta, n_samples, self.seed)
        some = test.curves[: self.testing.n_ve_curves(estimator)]
        samples = estimator.draw(some, n_samples, self.seed)
        self.found |= metrics.parameter_metrics(scores, estimator.names)
        self.found |= metrics.physics_voltage_error(estimator.task, some, samples)
        if self.surrogate is not None:
            few = slice(SURROGATE_CURVES)
            self.found |= metrics.surrogate_voltage_error(self.surrogate, some[few], samples[few])
        domain = estimator.domain
        is_warned = (domain.novelty(test.curves) > 1) | domain.is_unlike(test.curves)
        self.found["warned_share"], self.scores["network"] = float(is_warned.mean()), scores
        self._keep_examples(
            "corner", {"network": estimator.draw(test.curves[:N_EXAMPLES], 4000, self.seed)}, test
        )
        return samples

    def refined(self, test: Split) -> None:
        began = time.perf_counter()
        samples, converged = self._refine(test.curves)
        facts = {
            "converged_share": float(converged.mean()),
            "seconds_per_curve": (time.perf_counter() - began) / len(test),
        }
        found, scores = self._score(test, samples)
        plain = self.estimator.draw(test.curves, self.testing.n_samples, self.seed)
        self.found["refined"] = found | facts | {"network": self._score(test, plain)[0]}
        self.scores["refined"] = scores
        self._keep_examples("corner", {"network": plain, "refined": samples}, test)

    def beside(self, baseline: Baseline, with_refined: bool) -> None:
        observed, prior = baseline.observed, self.estimator.task.prior
        sets = {
            "network": self.estimator.draw(observed.curves, self.testing.n_samples, self.seed),
            "mcmc": baseline.samples,
        }
        converged = {"mcmc": baseline.converged}
        if with_refined:
            sets["refined"], converged["refined"] = self._refine(observed.curves)
        compared = {name: self._score(observed, samples)[0] for name, samples in sets.items()}
        for name, each in converged.items():
            compared[name]["converged_share"] = each.mean()
        for name in sets.keys() - {"mcmc"}:
            both = baseline.converged & converged.get(name, True)
            used = both if both.any() else ~both
            distances = wasserstein_ratios(sets["mcmc"][used], sets[name][used], prior, self.seed)
            compared[name]["wasserstein"] = distances | {
                "n_curves": used.sum(),
                "from_converged_chains": both.any(),
            }
        self.found["comparison"] = compared
        self._keep_examples("corner_mcmc", sets, observed)

    def _score(self, observed: Split, samples: Array) -> tuple[dict[str, Any], metrics.Scores]:
        return score_samples(self.estimator.task, observed, samples, self.surrogate, self.seed)

    def _refine(self, curves: Curves) -> tuple[Array, Array]:
        """Samples, and whether each curve's converged."""
        parts = []
        with console.progress("Refining", len(curves)) as advance:
            for first in range(0, len(curves), REFINED_AT_ONCE):
                some = curves[first : first + REFINED_AT_ONCE]
                parts.append(
                    refine(self.estimator, some, self.testing.n_samples, self.seed + first)
                )
                advance(len(some))
        converged = np.concatenate([each.converged for _, each in parts])
        return np.concatenate([samples for samples, _ in parts]), converged

    def _keep_examples(self, name: str, sets: dict[str, Array], observed: Split) -> None:
        for row, truth in enumerate(observed.theta[:N_EXAMPLES]):
            shown = {label: samples[row] for label, samples in sets.items()}
            self.examples[f"{name}_{row}"] = shown, truth
