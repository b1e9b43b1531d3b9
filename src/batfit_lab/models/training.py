"""Run Lightning's Trainer on a recipe: devices, checkpoints and resuming."""

import logging
import os
import pickle
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from lightning import Callback, LightningModule, Trainer, seed_everything
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from batfit_lab.base import console
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Count, Positive, Settings
from batfit_lab.data.store import Split
from batfit_lab.data.task import Task
from batfit_lab.models.modules import diverged
from batfit_lab.models.recipe import PosteriorRecipe, SurrogateRecipe

ROUNDS = 20
MAX_ROUND_STEPS = 2000


class TrainerSettings(Settings):
    accelerator: str = "auto"
    devices: int | str | list[int] = 1
    num_nodes: Count = 1
    strategy: Literal["auto", "ddp", "ddp_spawn"] = "auto"
    precision: str = "32-true"
    gradient_clip_val: Positive | None = None
    max_steps: Count | None = None  # these two replace the model's own length
    max_epochs: Count | None = None


@dataclass(frozen=True)
class Trained:
    network: Any  # with the weights of the best validation
    history: list[dict[str, float]]  # a row for each validation
    is_first_rank: bool


class Rounds(Callback):
    """After each validation: report it, and write last.ckpt and, if it is the best, best.ckpt."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.history: list[dict[str, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._began = time.monotonic() - (self.history[-1]["seconds"] if self.history else 0.0)

    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        if "train_loss" not in trainer.callback_metrics:
            return  # on resuming, Lightning ends the checkpoint's round once more
        losses = {key: float(trainer.callback_metrics[key]) for key in ("train_loss", "val_loss")}
        seconds = time.monotonic() - self._began
        is_best = all(losses["val_loss"] < row["val_loss"] for row in self.history)
        self.history.append({"step": trainer.global_step, "seconds": seconds, **losses})
        for name in ("best.ckpt", "last.ckpt") if is_best else ("last.ckpt",):
            trainer.save_checkpoint(self.folder / f".{name}", weights_only=False)
            if trainer.is_global_zero:
                os.replace(self.folder / f".{name}", self.folder / name)
        console.say(
            f"step {trainer.global_step:>7,} of {trainer.max_steps:,}  {seconds:5.0f} s  "
            f"train {losses['train_loss']:8.3f}  validation {losses['val_loss']:8.3f}"
        )


def check_trainer(settings: TrainerSettings) -> None:
    """Refuse devices and precisions that this machine lacks, before anything is simulated."""
    _make_trainer(settings, logger=False)


def train(
    recipe: PosteriorRecipe | SurrogateRecipe,
    task: Task,
    splits: tuple[Split, Split],
    settings: TrainerSettings,
    folder: Path,
    seed: int,
    loggers: Sequence[Logger] = (),
    callbacks: Sequence[Callback] = (),
) -> Trained:
    """Train, or carry on from folder/last.ckpt."""
    _quieten_lightning()
    seed_everything(seed, verbose=False)
    network, data_kind, n_examples = recipe.prepare(task, splits[0], seed)
    n_devices = _make_trainer(settings, logger=False).world_size
    epochs = settings.max_epochs or recipe.epochs
    epoch_steps = max(n_examples // (recipe.batch_size * n_devices), 1)
    steps = settings.max_steps or (epochs * epoch_steps if epochs else recipe.steps)
    assert steps is not None
    n_rounds = max(min(ROUNDS, steps // 50), -(-steps // MAX_ROUND_STEPS))
    round_steps = -(-steps // n_rounds)
    inputs = (network.coordinates(splits[0].theta), network.coordinates(splits[1].theta))
    data = data_kind(task, splits, inputs, recipe.batch_size, round_steps, seed)
    module = recipe.module(network, recipe, steps)
    trainer = _make_trainer(
        settings, max_steps=steps, max_epochs=-1, logger=list(loggers) or False,
        callbacks=[Rounds(folder), *callbacks], default_root_dir=folder,
    )  # fmt: skip
    last = folder / "last.ckpt"
    done_steps = _read_checkpoint(last)["global_step"] if last.exists() else 0
    if done_steps:
        console.say(f"Resuming from step {done_steps:,} of {steps:,}.")
    if done_steps < steps:
        try:
            trainer.fit(module, data, ckpt_path=last if done_steps else None, weights_only=True)
        except torch.linalg.LinAlgError:
            raise diverged() from None
    if not trainer.is_global_zero:
        return Trained(network, [], False)
    module.load_state_dict(_read_checkpoint(folder / "best.ckpt")["state_dict"])
    history = _read_checkpoint(last)["callbacks"][Rounds.__qualname__]["history"]
    return Trained(network.cpu().eval(), history, True)


def _read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
        raise InputError(
            f"The checkpoint {path} is damaged or missing. Delete its folder to train afresh."
        ) from None


def _make_trainer(settings: TrainerSettings, **options: Any) -> Trainer:
    _quieten_lightning()
    several = settings.devices != 1 or settings.num_nodes > 1 or settings.strategy != "auto"
    environment: Any
    if int(os.environ.get("SLURM_NTASKS", "1")) > 1:
        environment, strategy = SLURMEnvironment(auto_requeue=False), "ddp"  # submitit requeues
    elif TorchElasticEnvironment.detect():
        environment, strategy = TorchElasticEnvironment(), "ddp"
    else:
        # Plain "ddp" starts ranks by running the command again, which would restart a multirun.
        environment, strategy = LightningEnvironment(), "ddp_spawn" if several else "auto"
    accelerator = settings.accelerator
    if accelerator == "auto" and not torch.cuda.is_available():
        accelerator = "cpu"  # Apple's GPU lacks the decompositions that SOAP needs
    passed_on = {"devices", "num_nodes", "precision", "gradient_clip_val"}
    try:
        return Trainer(
            **settings.model_dump(include=passed_on),
            accelerator=accelerator, strategy=strategy, plugins=[environment],
            enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
            num_sanity_val_steps=0, log_every_n_steps=1, use_distributed_sampler=False, **options,
        )  # fmt: skip
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(f"The trainer settings do not work here: {error}") from None


def _quieten_lightning() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
