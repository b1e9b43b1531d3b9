"""Lives that warm, or lie in the cold, or rest for long; and what-ifs with heat."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_task

import batfit_lab as bl
from batfit_lab.cells.description import build_cell
from batfit_lab.cyclers.reader import from_table
from batfit_lab.data.building import restore_task
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.diagnosis.posterior.calibrate import teachers
from batfit_lab.diagnosis.simulated_life import CELL, CYCLE, ageing, simulate_life
from batfit_lab.studies.loading import load_cell_type

pytestmark = [
    pytest.mark.filterwarnings("ignore:This is far outside"),
    pytest.mark.usefixtures("no_figures"),
]
HEAT = {"capacity_j_k": 45.0, "cooling_w_k": 0.025, "cathode_entropy_v_k": [0.0, -2e-4]}
BRISK = [each.replace("Discharge at C/2", "Discharge at 3 A") for each in CYCLE]
DISCHARGE = ["Discharge at 4.5 A until 3.1 V"]
LOSSES = (0.15, 0.07, 0.12)


def life_of(n, steps=BRISK, **changes):
    cells = [build_cell(CELL | changes)] * n
    return simulate_life(ageing(n, *LOSSES), physics="zones", cells=cells, protocols=[steps] * n)


def history_of(log):
    return gather_logs("cell", {"cell": from_table(log, "cell")})


@pytest.fixture(scope="module")
def warm():
    return life_of(4, heat=HEAT, temperature_k=293.15)


@pytest.fixture(scope="module")
def warm_life(stored_life, warm):
    return stored_life("warm_life", lambda: warm.log, anode="graphite", cathode="nmc811")


def test_a_probe_gives_the_heat_capacity_the_cooling_and_the_surroundings(warm_life, warm):
    design = warm_life.cell(4).cell.design
    assert np.ptp(warm.log["temperature_k"]) > 10
    assert design.heat.capacity_j_k == pytest.approx(45, rel=0.15)
    assert design.heat.cooling_w_k == pytest.approx(0.025, rel=0.15)
    assert design.temperature_k == pytest.approx(293.15, abs=0.7)
    assert "The temperature logged on the cell gives" in " ".join(warm_life.cells[0].notes)


def test_a_warm_cell_predicts_a_faster_discharge_in_a_cooler_chamber(warm_life):
    factors = {name: each[-1] for name, each in ageing(4, *LOSSES).items()}
    cell = CELL | {"heat": HEAT, "temperature_k": 288.15}
    true = bl.simulate(factors, physics="zones", cell=cell, protocol=DISCHARGE)
    aged = warm_life.cell(4)
    own = aged.simulate(DISCHARGE, temperature_k=288.15)
    held = aged.simulate(DISCHARGE, temperature_k=288.15, isothermal=True)
    assert np.abs(own.temperature_k - true.temperature_k).max() < 1.5
    assert held.temperature_k == pytest.approx(288.15)
    assert np.abs(own.voltage_v - true.voltage_v).mean() < 0.01
    assert np.abs(held.voltage_v - true.voltage_v).mean() > 0.03


def test_a_warm_cells_estimator_simulates_what_it_was_trained_on(warm_life, tmp_path):
    warm_life.save(tmp_path)
    task = make_task(f"data={tmp_path / 'task.yaml'}")
    stored = restore_task(task.describe(), task.tables())
    theta = task.prior.sample(4, np.random.default_rng(0))
    assert task.simulator.cell.design.heat
    np.testing.assert_array_equal(stored.simulate(theta).t_end_s, task.simulate(theta).t_end_s)


def test_a_sister_in_another_rig_has_its_own_cooling(warm_life):
    sister = life_of(2, heat=HEAT | {"cooling_w_k": 0.1}, temperature_k=298.15)
    design = bl.diagnose(sister.log, cell_type=warm_life).cell().cell.design
    assert design.heat.cooling_w_k == pytest.approx(0.1, rel=0.2)
    assert design.temperature_k == pytest.approx(298.15, abs=0.5)


def test_without_a_probe_the_band_of_the_temperature_is_far_wider(warm_life, first_life):
    def relative_width(life):
        curves = life.cell().simulate(DISCHARGE, n_samples=40)
        low, high = np.quantile(np.ptp(curves.temperature_k, axis=(1, 2)), [0.05, 0.95])
        return np.log(high / low)

    assert 0.1 < relative_width(warm_life) < 0.5 * relative_width(first_life)
    assert "No temperature was logged" in " ".join(first_life.cells[0].notes)


@pytest.mark.parametrize(
    ("column", "has_probe"),
    [
        (lambda log: log["temperature_k"].round(1), True),
        (lambda log: 293.15 + 0.2 * (log["temperature_k"] - 293.15), True),
        (lambda log: 293.15, False),
        (lambda log: 293.15 + 0.4 * np.sin(log["time_s"] / 200), False),
        (lambda log: 293.15 + 0.01 * (log["temperature_k"] - 293.15), False),
    ],
    ids=["cell", "cooled cell", "set point", "swinging chamber", "air near the cell"],
)
def test_a_chambers_column_is_told_from_a_cells(warm, column, has_probe):
    history = history_of(warm.log.assign(temperature_k=column))
    assert {each.course.has_probe for each in history.records} == {has_probe}


def test_a_cold_sister_is_read_through_an_updated_copy_of_the_type(warm_life, warm, tmp_path):
    slower = {"material": "graphite", "activation_j_mol": [60e3, 35e3]}
    cold = life_of(4, CYCLE, heat=HEAT, temperature_k=277.0, anode=slower)
    histories = [history_of(each.log) for each in (cold, warm)]
    assert [each.temperature_k > 290 for each in teachers(FitSettings(), histories)] == [True]
    bl.diagnose(cold.log, cell_type=warm_life).save(tmp_path)
    life = bl.load_life(tmp_path)
    assert set(life.results["verdict"]) == {"ok"}
    assert life.results["voltage_mae_mv"].max() < 2
    assert life.results["lli"].to_numpy() == pytest.approx(cold.truth["lli"], abs=0.02)
    assert "updated by its own cycles" in " ".join(life.cells[0].notes)
    for source in (life, tmp_path):
        assert (load_cell_type(source).shared == warm_life.fits[0].cell_type.shared).all()


def test_a_long_rest_that_the_model_cannot_explain_decides_no_verdict(first_life):
    life = life_of(3, [*CYCLE[:-1], "Rest for 4 hours"])
    log = life.log
    is_resting = (log["current_a"] == 0) & (log["voltage_v"] < 3.8)
    rested_s = log["time_s"] - log["time_s"].mask(is_resting).ffill()
    results = bl.diagnose(
        log.assign(voltage_v=log["voltage_v"] + 0.05 * np.log1p(rested_s / 100)),
        cell_type=first_life,
    ).results
    assert set(results["verdict"]) == {"ok"}
    assert results["lli"].to_numpy() == pytest.approx(life.truth["lli"], abs=0.015)


def test_a_what_if_starts_where_it_is_told_to(warm_life):
    aged, slow = warm_life.cell(4), ["Discharge at C/50 until 3.0 V"]
    whole_s, *parts_s = (
        aged.simulate(slow, start=each).t_end_s[0, 0] for each in (None, "charged", 0.25)
    )
    assert np.array(parts_s) / whole_s == pytest.approx([1, 0.25], abs=0.005)


def test_a_what_if_holds_a_power(warm_life):
    curves = warm_life.cell(4).simulate("Discharge at 9 W until 3.1 V", n_samples=5)
    assert curves.ok.all()
    assert curves.voltage_v * curves.current_a == pytest.approx(-9, rel=0.02)


@pytest.mark.parametrize("n_samples", [None, 4])
def test_a_profile_gives_what_the_same_steps_do(warm_life, n_samples):
    aged = warm_life.cell(4)
    steps = aged.simulate("Charge at 3 A for 20 minutes", start=0.2, n_samples=n_samples)
    profile = pd.DataFrame({"time_s": 500 + steps.time_s[0, 0, ::5], "current_a": 3.0})
    curves = aged.simulate(profile, start=0.2, n_samples=n_samples)
    assert curves.ok.all()
    assert curves.time_s == pytest.approx(steps.time_s[..., ::5])
    for name, within in (("voltage_v", 2e-3), ("anode_v", 2e-3), ("temperature_k", 0.1)):
        assert getattr(curves, name) == pytest.approx(getattr(steps, name)[..., ::5], abs=within)


@pytest.mark.parametrize("n_samples", [None, 3])
@pytest.mark.parametrize(
    "use", [["Discharge at 1C for 2 hours"], {"time_s": [0, 1800, 7200], "current_a": [-3] * 3}]
)
def test_a_draw_that_fails_says_so(warm_life, use, n_samples):
    with pytest.warns(bl.TrustWarning, match="empty or full"):
        curves = warm_life.cell(4).simulate(use, n_samples=n_samples)
    assert not curves.ok.any()
    assert np.isnan([curves.voltage_v[..., -1], curves.anode_v[..., -1]]).all()


@pytest.mark.parametrize(
    ("use", "options", "message"),
    [
        (DISCHARGE, {"start": 20}, "0 to 1"),
        (DISCHARGE, {"temperature_k": 25}, "Add 273.15"),
        ({"time_s": [0, 1]}, {}, "current_a"),
        ({"time_s": [1, 0], "current_a": [1, 1]}, {}, "backwards"),
        (DISCHARGE * 100, {"n_samples": 5000}, "limit"),
    ],
)
def test_a_what_if_that_cannot_be_run_is_refused(warm_life, use, options, message):
    with pytest.raises(bl.InputError, match=message):
        warm_life.cell(4).simulate(use, **options)
