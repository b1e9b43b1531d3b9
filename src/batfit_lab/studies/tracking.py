"""Where a run's results go. The default writes CSV beside the run and sends nothing anywhere."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from matplotlib.image import imread
from pydantic import Field, model_validator

from batfit_lab.base.cluster import is_first_rank
from batfit_lab.base.errors import InputError, require
from batfit_lab.base.outside import Outside, is_outside
from batfit_lab.evaluation.metrics import as_scalars
from batfit_lab.studies import wandb_runs


class Tracking(wandb_runs.WandbSettings):
    name: Literal["csv", "wandb", "tensorboard"] = "csv"
    outside: list[Outside] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _gather_outside(cls, values: Any) -> Any:
        """The group may be one outside logger, or hold some beside its own settings."""
        if is_outside(values):
            return {"outside": [values]}
        own = {key: each for key, each in values.items() if not is_outside(each)}
        return own | {"outside": [each for each in values.values() if is_outside(each)]}

    def check(self) -> None:
        if self.name != "csv":
            require(self.name, self.name)
        for each in self.outside:
            each.find()

    def dashboards(self, folder: Path) -> list[Logger]:
        """TensorBoard's logger and the outside ones."""
        found = [each.make(offered={"save_dir": str(folder)}) for each in self.outside]
        if not all(isinstance(each, Logger) for each in found):
            raise InputError("Every _target_ under logger must be a Lightning Logger. Correct it.")
        if self.name == "tensorboard":
            found.append(TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False))
        return found


class Tracker:
    """The loggers of one training run."""

    def __init__(
        self, settings: Tracking, config: dict[str, Any], out: Path, wandb_run: Any
    ) -> None:
        self.config, self.out, self.run = config, out, wandb_run
        self.dashboards = settings.dashboards(out)
        self.loggers = [CSVLogger(out, name="logs"), *self.dashboards]
        if wandb_run is not None:
            self.loggers.append(WandbLogger(experiment=wandb_run, save_dir=out))

    def finish(self, metrics: dict[str, Any], figures: Sequence[Path]) -> None:
        # Those of validation keep their curves, to which a point of finer figures does not belong.
        scalars = {f"test/{k}": v for k, v in as_scalars(metrics).items() if k[:4] != "val_"}
        for each in self.dashboards:
            if isinstance(each, TensorBoardLogger):  # which ties its table's columns to them
                each.log_hyperparams(self.config, scalars, metrics["steps"])
            else:
                each.log_hyperparams(self.config)
                each.log_metrics(scalars, metrics["steps"])
            _close(each, "figures", figures)
        if self.run is not None:
            wandb_runs.log_training(self.run, self.out, metrics, figures)


@contextmanager
def track(settings: Tracking, config: dict[str, Any], out: Path) -> Iterator[Tracker]:
    has_run = settings.name == "wandb" and is_first_rank()
    with wandb_runs.of_training(settings, config, out) if has_run else nullcontext() as run:
        yield Tracker(settings, config, out, run)


def log_evaluation(
    settings: Tracking, run_folder: Path | None, out: Path, section: str,
    metrics: Mapping[str, Any], figures: Sequence[Path],
) -> None:  # fmt: skip
    """Under `section`, to the dashboards of the training run, or if there is none to new ones."""
    scalars = {f"{section}/{key}": each for key, each in as_scalars(metrics).items()}
    for each in settings.dashboards(run_folder or out):
        each.log_metrics(scalars, 0)
        _close(each, section, figures)
    if settings.name == "wandb":
        wandb_runs.log_evaluation(settings, run_folder, out, section, scalars, figures)


def _close(logger: Logger, section: str, figures: Sequence[Path]) -> None:
    for path in figures if isinstance(logger, TensorBoardLogger) else ():
        writer = logger.experiment  # type: ignore[attr-defined]
        writer.add_image(f"{section}/{path.stem}", imread(path)[..., :3], dataformats="HWC")
    logger.finalize("success")
