"""The fitted cell at one age: why it fades, what-ifs, and its export."""

import json
import re

import numpy as np
import pytest
from helpers import cli

import batfit_lab as bl
from batfit_lab.diagnosis.simulated_life import CELL, CYCLE, ageing, simulate_life

DISCHARGE = ["Discharge at 0.5C until 3.2 V"]
FAST = ["Discharge at 2C until 3.0 V"]
CAUSES = ("lithium", "cathode", "anode", "rates")


@pytest.mark.parametrize(
    ("factor", "last", "cause"), [("lithium", 0.88, "lithium"), ("r_series_ohm_cm2", 90, "rates")]
)
def test_a_life_that_loses_one_thing_fades_by_that(first_life, factor, last, cause):
    first = 1.0 if factor == "lithium" else 5.0
    life = simulate_life({"lithium": np.ones(5), factor: np.linspace(first, last, 5)})
    results = bl.diagnose(life.log, cell_type=first_life).results
    row = results.iloc[-1]
    parts_ah = {name: row[f"fade_{name}_ah"] for name in CAUSES}
    lost_ah = results["capacity_ah"].iloc[0] - row["capacity_ah"]
    assert sum(parts_ah.values()) == pytest.approx(lost_ah, rel=0.35 if cause == "rates" else 0.05)
    assert row["lli"] == pytest.approx(life.truth["lli"].iloc[-1], abs=0.01)
    assert row[f"fade_{cause}_ah_low"] < parts_ah[cause] < row[f"fade_{cause}_ah_high"]
    assert parts_ah[cause] > 0.9 * sum(parts_ah.values())


def test_an_aged_cell_has_its_rows_capacity(first_life):
    for cycle in (1, 12):
        aged, row = first_life.cell(cycle), first_life.results.set_index("cycle").loc[cycle]
        low_v, high_v = aged.cell_type.facts.voltage_range_v
        slow = [f"Charge at C/20 until {high_v} V", f"Discharge at C/20 until {low_v} V"]
        took_h = bl.simulate(cell=aged, protocol=slow).t_end_s[0, 1] / 3600
        passed_ah = took_h * aged.cell.design.rated_a / 20
        assert passed_ah == pytest.approx(row["slow_capacity_ah"], rel=0.005)


@pytest.mark.parametrize("cycle", [1, 12])
def test_an_aged_cell_runs_a_new_protocol_as_the_true_one_does(first_life, cycle):
    steps = [*CYCLE[:2], "Discharge at 2.5 A until 3.1 V"]
    in_amperes = [each.replace("C/20", "0.15 A").replace("C/2", "1.5 A") for each in steps]
    factors = {name: each[cycle - 1] for name, each in ageing(12, 0.15, 0.07, 0.12).items()}
    true = bl.simulate(factors, physics="p2d", cell=CELL, protocol=in_amperes)
    fitted = first_life.cell(cycle).simulate(in_amperes, isothermal=True)  # as the true one is
    assert fitted.t_end_s[0, -1] == pytest.approx(true.t_end_s[0, -1], rel=0.005)
    assert np.abs(fitted.voltage_v - true.voltage_v)[0, -1].mean() < 0.004


def test_a_what_if_comes_with_a_band_around_the_fitted_cell(first_life):
    aged, charge = first_life.cell(12), ["Charge at 1C until 4.2 V"]
    best_v = aged.simulate(charge).anode_v.min()
    low_v, high_v = np.quantile(
        aged.simulate(charge, n_samples=20).anode_v.min(axis=(1, 2)), [0, 1]
    )
    assert low_v < best_v < high_v
    assert 0.001 < high_v - low_v < 0.15


@pytest.mark.parametrize(
    ("steps", "options"),
    [(["Charge at 9C until 4.2 V"], {}), (DISCHARGE, {"temperature_k": 258.0})],
)
def test_use_far_from_what_was_measured_is_warned_of(first_life, steps, options):
    with pytest.warns(bl.TrustWarning, match="far outside"):
        first_life.cell(12).simulate(steps, **options)


def gap_mv(curves, solution):
    time_s = np.linspace(0.01, 0.97, 100) * min(solution.t[-1], curves.t_end_s[0, 0])
    own_v = np.interp(time_s, curves.time_s[0, 0], curves.voltage_v[0, 0])
    return 1e3 * np.abs(solution["Voltage [V]"](time_s) - own_v).mean()


def in_pybamm(path, options, steps):
    import pybamm

    return pybamm.Simulation(
        pybamm.lithium_ion.DFN(options),
        parameter_values=pybamm.ParameterValues.create_from_bpx(path),
        experiment=pybamm.Experiment(steps, "10 seconds"),
    ).solve()


def test_an_exported_cell_runs_alike_here_and_with_no_options_loses_what_it_says(
    two_lives, tmp_path, capsys
):
    import bpx

    path, aged = tmp_path / "aged.json", bl.load_life(two_lives).cell(12, "=one.csv")
    assert cli("export", two_lives, "cycle=12", "file='=one.csv'", f"out={path}") == 0
    printed, content = capsys.readouterr().out, json.loads(path.read_text())
    assert "pybamm.lithium_ion.DFN({'contact resistance': 'true'" in printed
    assert "With no options PyBaMM silently drops" in content["Header"]["Description"]
    bpx.parse_bpx_obj(content)
    read_back = bl.simulate(cell={"bpx": path}, protocol=DISCHARGE, physics="zones")
    fitted = aged.simulate(DISCHARGE, isothermal=True)
    assert np.abs(read_back.voltage_v - fitted.voltage_v).mean() < 0.003
    said_mv = float(re.findall(r"([\d.]+) mV at 2C off", printed)[0])
    with pytest.warns(bl.TrustWarning, match="far outside"):
        fast = aged.simulate(FAST)
    assert gap_mv(fast, in_pybamm(path, {}, FAST)) == pytest.approx(said_mv, rel=0.3)


@pytest.mark.filterwarnings("ignore:This is far outside")
def test_an_exported_blend_is_within_5_mv_in_pybamm_at_2c(blend_life, tmp_path):
    aged = blend_life.cell()
    exported, fast = aged.to_bpx(tmp_path / "blend.json"), aged.simulate(FAST)
    solution = in_pybamm(exported.path, exported.options, FAST)
    assert exported.options["particle phases"] == ("2", "1")
    assert "does not run it, since it has a blend" in str(exported)
    assert max(gap_mv(fast, solution), *exported.errors_mv.values()) < 5
    assert solution.t[-1] == pytest.approx(fast.t_end_s[0, 0], rel=0.01)


@pytest.mark.parametrize(
    "words", [["cycle=99", "file='=one.csv'"], ["cycle=3"], ["out=results.csv"]]
)
def test_an_export_that_cannot_be_made_writes_nothing(two_lives, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    assert cli("export", two_lives, *words) == 2
    assert not list(tmp_path.iterdir())
