import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, TINY, cli, steps_table

import batfit_lab as bl
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.cyclers.cycles import find_whole_cycles
from batfit_lab.cyclers.reader import from_table
from batfit_lab.diagnosis import simulated_life
from batfit_lab.reports.words import finding
from batfit_lab.studies.config import load_config

pytestmark = pytest.mark.usefixtures("no_figures")
KNOWN = {"anode": "graphite", "cathode": "nmc811"}


def assert_holds(results, truth, within):
    assert within >= 0.1 or truth["lli"].mean() > within, "losses of zero would pass"
    for mode in MAIN_MODES:
        true = truth.set_index("cycle")[mode][results["cycle"]].to_numpy()
        errors = np.abs(results[mode] - true)
        assert errors.mean() < within, mode
        assert errors.max() < 2.5 * within, mode
        assert (
            (results[f"{mode}_low"] <= true + 1e-9) & (true <= results[f"{mode}_high"])
        ).mean() >= 0.9


def test_two_p2d_lives_are_read_and_a_bad_file_stops_neither(two_lives, lives):
    results = pd.read_csv(two_lives / "results.csv")
    assert list(results["file"].unique()) == ["'=one.csv", "<img src=x>.csv"]
    assert set(results["verdict"]) == {"ok"}
    for (_, own), life in zip(results.groupby("file", sort=False), lives, strict=True):
        assert_holds(own, life.truth, 0.01)
        assert set(own["lli_status"]) == {"resolved"}
        assert own["resistance_ohm"].is_monotonic_increasing
        assert (own["resistance_ohm_low"] > 0).all()
        assert set(own["resistance_ohm_status"]) == {"resolved"}
        true_v = life.truth["lowest_anode_v"].to_numpy()
        assert (own["lowest_anode_v_low"].lt(true_v) & own["lowest_anode_v_high"].gt(true_v)).all()
    assert list(pd.read_csv(two_lives / "failed.csv")["file"]) == ["notes.csv"]
    assert (two_lives / "figures/modes_one.png").stat().st_size > 10_000


def test_the_slow_capacity_and_curve_are_those_of_the_true_cell(two_lives):
    steps = ["Charge at 0.147 A until 4.2 V", "Discharge at 0.147 A until 3.0 V"]
    factors = {k: v[-1] for k, v in simulated_life.ageing(12, 0.15, 0.07, 0.12).items()}
    true = bl.simulate(factors, physics="p2d", cell=simulated_life.CELL, protocol=steps)
    curve = pd.read_csv(two_lives / "slow_curves.csv").query("cycle == 12").iloc[:52]
    assert curve["charge_ah"].iloc[-1] == pytest.approx(
        0.147 * true.t_end_s[0, 1] / 3600, rel=0.005
    )
    assert np.abs(curve["voltage_v"] - true.voltage_v[0, 1, ::5]).mean() < 0.005


def test_the_chemistry_is_found_a_recovery_kept_and_a_bad_cycle_flagged():
    factors = simulated_life.ageing(14, 0.15, 0.05, 0.05)
    factors["lithium"][8:] += 0.025
    life = simulated_life.simulate_life(factors, physics="zones")
    bad = life.log["cycle"] == 5
    life.log.loc[bad, "voltage_v"] += 0.04 * np.sin(life.log["time_s"][bad] / 400)
    found = bl.diagnose(life.log)
    assert "Electrodes: graphite | nickel oxide" in found.fits[0].findings.notes[0]
    assert list(found.results.query("verdict != 'ok'")["cycle"]) == [5]
    assert found.results["lli_status"][4] == "untrusted"
    assert_holds(found.results.drop(index=4), life.truth, 0.01)
    assert found.results["lli_total"].iloc[-1] < found.results["lli"].iloc[-1]
    assert found.results["lli"].diff()[8] == pytest.approx(life.truth["lli"].diff()[8], abs=0.004)


def test_discharges_alone_have_wider_bands_and_a_wrong_cathode_is_named(
    lives, first_life, discharges_life
):
    log, alone = lives[0].log, discharges_life.results
    assert_holds(alone, lives[0].truth, 0.03)
    assert alone["lam_pe_sd"].iloc[-1] > first_life.results["lam_pe_sd"][11]
    wrong = bl.diagnose(log.query("cycle in (1, 11)"), anode="graphite", cathode="lmo").results
    assert set(wrong["verdict"]) == {"wrong chemistry"}
    assert set(wrong["lli_status"]) == {"untrusted"}


def test_top_ups_alone_leave_the_lithium_unresolved(lives):
    log = lives[0].log
    results = bl.diagnose(log.query("current_a > 0 and voltage_v > 3.85"), **KNOWN).results
    assert_holds(results, lives[0].truth, 0.1)
    assert results["lli_status"].iloc[-1] == "unresolved"
    assert "would narrow its band in cycle 12" in results["reason"].iloc[-1]


def test_one_cycle_and_files_with_ages(lives, tmp_path):
    log = lives[0].log
    one = bl.diagnose(log[log["cycle"] == 1], **KNOWN)
    assert list(one.results[["lli", "verdict"]].iloc[0]) == [0, "ok"]
    assert "train.py" in one.save(tmp_path)["table 1"]
    assert "protocol: any" in (tmp_path / "task.yaml").read_text()
    tables = [log[log["cycle"] == n].assign(cycle=1) for n in (12, 1)]
    aged = bl.diagnose(tables, cycles=[12, 1], **KNOWN).results
    assert list(aged["file"]) == ["table 2", "table 1"]
    assert_holds(aged, lives[0].truth, 0.01)


def test_the_finding_compares_whole_cycles_and_finds_no_loss_where_there_is_none(first_life):
    factors = simulated_life.ageing(7, 0.1, 0.0, 0.0)
    log = simulated_life.simulate_life(factors).log
    first, last = (log.index[log["cycle"] == n] for n in (1, 7))
    cut_short = log.loc[first[-len(first) // 3] : last[len(last) // 5]]
    life = bl.diagnose(cut_short, cell_type=first_life)
    assert list(life.results["verdict"]) == ["ok"] * 7
    assert finding(life.cells[0]).startswith("From cycle 2 to 6 ")
    assert [each.cycle for each in life.cells[0].windows] == [2, 2, 6, 6]
    assert "none found" in finding(life.cells[0])


def test_an_lto_cell_is_of_the_wrong_chemistry(lives):
    log = lives[0].log.query("cycle == 1 and current_a < 0")
    results = bl.diagnose(log.assign(voltage_v=log["voltage_v"] - 1.45), **KNOWN).results
    assert set(results["verdict"]) == {"wrong chemistry"}


@pytest.mark.parametrize("numbering", ["none", "constant", "each step", "restarting"])
def test_cycles_are_found_whatever_their_numbers(lives, numbering):
    log = lives[0].log
    numbers = {
        "constant": 0,
        "each step": (np.sign(log["current_a"]).diff() != 0).cumsum(),
        "restarting": log["cycle"] % 5,
    }
    table = (
        log.drop(columns="cycle") if numbering == "none" else log.assign(cycle=numbers[numbering])
    )
    cycles = find_whole_cycles(from_table(table, "log"))
    assert [each.rows.start for each in cycles] == list(np.flatnonzero(log["cycle"].diff() != 0))
    assert (np.diff([each.number for each in cycles]) > 0).all()


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([(9000, 0, 3.7, 3.7, 50, 1)], "no charge or discharge"),
        ([(9000, -1, 16.4, 12, 50, 1)], "pack"),
        ([(9000, -1e-4, 1.2, 0.01, 50, 1)], "half-cell.*anode="),
    ],
)
def test_what_cannot_be_diagnosed_gets_a_short_message(steps, message):
    with pytest.raises(bl.InputError, match=message):
        bl.diagnose(steps_table(*steps))


def test_a_cathodes_half_cell_is_told_from_a_full_cell():
    from batfit_lab.cells.galleries import shipped

    x = np.linspace(0.01, 0.995, 200)
    log = pd.DataFrame({"time_s": 9e4 * x, "current_a": -1e-4, "voltage_v": shipped("nca")(x)})
    with pytest.raises(bl.InputError, match=r"half-cell.*cathode="):
        bl.diagnose(log)


@pytest.mark.parametrize("name", ["clocks_forward", "lone_zero_volt", "gap_under_load"])
def test_checkup_finds_no_loss_between_identical_curves(name, tmp_path):
    assert cli("checkup", FAULTS / f"checkup_{name}.csv", f"out={tmp_path}") == 0
    second = pd.read_csv(tmp_path / "checkup.csv").iloc[1]
    if name == "gap_under_load":
        assert (second["verdict"], second["lli_status"]) == ("gap in log", "untrusted")
    else:
        assert (second["verdict"], second["lli"]) == ("ok", pytest.approx(0, abs=0.002))


def test_checkup_names_each_file_of_one_cell(tmp_path):
    files = [FAULTS / f"checkup_{name}.csv" for name in ("clocks_forward", "lone_zero_volt")]
    assert cli("checkup", *files, "same_cell=true", f"out={tmp_path}") == 0
    assert list(pd.read_csv(tmp_path / "checkup.csv")["file"]) == [
        f.name for f in files for _ in "12"
    ]


def test_a_moved_task_trains_an_estimator_that_reads_its_own_type_alone(two_lives, lives, tmp_path):
    task = shutil.copytree(two_lives, tmp_path / "moved") / "task.yaml"
    sizes = (
        "data.n_train=6000",
        "model.steps=400",
        "model.batch_size=128",
        "model/head=correlated",
    )
    assert load_config("train", [f"data={task}"])["model"]["steps"] == 12_000
    assert cli("train", *TINY, *sizes, f"data={task}", f"out={tmp_path / 'run'}") == 0
    estimator = bl.load(tmp_path / "run")
    assert [str(step).split()[0] for step in estimator.task.simulator.protocol] == [
        s.split()[0] for s in simulated_life.CYCLE
    ]

    def read(log):
        log.to_csv(tmp_path / "cell.csv", index=False)
        assert (
            cli("infer", tmp_path / "cell.csv", f"estimator={tmp_path / 'run'}", f"out={tmp_path}")
            == 0
        )
        return pd.read_csv(tmp_path / "results.csv")

    log = lives[1].log
    without_hold = (log["cycle"] == 4) & log["current_a"].between(0.01, 1.4)
    rests_late = (log["cycle"] > 7) * 40.0
    results = read(log.assign(time_s=log["time_s"] + rests_late)[~without_hold])
    assert list(results["cycle"]) == [n for n in range(1, 13) if n != 4]
    assert "another protocol" in (tmp_path / "skipped.csv").read_text()
    assert set(results["verdict"]) <= {"ok", "edge of prior"}
    assert_holds(results, lives[1].truth, 0.04)
    bent = log["voltage_v"] + 0.12 * np.sin(
        np.pi * (log["voltage_v"].clip(3.0, 4.15) - 3.0) / 0.575
    )
    assert set(read(log.assign(voltage_v=bent))["lli_status"]) == {"untrusted"}

    curves = estimator.task.simulator.run({"ocv0": estimator.task.prior.high[-1]})
    assert estimator.sample(curves, 10).shape == (1, 10, len(estimator.names))
    with pytest.raises(bl.InputError, match="current_a"):
        estimator.sample(bl.Curves(curves.t_end_s, curves.voltage_v), 10)


def test_a_simulated_life_of_another_solver(shared_data):
    folder = shared_data / "virtual/nmc532"
    tables = {side: folder / f"{side}.csv" for side in KNOWN}
    results = bl.diagnose([folder / "checkups.csv.gz"], **tables).results
    assert_holds(results, pd.read_csv(folder / "truth.csv"), 0.01)


def test_an_lfp_life_is_read_unnamed_though_a_blend_fits_three_of_its_cycles_better(shared_data):
    folder = shared_data / "virtual/lfp"
    life = bl.diagnose(folder / "cycles.csv.gz")
    results = life.results
    assert str(life.fits[0].cell_type) == "graphite | lfp"
    assert set(results["verdict"]) == {"ok"}
    assert set(results["lam_pe_status"][1:]) == {"unresolved"}
    true = pd.read_csv(folder / "truth.csv", index_col="cycle").loc[results["cycle"]]
    for mode in MAIN_MODES:
        is_held = results[f"{mode}_low"].le(true[mode].to_numpy() + 1e-9)
        assert (is_held & results[f"{mode}_high"].ge(true[mode].to_numpy())).mean() >= 0.9
