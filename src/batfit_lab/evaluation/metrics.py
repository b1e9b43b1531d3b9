"""PE, PE_s, CE and VE, as the published study defines them, with bootstrap intervals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import erf
from scipy.stats import kstest

from batfit_lab.base.arrays import Array
from batfit_lab.data.prior import Prior
from batfit_lab.data.task import Task
from batfit_lab.inference.estimator import Estimator, Surrogate
from batfit_lab.solvers.curves import Curves

NOMINAL_COVERAGE = erf(np.arange(1, 4) / np.sqrt(2))
PHYSICS_SAMPLES, SURROGATE_SAMPLES = 50, 500
N_BOOTSTRAP = 400
RANK_TEST_LEVEL = 0.01
CURVES_AT_ONCE = 200
BY_FACTOR = "_by_factor"


@dataclass(frozen=True)
class Scores:
    """What the metrics need of each curve's posterior. Lengths are shares of the prior's width."""

    truth: Array  # [n, d], as factors
    error: Array  # [n, d]: posterior mean less truth
    sd: Array  # [n, d]
    sample_error: Array  # [n, d]: mean |sample - truth|
    covered: Array  # [n, d, 3]: whether the central 1, 2 and 3 sigma intervals hold the truth
    rank: Array  # [n, d]: the share of samples below the truth
    joint_rank: Array  # [n]: TARP's share of samples nearer than the truth to a random point

    @classmethod
    def of(cls, samples: Array, truth: Array, prior: Prior, rng: np.random.Generator) -> "Scores":
        offset = (samples - truth[:, None]) / prior.width
        tails = (1 - NOMINAL_COVERAGE) / 2
        # With Weibull's positions an interval's expected mass is right for any sample size.
        ends = np.quantile(offset, [tails, 1 - tails], axis=1, method="weibull")
        point = (prior.low - truth) / prior.width + rng.random(truth.shape)
        nearer = ((offset - point[:, None]) ** 2).sum(-1) < (point**2).sum(-1)[:, None]

        def share(count: Array) -> Array:
            return (count + rng.random(count.shape)) / (samples.shape[1] + 1)

        return cls(
            truth,
            offset.mean(axis=1),
            offset.std(axis=1),
            np.abs(offset).mean(axis=1),
            np.moveaxis((ends[0] <= 0) & (ends[1] >= 0), 0, -1),
            share((offset < 0).sum(axis=1)),
            share(nearer.sum(axis=1)),
        )


def score_estimator(
    estimator: Estimator, curves: Curves, truth: Array, n_samples: int, seed: int
) -> Scores:
    """In pieces, because the samples of 10,000 curves need not all be held."""
    rng, parts = np.random.default_rng(seed), []
    for first in range(0, len(curves), CURVES_AT_ONCE):
        rows = slice(first, first + CURVES_AT_ONCE)
        samples = estimator.draw(curves[rows], n_samples, int(rng.integers(2**32)))
        parts.append(Scores.of(samples, truth[rows], estimator.task.prior, rng))
    return Scores(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Scores)))


def with_interval(name: str, per_curve: Array, statistic: Callable[[Array], Any]) -> dict[str, Any]:
    """The statistic, and its 95 % bootstrap interval over curves."""
    rng, n = np.random.default_rng(0), len(per_curve)
    resampled = [statistic(per_curve[rng.integers(n, size=n)]) for _ in range(N_BOOTSTRAP)]
    interval = np.percentile(resampled, [2.5, 97.5])
    return {name: float(statistic(per_curve)), f"{name}_interval": interval.tolist()}


def coverage_error(coverage: Array) -> float:
    """From each curve's coverage [n, 3], in per cent."""
    return np.abs(coverage.mean(axis=0) - 100 * NOMINAL_COVERAGE).sum()


def rank_p_values(scores: Scores) -> Array:
    """[d]: of Kolmogorov and Smirnov's test that a factor's ranks are uniform."""
    return kstest(scores.rank, "uniform", axis=0).pvalue


def is_miscalibrated(p_values: Array) -> Array:
    """Which factors fail that test, at RANK_TEST_LEVEL for all of them together."""
    return p_values < RANK_TEST_LEVEL / len(p_values)


def parameter_metrics(scores: Scores, names: list[str]) -> dict[str, Any]:
    """In per cent."""
    coverage = 100 * scores.covered.mean(axis=1)
    ranks, holds_95 = np.sort(scores.joint_rank), scores.covered[..., 1]
    return {
        **with_interval("pe", 100 * np.abs(scores.error).mean(axis=1), np.mean),
        **with_interval("pe_s", 100 * scores.sample_error.mean(axis=1), np.mean),
        **with_interval("ce", coverage, coverage_error),
        "coverage": coverage.mean(axis=0).tolist(),
        "tarp_gap": 100 * float(np.abs(ranks - (np.arange(len(ranks)) + 0.5) / len(ranks)).max()),
        "pe_by_factor": dict(zip(names, 100 * np.abs(scores.error).mean(axis=0), strict=True)),
        "coverage_by_factor": dict(zip(names, 100 * holds_95.mean(axis=0), strict=True)),
        "rank_p_by_factor": dict(zip(names, rank_p_values(scores), strict=True)),
        "n_curves": len(ranks),
    }


def physics_voltage_error(task: Task, curves: Curves, samples: Array) -> dict[str, Any]:
    if not task.factors_fix_curves:
        return {}
    parts = []
    for first in range(0, len(curves), CURVES_AT_ONCE):
        some = curves[first : first + CURVES_AT_ONCE]
        replayed = task.voltages_at(some, samples[first : first + CURVES_AT_ONCE, :PHYSICS_SAMPLES])
        parts.append(np.abs(replayed - some.voltage_v[:, None]).mean(axis=(2, 3)))
    errors_mv = np.ma.masked_invalid(1e3 * np.concatenate(parts))
    return {
        **_summarise_voltage_error("ve", errors_mv.mean(axis=1).compressed()),
        "ve_samples_without_curve": int(np.ma.count_masked(errors_mv)),
    }


def surrogate_voltage_error(surrogate: Surrogate, curves: Curves, samples: Array) -> dict[str, Any]:
    errors_mv = []
    for time_s, voltage_v, theta in zip(curves.time_s, curves.voltage_v, samples, strict=True):
        some = theta[:SURROGATE_SAMPLES]
        predicted_v = surrogate.voltage_v(np.repeat(time_s, len(some), axis=0), some)
        errors_mv.append(1e3 * np.abs(predicted_v - voltage_v).mean())
    return _summarise_voltage_error("ve_surrogate", np.array(errors_mv))


def surrogate_metrics(surrogate: Surrogate, clean: Curves, theta: Array) -> dict[str, Any]:
    error_v = surrogate.voltage_v(clean.time_s[:, 0], theta) - clean.voltage_v[:, 0]
    errors_mv = 1e3 * np.abs(error_v).mean(axis=1, dtype=float)
    return {**with_interval("mae_mv", errors_mv, np.mean), "n_curves": len(theta)}


def _summarise_voltage_error(name: str, errors_mv: Array) -> dict[str, Any]:
    if not errors_mv.size:
        return {f"{name}_mv": np.nan, f"{name}_n_curves": 0}
    return {
        **with_interval(f"{name}_mv", errors_mv, np.mean),
        f"{name}_median_mv": float(np.median(errors_mv)),
        f"{name}_n_curves": len(errors_mv),
    }


def as_scalars(metrics: Mapping[str, Any]) -> dict[str, float]:
    """Its single numbers, as dashboards and objectives name them: pe, and for a factor pe/i0_a."""
    found = {key: each for key, each in metrics.items() if isinstance(each, int | float)}
    for key in (key for key in metrics if key.endswith(BY_FACTOR)):
        found |= {f"{key.removesuffix(BY_FACTOR)}/{n}": each for n, each in metrics[key].items()}
    return {key: float(each) for key, each in found.items()}


def headline(metrics: dict[str, Any]) -> str:
    units = {
        "pe": "PE {:.2f} %", "pe_s": "PE_s {:.2f} %", "ce": "CE {:.2f}", "ve_mv": "VE {:.2f} mV",
        "ve_surrogate_mv": "VE (surrogate) {:.2f} mV", "mae_mv": "MAE {:.3f} mV",
    }  # fmt: skip
    shown = ", ".join(text.format(metrics[key]) for key, text in units.items() if key in metrics)
    return f"{shown}, on {metrics['n_curves']:,} curves"
