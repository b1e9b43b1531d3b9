"""Training runs side by side: the settings that differ, and each metric with its interval."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from batfit_lab.base import console
from batfit_lab.base.cluster import is_first_rank
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_csv
from batfit_lab.base.presets import read_yaml
from batfit_lab.base.textfile import read_text
from batfit_lab.cyclers.ordering import in_natural_order
from batfit_lab.reports import drawing, sweep_plots

METRICS = {"pe": "PE, %", "ce": "CE", "ve_mv": "VE, mV", "mae_mv": "error, mV"}
ONE_FOR_EACH_RUN = ("out", "regime")  # a regime's numbers stand again where they are used
MAX_METRICS_BYTES = 2**20
SETTINGS_SHOWN = 6


def compare(folders: Sequence[Path], out: Path) -> None:
    runs = [run for folder in folders for run in _runs_in(folder)]
    by_name = len({run.resolve().name for run in runs}) == len(runs)
    names = [run.resolve().name if by_name else str(run) for run in runs]
    configs = [read_yaml(run / "config.yaml") for run in runs]
    configs = [{k: v for k, v in each.items() if k not in ONE_FOR_EACH_RUN} for each in configs]
    settings = pd.json_normalize(configs).astype(object).fillna("").map(str)
    settings = settings.loc[:, settings.nunique() > 1]
    scores = pd.DataFrame([_scores(run) for run in runs])
    table = pd.concat([pd.Series(names, name="run"), settings, scores], axis=1)
    labels = {name: label for name, label in METRICS.items() if name in scores}
    write_csv(out / "comparison.csv", table)
    drawing.save(sweep_plots.side_by_side(table, labels), out / "comparison.png")
    # A group that was swapped differs in its name and all its keys. The name says most.
    shown = sorted(settings, key=lambda key: not key.endswith("name"))[:SETTINGS_SHOWN]
    console.table(
        ["run", *shown, *labels.values()],
        (
            [row["run"], *row[shown], *(_with_interval(row, name) for name in labels)]
            for _, row in table.iterrows()
        ),
    )
    console.say(f"All that differs is in {out / 'comparison.csv'}, beside comparison.png.")


def _runs_in(folder: Path) -> list[Path]:
    """A finished run, or those of a multirun or a sweep."""
    own = in_natural_order(path.parent.name for path in folder.glob("*/metrics.json"))
    runs = [folder] if (folder / "metrics.json").is_file() else [folder / name for name in own]
    if not (runs := [run for run in runs if (run / "config.yaml").is_file()]):
        raise InputError(f"{folder} holds no finished training run. Give the out= of one.")
    return runs


def _scores(run: Path) -> dict[str, float]:
    try:
        found = json.loads(read_text(run / "metrics.json", MAX_METRICS_BYTES))
        scores: dict[str, float] = {}
        for name in (each for each in METRICS if found.get(each) is not None):
            low, high = map(float, found[f"{name}_interval"])
            scores |= {name: float(found[name]), f"{name}_low": low, f"{name}_high": high}
        return scores | {key: float(found[key]) for key in ("val_score", "training_s")}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{run / 'metrics.json'} is damaged. Train that run again.") from None


def _with_interval(row: pd.Series, name: str) -> str:
    middle, low, high = row[[name, f"{name}_low", f"{name}_high"]]
    return "" if pd.isna(middle) else f"{middle:.2f} ({low:.2f}–{high:.2f})"


class AfterMultirun(Callback):
    """conf/train.yaml gives this to Hydra. A sweep's folders have other names, and own tables."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        out = Path(config.hydra.sweep.dir)
        if is_first_rank() and len(list(out.glob("[0-9]*/metrics.json"))) > 1:
            compare([out], out)
