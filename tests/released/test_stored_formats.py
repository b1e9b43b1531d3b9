"""version_1.tar.xz was written by commit ed3c377. Never write it again: add a new archive."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import TINY, cli

import batfit_lab as bl


@pytest.fixture
def stored(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("version_1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return dict(np.load("expected.npz"))


@pytest.mark.parametrize("name", ["flow", "cnpe_dual", "surrogate"])
def test_estimators_give_the_numbers_that_they_gave(stored, name):
    model, theta = bl.load(name), stored[f"{name}.theta"]
    curves = bl.Curves(stored[f"{name}.t_end_s"], stored[f"{name}.voltage_v"])
    assert model.names == list(stored[f"{name}.names"])
    if name == "surrogate":
        output = model.voltage_v(curves.time_s[:, 0], theta)
    else:
        output = model.sample(curves, 20, seed=1)
    np.testing.assert_allclose(output, stored[f"{name}.output"], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(model.task.simulate(theta).voltage_v, curves.voltage_v, atol=2e-5)


def test_a_data_set_is_trained_on_and_left_as_it_was(stored):
    sizes = ("data.n_train=96", "data.n_val=16", "data.n_test=16")
    assert cli("train", *TINY, *sizes, "data.path=data_set.zarr", "out=run") == 0
    assert json.loads(Path("run/metrics.json").read_text())["n_train"] == 96
    train = zarr.open_group("data_set.zarr", mode="r")["train"]
    np.testing.assert_array_equal(train["theta"][:], stored["data_set.theta"])
    np.testing.assert_allclose(train["voltage_v"][:].mean(axis=(1, 2)), stored["data_set.mean_v"])


def test_a_half_finished_study_is_finished(stored, capsys):
    first = json.loads(Path("study/trial_000/metrics.json").read_text())
    assert cli("train", "-m", "sweep=sweep.yaml", "out=study") == 0
    table = pd.read_csv("study/trials.csv")
    assert list(table["state"]) == ["complete"] * 3
    assert table["val_score"][0] == pytest.approx(first["val_score"])
    assert "Resuming from step 50 of 400" in capsys.readouterr().out


def test_stored_samples_are_compared_with(stored):
    words = ("estimator=flow", "mcmc=samples.npz", "n_test=20", "n_samples=20", "ve_curves=2")
    assert cli("evaluate", *words, "out=compared") == 0
    found = json.loads(Path("compared/metrics.json").read_text())["comparison"]["mcmc"]
    old, width = np.load("samples.npz"), bl.load("flow").task.prior.width
    error = np.abs(old["samples"].mean(axis=1) - old["truth"]) / width
    assert found["pe"] == pytest.approx(100 * error.mean())


def test_shap_values_are_written_as_they_were(stored):
    assert cli("explain", "estimator=flow", "n_curves=1", "n_background=2", "out=now") == 0
    old, new = np.load("shap.npz"), np.load("now/shap.npz")
    for key in ("format_version", "voltage", "duration", "prediction", "baseline"):
        np.testing.assert_allclose(new[key], old[key], atol=1e-3)
