import numpy as np
import pytest
import yaml
from helpers import make_task
from hypothesis import given, settings
from hypothesis import strategies as st

import batfit_lab as bl
from batfit_lab.api import make_simulator
from batfit_lab.cells import chemistries
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.cells.factors import quantities
from batfit_lab.diagnosis.history.records import PACE
from batfit_lab.solvers import replay
from batfit_lab.solvers.draws import make_draws

SMALL_P2D = {"name": "p2d", "n_shells": 10, "n_electrode": 5, "n_separator": 3}
PLAIN = {"anode": "graphite", "cathode": "nmc622", "capacity_ah": 2.0}
BLEND = PLAIN | {"anode": "graphite_silicon"}
CYCLE = [
    "Charge at C/2 until 4.2 V", "Hold at 4.2 V until C/20", "Rest for 10 minutes",
    "Discharge at 1C until 3.0 V",
]  # fmt: skip
MODELS = [("spm", PLAIN), ("spme", PLAIN), ("spme", BLEND), ("zones", BLEND), (SMALL_P2D, PLAIN)]
each_model = pytest.mark.parametrize(
    ("physics", "cell"), MODELS, ids=["spm", "spme", "blend", "zones", "p2d"]
)
few = settings(max_examples=4, derandomize=True, deadline=None, database=None)


def error_mv(one, other):
    return 1e3 * np.abs(one - other).mean()


def joined(curves):
    began_s = np.cumsum(curves.t_end_s[0]) - curves.t_end_s[0]
    time_s = np.maximum.accumulate((curves.time_s[0] + began_s[:, None]).ravel())
    return time_s, curves.current_a[0].ravel(), curves.voltage_v[0].ravel()


@each_model
def test_a_cycle_ends_as_it_is_told_and_agrees_with_ida(physics, cell):
    fast, exact = (
        bl.simulate(physics=physics, cell=cell, protocol=CYCLE, solver=solver)
        for solver in ({"ida_fallback": False}, "ida")
    )
    assert list(fast.outcome[0]) == list(exact.outcome[0]) == [0, 0, 1, 0]
    np.testing.assert_allclose(fast.current_a[0, :, -1], [1, 0.1, 0, -2], atol=1e-3)
    np.testing.assert_allclose(fast.t_end_s, exact.t_end_s, rtol=5e-3)
    np.testing.assert_allclose(fast.current_a, exact.current_a, atol=3e-3)
    assert error_mv(fast.voltage_v, exact.voltage_v) < 0.1


@pytest.mark.parametrize(("physics", "cell"), MODELS[3:], ids=["zones", "p2d"])
def test_a_step_of_constant_power_keeps_it_and_agrees_with_ida(physics, cell):
    steps = ["Discharge at 9 W until 3.1 V", "Charge at 4000 mW for 20 minutes"]
    fast, exact = (
        bl.simulate(physics=physics, cell=cell, protocol=steps, solver=solver)
        for solver in ({"ida_fallback": False}, "ida")
    )
    assert list(fast.outcome[0]) == list(exact.outcome[0]) == [0, 1]
    power_w = fast.voltage_v[0] * fast.current_a[0]
    np.testing.assert_allclose(power_w, np.repeat([[-9.0], [4.0]], 256, axis=1), rtol=1e-3)
    np.testing.assert_allclose(fast.t_end_s, exact.t_end_s, rtol=2e-3)
    assert error_mv(fast.voltage_v, exact.voltage_v) < 0.15


def test_a_power_that_the_cell_cannot_give_has_no_curve():
    assert not bl.simulate(physics="spme", cell=PLAIN, protocol="Discharge at 1 kW for 1 hour").ok


@each_model
def test_replaying_a_simulations_current_returns_its_voltage(physics, cell):
    time_s, current_a, voltage_v = joined(bl.simulate(physics=physics, cell=cell, protocol=CYCLE))
    replayed_v = bl.replay(time_s, current_a, physics=physics, cell=cell, start="discharged")
    assert error_mv(replayed_v[0], voltage_v) < 0.15


@each_model
@few
@given(st.floats(0.3, 1.5), st.integers(60, 900))
def test_a_step_cut_in_two_gives_the_same_curve(physics, cell, rate, seconds):
    last = f"Discharge at {rate}C until 3.1 V"
    whole, halves = (
        joined(bl.simulate(physics=physics, cell=cell, protocol=steps))
        for steps in ([last], [f"Discharge at {rate}C for {seconds} seconds", last])
    )
    assert halves[0][-1] == pytest.approx(whole[0][-1], rel=2e-4)
    assert error_mv(np.interp(whole[0], halves[0], halves[2]), whole[2]) < 0.1


@pytest.mark.parametrize(
    "physics", [{"name": "spme"}, {"name": "zones"}, SMALL_P2D], ids=["spme", "zones", "p2d"]
)
@few
@given(st.floats(0.8, 1.1), st.floats(3.7, 4.0))
def test_lithium_is_conserved_and_a_long_rest_ends_on_the_open_circuit_voltage(
    physics, amount, hold_v
):
    steps = [
        "Discharge at 2 A for 20 minutes",
        f"Hold at {hold_v} V for 5 minutes",
        "Rest for 20 hours",
    ]
    simulator = make_simulator(physics | {"graded_shells": True}, steps, PLAIN)
    curves = simulator.run({"eps_am_a": amount})
    passed_ah = np.trapezoid(curves.current_a[0], curves.time_s[0]).sum() / 3600
    values = quantities(
        simulator.cell.design, {"eps_am_a": amount}, simulator.protocol, simulator.protocol[0]
    )
    anode, cathode = values["materials"]
    x = [anode.x0 + passed_ah / anode.capacity_ah, cathode.x0 - passed_ah / cathode.capacity_ah]
    rest = Equilibrium.of(simulator.cell.tables, ["anode", "cathode"], 0)
    assert curves.voltage_v[0, -1, -1] == pytest.approx(rest.voltage_v(x), abs=4e-4)


def test_a_chain_of_one_step_is_the_step_from_rest():
    for physics in ("spm", SMALL_P2D):
        chained = bl.simulate(
            {"x0_a": 0.7}, physics=physics, protocol=["Discharge at 9.5 mA until 3 V"]
        )
        assert (
            error_mv(chained.voltage_v, bl.simulate({"x0_a": 0.7}, physics=physics).voltage_v) < 0.1
        )


def test_the_spme_is_far_nearer_to_the_p2d_than_the_spm_is():
    spm, spme, p2d = (
        bl.simulate(physics=p, protocol="cccv").voltage_v for p in ("spm", "spme", "p2d")
    )
    assert error_mv(spme, p2d) < min(1.0, 0.3 * error_mv(spm, p2d))


@pytest.mark.parametrize("cell", ["xcel", PLAIN], ids=["xcel", "typical"])
@pytest.mark.parametrize("rate", ["C/2", "2C"])
def test_a_few_zones_are_near_the_full_p2d_in_voltage_and_at_the_separator(cell, rate):
    steps = [
        f"Charge at {rate} until 4.1 V",
        "Hold at 4.1 V until C/5",
        f"Discharge at {rate} until 3.2 V",
    ]
    full_p2d = {"name": "p2d", "graded_shells": True}
    zones, even, full = (
        bl.simulate(physics=each, cell=cell, protocol=steps) for each in ("zones", "spme", full_p2d)
    )
    assert error_mv(zones.voltage_v[:, ::2], full.voltage_v[:, ::2]) < 2
    errors_v = np.abs(zones.anode_v - full.anode_v)[0, :2].ravel()
    assert errors_v[:2].max() < 0.006  # in the first seconds, on the empty anode's steep end
    assert errors_v[2:].max() < 0.005
    assert error_mv(zones.anode_v, full.anode_v) < error_mv(even.anode_v, full.anode_v)


def test_the_anodes_potential_at_rest_is_that_of_its_material():
    curves = bl.simulate(
        {"x0_a": [0.8, 0.5]}, protocol=["Discharge at C/1000 for 1 second"], cell=PLAIN
    )
    cell = make_simulator(cell=PLAIN).cell
    x = cell.design.anode.x_charged * np.array([0.8, 0.5])
    expected_v = np.interp(x, np.linspace(0, 1, 8193), cell.tables.surface[0, :, 0])
    np.testing.assert_allclose(curves.anode_v[:, 0, 0], expected_v, atol=1e-4)
    np.testing.assert_array_equal(curves[1].anode_v, curves.anode_v[1:])


def test_coarse_steps_pass_the_charge_of_a_current_that_bends():
    simulator = make_simulator("zones", ["Charge at 1C for 1 second"], PLAIN)
    time_s, current_a = (
        np.array([0, 900, 1e3, 1500, 3e3, 3e3, 4e4]),
        np.array([2, 2, 1, 0.3, 0.1, 0, 0.0]),
    )
    draws = make_draws(simulator.cell, {}, 2, simulator.protocol, simulator.protocol[0])
    plans = [replay.plan_steps(time_s, current_a, 0 * time_s, 2.0, p) for p in (replay.EXACT, PACE)]
    found = replay.replay_draws(simulator.cell, simulator.physics, draws, plans, np.arange(2))
    exact_v, coarse_v = found.traces.reshape(2, -1)
    assert len(plans[1]) < len(plans[0]) / 4
    assert coarse_v[-1] == pytest.approx(exact_v[-1], abs=3e-5)


@pytest.mark.parametrize("physics", ["spme", "zones"])
def test_a_draw_does_not_depend_on_its_neighbours(physics):
    amounts = np.linspace(0.3, 1.2, 21)
    together, alone = (
        bl.simulate({"eps_am_silicon": each}, physics=physics, cell=BLEND, protocol=CYCLE)
        for each in (amounts, amounts[18])
    )
    np.testing.assert_array_equal(together.voltage_v[18], alone.voltage_v[0])
    assert (np.diff(together.t_end_s[:, 0]) != 0).all()


def test_a_blend_of_one_material_with_itself_is_that_material():
    halves = {name: {"material": "graphite", "share": 0.5} for name in ("one", "other")}
    plain, blend = (
        bl.simulate(physics="spme", cell=cell, protocol=CYCLE)
        for cell in (PLAIN, PLAIN | {"anode": {"materials": halves}})
    )
    assert error_mv(plain.voltage_v, blend.voltage_v) < 0.05


def test_hysteresis_keeps_a_rested_cell_on_its_branch():
    cell = PLAIN | {"anode": "silicon"}
    down = ["Discharge at C/10 for 5 hours", "Rest for 10 hours"]
    up = ["Discharge at C/10 for 7 hours", "Charge at C/10 for 2 hours", "Rest for 10 hours"]
    down_v, up_v = (bl.simulate(cell=cell, protocol=p).voltage_v[0, -1, -1] for p in (down, up))
    assert 0.1 < up_v - down_v < 0.35
    with pytest.raises(bl.InputError, match=r"hysteresis\. Use physics=spme"):
        bl.simulate(cell=cell, physics="p2d")


@pytest.mark.parametrize("physics", ["spme", SMALL_P2D], ids=["spme", "p2d"])
def test_a_logged_temperature_is_the_cell_at_that_temperature(physics):
    time_s = np.linspace(0, 1800, 61)
    warm, logged, cold = (
        bl.replay(
            time_s, -2 + 0 * time_s, physics=physics, cell=PLAIN, start=0.8, temperature_k=each
        )
        for each in (318.0, 318.0 + 0 * time_s, None)
    )
    assert error_mv(warm, logged) < 0.01 < 5 < error_mv(warm, cold)


def test_outcomes_are_named_and_a_skipped_step_does_not_end_the_chain():
    steps = ["Discharge at 1C for 1 minute", "Discharge at 1C until 4.3 V", "Rest for 1 minute"]
    assert list(bl.simulate(cell=PLAIN, protocol=steps).outcome[0]) == [1, 3, 1]
    emptied = bl.simulate(cell=PLAIN, protocol=["Discharge at 1C for 2 hours", "Rest for 1 hour"])
    assert list(emptied.outcome[0]) == [5, 5]
    with pytest.warns(bl.TrustWarning, match="out of its range"):
        assert list(np.isnan(bl.replay([0, 1800, 7200], [-2] * 3, cell=PLAIN)[0])) == [0, 0, 1]


@pytest.mark.parametrize("cathode", chemistries.names("cathode"))
@pytest.mark.parametrize("anode", chemistries.names("anode"))
def test_three_facts_give_a_cell_of_that_capacity(anode, cathode):
    low_v, high_v = chemistries.CHEMISTRIES[cathode].voltage_range_v
    cell = {"anode": anode, "cathode": cathode, "capacity_ah": 5.0}
    curves = bl.simulate(
        physics="spme", cell=cell, protocol=[f"Discharge at C/100 until {low_v} V"]
    )
    assert 0.05 * curves.t_end_s[0, 0] / 3600 == pytest.approx(5.0, rel=0.015)
    assert curves.voltage_v[0, 0, 0] == pytest.approx(high_v, abs=0.01)


@pytest.mark.parametrize(
    ("sentence", "expected"),
    [
        ("Discharge at C/20 for 0.5 hours", (-0.1, None, None, None, 1800)),
        ("charge at 200mA until 4.1V", (0.2, None, 4.1, None, 108000)),
        (
            "Charge at 0.5 C for 45 minutes or until 4.2 V (1 minute period)",
            (1, None, 4.2, None, 2700),
        ),
        ("Hold at 4.1 V until 50 mA", (0, 4.1, None, 0.05, 86400)),
        ("Rest for 90 seconds", (0, None, None, None, 90)),
    ],
)
def test_steps_as_people_write_them(sentence, expected):
    (step,) = make_simulator(protocol=[sentence], cell=PLAIN).protocol
    found = (step.current_a, step.hold_v, step.cutoff_v, step.cutoff_a, step.time_limit_s)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    "sentence",
    [
        "Discharge at 1 hp until 3 V",
        "Charge at 1C",
        "Hold at 1C for 1 hour",
        "Rest",
        "Charge at C/0 for 1 h",
        7,
    ],
)
def test_a_step_that_cannot_be_read_gets_an_example(sentence):
    with pytest.raises(bl.InputError, match="Write it like 'Discharge at"):
        bl.simulate(protocol=[sentence])


def test_a_file_and_the_command_line_give_the_same_task(tmp_path):
    (tmp_path / "steps.yaml").write_text(yaml.safe_dump(CYCLE))
    facts = (
        "cell.anode=graphite",
        "cell.cathode=lfp",
        "cell.capacity_ah=2",
        "cell.anode.radius_m=9e-6",
    )
    typed, filed = (
        make_task(*facts, f"protocol={each}").simulator for each in (CYCLE, tmp_path / "steps.yaml")
    )
    assert typed.protocol == filed.protocol
    assert (typed.protocol[0].current_a, typed.cell.design.anode.radius_m) == (1.0, 9e-6)
