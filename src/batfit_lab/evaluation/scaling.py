"""How many simulations a task needs, and how that grows with its number of factors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from batfit_lab.base.arrays import Array

WITHIN = 0.05
N_RESAMPLES = 400


def spline(sizes: Array, scores: Array) -> tuple[Array, Array]:
    """Through the points, against log size, without overshoot."""
    fine = np.geomspace(sizes[0], sizes[-1], 2000)
    return fine, PchipInterpolator(np.log(sizes), scores)(np.log(fine))


def size_needed(sizes: Array, scores: Array) -> float:
    """The smallest size at which the spline comes within 5 % of the best score."""
    fine, curve = spline(sizes, scores)
    return float(fine[(curve <= (1 + WITHIN) * curve.min()).argmax()])


def trend(dimensions: Array, needed: Array) -> dict[str, float]:
    """A line, and the factor by which the points stray from it."""
    slope, intercept = np.polyfit(dimensions, needed, 1, w=1 / needed)
    strays = np.log(needed / np.maximum(intercept + slope * dimensions, 1))
    band = np.exp(np.sqrt((strays**2).sum() / max(len(needed) - 2, 1)))
    return {"intercept": float(intercept), "slope": float(slope), "band_factor": float(band)}


def scores_by_size(table: pd.DataFrame) -> dict[int, tuple[Array, Array]]:
    """By number of factors: sizes, and test PE + CE [sizes, seeds], which is NaN where not run.

    Validation picks among the trials of one size and seed.
    """
    done = table[table["state"] == "complete"].sort_values("val_score")
    done = done.assign(score=done["pe"] + done["ce"], seed=done.get("seed", 0))
    found = {}
    for dimension, rows in done.groupby("n_factors"):
        scores = rows.pivot_table("score", "data.use_train", "seed", aggfunc="first")
        found[int(dimension)] = (scores.index.to_numpy(float), scores.to_numpy())
    return found


def scaling_study(scores: dict[int, tuple[Array, Array]]) -> dict[str, Any]:
    """With several seeds, also 95 % intervals, from drawing one seed's score for each size."""
    scores = {d: each for d, each in scores.items() if len(each[0]) > 1}
    needed = {d: size_needed(sizes, np.nanmean(s, axis=1)) for d, (sizes, s) in scores.items()}
    found: dict[str, Any] = {"size_within_5_percent": needed}
    dimensions, rng = np.array(list(needed)), np.random.default_rng(0)
    if len(needed) > 1:
        found["trend"] = trend(dimensions, np.array(list(needed.values())))
    if any(each.shape[1] > 1 for _, each in scores.values()):
        redrawn = np.array([_redrawn_sizes(*each, rng) for each in scores.values()])
        found["size_interval"] = dict(zip(needed, map(_interval, redrawn), strict=True))
        if len(needed) > 1:
            slopes = [trend(dimensions, each)["slope"] for each in redrawn.T]
            found["trend"]["slope_interval"] = _interval(np.array(slopes))
    return found


def _redrawn_sizes(sizes: Array, scores: Array, rng: np.random.Generator) -> list[float]:
    drawn = np.array([rng.choice(row[np.isfinite(row)], N_RESAMPLES) for row in scores])
    return [size_needed(sizes, each) for each in drawn.T]


def _interval(values: Array) -> list[float]:
    return np.quantile(values, [0.025, 0.975]).tolist()
