import numpy as np
import pytest
from helpers import make_task

from batfit_lab.evaluation.distances import wasserstein, wasserstein_ratios
from batfit_lab.evaluation.metrics import Scores, parameter_metrics

PRIOR = make_task().prior


def metrics_of_gaussians(claimed_over_true_sd):
    rng = np.random.default_rng(0)
    truth, sd = PRIOR.sample(3000, rng), 0.01 * PRIOR.width
    means = truth + sd * rng.standard_normal(truth.shape)
    samples = means[:, None] + claimed_over_true_sd * sd * rng.standard_normal((3000, 400, 6))
    return parameter_metrics(Scores.of(samples, truth, PRIOR, rng), PRIOR.names)


def test_a_calibrated_posterior_has_the_known_scores():
    found = metrics_of_gaussians(1.0)
    assert found["pe"] == pytest.approx(np.sqrt(2 / np.pi), rel=0.02)
    assert found["pe_s"] == pytest.approx(np.sqrt(4 / np.pi), rel=0.02)
    assert found["ce"] < 1
    assert found["tarp_gap"] < 3


def test_an_overconfident_posterior_is_caught():
    found = metrics_of_gaussians(0.5)
    assert found["ce"] == pytest.approx((68.27 - 38.29) + (95.45 - 68.27) + (99.73 - 86.64), abs=3)
    assert found["tarp_gap"] > 10


def test_wasserstein_of_a_shift_is_its_length_and_of_the_prior_is_all():
    rng = np.random.default_rng(0)
    points = rng.random((100, 2))
    np.testing.assert_allclose(wasserstein(points, points + np.array([3, 4])), [5, 3, 4])
    narrow = PRIOR.low + 0.01 * PRIOR.width * rng.random((3, 200, 6))
    broad = PRIOR.sample(600, rng).reshape(3, 200, 6)
    assert wasserstein_ratios(narrow, broad, PRIOR, 0)["joint"] == pytest.approx(100, abs=5)
