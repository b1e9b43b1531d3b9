import numpy as np
import pytest
from helpers import make_task
from hypothesis import given, settings
from hypothesis import strategies as st

import batfit_lab as bl
from batfit_lab.cells.factors import FACTORS, capacity_ah, quantities
from batfit_lab.solvers import p2d, spm
from batfit_lab.solvers.draws import make_draws

TASK = make_task("data=p2d_27")
SLOW = {"step": {"direction": "discharge", "c_rate": 0.01, "cutoff_v": 3.0, "time_limit_s": 1e6}}


def mean_error_mv(one, other):
    return 1e3 * np.abs(one.voltage_v - other.voltage_v).mean()


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32 - 1), st.sampled_from([-0.0095, -0.03, 0.019]))
def test_lithium_is_conserved_and_moves_as_the_charge_does(seed, current_a):
    simulator = TASK.simulator
    step = simulator.protocol[0].model_copy(
        update={
            "current_a": current_a,
            "cutoff_v": 4.5 if current_a > 0 else 2.0,
            "time_limit_s": 100.0,
        }
    )
    factors = TASK.prior.columns(TASK.prior.sample(1, np.random.default_rng(seed))[0])
    factors |= {"x0_a": 1.0, "x0_c": 1.0, "ce0": 1.0}
    draw = make_draws(simulator.cell, factors, 1, (step,), step)[0]
    work = p2d.make_workspace(30, 32, 32)
    outcome, _, time_s = p2d.march(draw, simulator.cell.tables, step.limits, work, 1e-3, 100.0)
    assert outcome == bl.Outcome.TIME_LIMIT

    values, shells = (
        quantities(simulator.cell.design, factors, (step,), step),
        (np.arange(30) + 0.5) ** 2,
    )
    for particles, side, sign in zip(work.particles, ("anode", "cathode"), (1, -1), strict=True):
        gained = np.average(particles.x.mean(axis=1), weights=shells) - values[f"{side}.x0"]
        volume = 3 * shells.sum() / 30**3  # shells of r² Δr fall just short of a sphere
        moved_ah = gained * volume * capacity_ah(values, side)
        assert moved_ah == pytest.approx(sign * current_a * time_s / 3600, rel=1e-4)
    pores = np.repeat((draw["porosity"] * draw["thickness_m"])[[0, 2, 1]], 32)
    assert np.average(work.stack["ce"][:96], weights=pores) == pytest.approx(1.2, rel=1e-4)


def test_spm_lithium_moved_equals_charge_passed():
    """With instant diffusion and kinetics the voltage is the potentials' at the charge passed."""
    simulator = make_task().simulator
    curves = bl.simulate(dict.fromkeys(("ds_a", "ds_c", "i0_a", "i0_c"), 1e7))
    values = quantities(simulator.cell.design, {}, simulator.protocol, simulator.protocol[0])
    passed_ah = 0.0095 * curves.time_s[0, 0] / 3600 / (1 - 1 / (4 * 30**2))
    potentials_v = [
        np.interp(
            values[f"{side}.x0"] + sign * passed_ah / capacity_ah(values, side),
            np.linspace(0, 1, len(table)),
            table[:, 0],
        )
        for side, sign, table in zip(
            ("anode", "cathode"), (-1, 1), simulator.cell.tables.surface, strict=True
        )
    ]
    np.testing.assert_allclose(curves.voltage_v[0, 0], potentials_v[1] - potentials_v[0], atol=2e-5)


def test_spm_steps_are_second_order():
    factors = {"ds_c": 0.3, "x0_a": 0.8}
    exact, *coarse = (bl.simulate(factors, solver={"spm_steps": n}) for n in (5120, 80, 160, 320))
    errors = np.array([mean_error_mv(each, exact) for each in coarse])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.3)


def test_p2d_steps_are_second_order():
    simulator = make_task("data=comparison_charge", "physics=p2d").simulator
    step = simulator.protocol[0].model_copy(update={"time_limit_s": 300.0})
    draw = make_draws(simulator.cell, {"x0_a": 2.0}, 1, (step,), step)[0]

    def solve(tolerance_v):
        work = p2d.make_workspace(30, 32, 32)
        _, n_steps, _ = p2d.march(
            draw, simulator.cell.tables, step.limits, work, tolerance_v, 300.0
        )
        return n_steps, work.particles[0].x.copy()

    (_, exact), *coarse = map(solve, (1e-7, 1e-3, 1e-4, 1e-5))
    errors = [np.abs(x - exact).mean() for _, x in coarse]
    order = -np.polyfit(np.log([n for n, _ in coarse]), np.log(errors), 1)[0]
    assert order == pytest.approx(2, abs=0.4)


def test_p2d_tends_to_spm_as_transport_gets_fast():
    single = bl.simulate({"x0_a": 0.8})
    solids = dict.fromkeys(("brug_s_a", "brug_s_c"), 1e-3)
    errors = [
        mean_error_mv(
            bl.simulate({"x0_a": 0.8, "kappa": k, "de": k, **solids}, physics="p2d"), single
        )
        for k in (1, 10, 1000)
    ]
    assert errors[0] > 5 * errors[1] > 10 * errors[2]
    assert errors[2] < 0.1


@pytest.mark.parametrize("physics", ["spm", "p2d"])
def test_a_hundredth_of_c_runs_to_its_cutoff(physics):
    curves = bl.simulate(physics=physics, protocol=SLOW)
    assert curves.outcome[0, 0] == bl.Outcome.CUTOFF
    assert curves.voltage_v[0, 0, -1] == 3.0
    assert (np.diff(curves.voltage_v[0, 0]) < 1e-4).all()
    assert 0.0189 < 0.00019 * curves.t_end_s[0, 0] / 3600 < 0.024


def test_wide_draws_have_a_curve_or_a_named_cause():
    theta = TASK.prior.sample(1000, np.random.default_rng(5))
    curves = bl.simulate(TASK.prior.columns(theta), physics="p2d", solver={"ida_fallback": False})
    assert curves.ok.mean() > 0.97
    assert (curves.outcome != bl.Outcome.SOLVER_FAILURE).all()
    assert (np.isfinite(curves.voltage_v).all(axis=(1, 2)) == curves.ok).all()


@pytest.mark.parametrize("physics", ["spm", "p2d"])
def test_a_curve_depends_on_neither_its_neighbours_nor_the_threads(physics):
    prior = make_task().prior
    theta = prior.sample(70, np.random.default_rng(0))
    together = bl.simulate(prior.columns(theta), physics=physics, threads=1)
    reverse = bl.simulate(prior.columns(theta[::-1]), physics=physics, threads=3)
    np.testing.assert_array_equal(together.voltage_v, reverse.voltage_v[::-1])


@pytest.mark.parametrize("name", FACTORS)
def test_every_factor_changes_a_curve(name):
    values = [0.5, 0.45] if name == "li_a0" else [1.0, 0.9]
    curves = bl.simulate({name: values}, physics="p2d", protocol="discharge_charge")
    assert mean_error_mv(curves[0], curves[1]) > 1e-4


def test_series_resistance_is_ohmic():
    curves = bl.simulate({"r_series_ohm_cm2": [0.0, 14.0]})  # 1 Ω on 14 cm²
    assert curves.voltage_v[0, 0, 0] - curves.voltage_v[1, 0, 0] == pytest.approx(0.0095)


def test_ida_takes_over_a_draw_that_the_kernel_gives_up(monkeypatch):
    expected = bl.simulate({"x0_a": 0.8})
    monkeypatch.setattr(
        spm, "solve_spm", lambda *arguments: arguments[-1].fill(bl.Outcome.SOLVER_FAILURE)
    )
    assert mean_error_mv(bl.simulate({"x0_a": 0.8}), expected) < 0.1
    assert not bl.simulate({"x0_a": 0.8}, solver={"ida_fallback": False}).ok.any()


def test_outcomes_are_kept_apart():
    curves = bl.simulate({"x0_a": [0.7, 1.0, 1.2, 1e-6], "x0_c": [1, 1, 1, 2.5]})
    assert [bl.Outcome(each).name for each in curves.outcome[:, 0]] == [
        "CUTOFF", "TIME_LIMIT", "IMPOSSIBLE_CELL", "STARTS_PAST_CUTOFF",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        ({"kappa": 1}, {}, "no effect in the SPM"),
        ({"x0_a_ch": 1}, {}, "both a discharge and a charge"),
        ({"i0a": 1}, {}, "Did you mean 'i0_a'"),
        ({"i0_a": [1, np.nan]}, {}, "positive and finite"),
        ({"i0_a": [1, 2], "i0_c": [1, 2, 3]}, {}, "same number"),
        ({}, {"physics": "dfn"}, "Unknown physics"),
        ({}, {"temperature_k": 25}, "temperature_k"),
    ],
)
def test_bad_input_is_named(factors, options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(factors, **options)
