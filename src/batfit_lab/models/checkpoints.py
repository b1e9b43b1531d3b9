"""A run's rounds and checkpoints: last.ckpt to resume from, and the best weights in best.ckpt."""

import os
import pickle
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping

from batfit_lab.base import console
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import atomic

LAST, BEST = "last.ckpt", "best.ckpt"
# A network of more weights than this is saved by the clock, and not at every round.
SMALL_WEIGHTS, LARGE_EVERY_S = 5_000_000, 900.0
# What rebuilds NumPy's arrays and scalars of numbers, truth values and text. None of it runs code.
NUMPY_GLOBALS: list[Any] = [
    np.ndarray,
    np.dtype,
    np.empty(0).__reduce__()[0],
    np.float64(0).__reduce__()[0],
    *{type(np.dtype(code)) for code in "?SU" + np.typecodes["AllInteger"] + np.typecodes["Float"]},
]
torch.serialization.add_safe_globals(NUMPY_GLOBALS)  # on import, so that spawned ranks have it too


class Rounds(Checkpoint):
    """After each validation: report it, and save. As a `Checkpoint`, it runs after all others."""

    def __init__(self, folder: Path, steps: int) -> None:
        self.folder, self.steps = folder, steps
        self.history: list[dict[str, float]] = []
        self._unsaved_best: dict[str, torch.Tensor] | None = None

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "steps": self.steps}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_load_checkpoint(
        self, trainer: Trainer, _: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Close a round that had ended. Lightning would end it again, without its metrics."""
        loop = checkpoint["loops"]["fit_loop"]
        rounds, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        if rounds["total"]["processed"] > rounds["total"]["completed"]:
            for counts in rounds.values():
                counts["completed"] = counts["processed"]
            batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._saved_at = time.monotonic()
        self._began = self._saved_at - (self.history[-1]["seconds"] if self.history else 0.0)
        stoppers = [each for each in trainer.early_stopping_callbacks if _has_stopped(each)]
        trainer.should_stop |= bool(stoppers)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        losses = {key: float(trainer.callback_metrics[key]) for key in ("train_loss", "val_loss")}
        seconds = time.monotonic() - self._began
        if trainer.is_global_zero and all(losses["val_loss"] < r["val_loss"] for r in self.history):
            weights = module.state_dict()
            self._unsaved_best = {k: each.to("cpu", copy=True) for k, each in weights.items()}
        self.history.append({"step": trainer.global_step, "seconds": seconds, **losses})
        is_small = sum(each.numel() for each in module.parameters()) <= SMALL_WEIGHTS
        is_over = trainer.should_stop or trainer.global_step >= trainer.max_steps
        is_due = time.monotonic() - self._saved_at > LARGE_EVERY_S
        if trainer.strategy.broadcast(is_small or is_over or is_due):
            self.save(trainer)
        console.say(
            f"step {trainer.global_step:>7,} of {trainer.max_steps:,}  {seconds:5.0f} s  "
            f"train {losses['train_loss']:8.3f}  validation {losses['val_loss']:8.3f}"
        )

    def save(self, trainer: Trainer) -> None:
        if self._unsaved_best is not None:
            with atomic(self.folder / BEST) as scratch:
                torch.save({"state_dict": self._unsaved_best}, scratch)
        scratch = self.folder / f".{LAST}"
        trainer.save_checkpoint(scratch, weights_only=False)
        if trainer.is_global_zero:
            _check_loadable(scratch)
            os.replace(scratch, self.folder / LAST)
        trainer.strategy.barrier()
        self._unsaved_best, self._saved_at = None, time.monotonic()


def _has_stopped(callback: EarlyStopping) -> bool:
    """Its state is restored on resuming, but not its verdict."""
    return bool(callback.stopping_reason_message)


def _check_loadable(path: Path) -> None:
    if names := torch.serialization.get_unsafe_globals_in_checkpoint(path):
        raise InputError(
            f"A callback's or an optimiser's state_dict holds {', '.join(sorted(names))}, which "
            "only unpickling could load. Keep to numbers, text, lists, dicts, tensors and arrays."
        )


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
        raise InputError(
            f"The checkpoint {path} is damaged or missing. Delete its folder to train afresh."
        ) from None
