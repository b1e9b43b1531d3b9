"""The LightningModule, and how it is optimised."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from pydantic import ValidationInfo, field_validator
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import TARGET, Outside, is_outside
from batfit_lab.base.settings import Count, NonNegative, Positive, Settings
from batfit_lab.data.module import Batch
from batfit_lab.models.custom import CustomLoss
from batfit_lab.models.posterior import PosteriorNetwork
from batfit_lab.models.soap import Soap
from batfit_lab.models.surrogate import SurrogateNetwork

OPTIMISERS = ("adam", "adamw", "soap")  # the first two are one: its weight decay is decoupled


class Optimisation(Settings):
    optimiser: str | Outside
    schedule: str | Outside
    learning_rate: Positive
    weight_decay: NonNegative = 0.0
    batch_size: Count  # for each device

    @field_validator("optimiser", "schedule", mode="before")
    @classmethod
    def _is_known_or_outside(cls, given: Any, field: ValidationInfo) -> Any:
        known = OPTIMISERS if field.field_name == "optimiser" else tuple(SCHEDULES)
        if isinstance(given, str) and "." in given:
            return {TARGET: given}
        if not is_outside(given) and given not in known:
            raise ValueError(f"{given!r} is not known. Use {', '.join(known)}, or a {TARGET}.")
        return given

    def scheduler(self, optimiser: torch.optim.Optimizer, total_steps: int) -> dict[str, Any]:
        """As Lightning takes it."""
        if isinstance(self.schedule, str):
            scheduler: Any = LambdaLR(optimiser, partial(SCHEDULES[self.schedule], total_steps))
        else:
            offered = dict.fromkeys(("total_steps", "total_iters", "T_max"), total_steps)
            scheduler = self.schedule.make(
                optimiser, offered=offered | {"max_lr": self.learning_rate}
            )
        if isinstance(scheduler, ReduceLROnPlateau):
            return {"scheduler": scheduler, "interval": "epoch", "monitor": "val_loss"}
        return {"scheduler": scheduler, "interval": "step"}

    def build(
        self, parameters: Iterable[nn.Parameter], fused: bool = False
    ) -> torch.optim.Optimizer:
        rates: dict[str, Any] = {"lr": self.learning_rate, "weight_decay": self.weight_decay}
        if isinstance(self.optimiser, Outside):
            return self.optimiser.make(parameters, offered=rates)
        if self.optimiser != "soap":
            return torch.optim.AdamW(parameters, fused=fused, **rates)
        return Soap(parameters, **rates)


def exponential(total_steps: int, step: int) -> float:
    """The published schedule: down to 1/100 over three quarters of training, then level."""
    return 0.01 ** min(step / (0.75 * total_steps), 1.0)


def linear(total_steps: int, step: int) -> float:
    """A short warm-up, then straight down to zero."""
    return min((step + 1) / min(200, 0.1 * total_steps + 1), max(1 - step / total_steps, 0.0))


SCHEDULES = {"exponential": exponential, "linear": linear}


class NetworkModule(LightningModule):
    """Minimises its network's `loss`, or the user's own."""

    def __init__(
        self, network: PosteriorNetwork | SurrogateNetwork, settings: Optimisation,
        total_steps: int, own_loss: CustomLoss | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.network, self.settings, self.total_steps = network, settings, total_steps
        self.own_loss = own_loss

    def loss(self, batch: Batch) -> Tensor:
        return self.own_loss(self.network, *batch) if self.own_loss else self.network.loss(*batch)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
        return loss

    def validation_step(self, batch: Batch, _: int) -> None:
        self.log("val_loss", self.loss(batch), sync_dist=True, batch_size=len(batch[0]))

    def on_validation_end(self) -> None:
        if not torch.isfinite(self.trainer.callback_metrics["val_loss"]):
            raise diverged()

    def configure_optimizers(self) -> Any:
        # Under mixed precision, Lightning cannot clip the gradients of a fused optimiser.
        optimiser = self.settings.build(self.parameters(), "mixed" not in self.trainer.precision)
        scheduler = self.settings.scheduler(optimiser, self.total_steps)
        return {"optimizer": optimiser, "lr_scheduler": scheduler}


def diverged() -> InputError:
    return InputError("Training diverged: the loss is NaN. Lower model.learning_rate.")
