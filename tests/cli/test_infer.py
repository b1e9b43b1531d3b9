import numpy as np
import pandas as pd
import pytest
import xcel_lives
from helpers import TINY, cli, make_task

import batfit_lab as bl
from batfit_lab.diagnosis.amortised import fixed_protocol


def write_cell(path, task, curves):
    xcel_lives.as_cycler_table(curves, task.simulator.protocol).to_csv(path, index=False)
    return path


def infer(out, *words):
    assert cli("infer", *words, f"out={out}") == 0
    return pd.read_csv(out / "results.csv")


def test_two_cells_lives_with_their_truth_and_their_names_kept_as_text(dual_run, tmp_path):
    task = bl.load(dual_run).task
    theta = xcel_lives.ageing_factors(task, 12)
    truth = xcel_lives.true_modes(task, theta)
    truth.to_csv(tmp_path / "truth.csv", index=False)
    names = ["=cmd $x^$.csv", "<img src=x onerror=y>.csv"]
    files = [
        write_cell(tmp_path / n, task, task.observe(task.simulate(theta), k))
        for k, n in enumerate(names)
    ]
    results = infer(
        tmp_path, *files, f"estimator={dual_run}", f"reference={tmp_path / 'truth.csv'}"
    )

    assert list(results["file"].unique()) == [f"'{names[0]}", names[1]]
    assert list(results["cycle"]) == 2 * list(truth["cycle"])
    assert results["lam_ne"].isna().all()
    np.testing.assert_allclose(results["lli_ch"], results["lli_dis"], atol=1e-8)
    for mode in ("lli", "lam_pe"):
        both = pd.Series(np.tile(truth[mode], 2))
        assert both.between(results[f"{mode}_low"], results[f"{mode}_high"]).mean() >= 0.9
    assert results["lli"].iloc[-1] == pytest.approx(truth["lli"].iloc[-1], abs=0.05)
    assert np.load(tmp_path / "samples.npz")["samples"].shape == (24, 1000, 8)
    report = (tmp_path / "report.html").read_text()
    assert "<img src=x" not in report
    assert "&lt;img src=x" in report
    assert report.count('<img src="') == report.count('<img src="data:image/png') > 0


def test_verdicts_and_the_choice_of_the_first_cycle(tmp_path, no_figures):
    task = bl.load("xcel_discharge").task
    curves = bl.simulate(
        {"x0_a": [0.8, 0.8, 0.602, 0.7], "eps_am_c": 0.9, "x0_c": 1.1}, physics="p2d"
    )
    curves.voltage_v[0, 0, 20:200] += 0.06 * np.sin(np.arange(180) / 3)
    table = xcel_lives.as_cycler_table(curves, task.simulator.protocol)
    logged = (table["Cycle Index"] != 31) | (table.groupby("Cycle Index").cumcount() % 17 == 2)
    table[logged].to_csv(tmp_path / "cell.csv", index=False)
    words = (tmp_path / "cell.csv", "estimator=xcel_discharge")
    results = infer(tmp_path, *words)
    assert list(results["verdict"]) == [
        "outside training data",
        "ok",
        "edge of prior",
        "outside training data",
    ]
    assert "x0_a is at the low end" in results["reason"][2]
    assert "sparsely" in results["reason"][3]
    assert list(results["lli_status"]) == ["untrusted", "resolved", "resolved", "untrusted"]
    assert set(results["first_cycle"]) == {11}
    strict = infer(tmp_path, *words, "first_cycle=21", "max_fit_error_mv=0.01")
    assert strict["lli"][2] == 0 > strict["lli"][1]
    assert strict["verdict"][1] == "poor fit"


def test_the_fit_takes_a_coarse_mesh_only_where_that_is_near_enough():
    gentle, harsh = (make_task(f"data={name}") for name in ("camp", "p2d_27"))
    assert fixed_protocol._for_fitting(harsh, *fixed_protocol._prior_draws(harsh)) is harsh
    coarse = fixed_protocol._for_fitting(gentle, *fixed_protocol._prior_draws(gentle))
    assert coarse.simulator.physics.n_electrode < gentle.simulator.physics.n_electrode
    theta = gentle.prior.sample(16, np.random.default_rng(1))
    gaps_v = np.abs(coarse.simulate(theta).voltage_v - gentle.simulate(theta).voltage_v)
    assert gaps_v.mean(axis=(1, 2)).max() < 2.5e-4


def test_preview_tells_a_prior_that_covers_from_one_that_does_not(tmp_path, capsys):
    task = bl.load("xcel_discharge").task
    file = write_cell(tmp_path / "cell.csv", task, bl.simulate({"x0_a": 0.7, "eps_am_c": 0.9}))
    for word, n in (("prior.x0_a=[0.6,1]", 1), ("prior.x0_a=[0.95,1]", 0)):
        narrow = ("prior.x0_c=[0.95,1.05]", "prior.eps_am_c=[0.88,1]")
        assert cli("preview", file, word, *narrow, "noise=measured", f"out={tmp_path}") == 0
        assert f"covers {n} of your 1" in capsys.readouterr().out


def test_the_measured_xcel_discharge(shared_data, tmp_path, capsys):
    results = infer(tmp_path, shared_data / "xcel/p492-13-raw.csv", "estimator=xcel_discharge")
    (row,) = results.to_dict("records")
    assert (row["cycle"], row["verdict"]) == (9, "ok")
    assert row["voltage_mae_mv"] < 10
    for name, least_squares in {"x0_a": 0.82, "x0_c": 1.075, "eps_am_c": 0.89}.items():
        assert abs(row[f"{name}_mean"] - least_squares) < 2 * row[f"{name}_sd"]
    assert "partly charged (cycle 8)" in capsys.readouterr().out


def test_another_cell_is_refused(shared_data, tmp_path, capsys):
    file = shared_data / "camp/b10a_cell3.csv.gz"
    assert cli("infer", file, "estimator=xcel_discharge", f"out={tmp_path / 'out'}") == 2
    assert "another cell" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_demo_labels_its_cell_as_simulated(tmp_path, no_panels, no_figures, monkeypatch):
    monkeypatch.setattr("batfit_lab.cli.demo.CYCLES", np.arange(1, 400, 100))
    task = ("data=xcel", "physics=spm", "prior=li_conserving", "noise=measured")
    quoted = ",".join(f"'{word}'" for word in (*TINY, *task))
    assert cli("demo", f"training=[{quoted}]", f"out={tmp_path}") == 0
    assert "Simulated data" in (tmp_path / "report.html").read_text()
    assert len(pd.read_csv(tmp_path / "results.csv")) == 4
    assert len(pd.read_csv(tmp_path / "second_cell/results.csv")) == 4
    assert "Simulated data" in (tmp_path / "with_half_cells/report.html").read_text()
    drawn = bl.load_life(tmp_path / "with_half_cells")
    true_lli, last = drawn.remarks.reference["lli"].iloc[-1], drawn.results.iloc[-1]
    assert last["lli_low"] < true_lli < last["lli_high"]
    assert len(pd.read_csv(tmp_path / "design/next_test.csv")) == 5
    assert "Charge at" in (tmp_path / "design/charge.yaml").read_text()
