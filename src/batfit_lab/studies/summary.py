"""The table that compares a sweep's runs."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
from optuna.trial import FrozenTrial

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
            "objective": trial.value if state == "complete" else float("nan"),
            "val_score": metrics.get("val_score") if state == "complete" else float("nan"),
            **{key: metrics[key] for key in METRICS if key in metrics},
            "error": trial.user_attrs.get("error", ""),
        }

    table = pd.DataFrame(map(row, trials))
    return table[[*table.columns.drop("error"), "error"]]
