"""SHAP values of a factor's posterior mean, by the shap library's expected gradients.

Expected gradients integrate along straight paths from background curves, so the network sees
only blends of real curves. Masking points would show it jumps that no cell makes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor, nn

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import require
from batfit_lab.data.noisy import as_tensors
from batfit_lab.inference.estimator import Estimator
from batfit_lab.solvers.compiled import N_POINTS
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.paths import CHARGE_AH, CURRENT_A, VOLTAGE_V, Paths

N_NOISE = 8  # and their mirror images
PIECES = (16, 64, 256, 1024)  # of each path; more are taken until the values add up
TOLERANCE = 0.005  # of the factor's prior width


@dataclass(frozen=True)
class Attributions:
    factor: str
    voltage: Array  # [n, n_obs, 256]
    duration: Array  # [n, n_obs]. Of a piece, this is for all that is not its voltage.
    prediction: Array  # [n]
    baseline: float | Array  # the mean prediction over the background; of pieces, [n]

    @property
    def gap(self) -> Array:
        """[n]: by how much the values miss the prediction less the baseline."""
        total = self.voltage.sum(axis=(1, 2)) + self.duration.sum(axis=1)
        return total - (self.prediction - self.baseline)


class PosteriorMean(nn.Module):
    """Durations and voltages [n, n_obs, 257] to [n]. It is smooth, as its noise is fixed.

    The networks run on the estimator's device. All else stays on the CPU, where shap works.
    """

    def __init__(self, estimator: Estimator, factor: str) -> None:
        super().__init__()
        self.networks = nn.ModuleList(each.network for each in estimator.samplers)
        self.device, self.at = estimator.device, estimator.names.index(factor)
        self.noises = [_balanced_noise(n.n_coordinates).to(self.device) for n in estimator.networks]

    def forward(self, inputs: Tensor) -> Tensor:
        pairs = zip(self.networks, self.noises, strict=True)
        return torch.stack([self._of(inputs.to(self.device), *each) for each in pairs]).mean(0)

    def _of(self, inputs: Tensor, network: Any, noise: Tensor) -> Tensor:
        context = network.encoder(inputs[..., 0], inputs[..., 1:])
        drawn = network.head.from_noise(context, noise.expand(-1, len(inputs), -1)).cpu()
        # The map to factors is NumPy's, so its slope is attached by hand.
        fixed = drawn.detach().double().numpy()
        value = network.theta(fixed)[..., self.at]
        slopes = np.zeros_like(fixed)
        is_coupled = network.stays_in_prior and network.prior.conserves_lithium
        for k in range(fixed.shape[-1]) if is_coupled else [self.at]:
            nudged = fixed + 1e-6 * (np.arange(fixed.shape[-1]) == k)
            slopes[..., k] = (network.theta(nudged)[..., self.at] - value) / 1e-6
        change = ((drawn - drawn.detach()) * torch.tensor(slopes)).sum(-1)
        return (torch.tensor(value) + change).mean(0)


def _balanced_noise(d: int) -> Tensor:
    """[draws, 1, d], with a mean of exactly 0 and an sd of exactly 1."""
    half = qmc.MultivariateNormalQMC(np.zeros(d), seed=0).random(N_NOISE)
    noise = np.vstack([half, -half])
    return torch.tensor(noise / noise.std(axis=0), dtype=torch.float32)[:, None]


class AlongPaths(nn.Module):
    """The mean's rise over all paths, when each input has gone `progress` through each piece.

    From progress 0 to 1 the pieces add up to the prediction less the baseline. One draw by the
    library then samples every piece of every path, which makes its estimate far more exact.
    """

    def __init__(self, mean: PosteriorMean, curve: Tensor, background: Tensor, pieces: int) -> None:
        super().__init__()
        self.mean, self.stride = mean, (curve - background) / pieces
        self.stations = background + torch.arange(pieces)[:, None, None, None] * self.stride

    def forward(self, progress: Tensor) -> Tensor:
        points = self.stations + progress[:, None, None] * self.stride
        values = self.mean(points.flatten(0, 2)).view(points.shape[:3])
        return values.mean(2).sum(1, keepdim=True)


def explain(
    estimator: Estimator, factor: str, curves: Curves, background: Curves, n_alike: int = 0
) -> Attributions:
    """With `n_alike`, each piece is compared with so many of the background that are like it.

    A blend of two unlike protocols would be no cell's.
    """
    shap = require("shap", "shap")
    mean = PosteriorMean(estimator, factor)
    inputs, references = _as_inputs(curves), _as_inputs(background)
    prediction = torch.cat([mean(part) for part in inputs.split(512)]).numpy()
    chosen = [_alike(each, background, n_alike) for each in curves.values]
    of_background = torch.cat([mean(part) for part in references.split(512)]).numpy()
    baselines = np.array([of_background[each].mean() for each in chosen])
    allowed = TOLERANCE * estimator.task.prior.width[mean.at]
    start, values = torch.zeros(1, *inputs.shape[1:]), np.empty(inputs.shape)
    state = np.random.get_state()  # noqa: NPY002 - shap reseeds NumPy's global stream
    with console.progress("Explaining", len(inputs)) as advance:
        for row, curve in enumerate(inputs):
            for pieces in PIECES:
                explainer = shap.GradientExplainer(
                    AlongPaths(mean, curve, references[chosen[row]], pieces), start
                )
                found = explainer.shap_values(start + 1, nsamples=1, rseed=row)
                values[row] = np.reshape(found, curve.shape)
                if abs(values[row].sum() - (prediction[row] - baselines[row])) <= allowed:
                    break
            advance(1)
    np.random.set_state(state)  # noqa: NPY002
    of_voltage, of_duration = values[..., -N_POINTS:], values[..., 0]
    if isinstance(curves, Paths):
        of_voltage = of_voltage[:, [VOLTAGE_V]]
        of_duration = values.sum(axis=(1, 2))[:, None] - of_voltage.sum(axis=2)
    baseline = baselines if n_alike else float(baselines[0])
    return Attributions(factor, of_voltage, of_duration, prediction, baseline)


def _alike(values: Array, background: Curves, n_alike: int) -> Array:
    """Rows of the background: all, or those nearest in current, voltage and charge."""
    if not n_alike:
        return np.arange(len(background))
    own = [CURRENT_A, VOLTAGE_V, CHARGE_AH]
    others = background.values[:, own]
    apart = np.abs(others - values[own]) / others.std(axis=(0, 2))[:, None]
    return apart.mean(axis=(1, 2)).argsort()[:n_alike]


def _as_inputs(curves: Curves) -> Tensor:
    t_end_s, values = as_tensors(curves)
    return torch.cat([t_end_s.expand(values.shape[:2])[..., None], values], dim=-1)
