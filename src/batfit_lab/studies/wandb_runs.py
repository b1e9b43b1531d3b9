"""One W&B run for each training folder, which resumed parts and evaluations continue."""

import json
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_json
from batfit_lab.base.settings import Settings
from batfit_lab.evaluation.metrics import as_scalars

RECORD = Path("wandb", "run.json")  # in the run's folder, so that it moves along
TABLE_COLUMNS = ("model", "n_train", "steps", "pe", "pe_s", "ce", "ve_mv", "mae_mv", "val_score")
TAGGED_PRESETS = ("model", "data")
MAX_TAG = 64  # characters, by W&B


class WandbSettings(Settings):
    project: str = "batfit-lab"
    entity: str | None = None
    group: str | None = None
    tags: list[str] | None = None
    job_type: str | None = None
    mode: Literal["auto", "online", "offline"] = "auto"


class Record(Settings):
    """How W&B knows a run."""

    format_version: Literal[1] = 1
    id: str
    project: str
    entity: str | None
    name: str
    group: str | None
    tags: list[str]
    job_type: str

    @classmethod
    def new(cls, settings: WandbSettings, name: str, job_type: str, tags: list[str]) -> "Record":
        return cls(
            id=uuid.uuid4().hex[:12], project=settings.project, entity=settings.entity, name=name,
            group=settings.group, job_type=settings.job_type or job_type,
            tags=[each[:MAX_TAG] for each in (tags if settings.tags is None else settings.tags)],
        )  # fmt: skip

    @classmethod
    def read(cls, folder: Path) -> "Record | None":
        try:
            return cls.model_validate_json((folder / RECORD).read_bytes())
        except FileNotFoundError:
            return None
        except ValueError:
            raise InputError(f"{folder / RECORD} is damaged. Delete it for a new run.") from None


def _mode(settings: WandbSettings) -> Any:
    """`auto` follows `wandb offline` and WANDB_MODE, and is offline until the user logs in."""
    import wandb

    if settings.mode != "auto":
        return settings.mode
    netrc = Path(os.environ.get("NETRC") or Path.home() / ".netrc")
    logged_in = netrc.is_file() and b"wandb" in netrc.read_bytes()
    has_account = logged_in or {"WANDB_API_KEY", "WANDB_MODE"} & set(os.environ)
    chosen = wandb.setup().settings.mode
    return "offline" if chosen == "online" and not has_account else chosen


def _open(settings: WandbSettings, record: Record, folder: Path, **more: Any) -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    known_by = record.model_dump(exclude={"format_version"})
    try:
        return wandb.init(**known_by, resume="allow", mode=_mode(settings), dir=folder, **more)
    except wandb.Error as error:
        raise InputError(
            f"W&B could not start ({error}). Run `wandb login`, or add logger.mode=offline."
        ) from None


def of_training(settings: WandbSettings, config: dict[str, Any], out: Path) -> Any:
    tags = [config["presets"][group] for group in TAGGED_PRESETS if group in config["presets"]]
    record = Record.new(settings, config["name"] or out.name, "train", tags)
    is_resumed = any((out / "checkpoints").glob("*.ckpt"))
    if is_resumed and (earlier := Record.read(out)):
        record = record.model_copy(update={"id": earlier.id})
    write_json(out / RECORD, record.model_dump())
    return _open(settings, record, out, config=config)


def log_training(run: Any, out: Path, metrics: dict[str, Any], figures: Sequence[Path]) -> None:
    import wandb

    runs = {out.name: metrics}
    if run.group:  # a sweep's table also holds the trials that have finished
        siblings = sorted(out.parent.glob("trial_*/metrics.json"))
        runs = {path.parent.name: json.loads(path.read_bytes()) for path in siblings} | runs
    rows = [[name, *(found.get(key) for key in TABLE_COLUMNS)] for name, found in runs.items()]
    comparison = wandb.Table(columns=["run", *TABLE_COLUMNS], data=rows)
    run.log({"comparison": comparison, **_images("figures", figures)})
    run.summary.update(metrics | as_scalars(metrics))
    artifact = wandb.Artifact(f"estimator-{run.id}", type="model")
    artifact.add_dir(str(out / "estimator"))
    run.log_artifact(artifact)


def log_evaluation(
    settings: WandbSettings, run_folder: Path | None, out: Path, section: str,
    scalars: Mapping[str, float], figures: Sequence[Path],
) -> None:  # fmt: skip
    if run_folder and (record := Record.read(run_folder)):
        out = run_folder
    else:
        record = Record.new(settings, out.name, "evaluate", [])
    with _open(settings, record, out) as run:
        run.log({**scalars, **_images(section, figures)})
        run.summary.update(dict(scalars))


def _images(section: str, figures: Sequence[Path]) -> dict[str, Any]:
    import wandb

    return {f"{section}/{path.stem}": wandb.Image(str(path)) for path in figures}
