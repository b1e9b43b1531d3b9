"""One training run, from its configuration to its estimator, metrics and figures."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout
from lightning import Callback
from pydantic import Field

from batfit_lab.base import console
from batfit_lab.base.cluster import is_first_rank
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_json, write_text
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.outside import Outside, is_outside
from batfit_lab.base.presets import read_yaml
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.data.building import build_task
from batfit_lab.data.generation import describe, ensure_data_set
from batfit_lab.data.noisy import TRAIN_STREAM
from batfit_lab.data.store import DataSettings, Split, Store
from batfit_lab.data.task import Task
from batfit_lab.evaluation import metrics
from batfit_lab.evaluation.monitoring import ValidationScores
from batfit_lab.evaluation.testing import Testing, assess
from batfit_lab.inference import storage
from batfit_lab.inference.estimator import Estimator, Surrogate
from batfit_lab.inference.sampler import choose_device
from batfit_lab.models import training
from batfit_lab.models.recipe import PosteriorRecipe, SurrogateRecipe, parse_recipe
from batfit_lab.models.rehearsal import rehearse
from batfit_lab.models.trainer import TrainerSettings, check_trainer
from batfit_lab.reports import calibration_plots, drawing
from batfit_lab.studies.config import check_keys
from batfit_lab.studies.rerun import code_in
from batfit_lab.studies.tracking import Tracking, track

LEAST_CURVES = 2  # in each split
BEARS_ON_WEIGHTS = ("accumulate_grad_batches", "fast_dev_run")


class Options(Settings):
    seed: Seed
    data: DataSettings
    trainer: TrainerSettings
    test: Testing
    logger: Tracking
    callbacks: dict[str, Outside | None] | list[Outside] = Field(default_factory=dict)
    init_from: str | None = None

    def own_callbacks(self) -> list[Callback]:
        given = self.callbacks.values() if isinstance(self.callbacks, dict) else self.callbacks
        found = []
        for each in filter(None, given):
            found.append(callback := each.make())
            if not isinstance(callback, Callback):
                raise InputError(f"{each.target} is not a Lightning Callback. Name one that is.")
        return found


@dataclass(frozen=True)
class Plan:
    """A configuration that has passed every check that needs no simulation."""

    task: Task
    recipe: PosteriorRecipe | SurrogateRecipe
    options: Options

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Plan":
        check_keys("train", config)
        task, recipe = build_task(config), parse_recipe(config["model"])
        recipe.check(task)
        return cls(task, recipe, Options.pick(config))

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to resume. Devices and logging may change."""
        options = self.options
        bearing = {key: options.trainer.further.get(key) for key in BEARS_ON_WEIGHTS}
        return {
            **bearing,
            "init_from": options.init_from,
            "data": [options.data.key(self.task), options.data.use_train],
            "noise": self.task.noise.model_dump(mode="json"),
            "model": self.recipe.model_dump(mode="json"),
            "length": [options.trainer.max_steps, options.trainer.max_epochs],
            "seed": options.seed,
        }


def as_begun(config: dict[str, Any], out: Path) -> dict[str, Any]:
    """An interrupted trial keeps its model, though a later release's defaults may differ."""
    if not ((out / "config.yaml").exists() and (out / "checkpoints" / "last.ckpt").exists()):
        return config
    stored = {"model": read_yaml(out / "config.yaml")["model"]}
    return config if code_in(stored) else config | stored  # a stored file never chooses code


def _rehearse_outside_parts(plan: Plan, config: dict[str, Any]) -> None:
    parts = [config["noise"], config["model"].get("head"), config["model"].get("encoder")]
    recipe = plan.recipe
    if isinstance(recipe, PosteriorRecipe) and (recipe.loss or any(map(is_outside, parts))):
        rehearse(recipe, plan.task)


def run(config: dict[str, Any], out: Path, callbacks: Sequence[Callback] = ()) -> dict[str, Any]:
    began = time.monotonic()
    plan = Plan.of(config)
    task, options = plan.task, plan.options
    check_trainer(options.trainer)
    options.logger.check()
    callbacks = [ValidationScores(), *callbacks, *options.own_callbacks()]
    weights = _first_weights(plan)
    _rehearse_outside_parts(plan, config)
    with _claim(out, plan, config), track(options.logger, config, out) as tracker:
        store = ensure_data_set(task, options.data)
        outcomes = store.count_outcomes()
        console.say(describe(outcomes))
        train, val, test = _splits(store, options.data)
        trained = training.train(
            plan.recipe, task, (train, val), options.trainer, out / "checkpoints", options.seed,
            tracker.loggers, callbacks, weights,
        )  # fmt: skip
        if not trained.is_first_rank:
            return {}
        record = _record(plan, trained, len(train))
        model = _as_model(plan, trained.network, train, record)
        storage.save(model, out / "estimator")
        if isinstance(model, Estimator) and trained.is_on_gpu:
            model = model.on(choose_device("gpu"))
        found, scores = assess(model, val, test, options.test, options.data.seed)
        found |= record | {
            "val_loss": min(row["val_loss"] for row in trained.history),
            "n_factors": len(task.prior.names),
            "outcomes": outcomes,
            "training_s": trained.history[-1]["seconds"],
            "total_s": time.monotonic() - began,
        }
        figures = {} if scores is None else calibration_plots.of_training(scores, task.prior)
        figures["loss"] = calibration_plots.loss_curves(trained.history, plan.recipe.loss_name)
        paths = drawing.save_all(figures, out)
        write_json(out / "metrics.json", found)
        tracker.finish(found, paths)
    console.say(f"Test: {metrics.headline(found)}.\nThe estimator and its figures are in {out}")
    return found


def _splits(store: Store, data: DataSettings) -> tuple[Split, Split, Split]:
    """To train, validate and test on."""
    splits = store.load("train", data.use_train), store.load("val"), store.load("test")
    if min(map(len, splits)) < LEAST_CURVES:
        raise InputError("Too few draws have a curve. Raise data.n_train, n_val and n_test.")
    return splits


def _record(plan: Plan, trained: training.Trained, n_train: int) -> dict[str, Any]:
    """How the network was trained, which is stored with it."""
    return {
        "model": plan.recipe.name,
        "n_train": n_train,
        "steps": trained.history[-1]["step"],
        "batch_size": plan.recipe.batch_size,
        "n_weights": sum(each.numel() for each in trained.network.parameters()),
        "seed": plan.options.seed,
        "data_seed": plan.options.data.seed,
    }


def _as_model(
    plan: Plan, network: Any, train: Split, record: dict[str, Any]
) -> Estimator | Surrogate:
    if isinstance(plan.recipe, SurrogateRecipe):
        return Surrogate(plan.task, network, record)
    domain = plan.task.domain_of(train.curves, plan.options.seed, TRAIN_STREAM)
    return Estimator(plan.task, (network,), domain, record)


def _first_weights(plan: Plan) -> dict[str, Any] | None:
    """Those of `init_from`. A fault in them is found before simulating."""
    weights = storage.load_weights(plan.options.init_from) if plan.options.init_from else None
    if weights is not None:
        training.take_over(plan.recipe.network(plan.task), weights)
    return weights


@contextmanager
def _claim(out: Path, plan: Plan, config: dict[str, Any]) -> Iterator[None]:
    """Refuse a folder that another run is using, or holds, so that no result is lost."""
    if not is_first_rank():
        yield
        return
    output_folder({"out": out}, ["estimator", "metrics.json"])
    marker, identity = out / "checkpoints" / "run.json", plan.identity()
    marker.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(marker.with_name(".lock")).acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is training in {out}. Choose another out=.") from None
    with lock:
        if (out / "estimator").exists() or any(marker.parent.glob("*.ckpt")):
            try:
                earlier = json.loads(marker.read_text("utf-8"))
            except (OSError, ValueError):
                earlier = {}
            if changed := [key for key, value in identity.items() if earlier.get(key) != value]:
                raise InputError(
                    f"{out} holds a run with other settings ({', '.join(changed)}). "
                    "Choose another out=, or delete that folder."
                )
        write_json(marker, identity)
        write_text(out / "config.yaml", yaml.safe_dump(config, sort_keys=False))
        yield
