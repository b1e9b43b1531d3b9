"""A table and plots that compare a sweep's runs."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from optuna.trial import FrozenTrial

from batfit_lab.analysis.drawing import BLUE, GREY, ORANGE, grid, literal, panels
from batfit_lab.studies.definition import Interval, Sweep
from batfit_lab.studies.journal import trial_folder

METRICS = (
    "val_loss", "val_pe", "val_ce", "pe", "pe_s", "ce", "ve_mv", "mae_mv", "n_factors", "n_train",
    "steps", "n_weights", "training_s",
)  # fmt: skip
STATES = {"FAIL": "failed"}


def trials_table(trials: list[FrozenTrial], folder: Path) -> pd.DataFrame:
    def row(trial: FrozenTrial) -> dict[str, Any]:
        path = trial_folder(folder, trial.number) / "metrics.json"
        metrics = json.loads(path.read_text("utf-8")) if path.exists() else {}
        state = STATES.get(trial.state.name, trial.state.name.lower())
        return {
            "trial": trial.number,
            "state": state,
            **trial.params,
            "val_score": trial.value if state == "complete" else float("nan"),
            **{key: metrics[key] for key in METRICS if key in metrics},
            "error": trial.user_attrs.get("error", ""),
        }

    table = pd.DataFrame(map(row, trials))
    return table[[*table.columns.drop("error"), "error"]]


def history(trials: list[FrozenTrial], table: pd.DataFrame) -> Figure:
    figure, ((left, right),) = grid(1, 2, (4.6, 3.4))
    done = table[table["state"] == "complete"]
    left.plot(done["trial"], done["val_score"], "o", color=BLUE, label="trial")
    left.step(
        done["trial"], done["val_score"].cummin(), where="post", color=ORANGE, label="best so far"
    )
    left.set(xlabel="trial", ylabel="validation score")
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    left.legend(frameon=False)
    ranks = table["val_score"].rank(pct=True).fillna(1.0)
    for trial, rank in zip(trials, ranks, strict=True):
        losses = trial.intermediate_values
        right.plot(
            list(losses), list(losses.values()), ".-", color=colormaps["viridis"](rank), lw=1, ms=2
        )
    # A run that overfits or spikes would flatten all the others.
    seen = [loss for trial in trials for loss in trial.intermediate_values.values()]
    if finite := [loss for loss in seen if np.isfinite(loss)]:
        lowest, usual = np.quantile(finite, [0, 0.6])
        if 0 < 5 * (usual - lowest) < max(finite) - lowest:
            right.set_ylim(lowest - 0.2 * (usual - lowest), lowest + 5 * (usual - lowest))
    right.set(xlabel="validation round", ylabel="validation loss")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.set_title("darker runs scored better", fontsize=9)
    return figure


def score_by_setting(table: pd.DataFrame, sweep: Sweep) -> Figure:
    figure, axes = panels(len(sweep.search), (3.3, 2.7))
    done = table[table["state"] == "complete"].sort_values("val_score", ascending=False)
    best = done["val_score"] == done["val_score"].min()
    for axis, (key, space) in zip(axes, sweep.search.items(), strict=True):
        if isinstance(space, Interval):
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
        axis.scatter(places, done["val_score"], c=[ORANGE if each else GREY for each in best])
        axis.set(xlabel=literal(key), ylabel="validation score")
    return figure
