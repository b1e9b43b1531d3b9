"""Outside parts for test_contracts.py: sound but unusual ones, and ones that break a contract."""

import collections

import numpy as np
import torch
from lightning import Callback
from torch import nn
from torch.distributions import Normal, Poisson, Uniform

import batfit_lab as bl


class Masked(nn.Module):
    out_features = 8

    def __init__(self, n_obs):
        super().__init__()
        self.layer = nn.Linear(256, 8)
        self.register_buffer("is_early", torch.arange(256) < 200, persistent=False)
        self.register_buffer("varies", torch.zeros(256, dtype=torch.bool))

    def fit(self, observed):
        self.varies = observed.voltage_v[:, 0].std(0) > 0.01

    def forward(self, observed):
        return self.layer(observed.voltage_v[:, 0] * self.is_early * self.varies / 4)


class TooNarrow(Masked):
    out_features = 9


class Unjoined(nn.Module):
    def __init__(self, in_features, d):
        super().__init__()
        self.layer = nn.Linear(in_features, d)

    def forward(self, context):
        return Normal(self.layer(context), 1.0)


class WithoutLoss(nn.Module):
    def __init__(self, in_features, d):
        super().__init__()

    def sample(self, context, n_samples):
        return None


class Counts(Callback):
    def __init__(self, as_queue=False):
        self.counts, self.as_queue = np.zeros(2, int), as_queue

    def on_train_epoch_end(self, trainer, module):
        self.counts += (1, trainer.global_step)

    def state_dict(self):
        queue = collections.deque() if self.as_queue else None
        return {"counts": self.counts, "best": np.float32(1), "queue": queue}

    def load_state_dict(self, state):
        self.counts = state["counts"]


def loss_of_each(posterior, theta, observed):
    return -posterior.log_prob(theta)


def detached_loss(posterior, theta, observed):
    return -posterior.log_prob(theta).mean().detach()


def loss_of_two(posterior, theta):
    return 0


def bare_noise(observed, generator):
    return observed.voltage_v


def unseeded_noise(observed, generator):
    return observed._replace(voltage_v=observed.voltage_v + torch.randn_like(observed.voltage_v))


def warm_noise(observed, generator):
    return observed._replace(temperature_k=observed.temperature_k + 1)


def counts():
    return Poisson(torch.tensor([3.0, 4.0]))


def box():
    return Uniform(torch.tensor([0.5, 0.2]), torch.tensor([2.0, 1.0]))


def straight_line(factors):
    """A simulator whose posterior is known, with a factor that may be negative."""
    shares = np.linspace(0, 1, 256)
    voltage_v = 4 + 1e-3 * factors["offset_mv"][:, None] - factors["drop_v"][:, None] * shares
    return bl.Curves(np.full(len(voltage_v), 7000.0), voltage_v)


def one_curve(factors):
    return straight_line(factors)[0]
