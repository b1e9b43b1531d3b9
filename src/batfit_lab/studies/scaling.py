"""How many simulations a task needs, and how that grows with its number of factors."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from batfit_lab.analysis.drawing import COLOURS, GREY, grid
from batfit_lab.physics.compiled import Array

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


def scaling_study(table: pd.DataFrame) -> tuple[dict[str, Any], Figure]:
    """Scores are test PE + CE. Where a size has several trials, validation picks among them."""
    done = table[table["state"] == "complete"].sort_values("val_score")
    done = done.drop_duplicates(["n_factors", "data.use_train"]).sort_values("data.use_train")
    figure, ((left, right),) = grid(1, 2, (4.6, 3.5))
    needed = {}
    for k, (dimension, rows) in enumerate(done.groupby("n_factors")):
        sizes, scores = rows["data.use_train"].to_numpy(float), (rows["pe"] + rows["ce"]).to_numpy()
        colour = COLOURS[k % len(COLOURS)]
        left.plot(sizes, scores, "o", color=colour, label=f"{dimension:.0f} factors")
        if len(rows) > 1:
            needed[int(dimension)] = size = size_needed(sizes, scores)
            left.plot(*spline(sizes, scores), color=colour)
            left.axvline(size, color=colour, ls=":")
            right.plot(dimension, size, "o", color=colour, zorder=3)
    left.set(xscale="log", xlabel="training draws", ylabel="PE + CE", ylim=(0, None))
    left.legend(frameon=False)
    found: dict[str, Any] = {"size_within_5_percent": needed}
    if len(needed) > 1:
        found["trend"] = line = trend(np.array(list(needed)), np.array(list(needed.values())))
        ends = np.array([min(needed), max(needed)])
        fitted, band = line["intercept"] + line["slope"] * ends, line["band_factor"]
        right.plot(ends, fitted, color=GREY)
        right.fill_between(ends, fitted / band, fitted * band, color=GREY, alpha=0.25, lw=0)
    right.set(xlabel="factors", ylabel="draws to come within 5 % of the best", ylim=(0, None))
    return found, figure
