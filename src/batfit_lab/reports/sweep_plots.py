"""Figures that compare a sweep's runs."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from batfit_lab.base.arrays import Array
from batfit_lab.evaluation.scaling import spline
from batfit_lab.reports.drawing import BLUE, COLOURS, GREY, ORANGE, grid, literal, panels


def history(loss_curves: list[dict[int, float]], table: pd.DataFrame, objective: str) -> Figure:
    figure, ((left, right),) = grid(1, 2, (4.6, 3.4))
    done = table[table["state"] == "complete"]
    left.plot(done["trial"], done["objective"], "o", color=BLUE, label="trial")
    left.step(
        done["trial"], done["objective"].cummin(), where="post", color=ORANGE, label="best so far"
    )
    left.set(xlabel="trial", ylabel=literal(objective))
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    left.legend(frameon=False)
    ranks = table["objective"].rank(pct=True).fillna(1.0)
    for losses, rank in zip(loss_curves, ranks, strict=True):
        right.plot(
            list(losses), list(losses.values()), ".-", color=colormaps["viridis"](rank), lw=1, ms=2
        )
    # A run that overfits or spikes would flatten all the others.
    seen = [loss for losses in loss_curves for loss in losses.values()]
    if finite := [loss for loss in seen if np.isfinite(loss)]:
        lowest, usual = np.quantile(finite, [0, 0.6])
        if 0 < 5 * (usual - lowest) < max(finite) - lowest:
            right.set_ylim(lowest - 0.2 * (usual - lowest), lowest + 5 * (usual - lowest))
    right.set(xlabel="validation round", ylabel=literal(objective))
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.set_title("darker runs scored better", fontsize=9)
    return figure


def score_by_setting(table: pd.DataFrame, search: Mapping[str, Any], objective: str) -> Figure:
    """`search` maps each option to a list of values, or to an interval."""
    figure, axes = panels(len(search), (3.3, 2.7))
    done = table[table["state"] == "complete"].sort_values("objective", ascending=False)
    best = done["objective"] == done["objective"].min()
    for axis, (key, space) in zip(axes, search.items(), strict=True):
        if not isinstance(space, list):
            places = done[key]
            if space.log:
                axis.set_xscale("log")
                axis.xaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=4))
                axis.xaxis.set_major_formatter("{x:g}")
                axis.xaxis.set_minor_formatter(NullFormatter())
        else:
            places = done[key].map(lambda v, space=space: space.index(None if pd.isna(v) else v))
            axis.set_xticks(range(len(space)), [literal(each) for each in space])
            axis.set_xlim(-0.5, len(space) - 0.5)
        axis.scatter(places, done["objective"], c=[ORANGE if each else GREY for each in best])
        axis.set(xlabel=literal(key), ylabel=literal(objective))
    return figure


def scaling(scores: dict[int, tuple[Array, Array]], found: dict[str, Any]) -> Figure:
    figure, ((left, right),) = grid(1, 2, (4.6, 3.5))
    needed = found["size_within_5_percent"]
    for k, (dimension, (sizes, by_seed)) in enumerate(scores.items()):
        colour = COLOURS[k % len(COLOURS)]
        dots = left.plot(sizes, by_seed, "o", color=colour, ms=4)
        dots[0].set_label(f"{dimension} factors")
        if dimension in needed:
            left.plot(*spline(sizes, np.nanmean(by_seed, axis=1)), color=colour)
            left.axvline(needed[dimension], color=colour, ls=":")
            right.plot(dimension, needed[dimension], "o", color=colour, zorder=3)
        if interval := found.get("size_interval", {}).get(dimension):
            right.vlines(dimension, *interval, color=colour)
    left.set(xscale="log", xlabel="training draws", ylabel="PE + CE", ylim=(0, None))
    left.legend(frameon=False)
    if line := found.get("trend"):
        ends = np.array([min(needed), max(needed)])
        fitted, band = line["intercept"] + line["slope"] * ends, line["band_factor"]
        right.plot(ends, fitted, color=GREY)
        right.fill_between(ends, fitted / band, fitted * band, color=GREY, alpha=0.25, lw=0)
    right.set(xlabel="factors", ylabel="draws to come within 5 % of the best", ylim=(0, None))
    return figure


def side_by_side(
    table: pd.DataFrame, names: Sequence[str], labels: Mapping[str, str], caption: str
) -> Figure:
    """A panel for each metric, with a row for each name and its 95 % interval."""
    figure, axes = panels(len(labels), (3.0, min(1.1 + 0.4 * len(table), 40)))
    places = np.arange(len(table))
    wrapped = [literal(textwrap.fill(each, 34, max_lines=3, placeholder="…")) for each in names]
    for axis, (name, label) in zip(axes, labels.items(), strict=True):
        if f"{name}_low" in table:
            axis.hlines(places, table[f"{name}_low"], table[f"{name}_high"], color=GREY)
        axis.plot(table[name], places, "o", color=BLUE)
        axis.set(xlabel=literal(label), ylim=(len(table) - 0.5, -0.5))
        is_first = axis.get_subplotspec().is_first_col()
        axis.set_yticks(places, [each * is_first for each in wrapped], fontsize=8)
    figure.suptitle(caption, fontsize=10)
    return figure
