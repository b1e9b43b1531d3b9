"""The DataModules. Data live on the training device, and each batch is made there.

A loader yields only step numbers. A batch is a function of the seed, the step and the rank, so
a resumed run sees exactly the batches that an unbroken one would.
"""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor

from batfit_lab.base.arrays import Array
from batfit_lab.data.noisy import (
    NETWORK_STREAM,
    ORDER_STREAM,
    TRAIN_STREAM,
    VAL_STREAM,
    as_tensors,
    seed_of,
    seeded,
)
from batfit_lab.data.store import Split
from batfit_lab.data.task import Task
from batfit_lab.solvers.compiled import N_POINTS

Batch = tuple[Tensor, ...]
VALIDATION_BATCH = 1024


class Steps:
    """The steps of one round: those between two validations, which Lightning calls an epoch."""

    def __init__(self, trainer: Trainer, length: int) -> None:
        self.trainer, self.length = trainer, length
        self.step, self.n_given = -1, 0  # for that step, whose gradients may be accumulated

    def __len__(self) -> int:
        return self.length * self.trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[int]:
        return self

    def __next__(self) -> int:
        step = self.trainer.global_step  # Lightning counts the round's length
        self.step, self.n_given = step, self.n_given + 1 if step == self.step else 0
        per_step = self.trainer.accumulate_grad_batches
        return step * per_step + self.n_given % per_step


class DeviceData(LightningDataModule):
    """`inputs` are what the network sees of each split's theta."""

    trainer: Trainer
    train: Batch
    val: Batch
    _ahead: dict[int, Future[Batch]]

    def __init__(
        self,
        task: Task,
        splits: tuple[Split, Split],
        inputs: tuple[Array, Array],
        batch_size: int,
        round_steps: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.task, self.seed = task, seed
        self.batch_size, self.round_steps = batch_size, round_steps
        self.train, self.val = (
            (*as_tensors(split.curves), torch.tensor(theta, dtype=torch.float32))
            for split, theta in zip(splits, inputs, strict=True)
        )

    def setup(self, stage: str) -> None:
        self.device = self.trainer.strategy.root_device
        self.train = tuple(tensor.to(self.device) for tensor in self.train)
        self.val = tuple(tensor.to(self.device) for tensor in self.val)
        self._maker, self._ahead = ThreadPoolExecutor(1), {}

    def teardown(self, stage: str) -> None:
        self._maker.shutdown()

    def train_dataloader(self) -> Steps:
        return Steps(self.trainer, self.round_steps)

    def val_dataloader(self) -> range:
        return range(0, len(self.val[0]), VALIDATION_BATCH)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if self.trainer.training:
            self._seed_the_network(TRAIN_STREAM, batch, self.trainer.global_rank)
            return self._take(batch)
        self._seed_the_network(VAL_STREAM, batch)
        rows = slice(batch, batch + VALIDATION_BATCH)
        rng = seeded(self.seed, VAL_STREAM, batch, device=self.device)
        return self.validation_batch(tuple(tensor[rows] for tensor in self.val), rng)

    def _seed_the_network(self, *keys: int) -> None:
        """What a loss or a dropout draws at random is then also a function of the step."""
        own, device = torch.default_generator, self.device
        if device.type == "cuda":
            own = torch.cuda.default_generators[device.index]
        own.manual_seed(seed_of(self.seed, NETWORK_STREAM, *keys))

    def _take(self, step: int) -> Batch:
        """On a CPU, another core makes the next batch while the network learns from this one."""
        ranks = self.trainer.global_rank, self.trainer.world_size
        if self.device.type != "cpu":
            return self.training_batch(step, *ranks)
        self._ahead = {
            each: self._ahead.get(each) or self._maker.submit(self.training_batch, each, *ranks)
            for each in (step, step + 1)
        }
        return self._ahead[step].result()

    def training_batch(self, step: int, rank: int, n_ranks: int) -> Batch:
        raise NotImplementedError

    def validation_batch(self, draws: Batch, rng: torch.Generator) -> Batch:
        raise NotImplementedError


class NoisyCurves(DeviceData):
    """Batches of (t_end_s, voltage_v, target). Noise is new at each step, fixed in validation."""

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.add_noise = self.task.noise_sampler(self.device)
        self._order_of_pass: tuple[int, Tensor] = (-1, torch.empty(0))

    def training_batch(self, step: int, rank: int, n_ranks: int) -> Batch:
        n = len(self.train[0])
        n_pass, index = divmod(step * n_ranks + rank, max(n // self.batch_size, 1))
        if self._order_of_pass[0] != n_pass:
            rng = seeded(self.seed, ORDER_STREAM, n_pass, device=self.device)
            order = torch.randperm(max(n, self.batch_size), generator=rng, device=self.device)
            self._order_of_pass = n_pass, order % n
        rows = self._order_of_pass[1][index * self.batch_size : (index + 1) * self.batch_size]
        rng = seeded(self.seed, TRAIN_STREAM, step, rank, device=self.device)
        return self.validation_batch(tuple(each.index_select(0, rows) for each in self.train), rng)

    def validation_batch(self, draws: Batch, rng: torch.Generator) -> Batch:
        t_end_s, voltage_v, target = draws
        return *self.add_noise(t_end_s, voltage_v, rng), target


class CleanPoints(DeviceData):
    """Batches of (time_s, inputs, voltage_v): single points of noise-free curves."""

    def training_batch(self, step: int, rank: int, n_ranks: int) -> Batch:
        rng = seeded(self.seed, TRAIN_STREAM, step, rank, device=self.device)
        return self._points(self.train, self.batch_size, rng)

    def validation_batch(self, draws: Batch, rng: torch.Generator) -> Batch:
        return self._points(draws, 16 * len(draws[0]), rng)

    def _points(self, draws: Batch, size: int, rng: torch.Generator) -> Batch:
        t_end_s, voltage_v, inputs = draws
        picked = torch.randint(len(inputs) * N_POINTS, (size,), generator=rng, device=self.device)
        rows, points = picked // N_POINTS, picked % N_POINTS
        return t_end_s[rows, 0] * points / (N_POINTS - 1), inputs[rows], voltage_v.view(-1)[picked]
