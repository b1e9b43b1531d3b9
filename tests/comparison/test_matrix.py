"""Conditions are ranked, and only real differences are named."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import cli

import batfit_lab as bl
from batfit_lab.diagnosis.comparison import conditions
from batfit_lab.diagnosis.comparison.replicates import Replicates
from batfit_lab.reports.matrix_words import answer


@pytest.fixture(scope="module")
def life(matrix_folder):
    return bl.load_life(matrix_folder)


def compared(life, **how):
    return replace(life, remarks=replace(life.remarks, **how))


def test_the_conditions_are_ranked_and_the_real_differences_named(life, matrix_folder):
    table = life.conditions
    assert table["condition"][0] == "hot"
    assert list(table["cells"]) == [2, 2, 2]
    assert list(table["T"]) == ["45", "25", "25"]
    real = life.differences.query("differs")
    assert set(real["a"]) == {"hot"}, "the other two are the same under other names"
    assert {"capacity", "lli"} <= set(real["quantity"])
    assert "lam_ne" not in set(real["quantity"])
    lli = life.differences.query("a == 'hot' and quantity == 'lli'").iloc[0]
    total = life.results.set_index(["file", "cycle"]).loc[("cell_0.4C.csv", 300)]
    true = 0.1 * total["lli"] / total["lli_total"]  # the truth is a share of all the lithium
    assert lli["low"] < true < lli["high"]
    page = (matrix_folder / "report.html").read_text()
    assert "“hot” has the least measured capacity left" in page
    assert "points more LLI" in page
    assert list(pd.read_csv(matrix_folder / "differences.csv")) == conditions.DIFFERENCES


def test_cells_are_compared_at_equal_ages_and_never_in_a_trailing_half_cycle(life):
    assert life.results["cycle"].max() == 301
    assert set(life.summary["last_cycle"]) == {300}
    assert np.ptp(life.summary["at_throughput_ah"]) < 1e-6
    assert life.summary["at_cycle"].min() < 290
    assert set(compared(life, compare_at="cycles").summary["at_cycle"]) == {300}
    by_health = compared(life, compare_at="health")
    assert np.ptp(by_health.summary["capacity"]) < 1e-6
    assert by_health.differences.iloc[0][["a", "quantity"]].tolist() == ["hot", "throughput_ah"]
    reached = compared(life, end_of_life=0.85).conditions["cycle_at_85"]
    assert list(reached.notna()) == [True, False, False]


def test_with_no_measured_health_the_conditions_are_ranked_by_the_fitted_one(life, monkeypatch):
    monkeypatch.setattr("batfit_lab.diagnosis.history.measured.LEAP", -1.0)
    matrix = compared(life).matrix
    assert matrix.summary["health"].isna().all()
    assert "“hot” has the least fitted capacity" in answer(matrix)


def test_a_name_from_cells_csv_works_everywhere(life, matrix_folder, tmp_path):
    assert life.cell(file="hot 2").posterior.states[0] == pytest.approx(
        life.cell(file="cell_0.5C.csv").posterior.states[0]
    )
    assert (matrix_folder / "figures/modes_hot_2.png").exists()
    assert not life.failed
    with pytest.raises(bl.InputError, match="hot 2"):
        life.plot("hot 3")
    assert cli("export", matrix_folder, "file=hot 3", f"out={tmp_path / 'a.json'}") == 2


def test_c_rates_follow_the_nominal_capacity(life):
    aged = compared(life, capacity_ah=4.0).cell(file="hot 1")
    assert aged.simulate(["Discharge at C/2 for 1 minute"]).current_a.mean() == pytest.approx(-2)


def test_the_electrodes_parts_add_up_to_the_measured_dv_dq(life):
    table = life.differentials
    np.testing.assert_allclose(table["cathode_dv_dq"] + table["anode_dv_dq"], table["fitted_dv_dq"])
    assert np.median(np.abs(table["fitted_dv_dq"] / table["dv_dq"] - 1)) < 0.05
    first = table.query("file == 'cell_0.0C.csv' and cycle == 1")
    fallen_v = np.trapezoid(first["dv_dq"], first["charge_ah"])
    assert fallen_v == pytest.approx(np.ptp(first["voltage_v"]), rel=0.03)
    assert first["anode_dv_dq"].iloc[-1] > first["cathode_dv_dq"].iloc[-1], "it ends the discharge"


@pytest.mark.parametrize("scatter", [[1] * 6, [3, 3, 1, 1, 1, 1]], ids=["even", "uneven"])
def test_conditions_that_are_the_same_are_seldom_called_different(scatter):
    rng, names, n_matrices = np.random.default_rng(0), pd.Series(np.repeat(range(6), 3)), 400
    alarms = [conditions.FALSE_ALARMS_MEASURED + 4 * conditions.FALSE_ALARMS_FITTED]

    def found(apart):
        values = rng.normal(apart * (names == 0), np.repeat(scatter, 3))
        return Replicates(names, values, np.zeros((18, 2))).differences(*alarms)["differs"]

    assert np.mean([found(0).any() for _ in range(n_matrices)]) <= 0.05
    assert np.mean([found(15)[:5].mean() for _ in range(20)]) > 0.8


def test_without_replicates_nothing_is_called_different(two_lives):
    life = bl.load_life(two_lives)
    assert not life.differences["differs"].any()
    assert life.differences["difference"].notna().all()
    assert "With no replicates" in (two_lives / "report.html").read_text()
