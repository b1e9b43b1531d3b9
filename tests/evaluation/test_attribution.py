import json

import numpy as np
import pytest
from helpers import cli

import batfit_lab as bl
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.evaluation.attribution import TOLERANCE, explain


@pytest.mark.parametrize(("run", "factor"), [("flow_run", "eps_am_c"), ("dual_run", "x0_c_ch")])
def test_values_add_up_to_the_prediction_less_the_baseline(request, run, factor):
    estimator = bl.load(request.getfixturevalue(run))
    curves = noisy_test_draws(estimator.task, 8, 0).curves
    found, width = (
        explain(estimator, factor, curves[:4], curves[4:]),
        estimator.task.prior.ranges[factor].width,
    )
    assert found.voltage.shape == (4, estimator.task.n_obs, 256)
    assert (
        np.abs(found.gap).max()
        <= TOLERANCE * width
        < np.abs(found.prediction - found.baseline).max() / 10
    )
    sampled = estimator.draw(curves[:4], 4000, 0)[..., estimator.names.index(factor)].mean(axis=1)
    np.testing.assert_allclose(found.prediction, sampled, atol=0.03 * width)


def test_a_curve_that_equals_the_background_gets_no_credit(dual_run):
    estimator = bl.load(dual_run)
    pair = noisy_test_draws(estimator.task, 2, 0).curves
    pair.voltage_v[0, 1], pair.t_end_s[0, 1] = pair.voltage_v[1, 1], pair.t_end_s[1, 1]
    found = explain(estimator, "x0_a", pair[0], pair[1])
    assert found.voltage[0, 0].any()
    assert not found.voltage[0, 1].any()


def test_the_command(flow_run, tmp_path):
    assert (
        cli("explain", f"estimator={flow_run}", "n_curves=3", "n_background=2", f"out={tmp_path}")
        == 0
    )
    summary = json.loads((tmp_path / "shap.json").read_text())
    assert summary["largest_gap"] <= summary["tolerance"]
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {
        "shap_curve",
        "shap_stacked",
    }
