from dataclasses import dataclass

import numpy as np
import pytest
from helpers import make_task

import batfit_lab as bl
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.data.noise import POSITION
from batfit_lab.data.task import Task
from batfit_lab.evaluation.metrics import physics_voltage_error
from batfit_lab.inference import refinement
from batfit_lab.inference.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class LinearTask(Task):
    """The voltage is linear in the factors, so under a flat prior the posterior is Gaussian."""

    basis = 1e-3 * np.array([POSITION, 1 - POSITION, 10 * POSITION**2])

    def simulate(self, theta, threads=None, grid_end_s=None):
        return bl.Curves(np.full(len(theta), 1000.0), 3.5 + theta @ self.basis)


def test_refinement_finds_a_posterior_known_in_closed_form():
    base = make_task(
        "~prior.x0_c", "~prior.i0_c", "~prior.eps_am_c", "prior.i0_a=[0.1,8]", "prior.x0_a=[0.1,2]"
    )
    task, rng = LinearTask(base.simulator, base.prior, base.noise), np.random.default_rng(0)
    observed = task.observe(task.simulate(np.array([[4.0, 5.0, 1.0]])), 0)
    covariance = task.noise.white_sd_v**2 * np.linalg.inv(task.basis @ task.basis.T)
    mean = np.linalg.lstsq(task.basis.T, observed.voltage_v[0, 0] - 3.5)[0]
    budget = refinement.Budget(walkers=128, warm_up=40, steps=400, rounds=1)
    samples, _ = refinement.sample_posterior(
        task, observed, task.prior.sample(1024, rng), budget, rng, 1
    )
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((samples.mean(axis=0) - mean) / sd, 0, atol=0.06)
    np.testing.assert_allclose(
        np.cov(samples.T) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.07
    )


def test_with_no_information_it_returns_the_prior():
    """Only the right Jacobians keep uniform and log-uniform rates as they are."""

    class Blind(LinearTask):
        basis = np.zeros((6, 256))

    base, rng = (
        make_task("prior.i0_a=[0.1,4,log]", "prior.ds_c=[1,10]", "prior.i0_c=[0.5,2]"),
        np.random.default_rng(0),
    )
    task = Blind(base.simulator, base.prior, base.noise)
    observed, budget = task.simulate(np.ones((1, 6))), refinement.Budget(128, 0, 600, 1)
    samples, _ = refinement.sample_posterior(
        task, observed, task.prior.sample(1024, rng), budget, rng, 1
    )
    np.testing.assert_allclose(
        task.prior.to_unit(samples[len(samples) // 3 :]).mean(axis=0), 0.5, atol=0.03
    )


@pytest.mark.filterwarnings("ignore::batfit_lab.TrustWarning")
def test_refined_samples_fit_to_the_noise(flow_run):
    estimator = bl.load(flow_run)
    curves = noisy_test_draws(estimator.task, 4, 0).curves
    plain, refined = (
        physics_voltage_error(estimator.task, curves, method(curves, 50, seed=0))["ve_mv"]
        for method in (estimator.sample, estimator.refine)
    )
    assert refined < 0.85 < plain


def test_too_short_a_run_is_called_unconverged(flow_run, monkeypatch):
    monkeypatch.setitem(refinement.BUDGETS, "spm", refinement.Budget(64, 0, 4, 1))
    estimator = bl.load(flow_run)
    with pytest.warns(bl.TrustWarning, match="not converged"):
        estimator.refine(noisy_test_draws(estimator.task, 1, 0).curves, 10, seed=0)


@pytest.mark.parametrize("noise", ["paper", "measured"])
def test_an_early_cutoff_is_unlikely_but_defined(noise):
    task = make_task(f"noise={noise}")
    simulated = bl.simulate({"x0_a": [0.85, 0.6, 1.2]})
    right, early, impossible = Likelihood(task, task.observe(simulated[0], 0))(simulated)
    assert right > early > impossible == -np.inf


@pytest.mark.parametrize("x0_a", [0.7, 0.8, 1.0], ids=["cut-off", "steep end", "time limit"])
def test_the_model_error_likelihood_is_calibrated(x0_a):
    """On a grid of one factor, the 90 % interval holds the truth about nine times in ten."""
    task, grid = make_task("noise=measured"), np.linspace(0.8, 1.0, 401)
    simulated = bl.simulate({"eps_am_c": grid, "x0_a": x0_a})
    observed, ranks = task.observe(simulated[[200] * 150], 0), []
    for row in range(len(observed)):
        log_p = Likelihood(task, observed[row])(simulated)
        weights = np.exp(log_p - log_p.max())
        ranks.append((weights[:200].sum() + weights[200] / 2) / weights.sum())
    assert np.mean(np.abs(np.array(ranks) - 0.5) < 0.45) == pytest.approx(0.9, abs=0.07)
