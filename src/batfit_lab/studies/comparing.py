"""Training runs side by side: what differs, and each metric, of each run and over seeds."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.experimental.callback import Callback
from natsort import natsorted
from omegaconf import DictConfig
from scipy.stats import t as student_t

from batfit_lab.base import console
from batfit_lab.base.cluster import is_first_rank
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_csv
from batfit_lab.base.presets import read_yaml
from batfit_lab.base.textfile import read_text
from batfit_lab.reports import drawing, sweep_plots

METRICS = {"pe": "PE, %", "ce": "CE", "ve_mv": "VE, mV", "mae_mv": "error, mV"}
# These tell no two experiments apart. A regime's numbers stand again where they are used.
NOT_SETTINGS = ("out", "name", "logger", "trust", "trial", "varied", "regime")
SEED, DATA_SEED = "seed", "data.seed"
MAX_METRICS_BYTES = 2**20


def compare(folders: Sequence[Path], out: Path) -> None:
    runs = list({run.resolve(): run for folder in folders for run in _runs_in(folder)}.values())
    by_name = len({run.resolve().name for run in runs}) == len(runs)
    names = [run.resolve().name if by_name else str(run) for run in runs]
    settings, scores = _settings_that_differ(runs), pd.DataFrame(map(_scores, runs))
    table = pd.concat([pd.Series(names, name="run"), settings, scores], axis=1)
    write_csv(out / "comparison.csv", table)
    unseeded = settings.drop(columns=[SEED, DATA_SEED], errors="ignore")
    is_new = ~settings.duplicated()  # a seed that was run twice counts once
    has_seeds = unseeded.shape != settings.shape
    seeds = _by_seeds(unseeded[is_new], scores[is_new]) if has_seeds else None
    if seeds is not None and seeds["n_seeds"].max() > 1:
        write_csv(out / "seeds.csv", seeds)
        caption = "Means over seeds, with 95 % intervals"
        _show(
            seeds,
            [f"{label} (n={n})" for label, n in seeds[["runs", "n_seeds"]].values],
            caption,
            out,
        )
    else:
        (out / "seeds.csv").unlink(missing_ok=True)
        labels = [f"{name} {label}" for name, label in zip(names, _labels(settings), strict=True)]
        _show(table, labels, "Each run, with 95 % intervals over its test curves", out)
    console.say(f"All that differs is in {out / 'comparison.csv'}, beside comparison.png.")


def _settings_that_differ(runs: Sequence[Path]) -> pd.DataFrame:
    configs = [read_yaml(run / "config.yaml") for run in runs]
    # Runs of earlier releases have no presets, and so cannot be compared by them.
    ignored = NOT_SETTINGS + ("presets",) * (not all(each.get("presets") for each in configs))
    configs = [{key: v for key, v in each.items() if key not in ignored} for each in configs]
    settings = pd.json_normalize(configs).astype(object).fillna("").map(str)
    return settings.loc[:, settings.nunique() > 1]


def _labels(settings: pd.DataFrame) -> list[str]:
    """The fewest settings that tell the rows apart. A preset's or a part's name says most."""
    kept: list[str] = []
    n_told_apart = 1
    for key in sorted(
        settings, key=lambda k: (not k.startswith("presets."), not k.endswith("name"))
    ):
        if (n := len(settings[[*kept, key]].drop_duplicates())) > n_told_apart:
            kept, n_told_apart = [*kept, key], n
    return [
        " ".join(f"{key.removeprefix('presets.')}={row[key]}" for key in kept)
        for _, row in settings.iterrows()
    ]


def _by_seeds(settings: pd.DataFrame, scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each set of settings: every metric's mean, and Student's interval for that mean.

    No metric is negative, so no interval goes below zero.
    """
    values = scores[[key for key in scores if not key.endswith(("_low", "_high"))]]
    labels = pd.Series([each or "all" for each in _labels(settings)], settings.index, name="runs")
    groups = values.groupby(labels, sort=False)
    means, half_widths = groups.mean(), groups.sem() * student_t.ppf(0.975, groups.count() - 1)
    columns = {"n_seeds": groups.size(), **settings.groupby(labels, sort=False).first()}
    for key in values:
        ends = {
            f"{key}_low": (means[key] - half_widths[key]).clip(lower=0),
            f"{key}_high": means[key] + half_widths[key],
        }
        columns |= {key: means[key], **ends}
    return pd.DataFrame(columns).reset_index()


def _show(table: pd.DataFrame, names: list[str], caption: str, out: Path) -> None:
    metrics = {key: label for key, label in METRICS.items() if key in table}
    is_factor = table.columns.str.startswith("pe/") & ~table.columns.str.endswith(("_low", "_high"))
    factors = {key: key.removeprefix("pe/") for key in table.columns[is_factor]}
    panels = metrics | {key: f"PE of {name}, %" for key, name in factors.items()}
    drawing.save(sweep_plots.side_by_side(table, names, panels, caption), out / "comparison.png")
    rows = [(name, row) for name, (_, row) in zip(names, table.iterrows(), strict=True)]
    console.say(f"{caption}:")
    console.table(
        ["runs", *metrics.values()],
        ([name, *(_with_interval(row, key) for key in metrics)] for name, row in rows),
    )
    if factors:
        console.table(
            ["PE, %", *names],
            (
                [name, *(_with_interval(row, key) for _, row in rows)]
                for key, name in factors.items()
            ),
        )


def _runs_in(folder: Path) -> list[Path]:
    """A finished run, or those of a multirun or a sweep."""
    own = natsorted(path.parent.name for path in folder.glob("*/metrics.json"))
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
        scores |= {
            f"pe/{name}": float(each) for name, each in found.get("pe_by_factor", {}).items()
        }
        return scores | {key: float(found[key]) for key in ("val_score", "training_s")}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{run / 'metrics.json'} is damaged. Train that run again.") from None


def _with_interval(row: pd.Series, name: str) -> str:
    middle, low, high = (row.get(name + end) for end in ("", "_low", "_high"))
    if pd.isna(middle):
        return ""
    return f"{middle:.2f}" if pd.isna(low) else f"{middle:.2f} ({low:.2f}–{high:.2f})"


class AfterMultirun(Callback):
    """conf/train.yaml gives this to Hydra. A sweep's folders have other names, and own tables."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        out = Path(config.hydra.sweep.dir)
        if is_first_rank() and len(list(out.glob("[0-9]*/metrics.json"))) > 1:
            compare([out], out)
