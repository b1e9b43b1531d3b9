"""One trained network on one device: NumPy's curves in, and NumPy's factors out."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.data.noisy import as_tensors
from batfit_lab.inference.fast.encoder import FastEncoder
from batfit_lab.inference.fast.flow import FastFlow
from batfit_lab.models.encoders import WhitenedEncoder
from batfit_lab.models.heads import FlowHead
from batfit_lab.models.posterior import PosteriorNetwork
from batfit_lab.solvers.curves import Curves

Accelerator = Literal["auto", "cpu", "gpu"]
CPU = torch.device("cpu")
SAMPLES_AT_ONCE = {"cpu": 2**13, "cuda": 2**18}  # fits the cache; keeps a GPU busy
CURVES_AT_ONCE = 512


def choose_device(accelerator: Accelerator) -> torch.device:
    if accelerator == "gpu" and not torch.cuda.is_available():
        raise InputError("torch finds no CUDA GPU here. Leave out accelerator=gpu.")
    is_gpu = accelerator != "cpu" and torch.cuda.is_available()
    return torch.device("cuda", torch.cuda.current_device()) if is_gpu else CPU


class Sampler:
    def __init__(
        self, network: PosteriorNetwork, largest_value: float, device: torch.device = CPU
    ) -> None:
        self.network = network if device == CPU else copy.deepcopy(network).to(device)
        self.largest_value, self.device = largest_value, device

    def draw(self, curves: Curves, n_samples: int) -> Array:
        """[n, n_samples, d], from torch's own random stream."""
        samples = np.empty((len(curves), n_samples, len(self.network.prior.names)))
        with torch.inference_mode():
            for rows, columns, context in self._in_blocks(curves, n_samples):
                # A wild curve can overflow. It has been warned of; keep its samples finite.
                drawn = self._draw_from(context, columns.stop - columns.start).nan_to_num()
                samples[rows, columns] = self.network.theta(drawn.cpu().double().numpy())
        return samples

    def log_prob(self, curves: Curves, theta: Array) -> Array:
        """[n, m], of theta [n, m, d]."""
        network, prior, found = self.network, self.network.prior, np.empty(theta.shape[:2])
        inside = np.clip(theta, prior.low, prior.high) if network.stays_in_prior else theta
        with np.errstate(all="ignore"), torch.inference_mode():
            coordinates, log_jacobian = network.coordinates(inside), network.log_jacobian(inside)
            # Outside the prior, or off its surface, the way back leads elsewhere.
            is_possible = (np.abs(network.theta(coordinates) - theta) < 1e-5 * prior.width).all(-1)
            for rows, columns, context in self._in_blocks(curves, theta.shape[1]):
                points = torch.tensor(coordinates[rows, columns], dtype=torch.float32).nan_to_num()
                log_p = network.head(context).log_prob(points.to(self.device).transpose(0, 1))
                found[rows, columns] = log_p.T.cpu().numpy()
        return np.where(is_possible, found + log_jacobian, -np.inf)

    def _in_blocks(self, curves: Curves, n_samples: int) -> Iterator[tuple[slice, slice, Tensor]]:
        """Some curves, some of their samples, and those curves' context."""
        at_once = SAMPLES_AT_ONCE[self.device.type]
        n_curves = min(max(at_once // n_samples, 1), CURVES_AT_ONCE)
        for first in range(0, len(curves), n_curves):
            rows = slice(first, first + n_curves)
            t_end_s, values = (each.to(self.device) for each in as_tensors(curves[rows]))
            context = self._encode(t_end_s, values.clamp(-self.largest_value, self.largest_value))
            for start in range(0, n_samples, at_once):
                yield rows, slice(start, min(start + at_once, n_samples)), context

    @cached_property
    def _encode(self) -> Callable[[Tensor, Tensor], Tensor]:
        encoder = self.network.encoder
        if self.device == CPU and isinstance(encoder, WhitenedEncoder):
            return FastEncoder(encoder)
        return encoder

    @cached_property
    def _draw_from(self) -> Callable[[Tensor, int], Tensor]:
        head = self.network.head
        if self.device == CPU and isinstance(head, FlowHead) and head.d > 1 and head.couplings:
            return FastFlow(head)
        return head.draw


@contextmanager
def seeded_torch(seed: int | None, device: torch.device) -> Iterator[None]:
    """Leaves the caller's random stream alone when a seed is given."""
    gpus = [] if device == CPU else [device.index]
    with torch.random.fork_rng(devices=gpus, enabled=seed is not None):
        if seed is not None:
            for each in (
                torch.default_generator,
                *(torch.cuda.default_generators[k] for k in gpus),
            ):
                each.manual_seed(seed)
        yield
