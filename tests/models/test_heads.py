import numpy as np
import pytest
import torch
from pydantic import TypeAdapter

from batfit_lab.models.flow_matching import FlowMatchingHead
from batfit_lab.models.heads import HeadSettings
from batfit_lab.models.modules import Optimisation, exponential, linear

HEADS = [
    {"name": "gaussian", "layers": 1, "width": 32},
    {"name": "correlated"},
    {"name": "flow", "affine_layers": 2, "spline_layers": 1, "bins": 4, "context": 4, "width": 16},
]
MIXING, NOISE_SD = torch.tensor([[1.0, 0.8], [0.0, 0.5]]), 0.4


@pytest.mark.parametrize("settings", HEADS, ids=lambda each: each["name"])
def test_a_head_learns_a_posterior_known_in_closed_form(settings):
    """θ is standard normal and y = Aθ + noise, so the posterior is Gaussian."""
    torch.manual_seed(0)
    head = TypeAdapter(HeadSettings).validate_python(settings).build(2, 2)
    plan = Optimisation(optimiser="soap", schedule="linear", learning_rate=0.02, batch_size=512)
    optimiser = plan.build(head.parameters())
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: linear(500, step))
    for _ in range(500):
        theta = torch.randn(512, 2)
        optimiser.zero_grad()
        observed = theta @ MIXING.T + NOISE_SD * torch.randn(512, 2)
        (-head(observed).log_prob(theta).mean()).backward()
        optimiser.step()
        schedule.step()

    observed = torch.tensor([[0.9, -0.3]])
    covariance = torch.linalg.inv(torch.eye(2) + MIXING.T @ MIXING / NOISE_SD**2)
    mean = covariance @ MIXING.T @ observed[0] / NOISE_SD**2
    if settings["name"] == "gaussian":  # the best independent Gaussian has the right marginals
        covariance = covariance.diag().diag()
    samples = head(observed).sample((20_000,))[:, 0]
    np.testing.assert_allclose(samples.mean(0), mean, atol=0.04)
    np.testing.assert_allclose(samples.T.cov(), covariance, atol=0.03)
    exact = torch.distributions.MultivariateNormal(mean, covariance).log_prob(samples)
    divergence = (head(observed).log_prob(samples[:, None])[:, 0] - exact).mean()
    assert abs(divergence.item()) < 0.02


def test_the_published_schedule():
    assert [exponential(100, step) for step in (0, 75, 100)] == pytest.approx([1, 0.01, 0.01])


def test_flow_matching_learns_a_posterior_with_two_modes():
    """θ is standard normal and y = |θ| + noise, so its sign is unknown."""
    torch.manual_seed(0)
    head = FlowMatchingHead(in_features=1, d=1, context=4, width=32, layers=2, steps=8)
    plan = Optimisation(optimiser="soap", schedule="linear", learning_rate=0.02, batch_size=512)
    optimiser = plan.build(head.parameters())
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: linear(600, step))
    for _ in range(600):
        theta = torch.randn(512, 1)
        optimiser.zero_grad()
        head.loss(theta.abs() + 0.1 * torch.randn(512, 1), theta).backward()
        optimiser.step()
        schedule.step()
    samples = head.sample(torch.tensor([[1.0]]), 4000).detach()
    assert (samples > 0).float().mean() == pytest.approx(0.5, abs=0.06)
    assert samples.abs().mean() == pytest.approx(0.99, abs=0.05)
    assert samples.abs().std() == pytest.approx(0.1, abs=0.05)
