import multiprocessing
from functools import partial

import numpy as np
import pytest
import torch

from batfit_lab.inference.fast.encoder import FastEncoder
from batfit_lab.inference.fast.flow import FastFlow
from batfit_lab.models.encoders import WhitenedEncoder, WhitenedSettings
from batfit_lab.models.heads import FlowSettings

FLOW = FlowSettings(name="flow", affine_layers=3, spline_layers=2, bins=4, context=4, width=16)


@pytest.fixture(autouse=True)
def three_threads_and_no_gradients():
    usual = torch.get_num_threads()
    torch.set_num_threads(3)
    with torch.no_grad():
        yield
    torch.set_num_threads(usual)


def randomised(module, sd):
    for weights in module.parameters():
        weights.normal_(std=sd)
    return module


@pytest.mark.parametrize(("n_curves", "n_samples"), [(1, 1), (1, 4001), (2, 1000), (50, 65)])
@pytest.mark.parametrize("d", [2, 7])
def test_the_flow_draws_what_zukos_does(d, n_curves, n_samples):
    torch.manual_seed(d)
    head, context = randomised(FLOW.build(3, d), 0.2), torch.randn(n_curves, 3)
    torch.manual_seed(0)
    expected = head.draw(context, n_samples)
    torch.manual_seed(0)
    np.testing.assert_allclose(FastFlow(head)(context, n_samples), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("n_obs", [1, 2])
def test_the_encoder_gives_torchs_context(n_obs):
    torch.manual_seed(0)
    settings = WhitenedSettings(name="whitened", components=5, width=19, blocks=4)
    encoder = randomised(WhitenedEncoder(settings, n_obs), 0.4)
    t_end_s, voltage_v = 500 + 100 * torch.rand(40, n_obs), 3 + torch.rand(40, n_obs, 256)
    encoder.fit(t_end_s, voltage_v)
    voltage_v[0] += 20  # far into the squeezed tails
    expected = encoder(t_end_s, voltage_v)
    np.testing.assert_allclose(FastEncoder(encoder)(t_end_s, voltage_v), expected, atol=1e-3)


def test_a_forked_process_samples_after_its_parent_has():
    draw = partial(FastFlow(FLOW.build(3, 2)), torch.zeros(1, 3), 1000)
    draw()
    child = multiprocessing.get_context("fork").Process(target=draw, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
