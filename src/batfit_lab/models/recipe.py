"""The `model` group: an architecture, how to train it, and the data that it trains on."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import Outside
from batfit_lab.base.settings import Count, added
from batfit_lab.data.module import CleanPoints, DeviceData, NoisyCurves
from batfit_lab.data.noisy import TRAIN_STREAM, as_tensors
from batfit_lab.data.store import Split
from batfit_lab.data.task import Task
from batfit_lab.models.custom import Custom, CustomLoss
from batfit_lab.models.modules import NetworkModule, Optimisation
from batfit_lab.models.posterior import PosteriorArchitecture, PosteriorNetwork
from batfit_lab.models.surrogate import SurrogateArchitecture, SurrogateNetwork
from batfit_lab.solvers.compiled import N_POINTS

SCALING_DRAWS = 20_000


class Recipe(Optimisation):
    name: str
    n_curves: Count | None = None  # the number of protocol steps that it insists on
    steps: Count | None = None
    epochs: Count | None = None  # passes over the training draws; replaces steps

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.steps is None and self.epochs is None:
            raise ValueError("give steps or epochs.")
        return self

    def module(self, task: Task, network: Any, total_steps: int) -> NetworkModule:
        return NetworkModule(network, self, total_steps)

    def check(self, task: Task) -> None:
        if self.n_curves not in (None, task.n_obs):
            fitting = {1: "model=cnpe or ", 2: "model=cnpe_dual or "}.get(task.n_obs, "")
            protocol = "discharge_charge" if self.n_curves == 2 else "discharge_c2"
            raise InputError(
                f"model={self.name} takes {self.n_curves} curve(s), but the protocol gives "
                f"{task.n_obs}. Use {fitting}model=flow, or data with protocol={protocol}."
            )


class PosteriorRecipe(Recipe, PosteriorArchitecture):
    loss: Outside | None = added(None)  # by default the head's

    @property
    def loss_name(self) -> str:
        return "loss" if self.loss or isinstance(self.head, Custom) else "negative log-likelihood"

    def objectives(self, task: Task) -> list[str]:
        """What a sweep may minimise. Each is logged at every round, and is in metrics.json."""
        by_factor = (f"val_pe/{name}" for name in task.prior.names)
        return ["val_score", "val_loss", "val_pe", "val_ce", *by_factor]

    def module(self, task: Task, network: Any, total_steps: int) -> NetworkModule:
        own_loss = CustomLoss(self.loss, task) if self.loss else None
        return NetworkModule(network, self, total_steps, own_loss)

    def check(self, task: Task) -> None:
        super().check(task)
        if not isinstance(self.encoder, Custom) and self.encoder.name not in task.encoders:
            raise InputError(
                f"The {self.encoder.name} encoder cannot read this protocol. Only path is for "
                f"protocol=any, and only for that. Use model/encoder={task.encoders[0]}."
            )

    def network(self, task: Task) -> PosteriorNetwork:
        architecture = PosteriorArchitecture(encoder=self.encoder, head=self.head)
        return PosteriorNetwork(architecture, task)

    def prepare(
        self, task: Task, train: Split, seed: int
    ) -> tuple[PosteriorNetwork, type[DeviceData], int]:
        """A new network, its kind of data, and the number of examples in one epoch."""
        network = self.network(task)
        noisy = task.observe(train.curves[:SCALING_DRAWS], seed, TRAIN_STREAM)
        network.encoder.fit(*as_tensors(noisy))
        return network, NoisyCurves, len(train)


class SurrogateRecipe(Recipe, SurrogateArchitecture):
    @property
    def loss_name(self) -> str:
        return "mean absolute error, mV"

    def objectives(self, task: Task) -> list[str]:
        return ["val_score", "val_loss", "val_mae_mv"]  # all three are that error

    def check(self, task: Task) -> None:
        if not task.factors_fix_curves:
            raise InputError("A surrogate needs a fixed protocol. Leave out protocol=any.")
        super().check(task)

    def network(self, task: Task) -> SurrogateNetwork:
        shape = self.model_dump(include=set(SurrogateArchitecture.model_fields))
        return SurrogateNetwork(SurrogateArchitecture(**shape), task)

    def prepare(
        self, task: Task, train: Split, seed: int
    ) -> tuple[SurrogateNetwork, type[DeviceData], int]:
        low_v, high_v = train.curves.voltage_v.min(), train.curves.voltage_v.max()
        if low_v <= self.voltage_range_v[0] or high_v >= self.voltage_range_v[1]:
            raise InputError(
                f"The curves run from {low_v:.2f} to {high_v:.2f} V. "
                "Widen model.voltage_range_v to hold them."
            )
        return self.network(task), CleanPoints, len(train) * N_POINTS


def parse_recipe(values: Mapping[str, Any]) -> PosteriorRecipe | SurrogateRecipe:
    kind = PosteriorRecipe if "head" in values else SurrogateRecipe
    return kind.parse(values, "model")
