"""Figures that judge an estimator on simulated curves."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

from batfit_lab.data.prior import Prior
from batfit_lab.evaluation.comparison import Evaluation
from batfit_lab.evaluation.metrics import RANK_TEST_LEVEL, Scores, is_miscalibrated, rank_p_values
from batfit_lab.reports.corner import corner
from batfit_lab.reports.drawing import BLUE, GREY, ORANGE, RED, grid, panels


def loss_curves(history: list[dict[str, float]], label: str) -> Figure:
    figure, ((axis,),) = grid(1, 1, (5.5, 3.4))
    steps = [row["step"] for row in history]
    for key, name, colour in (("train_loss", "training", GREY), ("val_loss", "validation", BLUE)):
        axis.plot(steps, [row[key] for row in history], ".-", color=colour, label=name)
    axis.set(xlabel="step", ylabel=label)
    axis.legend(frameon=False)
    return figure


def truth_against_estimate(scores: Scores, prior: Prior) -> Figure:
    figure, axes = panels(len(prior.names), (2.8, 2.6))
    for k, (axis, name) in enumerate(zip(axes, prior.names, strict=True)):
        truth = scores.truth[:1500, k]
        axis.plot(truth, truth + scores.error[:1500, k] * prior.width[k], ".", ms=2, color=BLUE)
        axis.axline((truth[0], truth[0]), slope=1, color=GREY, lw=1)
        axis.set(xlabel=f"true {name}", ylabel="posterior mean")
    return figure


def rank_histograms(scores: Scores, prior: Prior) -> Figure:
    n = len(scores.rank)
    n_bins = int(np.clip(n // 20, 4, 20))
    figure, axes = panels(len(prior.names))
    p_values = rank_p_values(scores)
    fails = is_miscalibrated(p_values)
    for k, (axis, name, ranks) in enumerate(zip(axes, prior.names, scores.rank.T, strict=True)):
        axis.axhspan(*binom.interval(0.99, n, 1 / n_bins), color=GREY, alpha=0.25, lw=0)
        axis.hist(ranks, n_bins, (0, 1), histtype="step", color=RED if fails[k] else BLUE, lw=1.5)
        axis.set(xlabel=f"rank of true {name}", ylabel="curves")
        axis.set_title(f"p = {p_values[k]:.2g}" if p_values[k] > 1e-6 else "p < 1e-6", fontsize=9)
    found = f"Not calibrated for {fails.sum()} of {len(fails)} factors" if fails.any() else ""
    figure.suptitle(
        f"{found or 'No departure from flat ranks was detected'}, on {n:,} curves\n"
        f"Kolmogorov–Smirnov, at {RANK_TEST_LEVEL:.0%} for all factors. Grey: 99% of flat bins",
        fontsize=10,
    )
    return figure


def joint_coverage(scores: dict[str, Scores]) -> Figure:
    """TARP (Lemos, Coogan, Hezaveh and Perreault-Levasseur, 2023)."""
    figure, (axes,) = grid(1, len(scores), (4.2, 3.6))
    level = np.linspace(0, 1, 101)
    for axis, (name, each) in zip(axes, scores.items(), strict=True):
        n = len(each.joint_rank)
        band = 1.96 * np.sqrt(level * (1 - level) / n)
        observed = np.searchsorted(np.sort(each.joint_rank), level) / n
        axis.fill_between(level, level - band, level + band, color=GREY, alpha=0.3, lw=0)
        axis.plot(level, observed, color=BLUE)
        axis.set(
            xlabel="credibility", ylabel="joint coverage (TARP)", title=f"{name}, {n:,} curves"
        )
    return figure


def error_along_factors(scores: Scores, prior: Prior, n_bins: int = 10) -> Figure:
    figure, axes = panels(len(prior.names))
    for k, (axis, name) in enumerate(zip(axes, prior.names, strict=True)):
        order = np.argsort(scores.truth[:, k])
        bins = np.array_split(order, min(n_bins, len(order)))
        centres = np.array([scores.truth[rows, k].mean() for rows in bins])
        for values, label, colour in (
            (np.abs(scores.error), "mean error", BLUE),
            (scores.sd, "mean predicted sd", ORANGE),
        ):
            size = np.array([values[rows, k].mean() for rows in bins]) * prior.width[k]
            axis.plot(centres, 100 * size / centres, ".-", color=colour, label=label)
        axis.set(xlabel=f"true {name}", ylabel="% of true value", ylim=(0, None))
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def error_beside_sigma(scores: Scores, prior: Prior) -> Figure:
    figure, ((axis,),) = grid(1, 1, (2.5 + 0.6 * len(prior.names), 3.6))
    at = np.arange(len(prior.names))
    bars = (
        (np.abs(scores.error).mean(axis=0), "mean error", GREY),
        (np.sqrt((scores.error**2).mean(axis=0)), "rms error", BLUE),
        (np.sqrt((scores.sd**2).mean(axis=0)), "rms predicted sd", ORANGE),
    )
    for k, (values, label, colour) in enumerate(bars):
        axis.bar(at + 0.27 * (k - 1), 100 * values, 0.27, color=colour, label=label)
    axis.set_xticks(at, prior.names, rotation=45, ha="right")
    axis.set(ylabel="% of prior width", yscale="log")
    figure.legend(frameon=False, ncols=3, loc="outside upper center", fontsize=8)
    return figure


def of_training(scores: Scores, prior: Prior) -> dict[str, Figure]:
    return {
        "estimates": truth_against_estimate(scores, prior),
        "ranks": rank_histograms(scores, prior),
    }


def of_evaluation(evaluation: Evaluation) -> dict[str, Figure]:
    prior, scores = evaluation.estimator.task.prior, evaluation.scores["network"]
    figures = of_training(scores, prior) | {
        "joint_coverage": joint_coverage({"network": scores}),
        "error_along_factors": error_along_factors(scores, prior),
        "error_beside_sigma": error_beside_sigma(scores, prior),
    }
    if (refined := evaluation.scores.get("refined")) is not None:
        figures["ranks_refined"] = rank_histograms(refined, prior)
        figures["joint_coverage_refined"] = joint_coverage({"refined": refined})
    for name, (sets, truth) in evaluation.examples.items():
        figures[name] = corner(sets, prior.names, truth)
    return figures
