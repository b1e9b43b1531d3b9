"""Commit ed3c377 wrote version_1.tar.xz, and c562d9c version_2.tar.xz. Never write them again."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import SMALL, TINY, cli, make_task

import batfit_lab as bl


def unpack(name, folder, monkeypatch):
    with tarfile.open(Path(__file__).with_name(name)) as archive:
        archive.extractall(folder, filter="data")
    monkeypatch.chdir(folder)
    return dict(np.load("expected.npz"))


@pytest.fixture
def stored(tmp_path, monkeypatch):
    return unpack("version_1.tar.xz", tmp_path, monkeypatch)


@pytest.fixture
def second(tmp_path, monkeypatch):
    return unpack("version_2.tar.xz", tmp_path, monkeypatch)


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


def test_an_estimator_of_a_blend_in_chained_steps_gives_the_numbers_that_it_gave(second):
    estimator = bl.load("chained")
    curves = bl.Curves(second["t_end_s"], second["voltage_v"], current_a=second["current_a"])
    assert estimator.names == list(second["names"])
    np.testing.assert_allclose(estimator.sample(curves, 20, 1), second["output"], 1e-3, 1e-4)


@pytest.mark.parametrize("source", ["estimator", "task.yaml"])
def test_a_diagnosed_task_simulates_as_it_did(second, source):
    task = bl.load("chained").task if source == "estimator" else make_task("data=task/task.yaml")
    curves = task.simulator.run(task.prior.columns(second["theta"]))
    np.testing.assert_allclose(curves.t_end_s, second["t_end_s"], rtol=1e-4)
    assert np.abs(curves.voltage_v - second["voltage_v"]).mean() < 2e-5


def test_a_data_set_of_chained_steps_is_trained_on_and_left_as_it_was(second, no_panels):
    sizes = ("data.n_train=24", "data.n_val=8", "data.n_test=8", "model.batch_size=8")
    words = ("data=task/task.yaml", "data.path=data_set.zarr", "model.encoder.components=4")
    assert cli("train", *SMALL, *sizes, *words, "model.steps=10", "out=run") == 0
    train = zarr.open_group("data_set.zarr", mode="r")["train"]
    np.testing.assert_array_equal(train["theta"][:], second["data_set.theta"])
    np.testing.assert_allclose(train["voltage_v"][:].mean(axis=(1, 2)), second["data_set.mean_v"])
