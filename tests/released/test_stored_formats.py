"""Files that releases wrote. Never write them again.

Commit ed3c377 wrote version_1.tar.xz, c562d9c version_2.tar.xz, and 5a7640e version_4.tar.xz.
"""

import json
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import SMALL, TINY, cli, make_task

import batfit_lab as bl


def unpack(name, folder, monkeypatch):
    with tarfile.open(Path(__file__).with_name(name)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Debian's 3.11 has none
        archive.extractall(folder)
    monkeypatch.chdir(folder)
    return dict(np.load("expected.npz"))


@pytest.fixture
def stored(tmp_path, monkeypatch):
    return unpack("version_1.tar.xz", tmp_path, monkeypatch)


@pytest.fixture
def second(tmp_path, monkeypatch):
    return unpack("version_2.tar.xz", tmp_path, monkeypatch)


@pytest.fixture
def fourth(tmp_path, monkeypatch):
    return unpack("version_4.tar.xz", tmp_path, monkeypatch)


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


@pytest.mark.parametrize("name", ["plain", "blend"])
def test_a_stored_diagnosis_has_its_tables_and_its_aged_cell(fourth, name, no_figures):
    life = bl.load_life(name)
    life.save("again")
    for table in ("results.csv", "slow_curves.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(f"again/{table}"), pd.read_csv(f"{name}/{table}"))
    old, new = (pd.read_csv(f"{each}/summary.csv") for each in (name, "again"))
    pd.testing.assert_frame_equal(
        *(t.filter(regex="^(?!.*_difference_)") for t in (old, new[list(old)]))
    )
    for each in (life, bl.load_life("again")):
        curves = each.cell(3, "a").simulate(["Charge at 1C until 4.2 V"])
        np.testing.assert_allclose(curves.t_end_s, fourth[f"{name}.t_end_s"], rtol=1e-4)
        assert np.abs(curves.voltage_v - fourth[f"{name}.voltage_v"]).mean() < 2e-5
    drawn = life.cell(3, "a").simulate(["Charge at 1C until 4.2 V"], n_samples=20)
    assert 0.5 < drawn.t_end_s.std() / fourth[f"{name}.sampled_t_end_s"].std() < 4


def test_a_stored_type_reads_a_cycle_of_its_own_cell(fourth):
    read = bl.diagnose("piece.csv", cell_type="plain").results.iloc[0]
    assert read["verdict"] == "ok"
    np.testing.assert_allclose(list(read[["lli_total", "lam_pe"]]), [0.06, 0.08], atol=0.015)


@pytest.mark.parametrize("name", ["fixed", "any"])
def test_estimators_of_a_type_give_the_numbers_that_they_gave(fourth, name):
    estimator = bl.load(name)
    t_end_s, voltage_v, current_a = (
        fourth[f"{name}.{key}"] for key in ("t_end_s", "voltage_v", "current_a")
    )
    assert estimator.names == list(fourth[f"{name}.names"])
    with warnings.catch_warnings(action="ignore", category=bl.TrustWarning):  # it saw 24 curves
        samples = estimator.sample(bl.Curves(t_end_s, voltage_v, current_a=current_a), 20, 1)
    np.testing.assert_allclose(samples, fourth[f"{name}.output"], 1e-3, 1e-4)


def test_a_blends_task_simulates_as_it_did(fourth):
    task = make_task("data=blend/task.yaml")
    curves = task.simulator.run(task.prior.columns(fourth["fixed.theta"]))
    np.testing.assert_allclose(curves.t_end_s, fourth["fixed.t_end_s"], rtol=1e-4)
    assert np.nanmean(np.abs(curves.voltage_v - fourth["fixed.voltage_v"])) < 2e-5


@pytest.mark.parametrize(
    ("name", "array", "words"),
    [
        ("fixed", "voltage_v", ("data=blend/task.yaml", "model.encoder.components=4")),
        ("any", "paths", ("data=plain/task.yaml", "protocol=any")),
    ],
)
def test_a_types_data_set_is_trained_on_and_left_as_it_was(fourth, no_panels, name, array, words):
    sizes = ("data.n_train=24", "data.n_val=8", "data.n_test=8", "model.batch_size=8")
    how = (f"data.path={name}.zarr", "model.steps=2", "out=run")
    assert cli("train", *SMALL, *sizes, *words, *how) == 0
    train = zarr.open_group(f"{name}.zarr", mode="r")["train"]
    np.testing.assert_array_equal(train["theta"][:], fourth[f"{name}.data_set.theta"])
    np.testing.assert_allclose(train[array][:].mean(axis=(1, 2)), fourth[f"{name}.data_set.mean"])
