"""How many simulations a task needs, and how that grows with its number of factors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from batfit_lab.base.arrays import Array

WITHIN = 0.05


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
    """By number of factors: sizes and test PE + CE. Validation picks among a size's trials."""
    done = table[table["state"] == "complete"].sort_values("val_score")
    done = done.drop_duplicates(["n_factors", "data.use_train"]).sort_values("data.use_train")
    return {
        int(dimension): (
            rows["data.use_train"].to_numpy(float),
            (rows["pe"] + rows["ce"]).to_numpy(),
        )
        for dimension, rows in done.groupby("n_factors")
    }


def scaling_study(scores: dict[int, tuple[Array, Array]]) -> dict[str, Any]:
    needed = {d: size_needed(*each) for d, each in scores.items() if len(each[0]) > 1}
    found: dict[str, Any] = {"size_within_5_percent": needed}
    if len(needed) > 1:
        found["trend"] = trend(np.array(list(needed)), np.array(list(needed.values())))
    return found
