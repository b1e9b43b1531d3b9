"""Lightning's Trainer for this machine: its devices, its precision and who starts its ranks."""

import logging
import os
import warnings
from typing import Any, Literal

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from pydantic import field_validator

from batfit_lab.base.cluster import srun_tasks
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Count, Positive, Settings

PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")


class TrainerSettings(Settings):
    accelerator: str = "auto"
    devices: int | str | list[int] = 1
    num_nodes: Count = 1
    strategy: Literal["auto", "ddp", "ddp_spawn"] = "auto"
    precision: str = "32-true"
    gradient_clip_val: Positive | None = None
    max_steps: Count | None = None  # these two replace the model's own length
    max_epochs: Count | None = None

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
    try:
        return Trainer(
            **settings.model_dump(include=passed_on),
            accelerator=accelerator, strategy=strategy, plugins=[environment],
            enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
            num_sanity_val_steps=0, log_every_n_steps=1, use_distributed_sampler=False, **options,
        )  # fmt: skip
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(f"The trainer settings do not work here: {error}") from None


def quieten_lightning() -> None:
    for name in ("lightning.pytorch", "lightning.fabric", "torch.multiprocessing.spawn"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
