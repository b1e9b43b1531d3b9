"""The energy balance: against closed forms, and against PyBaMM's lumped DFN."""

import numpy as np
import pytest

import batfit_lab as bl
from batfit_lab.solvers.heat import lagged

SMALL_P2D = {"name": "p2d", "n_shells": 10, "n_electrode": 5, "n_separator": 3}
PLAIN = {"anode": "graphite", "cathode": "nmc622", "capacity_ah": 2.0}
DISCHARGE = ["Discharge at 2C for 20 minutes"]


def warming(cell=PLAIN, **heat):
    return cell | {"heat": {"capacity_j_k": 40.0, "cooling_w_k": 0.05} | heat}


@pytest.mark.parametrize(
    ("physics", "anode"),
    [("spm", "graphite"), ("zones", "graphite_silicon"), (SMALL_P2D, "graphite")],
)
def test_with_no_cooling_the_energy_that_a_round_trip_loses_is_all_in_the_cell(physics, anode):
    steps = ["Discharge at 1C for 20 minutes", "Charge at C/2 for 40 minutes", "Rest for 3 hours"]
    # The first two trips bring a blend's silicon to where the third leaves it.
    cell = warming(PLAIN | {"anode": anode}, capacity_j_k=400.0, cooling_w_k=0.0)
    curves = bl.simulate(cell=cell, protocol=steps * 3, physics=physics)
    power_w, time_s = (curves.voltage_v * curves.current_a)[0, -3:], curves.time_s[0, -3:]
    risen_k = curves.temperature_k[0, -1, -1] - curves.temperature_k[0, -3, 0]
    assert 400 * risen_k == pytest.approx(np.trapezoid(power_w, time_s).sum(), rel=0.03)


def test_a_resting_cell_cools_exponentially_to_its_surroundings():
    steps = [*DISCHARGE, "Rest for 1 minute", "Rest for 1600 seconds"]
    curves = bl.simulate(cell=warming(), protocol=steps, physics="spme", temperature_k=283.0)
    rise_k = curves.temperature_k[0] - 283.0
    assert rise_k[0, 0] == 0
    assert rise_k[0, -1] > 5
    assert rise_k[2] == pytest.approx(rise_k[2, 0] * np.exp(-curves.time_s[0, 2] / 800), abs=0.15)


def test_entropy_warms_one_way_cools_the_other_and_shifts_the_voltage():
    plain, entropic = warming(), warming(cathode_entropy_v_k=[-4e-4])
    for way, sign in (("Discharge", 1), ("Charge", -1)):
        one, other = (
            bl.simulate(cell=each, protocol=[f"{way} at 0.2 A for 4 hours"], physics="spm")
            for each in (plain, entropic)
        )
        more_k = (other.temperature_k - one.temperature_k)[0, 0, -1]
        assert more_k == pytest.approx(sign * 0.2 * 298.15 * 4e-4 / 0.05, rel=0.03)
    rest_v = [bl.replay([0], [0], cell=each, temperature_k=[318.15]) for each in (plain, entropic)]
    assert rest_v[1] - rest_v[0] == pytest.approx(-20 * 4e-4, abs=1e-6)


def test_a_cell_with_no_heat_stays_at_its_temperature_as_one_with_endless_cooling_does():
    cells = PLAIN, warming(cooling_w_k=1e6)
    plain, cooled = (bl.simulate(cell=each, protocol=DISCHARGE, physics="zones") for each in cells)
    assert plain.temperature_k == pytest.approx(298.15)
    assert cooled.voltage_v == pytest.approx(plain.voltage_v, abs=1e-6)


def test_a_replay_warms_as_a_chain_does_unless_its_temperature_was_logged():
    curves = bl.simulate(cell=warming(), protocol=DISCHARGE, physics="zones")
    time_s, current_a = curves.time_s[0, 0], curves.current_a[0, 0]
    own, logged, held = (
        bl.replay(time_s, current_a, cell=warming(), physics="zones", temperature_k=each)[0]
        for each in (None, curves.temperature_k[0, 0], 298.15 + 0 * time_s)
    )
    assert np.abs(own - curves.voltage_v[0, 0]).mean() < 3e-4
    assert np.abs(logged - own).mean() < 3e-4 < 0.01 < np.abs(held - own).mean()


def test_ida_refuses_a_cell_that_warms():
    with pytest.raises(bl.InputError, match="solver=fast"):
        bl.simulate(cell=warming(), solver="ida")


def test_a_lag_follows_a_ramp_exactly_whatever_its_rows():
    time_s = np.array([0.0, 0.0, 3.0, 50.0, 1000.0])
    expected = time_s - 40 * (1 - np.exp(-time_s / 40))
    assert lagged(time_s, time_s[:, None].copy(), 40.0)[:, 0] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore")
def test_at_3c_it_is_within_1_k_and_5_mv_of_pybamms_lumped_dfn(first_life, tmp_path):
    import pybamm

    path, steps = tmp_path / "cell.json", ["Discharge at 3C until 3.0 V"]
    aged = first_life.cell(1)
    exported = aged.to_bpx(path)
    parameters = pybamm.ParameterValues.create_from_bpx(path)
    parameters["Total heat transfer coefficient [W.m-2.K-1]"] = (
        0.05 / parameters["Cell cooling surface area [m2]"]
    )
    parameters["Positive electrode OCP entropic change [V.K-1]"] = -2e-4
    peer = pybamm.Simulation(
        pybamm.lithium_ion.DFN(exported.options),
        parameter_values=parameters,
        experiment=pybamm.Experiment(steps, "5 seconds"),
    ).solve()
    design = aged.cell.design
    cell = {"bpx": path, "series_activation_j_mol": design.series_activation_j_mol}
    cell = warming(cell, capacity_j_k=design.heat.capacity_j_k, cathode_entropy_v_k=[-2e-4])
    own = bl.simulate(
        cell=cell, protocol=steps, physics={"name": "zones", "n_electrode": 6, "n_shells": 14}
    )
    time_s = own.time_s[0, 0, 1:245]
    peer_k = peer["Volume-averaged cell temperature [K]"](time_s)
    assert np.ptp(peer_k) > 25
    assert np.abs(own.temperature_k[0, 0, 1:245] - peer_k).max() < 1
    assert np.abs(own.voltage_v[0, 0, 1:245] - peer["Voltage [V]"](time_s)).max() < 0.005
