"""Parts from outside the package, one of each kind. docs/extending.md trains them."""

from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.distributions import (
    Distribution,
    ExpTransform,
    Independent,
    MultivariateNormal,
    StudentT,
    TransformedDistribution,
)

N_POOLED = 32  # points of each step


class PooledEncoder(nn.Module):
    """A small network on each step's duration, and its voltage and current averaged in pieces."""

    mean: Tensor
    sd: Tensor

    def __init__(self, n_obs: int, width: int = 64) -> None:
        super().__init__()
        self.out_features, n_inputs = width, n_obs * (2 * N_POOLED + 1)
        self.layers = nn.Sequential(nn.Linear(n_inputs, width), nn.SiLU(), nn.Linear(width, width))
        # Buffers are stored with the weights, so what `fit` finds is kept.
        self.register_buffer("mean", torch.zeros(n_inputs))
        self.register_buffer("sd", torch.ones(n_inputs))

    def features(self, observed: Any) -> Tensor:
        curves = torch.cat([observed.voltage_v, observed.current_a], dim=1)
        pooled = nn.functional.adaptive_avg_pool1d(curves, N_POOLED)
        return torch.cat([pooled.flatten(1), observed.time_s[..., -1]], dim=1)

    def fit(self, observed: Any) -> None:
        sd, self.mean = torch.std_mean(self.features(observed), dim=0)
        self.sd = sd.clamp(min=1e-3)

    def forward(self, observed: Any) -> Tensor:
        return self.layers((self.features(observed) - self.mean) / self.sd)


class StudentHead(nn.Module):
    """Independent, heavy-tailed posteriors over coordinates whose prior is a standard normal."""

    def __init__(self, in_features: int, d: int, degrees: float = 5.0) -> None:
        super().__init__()
        self.moments, self.degrees = nn.Linear(in_features, 2 * d), degrees

    def forward(self, context: Tensor) -> Distribution:
        middle, log_scale = self.moments(context).chunk(2, dim=-1)
        return Independent(StudentT(self.degrees, middle, log_scale.clamp(-8, 3).exp()), 1)


class TrimmedLoss:
    """The negative log-likelihood, with less weight on the worst draws of each batch."""

    def __init__(self, share: float = 0.02) -> None:
        self.share = share

    def __call__(self, posterior: Distribution, theta: Tensor, observed: Any) -> Tensor:
        losses = -posterior.log_prob(theta)
        worst = losses.topk(int(self.share * len(losses))).values
        return (losses.sum() - worst.sum() / 2) / len(losses)


class DriftingSensor:
    """White noise, and an offset that drifts along each curve."""

    def __init__(self, white_mv: float = 1.0, drift_mv: float = 3.0) -> None:
        self.white_v, self.drift_v = 1e-3 * white_mv, 1e-3 * drift_mv

    def __call__(self, observed: Any, generator: torch.Generator) -> Any:
        def normal(like: Tensor) -> Tensor:
            return torch.randn(like.shape, generator=generator, device=like.device)

        voltage_v, end_s = observed.voltage_v, observed.time_s[..., -1:]
        drift_v = self.drift_v * normal(end_s) * observed.time_s / end_s
        return observed._replace(voltage_v=voltage_v + drift_v + self.white_v * normal(voltage_v))


def kinetics_that_age_together(correlation: float = 0.7) -> Distribution:
    """A log-normal prior over two factors, such as i0_a and i0_c."""
    covariance = 0.5**2 * torch.tensor([[1.0, correlation], [correlation, 1.0]])
    return TransformedDistribution(MultivariateNormal(torch.zeros(2), covariance), ExpTransform())


class WritePe(Callback):
    """Appends the step and the parameter error to a file after each validation."""

    def __init__(self, path: str) -> None:
        self.path = Path(path)

    def on_validation_end(self, trainer: Trainer, _: LightningModule) -> None:
        if trainer.is_global_zero:
            with self.path.open("a") as file:
                print(trainer.global_step, float(trainer.callback_metrics["val_pe"]), file=file)
