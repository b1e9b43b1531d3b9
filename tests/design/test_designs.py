"""The next test, the fastest charge and a network's protocol, tried on the cells' own truth."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import TINY, cli

import batfit_lab as bl
from batfit_lab.design import steps
from batfit_lab.design.charging import ChargeDesign
from batfit_lab.design.limits import Limits
from batfit_lab.design.next_test import NO_SEARCH, Planner
from batfit_lab.design.optimiser import Budget, Family, search
from batfit_lab.design.targets import Target
from batfit_lab.diagnosis.simulated_life import CELL, ageing

LAST_CELL = {name: each[-1] for name, each in ageing(12, 0.15, 0.07, 0.12).items()}


def test_the_optimiser_finds_a_minimum_beside_designs_that_cannot_run():
    def cost(point):
        return np.nan if point[0] > 0.75 else np.hypot(point[0] - 0.7, point[1] - 0.2)

    found = search(Family("plane", lambda *point: point, (0.3, 0.6)), cost, Budget(12, 16))
    assert found[0] == pytest.approx((0.7, 0.2), abs=0.02)
    assert max(each[0] for each in found) <= 0.75


def test_a_written_current_never_passes_its_limit_and_pybamm_reads_it():
    import pybamm

    for current_a in np.geomspace(2e-5, 900, 40):
        step = pybamm.step.string(steps.current(current_a, 61.7, 4.2))
        assert 0.989 * current_a < -step.value <= current_a * (1 + 1e-6)
        assert step.duration == 61


def usual_tests(life, target, hours):
    fit = life.fits[0]
    aimed_at = Target.named(fit, target, fit.findings.ends[1])
    return Planner(fit, Limits.of(fit), hours).ranked(aimed_at, NO_SEARCH)


def test_the_true_cell_runs_each_test_within_limits(first_life, common_folder, tmp_path):
    folder = common_folder / "first_life"
    assert cli("design", f"life={folder}", "target=lam_ne", "hours=12", f"out={tmp_path}") == 0
    table, last = pd.read_csv(tmp_path / "next_test.csv"), first_life.results.iloc[-1]
    assert table["width_after"].is_monotonic_increasing
    assert table["width_now"][0] == pytest.approx(last["lam_ne_high"] - last["lam_ne_low"])
    assert table["width_with_half_cells"][0] < table["width_now"][0]
    for sentences in table["steps"].str.split("; "):
        true = bl.simulate(LAST_CELL, physics="zones", cell=CELL, protocol=sentences)
        assert true.t_end_s.sum() <= 12 * 3600
        assert 2.99 < true.voltage_v.min() < true.voltage_v.max() < 4.21
        assert np.abs(true.current_a).max() <= 1.02 * lives_fastest_a(first_life)


def lives_fastest_a(life):
    return life.cycles[["charge_a", "discharge_a"]].abs().max(axis=None)


def test_a_test_that_helps_does_not_narrow_a_band_without_end(discharges_life):
    day, month = (usual_tests(discharges_life, "resistance", h).iloc[0] for h in (24, 720))
    assert day["helps"]
    assert 0.7 * day["width_after"] < month["width_after"] < 0.9 * month["width_now"]


def test_discharges_are_promised_about_the_band_of_whole_cycles(first_life, discharges_life):
    whole, half = (usual_tests(e, "lam_pe", 24).iloc[0] for e in (first_life, discharges_life))
    assert half["width_after"] < half["width_now"]
    assert half["width_after"] == pytest.approx(whole["width_now"], rel=0.2)


def test_no_charge_is_advised_on_an_open_margin(discharges_life):
    with pytest.raises(bl.InputError, match=r"unresolved in cycle 12.*Measure a whole cycle"):
        discharges_life.cell().fastest_charge()


@pytest.mark.parametrize(("limit", "most_k"), [("anode", 400.0), ("temperature", 300.0)])
def test_a_staged_charge_just_holds_in_fresh_draws_and_in_the_true_cell(first_life, limit, most_k):
    aged = first_life.cell()
    charge = ChargeDesign(aged.posterior, 0.1, 0.7, 298.15, 9.0, 4.6, most_k, threads=2).fastest()
    assert charge.limit == limit
    assert str(charge).count("no guarantee") == 1
    with pytest.warns(bl.TrustWarning, match="far outside"):
        fresh = aged.simulate(charge.steps, temperature_k=298.15, start=0.1, n_samples=400, seed=9)
    holds = (fresh.anode_v.min(axis=(1, 2)) > 0) & (fresh.temperature_k.max(axis=(1, 2)) < most_k)
    assert 0.93 < holds.mean() < 0.995
    stages = np.array([re.findall(r"([\d.]+) A for (\d+)", s)[0] for s in charge.steps], float)
    slow_ah = first_life.results["slow_capacity_ah"].iloc[-1]
    assert stages.prod(axis=1).sum() / 3600 == pytest.approx(0.6 * slow_ah, rel=0.04)
    assert charge.minutes == pytest.approx(stages[:, 1].sum() / 60)
    true = bl.simulate(LAST_CELL, physics="p2d", cell=CELL, protocol=charge.steps)
    assert true.anode_v.min() > -0.005


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["target=lam"], "lam_[pn]e"),
        (["target=charge", "start=0.8", "end=0.2"], "above start"),
        (["target=charge", "hours=2"], "hours= has no bearing"),
        (["hours=0.1"], "between 0.25"),
    ],
)
def test_a_design_that_cannot_be_made_is_refused(first_life, common_folder, capsys, words, message):
    out = common_folder / "no_design"
    assert cli("design", f"life={common_folder / 'first_life'}", *words, f"out={out}") == 2
    assert re.search(message, capsys.readouterr().err)
    assert not out.exists()


def test_a_designed_protocol_promises_less_error_and_trains(tmp_path, monkeypatch):
    monkeypatch.setattr("batfit_lab.design.for_network.SEARCH", Budget(1, 6))
    words = ("target=[ds_c,i0_c]", "hours=1", "max_c_rate=2", f"out={tmp_path}")
    assert cli("design", *words) == 0
    errors = pd.read_csv(tmp_path / "expected_errors.csv", index_col=0).loc[["ds_c", "i0_c"]]
    assert (errors["designed"] < errors["own"] * 2 / 3).all()
    protocol = tmp_path / "protocol.yaml"
    sentences = yaml.safe_load(protocol.read_text())["steps"]
    assert sum(int(re.search(r"for (\d+) s", each)[1]) for each in sentences) <= 3600
    estimator = bl.train(*TINY, f"protocol={protocol}", f"out={tmp_path / 'run'}")
    assert estimator.task.n_obs == len(sentences)
