"""Run Lightning's Trainer on a recipe: its length, checkpoints and resuming."""

import os
import signal
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, seed_everything
from lightning.pytorch.loggers import Logger
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from batfit_lab.base import console
from batfit_lab.base.errors import InputError, Terminated
from batfit_lab.data.store import Split
from batfit_lab.data.task import Task
from batfit_lab.models.checkpoints import BEST, LAST, Rounds, read_checkpoint
from batfit_lab.models.modules import diverged
from batfit_lab.models.recipe import PosteriorRecipe, SurrogateRecipe
from batfit_lab.models.signals import StopOnSignal, stopping
from batfit_lab.models.trainer import (
    TrainerSettings,
    describe_devices,
    make_trainer,
    quieten_lightning,
)
from batfit_lab.models.vitals import Vitals

ROUNDS = 20
MAX_ROUND_STEPS = 2000
SMALL_STEP = 3e8  # weights times batch size


@dataclass(frozen=True)
class Trained:
    network: Any  # with the weights of the best validation
    history: list[dict[str, float]]  # a row for each validation
    is_first_rank: bool
    is_on_gpu: bool = False


def train(
    recipe: PosteriorRecipe | SurrogateRecipe,
    task: Task,
    splits: tuple[Split, Split],
    settings: TrainerSettings,
    folder: Path,
    seed: int,
    loggers: Sequence[Logger] = (),
    callbacks: Sequence[Callback] = (),
    weights: Mapping[str, torch.Tensor] | None = None,
) -> Trained:
    """Train, or carry on from folder/last.ckpt. With `weights`, start from those."""
    quieten_lightning()
    seed_everything(seed, verbose=False)
    network, data_kind, n_examples = recipe.prepare(task, splits[0], seed)
    if weights is not None:
        console.say(f"Starting from stored weights: {take_over(network, weights):.0%} of all.")
    plain = make_trainer(settings, logger=False)
    batches_in_a_step = plain.world_size * plain.accumulate_grad_batches
    epochs = settings.max_epochs or recipe.epochs
    epoch_steps = max(n_examples // (recipe.batch_size * batches_in_a_step), 1)
    steps = settings.max_steps or (epochs * epoch_steps if epochs else recipe.steps)
    last = folder / LAST
    done_steps = 0
    if last.exists():  # a run keeps the length that it began with, on any number of devices
        checkpoint = read_checkpoint(last)
        done_steps = checkpoint["global_step"]
        steps = checkpoint["callbacks"][Rounds.__qualname__].get("steps", steps)
    assert steps is not None
    n_rounds = max(min(ROUNDS, steps // 50), -(-steps // MAX_ROUND_STEPS))
    round_steps = -(-steps // n_rounds)
    inputs = (network.coordinates(splits[0].theta), network.coordinates(splits[1].theta))
    data = data_kind(task, splits, inputs, recipe.batch_size, round_steps, seed)
    module = recipe.module(task, network, steps)
    rounds = Rounds(folder, steps)
    stop, vitals = StopOnSignal(rounds.save), Vitals(recipe.batch_size * batches_in_a_step)
    trainer = make_trainer(
        settings, max_steps=steps, max_epochs=-1, logger=list(loggers) or False,
        callbacks=[vitals, stop, *callbacks, rounds], default_root_dir=folder,
    )  # fmt: skip
    console.say(f"Training on {describe_devices(trainer)}.")
    if done_steps:
        console.say(f"Resuming from step {done_steps:,} of {steps:,}.")
    if done_steps < steps:
        with stopping(stop, trainer), _faults_named(), _threads_for(network, recipe.batch_size):
            trainer.fit(module, data, ckpt_path=last if done_steps else None, weights_only=True)
    if not trainer.is_global_zero:
        return Trained(network, [], False)
    if not last.exists():
        raise InputError("Training was stopped before its first step. Give it more time.")
    module.load_state_dict(read_checkpoint(folder / BEST)["state_dict"])
    history = read_checkpoint(last)["callbacks"][Rounds.__qualname__]["history"]
    return Trained(network.cpu().eval(), history, True, trainer.strategy.root_device.type == "cuda")


def take_over(network: torch.nn.Module, weights: Mapping[str, torch.Tensor]) -> float:
    """Load those of the same name and shape, and return their share of the network's own."""
    own = network.state_dict()
    alike = {k: each for k, each in weights.items() if k in own and own[k].shape == each.shape}
    sizes = {name: each.numel() for name, each in network.named_parameters()}
    if not (n_taken := sum(sizes.get(name, 0) for name in alike)):
        raise InputError("No weight of init_from fits this network. Use its model= and regime=.")
    network.load_state_dict(alike, strict=False)
    return n_taken / sum(sizes.values())


@contextmanager
def _threads_for(network: torch.nn.Module, batch_size: int) -> Iterator[None]:
    """A small step gains a tenth from more threads, which beside a busy core cost far more."""
    usual = torch.get_num_threads()
    is_small = batch_size * sum(each.numel() for each in network.parameters()) < SMALL_STEP
    torch.set_num_threads(1 if is_small and "OMP_NUM_THREADS" not in os.environ else usual)
    try:
        yield
    finally:
        torch.set_num_threads(usual)


@contextmanager
def _faults_named() -> Iterator[None]:
    """A spawned rank's exception arrives as the text of its traceback."""
    try:
        yield
    except torch.linalg.LinAlgError:
        raise diverged() from None
    except ProcessRaisedException as error:
        if "LinAlgError" in str(error):
            raise diverged() from None
        _, is_bad_input, message = str(error).rpartition(f"{InputError.__name__}: ")
        if is_bad_input:
            raise InputError(message.strip()) from None
        raise
    except ProcessExitedException as error:
        if error.exit_code in (Terminated.CODE, -signal.SIGTERM):
            raise Terminated from None
        raise
