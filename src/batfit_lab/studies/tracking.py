"""Where a run's results go. The default writes CSV beside the run and sends nothing anywhere."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from pydantic import Field, model_validator

from batfit_lab.base.cluster import is_first_rank
from batfit_lab.base.errors import InputError, require
from batfit_lab.base.outside import Outside, is_outside
from batfit_lab.base.settings import Settings

TABLE_COLUMNS = ("model", "n_train", "steps", "pe", "pe_s", "ce", "ve_mv", "mae_mv", "val_score")


class Tracking(Settings):
    name: Literal["csv", "wandb", "tensorboard"] = "csv"
    outside: list[Outside] = Field(default_factory=list)
    project: str = "batfit-lab"
    entity: str | None = None
    group: str | None = None
    mode: Literal["auto", "online", "offline"] = "auto"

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

    def loggers(self, out: Path) -> list[Logger]:
        """All but W&B's, which needs its run."""
        found = [CSVLogger(out, name="logs")]
        found += [each.make(offered={"save_dir": str(out)}) for each in self.outside]
        if not all(isinstance(each, Logger) for each in found):
            raise InputError("Every _target_ under logger must be a Lightning Logger. Correct it.")
        board = [TensorBoardLogger(out, "tensorboard", "")] if self.name == "tensorboard" else []
        return [*found, *board]

    def wandb_mode(self) -> str:
        """`auto` follows WANDB_MODE, and is otherwise offline until the user has logged in."""
        if self.mode != "auto":
            return self.mode
        netrc = Path(os.environ.get("NETRC") or Path.home() / ".netrc")
        logged_in = netrc.is_file() and "wandb" in netrc.read_text(errors="ignore")
        has_account = logged_in or "WANDB_API_KEY" in os.environ
        return os.environ.get("WANDB_MODE") or ("online" if has_account else "offline")


class Tracker:
    def __init__(self, settings: Tracking, out: Path, wandb_run: Any = None) -> None:
        self.out, self.run = out, wandb_run
        self.loggers = settings.loggers(out)
        if wandb_run is not None:
            from lightning.pytorch.loggers import WandbLogger

            self.loggers.append(WandbLogger(experiment=wandb_run, save_dir=out))

    def finish(self, metrics: dict[str, Any]) -> None:
        if self.run is None:
            return
        import wandb

        runs = {self.out.name: metrics}
        if self.run.group:  # a sweep's table also holds the trials that have finished
            siblings = sorted(self.out.parent.glob("trial_*/metrics.json"))
            runs = {path.parent.name: json.loads(path.read_bytes()) for path in siblings} | runs
        rows = [[name, *(found.get(key) for key in TABLE_COLUMNS)] for name, found in runs.items()]
        comparison = wandb.Table(columns=["run", *TABLE_COLUMNS], data=rows)
        images = {f"figures/{p.stem}": wandb.Image(str(p)) for p in self.out.glob("figures/*.png")}
        self.run.log({"comparison": comparison, **images})
        self.run.summary.update(metrics)
        artifact = wandb.Artifact(f"estimator-{self.run.id}", type="model")
        artifact.add_dir(str(self.out / "estimator"))
        self.run.log_artifact(artifact)


@contextmanager
def track(settings: Tracking, config: dict[str, Any], out: Path) -> Iterator[Tracker]:
    """One W&B run for each folder, so that a resumed run continues its own.

    Offline runs cannot be continued, and syncing one id twice replaces the earlier part. Each
    part is then a run of its own, under the same name.
    """
    if settings.name != "wandb" or not is_first_rank():
        yield Tracker(settings, out)
        return
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    mode: Any = settings.wandb_mode()
    began = (out / "checkpoints").stat().st_ino if mode == "online" else uuid.uuid4()
    try:
        run = wandb.init(
            project=settings.project, entity=settings.entity, group=settings.group, name=out.name,
            id=hashlib.sha256(f"{out.resolve()} {began}".encode()).hexdigest()[:12],
            resume="allow" if mode == "online" else None, mode=mode, config=config, dir=out,
        )  # fmt: skip
    except wandb.Error as error:
        raise InputError(
            f"W&B could not start ({error}). Run `wandb login`, or add logger.mode=offline."
        ) from None
    with run:
        yield Tracker(settings, out, run)
