"""One trial, in the process that the launcher gave it. It records its own outcome."""

import math
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock
from lightning import Callback, LightningModule, Trainer
from optuna.trial import TrialState

from batfit_lab.base import console
from batfit_lab.base.cluster import is_first_rank
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_text
from batfit_lab.evaluation.metrics import as_scalars
from batfit_lab.studies.journal import fail, goals_of, open_trial

Run = Callable[[Sequence[Callback]], dict[str, Any]]


class Pruning(Callback):
    """Reports the objective at each validation, and stops training when the study says so."""

    def __init__(self, study_folder: Path, number: int) -> None:
        self.study_folder, self.number = study_folder, number  # no open study: ranks get a copy

    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        logged, stop = trainer.callback_metrics, False
        if trainer.is_global_zero:
            trial = open_trial(self.study_folder, self.number)
            # A surrogate logs its loss alone, which is every one of its objectives.
            value = float(logged.get(goals_of(trial.study).pruned_by, logged["val_loss"]))
            with warnings.catch_warnings(action="ignore"):  # a resumed trial may repeat a round
                trial.report(value, trainer.current_epoch)
            if trial.user_attrs.get("attempts"):
                trial.set_user_attr("attempts", 0)
            if stop := trainer.global_step < trainer.max_steps and trial.should_prune():
                trial.set_user_attr("pruned", True)
        trainer.should_stop |= trainer.strategy.broadcast(stop)


def run_trial(run: Run, out: Path, number: int) -> None:
    """`out` is the trial's folder, inside the study's."""
    callbacks = [Pruning(out.parent, number)]
    if not is_first_rank():
        run(callbacks)
        return
    # A job of an earlier, killed sweep may still be at work on this trial: wait for it.
    with FileLock(out / ".trial.lock"):
        trial = open_trial(out.parent, number)
        if trial.study.trials[number].state.is_finished():
            return
        trial.set_user_attr("attempts", trial.user_attrs.get("attempts", 0) + 1)
        try:
            score = as_scalars(run(callbacks))[goals_of(trial.study).objective]
            if not math.isfinite(score):
                raise InputError("The validation score is NaN. Lower model.learning_rate.")
        except Exception as error:
            write_text(out / "error.txt", traceback.format_exc())
            message = str(error) if isinstance(error, InputError) else f"{error!r:.300}"
            console.say(f"Trial {number} failed: {message}")
            fail(trial, message)
            return
        if trial.study.trials[number].user_attrs.get("pruned"):
            trial.study.tell(number, state=TrialState.PRUNED)
        else:
            trial.study.tell(number, score)
