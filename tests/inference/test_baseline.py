import json

import numpy as np
import pandas as pd
import pytest
from helpers import cli, run_apart

import batfit_lab as bl
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.evaluation import testing
from batfit_lab.evaluation.comparison import Baseline, Evaluation
from batfit_lab.inference.export import import_arviz
from batfit_lab.inference.nuts import jax_surrogate
from batfit_lab.inference.ridge import fit_ridge, to_free, to_shares


def test_the_jax_and_torch_surrogates_agree(surrogate_run):
    surrogate, time_s = bl.load(surrogate_run), np.linspace(0, 5000, 64)
    for theta in surrogate.task.prior.sample(3, np.random.default_rng(0)):
        in_torch = surrogate.voltage_v(time_s[None], theta[None])[0]
        np.testing.assert_allclose(jax_surrogate(surrogate)(time_s, theta), in_torch, atol=5e-6)
    assert json.loads((surrogate_run / "metrics.json").read_text())["mae_mv"] < 5


def test_mcmc_and_its_comparison_with_a_network(
    surrogate_run, flow_run, tmp_path, capsys, no_figures
):
    nuts, out = tmp_path / "nuts", tmp_path / "evaluation"
    budget = ("n_curves=2", "chains=2", "warm_up=200", "kept=50", "max_tree_depth=6", "noise=paper")
    run_apart("mcmc", f"surrogate={surrogate_run}", *budget, f"out={nuts}")
    table, stored = pd.read_csv(nuts / "diagnostics.csv"), np.load(nuts / "samples.npz")
    assert table["sigma_mv"].between(0.6, 3).all()
    assert np.isfinite(table[["r_hat", "effective_size", "divergences"]]).all(axis=None)
    np.testing.assert_allclose(table["x0_c_mean"], stored["truth"][:, 3], atol=0.05)
    assert import_arviz().from_netcdf(nuts / "samples.nc").posterior["x0_c"].shape == (2, 50, 2)

    words = (
        f"estimator={flow_run}",
        f"surrogate={surrogate_run}",
        f"mcmc={nuts}",
        "n_test=200",
        "ve_curves=5",
    )
    assert cli("evaluate", *words, "refine=true", "n_refined=2", f"out={out}") == 0
    found = json.loads((out / "metrics.json").read_text())
    assert found["pe_interval"][0] < found["pe"] < found["pe_interval"][1]
    assert found["refined"]["ve_mv"] == pytest.approx(0.73, abs=0.1)
    assert found["comparison"]["network"]["wasserstein"]["marginal"]["x0_c"] < 30
    assert {"ranks", "joint_coverage", "corner_mcmc_0"} <= {
        p.stem for p in (out / "figures").iterdir()
    }

    assert cli("evaluate", f"estimator={flow_run}", f"out={flow_run}") == 2
    assert "results of train, which would be lost" in capsys.readouterr().err


def test_a_curve_that_refinement_flags_is_left_out_of_its_distance(flow_run):
    flow = bl.load(flow_run)
    test = noisy_test_draws(flow.task, 3, 0)
    samples = flow.draw(test.curves, 50, 0)
    test.curves.voltage_v[0] += 0.3 * (-1) ** np.arange(256)  # far outside the training data
    evaluation = Evaluation(flow, None, testing.Testing(n_samples=50), 0)
    evaluation.beside(Baseline(test, samples, np.ones(3, bool)), with_refined=True)
    found = evaluation.found["comparison"]
    assert found["network"]["wasserstein"]["n_curves"] == 3
    assert found["refined"]["wasserstein"]["n_curves"] == 2
    assert found["refined"]["converged_share"] == pytest.approx(2 / 3)


def test_the_ridge_map_straightens_inverts_and_knows_its_jacobian():
    rng = np.random.default_rng(0)
    along = rng.random((96, 2))
    thin = 0.2 + 0.5 * along[:, 0] * along[:, 1] + 1e-3 * rng.standard_normal(96)
    shares = np.column_stack([along[:, 0], thin, along[:, 1]])
    ridge = fit_ridge(shares)
    assert ridge.scale.min() < 1e-3
    for point in shares[:5]:
        free = to_free(ridge, point)
        back, log_jacobian = to_shares(ridge, free, np)
        np.testing.assert_allclose(back, point, atol=1e-9)
        slopes = [
            (to_shares(ridge, free + nudge, np)[0] - back) / 1e-6 for nudge in 1e-6 * np.eye(3)
        ]
        assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-4)
    far = [to_shares(ridge, np.full(3, end), np)[0] for end in (-20.0, 20.0)]
    assert 0 <= np.min(far) <= np.max(far) <= 1
