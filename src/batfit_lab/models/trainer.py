"""Lightning's Trainer for this machine: its devices, its precision and who starts its ranks."""

import inspect
import logging
import os
import warnings
from typing import Any, Literal, Self

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from pydantic import ConfigDict, field_validator, model_validator

from batfit_lab.base.cluster import srun_tasks
from batfit_lab.base.errors import InputError, nearest
from batfit_lab.base.outside import made
from batfit_lab.base.settings import Count, Positive, Settings

PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_ROUNDS = "validation comes after each of about twenty rounds, on which resuming and pruning rest"
# Why each of these arguments of the Trainer cannot be given.
OWNED = {
    "callbacks": "add each as +callbacks.NAME._target_=...",
    "logger": "choose one with logger=, or add it as +logger.NAME._target_=...",
    "default_root_dir": "it follows out=",
    "enable_checkpointing": "a run always keeps its last and best. Add a ModelCheckpoint for more",
    "use_distributed_sampler": "each rank makes its own batches",
    "barebones": "it would turn off the checkpoints that the estimator is made from",
    "check_val_every_n_epoch": _ROUNDS,
    "val_check_interval": _ROUNDS,
    "limit_train_batches": "set the length with model.steps, or the draws with data.use_train",
    "overfit_batches": "batches are made anew at each step. Lower data.use_train",
    "limit_val_batches": "set the validation draws with data.n_val",
}
QUIET = {"num_sanity_val_steps": 0, "log_every_n_steps": 1}
# Lightning refuses a callback of each kind unless its switch is on.
SWITCHES = {
    "enable_checkpointing": Checkpoint,
    "enable_progress_bar": ProgressBar,
    "enable_model_summary": ModelSummary,
}


class TrainerSettings(Settings):
    """Any further key is an argument of Lightning's Trainer."""

    model_config = ConfigDict(extra="allow")
    accelerator: str = "auto"
    devices: int | str | list[int] = 1
    num_nodes: Count = 1
    strategy: Literal["auto", "ddp", "ddp_spawn"] = "auto"
    precision: str = "32-true"
    gradient_clip_val: Positive | None = None
    max_steps: Count | None = None  # these two replace the model's own length
    max_epochs: Count | None = None

    @property
    def further(self) -> dict[str, Any]:
        return self.model_extra or {}

    @model_validator(mode="after")
    def _further_keys_are_lightnings(self) -> Self:
        known = inspect.signature(Trainer).parameters
        for key in self.further:
            if key in OWNED:
                raise ValueError(f"{key} cannot be set, because {OWNED[key]}.")
            if key not in known:
                raise ValueError(f"Lightning's Trainer takes no '{key}'.{nearest(key, known)}")
        return self

    @field_validator("precision")
    @classmethod
    def _can_be_trained_in(cls, precision: str) -> str:
        if precision not in (*PRECISIONS, "32", "bf16", "16"):
            raise ValueError(f"networks are stored in 32 bits. Use {', '.join(PRECISIONS)}.")
        return precision


def check_trainer(settings: TrainerSettings) -> None:
    """Refuse devices and precisions that this machine lacks, before anything is simulated."""
    n_ranks = settings.num_nodes * settings.devices if isinstance(settings.devices, int) else 0
    if n_ranks > 0 and srun_tasks() not in (1, n_ranks):
        raise InputError(
            f"srun started {srun_tasks()} tasks, but trainer.devices × trainer.num_nodes is "
            f"{n_ranks}. Make them equal, or run the command without srun."
        )
    make_trainer(settings, logger=False)


def describe_devices(trainer: Trainer) -> str:
    device = trainer.strategy.root_device
    kind = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type.upper()
    return f"{trainer.world_size} × {kind}, {trainer.precision}"


def make_trainer(settings: TrainerSettings, **options: Any) -> Trainer:
    quieten_lightning()
    several = settings.devices != 1 or settings.num_nodes > 1 or settings.strategy != "auto"
    environment: Any
    if srun_tasks() > 1:
        # Lightning insists on this, and `srun -n` does not set it.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(srun_tasks() // settings.num_nodes))
        environment, strategy = SLURMEnvironment(auto_requeue=False), "ddp"  # submitit requeues
    elif TorchElasticEnvironment.detect():
        environment, strategy = TorchElasticEnvironment(), "ddp"
    elif settings.num_nodes > 1 and "SLURM_JOB_ID" in os.environ and "NODE_RANK" not in os.environ:
        raise InputError("trainer.num_nodes is over 1, but no other rank was started. Use srun.")
    else:
        # Plain "ddp" starts ranks by running the command again, which would restart a multirun.
        environment, strategy = LightningEnvironment(), "ddp_spawn" if several else "auto"
    accelerator = settings.accelerator
    if accelerator == "auto" and not torch.cuda.is_available():
        accelerator = "cpu"  # Apple's GPU lacks the decompositions that SOAP needs
    passed_on = {"devices", "num_nodes", "precision", "gradient_clip_val"}
    callbacks = options.get("callbacks", ())
    switches = {key: any(isinstance(c, kind) for c in callbacks) for key, kind in SWITCHES.items()}
    arguments = QUIET | switches | made(settings.further) | settings.model_dump(include=passed_on)
    plugins = arguments.pop("plugins", None) or []
    try:
        return Trainer(
            accelerator=accelerator,
            strategy=strategy,
            plugins=[environment, *(plugins if isinstance(plugins, list) else [plugins])],
            use_distributed_sampler=False,
            **arguments | options,
        )
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(f"The trainer settings do not work here: {error}") from None


def quieten_lightning() -> None:
    for name in ("lightning.pytorch", "lightning.fabric", "torch.multiprocessing.spawn"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
