"""How the training itself goes, for dashboards: its rate of learning, gradient and speed."""

import time
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

NORM_EVERY = 10  # steps


class Vitals(Callback):
    """Logs each round's `learning_rate`, mean `gradient_norm` and `examples_per_s`."""

    def __init__(self, examples_per_step: int) -> None:
        self.examples_per_step = examples_per_step

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, module)  # a run may resume within a round

    def on_train_epoch_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._first_step, self._began = trainer.global_step, time.monotonic()
        self._norms: list[torch.Tensor] = []

    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, _: Any) -> None:
        """Before clipping. The norms stay on the device until the round ends."""
        if (trainer.global_step - self._first_step) % NORM_EVERY == 0:
            gradients = [each.grad for each in module.parameters() if each.grad is not None]
            self._norms.append(torch.nn.utils.get_total_norm(gradients))

    def on_validation_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking or not self._norms:
            return
        n_examples = (trainer.global_step - self._first_step) * self.examples_per_step
        found = {
            "gradient_norm": float(torch.stack(self._norms).mean()),
            "examples_per_s": n_examples / (time.monotonic() - self._began),
            "learning_rate": float(trainer.optimizers[0].param_groups[0]["lr"]),
        }
        module.log_dict(found, sync_dist=True, batch_size=1)
