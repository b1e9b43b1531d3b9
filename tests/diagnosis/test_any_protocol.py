"""One network for any use of a type: its draws, and the pieces of log that it reads."""

import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import yaml
import zarr
from helpers import (
    ROOT,
    TINY,
    cli,
    command,
    host_syncs_in_a_step,
    make_task,
    run_apart,
    without_panels,
)

import batfit_lab as bl
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.simulated_life import CELL, CYCLE, ageing, simulate_life
from batfit_lab.solvers import paths

pytestmark = pytest.mark.usefixtures("no_panels", "no_figures")
SMALL = ("model/head=correlated", "model.encoder.width=64", "model.encoder.blocks=2")


@pytest.fixture(scope="module")
def words(first_life, common_folder):
    return f"data={common_folder / 'first_life' / 'task.yaml'}", "protocol=any"


@pytest.fixture(scope="module")
def run(trained, words):
    with without_panels():
        sizes = ("data.n_train=4096", "model.steps=700", "model.batch_size=256")
        return trained("any", *words, *SMALL, *sizes)


@pytest.fixture(scope="module")
def estimator(run):
    return bl.load(run)


def infer(log, estimator, **options):
    return bl.infer(log, estimator=estimator, baseline="type", n_samples=200, **options)


def charges(log, low_v, high_v):
    return log[(log["current_a"] > 0) & log["voltage_v"].between(low_v, high_v)]


def assert_bands_hold(results, truth):
    both = results.merge(truth, on="cycle", suffixes=("", "_true"))
    assert (both["verdict"] == "ok").all()
    for mode in MAIN_MODES:
        assert both[f"{mode}_true"].between(both[f"{mode}_low"], both[f"{mode}_high"]).mean() > 0.9


def test_draws_keep_to_their_ranges_and_count_the_charge_that_they_pass(words):
    task = make_task(*words, "protocol.c_rate=[0.2,1]", "protocol.temperature_k=[280,290]")
    theta = task.prior.sample(256, np.random.default_rng(0))
    legs = task.simulate(theta, threads=2)
    np.testing.assert_array_equal(legs.values, task.simulate(theta, threads=1).values)
    assert legs.ok.mean() > 0.9
    time_s, current_a, _, charge_ah, kelvin = np.moveaxis(legs[legs.ok].values, 1, 0)
    is_probed = np.ptp(kelvin, axis=1) > 0  # the others show their surroundings' temperature
    assert 280 <= kelvin[~is_probed].min() < kelvin[~is_probed].max() <= 290
    assert 0.5 < is_probed.mean() < 0.9
    assert 279 < kelvin.min() < 295 < kelvin.max()
    assert np.quantile(np.abs(current_a), 0.999) < 1.05 * task.cell_type.model.capacity_ah
    missed_ah = np.trapezoid(current_a, time_s) / 3600 - charge_ah[:, -1]
    assert np.median(np.abs(missed_ah)) < 0.01 * CELL["capacity_ah"]
    seen = task.observe(legs[legs.ok], 0)
    assert seen.voltage_v.shape == (legs.ok.sum(), 1, 256)
    assert not seen.values[:, [paths.TIME_S, paths.CHARGE_AH], 0].any()
    assert np.mean([not each for each in task.beyond_ranges(seen)]) > 0.9


def test_a_gpu_would_not_wait_within_a_step(words, tmp_path):
    few = ("data.n_train=128", "data.n_val=32", "data.n_test=32", "model.batch_size=16")
    assert (
        host_syncs_in_a_step("regime=quick", *words, *few, "test.n_samples=8", f"out={tmp_path}")
        == []
    )


def test_factors_and_states_are_each_others_inverse(estimator):
    task = estimator.task
    theta = task.prior.sample(50, np.random.default_rng(0))
    found = task.cell_type.factors(task.states(theta))
    np.testing.assert_allclose(
        np.column_stack([found[n] for n in estimator.names]), theta, 1e-6, 0.05
    )


def test_it_gives_the_table_of_a_diagnosis(run, lives, first_life, tmp_path):
    lives[1].log.to_csv(tmp_path / "cell.csv", index=False)
    assert (
        cli("infer", tmp_path / "cell.csv", f"estimator={run}", "baseline=type", f"out={tmp_path}")
        == 0
    )
    results = pd.read_csv(tmp_path / "results.csv")
    assert set(first_life.results) <= set(results)
    assert_bands_hold(results, lives[1].truth)
    assert (results["lli"] - lives[1].truth["lli"]).abs().mean() < 0.025
    assert (results["resistance_ohm_low"] > 0).all()
    assert np.load(tmp_path / "samples.npz")["samples"].shape[:2] == (12, 1000)
    assert bl.load_life(tmp_path).cell().simulate("Discharge at 1C until 3 V").ok.all()


def biased(estimator, **sds):
    """The network, with these factors off by so many of its own sd."""
    draw, shifts = type(estimator).draw, [sds.get(name, 0) for name in estimator.names]

    def shifted(*given):
        samples = draw(*given)
        return samples + shifts * samples.std(axis=1, keepdims=True)

    return mock.patch.object(type(estimator), "draw", shifted)


def test_a_network_that_is_off_is_corrected_by_the_short_fit(estimator, lives):
    with biased(estimator, lithium=4):
        results = infer(lives[1].log.query("cycle > 8"), estimator).results
    assert_bands_hold(results, lives[1].truth)
    assert np.abs(results["lli"].to_numpy() - lives[1].truth["lli"][8:]).max() < 0.01


def test_refinement_leaves_a_false_valley_of_the_networks(estimator, lives):
    with biased(estimator, eps_am_a=-1, eps_am_c=-1):
        life = infer(charges(lives[1].log.query("cycle < 6"), 3.45, 4.1), estimator, refine=True)
    assert (life.results["lam_ne"] - lives[1].truth["lam_ne"][:5]).abs().max() < 0.03


def test_refined_partial_charges_are_near_the_truth(estimator, lives):
    life = infer(charges(lives[1].log, 3.45, 4.1), estimator, refine=True)
    assert_bands_hold(life.results, lives[1].truth)
    errors = life.results[list(MAIN_MODES)] - lives[1].truth[list(MAIN_MODES)]
    assert (errors.abs().mean() < [0.01, 0.02, 0.02]).all()


def test_a_refined_piece_that_starts_in_mid_charge_is_fitted_from_its_first_point(estimator, lives):
    life = infer(charges(lives[1].log.query("cycle > 9"), 3.75, 4.15), estimator, refine=True)
    assert all(abs(t.fitted_v[0] - t.measured_v[0]) < 0.003 for t in life.cells[0].traces)


def test_a_check_up_far_from_the_types_rate_is_read(estimator):
    slow = [each.replace("C/2 ", "C/20 ") for each in CYCLE if "Hold" not in each]
    life = simulate_life(ageing(2, 0.1, 0.05, 0.05), protocols=[slow] * 2)
    assert_bands_hold(infer(life.log, estimator, refine=True).results, life.truth)


def test_a_piece_that_says_little_gets_wide_bands(estimator, lives):
    results = infer(charges(lives[1].log, 3.85, 4.0), estimator).results
    assert (results["lam_ne_status"] == "unresolved").all()


def test_a_piece_is_read_as_it_would_be_alone(estimator, lives):
    log = lives[1].log
    among, alone = (
        infer(rows, estimator, refine=True).results.iloc[-1]
        for rows in (log[log["cycle"] > 8], log[log["cycle"] == 12])
    )
    for mode in MAIN_MODES:
        assert among[mode] == pytest.approx(alone[mode], abs=0.002)


def test_the_stretches_on_either_side_of_a_gap_are_two_pieces(estimator, lives):
    log = lives[1].log.query("cycle == 12").reset_index(drop=True)
    stop = log.index[log["current_a"] < 0][100]
    log.loc[stop:, "time_s"] += 3000
    with pytest.warns(bl.TrustWarning, match="gap"):
        assert list(infer(log, estimator).results["verdict"]) == ["ok", "ok"]


def test_another_rate_or_another_type_is_flagged(estimator):
    factors, fast = ageing(2, 0.05, 0.0, 0.0), [each.replace("C/2 ", "2C ") for each in CYCLE]
    results = infer(simulate_life(factors, protocols=[fast] * 2).log, estimator).results
    assert set(results["verdict"]) == {"outside training data"}
    assert "it runs at 2" in results["reason"][0]
    other = simulate_life(factors, cells=[build_cell(CELL | {"cathode": "lco"})] * 2)
    assert set(infer(other.log, estimator).results["verdict"]) == {"another cell"}


def test_simulated_steps_are_read_as_one_piece(estimator, first_life):
    curves = first_life.cell().simulate(list(CYCLE))
    assert estimator.sample(curves, 200, 0)[0, :, 0].mean() == pytest.approx(0.85, abs=0.04)
    with pytest.raises(bl.InputError, match="refine=true"):
        estimator.refine(curves)


def test_evaluate_says_what_to_measure(run, tmp_path):
    assert cli("evaluate", f"estimator={run}", "n_test=48", "n_samples=50", f"out={tmp_path}") == 0
    found = json.loads((tmp_path / "metrics.json").read_text())["windows"]
    from_empty = np.array(found["by_window"]["charge"][0])
    assert from_empty[-1].sum() < 0.7 * from_empty[0].sum()
    assert {"error_by_window.png", "error_by_rate.png"} < {
        p.name for p in tmp_path.glob("figures/*")
    }


def test_explain_and_preview_take_a_log(run, words, lives, tmp_path, capsys):
    file = tmp_path / "cell.csv"
    charges(lives[1].log, 3.5, 4.1).to_csv(file, index=False)
    options = ("factor=lithium", "cycle=12", "n_background=2", f"out={tmp_path}")
    assert cli("explain", file, f"estimator={run}", *options) == 0
    found = np.load(tmp_path / "shap.npz")
    total = found["voltage"].sum() + found["duration"].sum()
    assert total == pytest.approx(found["prediction"][0] - found["baseline"][0], abs=0.01)
    assert (
        cli("preview", file, *words, "protocol.c_rate=[1,2]", "n_draws=500", f"out={tmp_path}") == 0
    )
    assert "covers 0 of your 12" in capsys.readouterr().out


def test_it_trains_under_ddp_with_an_outside_encoder_on_draws_from_mpi(
    words, tmp_path, monkeypatch
):
    sizes = ("data.n_train=256", "data.n_val=32", "data.n_test=32")
    ranked, mpiexec = (
        tmp_path / "ranked.zarr",
        [Path(sys.executable).with_name("mpiexec"), "-n", "2"],
    )
    subprocess.run([*mpiexec, *command("simulate", *words, *sizes, f"out={ranked}")], check=True)
    assert (zarr.open(ranked)["train"]["outcome"][:] >= 0).all()
    monkeypatch.chdir(ROOT)
    own = ("--config-dir", ROOT / "examples" / "conf", "model/encoder=pooled", "trainer.devices=2")
    run_apart(
        "train",
        *TINY,
        *words,
        *sizes,
        *own,
        f"data.path={ranked}",
        f"out={tmp_path}/run",
        ranks_by="spawn",
    )
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["steps"] == 100


def test_a_life_that_repeats_no_protocol_gets_this_task(first_life, tmp_path):
    protocols = [[each.replace("C/2 ", f"{rate}C ") for each in CYCLE] for rate in (0.2, 0.4, 0.7)]
    log = simulate_life(ageing(3, 0.1, 0.05, 0.05), protocols=protocols).log
    bl.diagnose(log, cell_type=first_life).save(tmp_path)
    assert yaml.safe_load((tmp_path / "task.yaml").read_text())["protocol"] == "any"
    trained = bl.train(
        *TINY, f"data={tmp_path / 'task.yaml'}", "model.steps=2", f"out={tmp_path}/run"
    )
    assert "any use from" in repr(trained)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("cell=xcel", "needs a cell type"),
        ("cell.temperature_k=300", "the cell is its type's"),
        ("+prior.rs_a=[0.5,2]", "'rs_a' is fixed by the type"),
        ("protocol.temperature_k=[10,40]", "Add 273.15"),
        ("model/encoder=whitened", "model/encoder=path"),
        ("model=surrogate", "needs a fixed protocol"),
    ],
)
def test_what_it_cannot_use_is_refused(words, word, message, tmp_path, capsys):
    assert cli("train", *words, word, f"out={tmp_path}") == 2
    assert message in capsys.readouterr().err


def test_a_stray_row_between_discharges_passes_no_charge(estimator, lives):
    log = lives[1].log.query("cycle > 9")
    blips = log.groupby("cycle").head(40).groupby("cycle").tail(1).assign(current_a=-3.0)
    discharges = log[log["current_a"] < 0]
    found, clean = (
        infer(rows, estimator).results["capacity_ah"]
        for rows in (pd.concat([discharges, blips]).sort_index(), discharges)
    )
    np.testing.assert_allclose(found, clean, rtol=0.01)


def test_a_piece_of_a_dozen_rows_is_flagged_unless_it_is_refined(estimator, lives):
    rows = charges(lives[1].log.query("cycle == 12"), 3.0, 4.19).iloc[::24]
    assert "add refine=true" in infer(rows, estimator).results["reason"][0]
    assert_bands_hold(infer(rows, estimator, refine=True).results, lives[1].truth)
