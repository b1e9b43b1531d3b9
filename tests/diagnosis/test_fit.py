"""The fit's core, each part against something that does not share its code."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from helpers import make_task
from scipy.optimize import approx_fprime

import batfit_lab as bl
from batfit_lab.cells import corrections
from batfit_lab.cells.description import build_cell
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.parameters import Values
from batfit_lab.cyclers.reader import from_table
from batfit_lab.data.noise import error_bases
from batfit_lab.diagnosis import simulated_life
from batfit_lab.diagnosis.amortised import task_file
from batfit_lab.diagnosis.fit import priors, starts, templates
from batfit_lab.diagnosis.fit.optimiser import Ending, Fit, minimise
from batfit_lab.diagnosis.fit.problem import Arrow, Quadratic
from batfit_lab.diagnosis.fit.settings import FitSettings, FitTrace, Stage
from batfit_lab.diagnosis.fit.study import pose
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.diagnosis.history.part import Part


@pytest.fixture(scope="module")
def history(lives):
    return gather_logs("cell", {"cell": from_table(lives[0].log, "cell")})


@pytest.fixture(scope="module")
def fit(first_life, history):
    """Of four cycles, with the shared values free."""
    life, rows = first_life.fits[0], np.array([0, 3, 7, 11])
    problem = pose(FitSettings(), life.cell_type.model, [Part.of(history, rows)])
    return Fit.at(problem, Values(life.posterior.states[rows], life.cell_type.shared))


def test_every_derivative_is_that_of_central_differences(fit):
    problem, (states, shared) = fit.problem, fit.values
    jacobian, reaches = problem.jacobian(fit.values), at.column(problem.model.state_table, "reach")
    moves = [Values(0.01 * each, 0 * shared) for each in np.diag(reaches)]
    moves += [Values(0 * states, 0.001 * each) for each in np.eye(len(shared))]
    for k, move in enumerate(moves):
        back = Values(-move.states, -move.shared)
        up_v, down_v = (problem.residual_v(fit.values.moved(each)) for each in (move, back))
        predicted_v = (
            jacobian.by_state @ np.atleast_2d(move.states)[0] + jacobian.by_shared @ move.shared
        )
        missed_v = np.abs((up_v - down_v) / 2 - predicted_v).mean()
        assert missed_v <= 0.03 * np.abs(predicted_v).mean() + 1e-8, k


def test_the_priors_gradient_is_that_of_its_cost(fit, lives):
    log = lives[0].log.query("current_a < 0")
    discharges = Part.of(gather_logs("", {"": from_table(log, "")}), np.array([0, 3, 7, 11]))
    prior = pose(FitSettings(), fit.problem.model, [discharges]).prior
    assert prior.like_starts.per_sd.all()
    shape = fit.values.states.shape
    states = fit.values.states + 0.01 * np.random.default_rng(0).normal(size=shape)
    expected = approx_fprime(states.ravel(), lambda flat: prior.cost(flat.reshape(shape)), 1e-8)
    found = sum(each.gradient(states, each.weights(states)) for each in prior.near(states))
    np.testing.assert_allclose(found, expected, 1e-3, 1e-3)


def cost_of_life(model, ages, lithium, capacity, anode=0.0):
    """Each argument is a logarithm over the cycles."""
    history = SimpleNamespace(
        root_cycles=ages, log_fade=capacity, lasting_fade=0 * ages, lived_share=1.0
    )
    states = np.zeros((len(ages), len(at.STATE)))
    states[:, at.LITHIUM], states[:, at.ANODE] = lithium, anode
    part = Part.of(history, np.arange(len(ages)))
    return priors.over_life(FitSettings().priors, model, part).cost(states)


def test_the_priors_cost_of_a_smooth_life_does_not_hang_on_how_often_it_was_logged(fit):
    def cost(n):
        ages = np.linspace(0, 1, n)
        return cost_of_life(fit.problem.model, ages, -0.1 * ages**2, -0.1 * ages**2, -0.1 * ages**2)

    assert cost(30) == pytest.approx(cost(3000), rel=0.05)


def test_lithium_may_leap_only_where_the_capacity_does(fit):
    ages = np.linspace(0, 1, 9)
    leap = -0.3 * (ages > 0.3)
    assert cost_of_life(fit.problem.model, ages, leap, 0 * ages) > 100
    assert cost_of_life(fit.problem.model, ages, leap, leap) < 10


def test_a_cycle_starts_where_the_last_one_ended_unless_the_log_is_broken(fit, history, lives):
    assert history.follows_on[1:].all()
    thinned = gather_logs("", {"": from_table(lives[0].log.query("cycle != 3"), "")})
    assert list(np.flatnonzero(~thinned.follows_on)) == [0, 2]
    part = Part.of(thinned, np.arange(4))
    ties = starts.counted(FitSettings().priors, fit.problem.model, part, np.ones(4))
    assert list(ties.places[:, 0] // len(at.STATE)) == [1, 3]


def test_the_banded_step_is_the_dense_one(fit):
    problem, (states, shared) = fit.problem, fit.values
    linear = problem.prior.linear
    gaussian = replace(linear, gain_stiffness=np.ones(len(linear.targets)))
    problem, jacobian = replace(problem, prior=priors.Prior(gaussian)), problem.jacobian(fit.values)
    step = Quadratic(problem, jacobian).step(
        fit.values, fit.residual_v, np.full(states.shape, 50.0), 2.0
    )

    in_cycle = problem.batch.cycle[:, None, None] == np.arange(len(states))[:, None]
    by_states = (in_cycle * jacobian.by_state[:, None]).reshape(len(jacobian.value), -1)
    data = problem.errors.whiten(np.hstack([by_states, jacobian.by_shared]))
    beliefs = np.zeros((len(gaussian.targets), data.shape[1]))
    np.add.at(beliefs, (np.arange(len(beliefs))[:, None], gaussian.places), gaussian.coefficients)
    misfit = problem.errors.whiten(fit.residual_v)
    rows = np.vstack([data, beliefs, np.eye(data.shape[1])[states.size :]])
    distances = np.concatenate([misfit, gaussian.at(states), shared])
    weights = np.concatenate(
        [problem.errors.weights(misfit), gaussian.weights(states), 1 + 0 * shared]
    )
    damping = np.diag(np.repeat([50.0, 2.0], [states.size, len(shared)]))
    dense = -np.linalg.solve(rows.T * weights @ rows + damping, rows.T * weights @ distances)
    np.testing.assert_allclose(np.append(*step), dense, rtol=1e-4, atol=1e-7)


def test_the_optimiser_comes_back_to_the_minimum_from_elsewhere(fit):
    fixed = replace(fit.problem, is_type_fixed=True)
    away = fit.values.states + 0.01 * np.isin(
        np.arange(len(at.STATE)), [at.LITHIUM, at.ANODE, at.I0_C]
    )
    near, far = (
        minimise(Fit.at(fixed, Values(each, fit.values.shared)), Stage(40, 0.01))
        for each in (fit.values.states, away)
    )
    assert near.ending == far.ending == Ending.CONVERGED
    assert not near.is_moving.any()
    assert not far.is_moving.any()
    inventories = [at.LITHIUM, at.ANODE, at.CATHODE]
    np.testing.assert_allclose(
        far.values.states[:, inventories], near.values.states[:, inventories], atol=1e-3
    )


@pytest.fixture
def lone(first_life, history):
    """One cycle through a known type, begun with 5 % too little of its cathode."""
    life, settings = first_life.fits[0], FitSettings(trace=FitTrace())
    problem = pose(settings, life.cell_type.model, [Part.of(history, np.array([0]))])
    states = life.posterior.states[:1] - 0.05 * (np.arange(len(at.STATE)) == at.CATHODE)
    return Fit.at(replace(problem, is_type_fixed=True), Values(states, life.cell_type.shared))


def test_a_lone_cycle_that_is_stopped_early_has_not_converged(lone):
    stopped = minimise(lone, Stage(2, 0.01))
    assert (stopped.ending, list(stopped.is_moving)) == (Ending.OUT_OF_ITERATIONS, [True])
    trace = lone.problem.settings.trace.table()
    assert (trace["gain"][:2] > 0).all()
    assert trace["ending"][2] == "out of iterations"


def test_a_fit_whose_steps_all_fail_has_stalled_and_not_converged(lone):
    right = type(lone.problem).jacobian

    def backwards(problem, values):
        found = right(problem, values)
        return found._replace(by_state=-found.by_state)

    with mock.patch.object(type(lone.problem), "jacobian", backwards):
        stalled = minimise(lone, Stage(30, 0.01))
    assert (stalled.ending, list(stalled.is_moving)) == (Ending.STALLED, [True])


@pytest.mark.parametrize("seed", range(3))
def test_whatever_its_corrections_a_material_stays_physical(fit, seed):
    model = fit.problem.model
    tables = model.cell(4 * np.random.default_rng(seed).normal(size=model.n_shared)).tables
    assert (np.diff(tables.surface[..., 0]) <= 1e-12).all()
    assert np.ptp(tables.surface[..., 0], axis=1).min() > 2 * corrections.WALL_V
    for each in (tables.surface[..., 1], tables.diffusivity_m2_s, tables.hysteresis_v):
        assert (each > 0).all()


def test_a_fitted_cycle_is_the_replay_of_its_stored_state(first_life, history):
    life, row = first_life.fits[0], 8
    course, model = history.records[row].course, life.cell_type.model
    start = (
        life.posterior.states[row, at.START]
        * model.capacity_ah
        / model.lithium_ah(life.posterior.states[row])
    )
    replayed_v = bl.replay(
        course.time_s,
        course.current_a,
        {"li_a0": start},
        cell=first_life.cell(row + 1),
        start="discharged",
    )
    assert np.abs(replayed_v[0, course.points] - life.findings.traces[row].fitted_v).max() < 1e-4


def test_the_tasks_cell_with_a_cycles_factors_is_that_cycles_cell(first_life, tmp_path):
    first_life.save(tmp_path)
    simulator, life = make_task(f"data={tmp_path / 'task.yaml'}").simulator, first_life.fits[0]
    factors = task_file.cycle_factors(life.cell_type, life.posterior.states[-1:], life.task_state)
    trained_on = simulator.run(factors)
    fitted = first_life.cell(12).simulate([str(step) for step in simulator.protocol])
    np.testing.assert_allclose(trained_on.t_end_s, fitted.t_end_s, rtol=1e-3)
    assert np.abs(trained_on.voltage_v - fitted.voltage_v).mean() < 1e-4


def test_a_tasks_noise_covers_a_first_point_that_was_read_in_mid_jump(first_life, lives, tmp_path):
    log = lives[0].log.query("cycle <= 4")
    early_v = 0.08 * np.sign(log["current_a"]) * (log["current_a"].shift(fill_value=0) == 0)
    log = log.assign(voltage_v=log["voltage_v"] - early_v)
    bl.diagnose(log, cell_type=first_life).save(tmp_path)
    error = make_task(f"data={tmp_path / 'task.yaml'}").noise.model_error
    basis_v = error_bases(error)[0] * error.steps[0][0]
    first_v, later_v = np.linalg.norm(basis_v[:, [0, 100]], axis=0)
    assert first_v > 0.08 > 10 * later_v


def test_one_very_steep_cycle_does_not_stop_the_others_being_solved():
    steep, usual = 1e21, 4.0  # two values move as one, and rounding has lost their prior
    band = np.array([[steep + 1, steep + 1, usual], [steep * (1 + 1e-15), 0.0, 0.0]])
    arrow = Arrow(band, np.zeros((3, 0)), np.zeros((0, 0)))
    np.testing.assert_allclose(arrow.solve_band(np.ones(3)), [0, 0, 1 / usual], atol=1e-6)


def test_a_life_of_300_cycles_has_no_steps(first_life):
    steps = ["Charge at 1C until 4.2 V", "Discharge at 1C until 3.0 V"]
    life = simulated_life.simulate_life(
        simulated_life.ageing(300, 0.15, 0.07, 0.12), 0, "zones", protocols=[steps] * 300
    )
    results = bl.diagnose(life.log, cell_type=first_life).results
    assert set(results["verdict"]) == {"ok"}
    for mode in ("lli", "lam_pe", "lam_ne"):
        error = results[mode] - life.truth[mode]
        assert error.diff().abs().max() < 0.002, mode
        assert error.abs().max() < 0.015, mode


def test_a_flat_cathode_is_tied_where_each_charge_empties_it():
    """So lithium must go with the capacity, though the few rows that show it count for little."""
    cells = [build_cell(simulated_life.CELL | {"cathode": "lfp"})] * 2
    steps = ["Charge at C/2 until 3.6 V", "Discharge at C/2 until 2.5 V"]
    factors = {"lithium": np.array([0.95, 0.8])}
    log = simulated_life.simulate_life(factors, 0, "zones", None, cells, [steps] * 2).log
    history = gather_logs("", {"": from_table(log, "")})
    model = templates.from_electrodes(history, "graphite", "lfp").model
    ties = starts.LikeStarts.of(FitSettings().priors, model, [Part.of(history, np.arange(2))])
    states = np.zeros((2, len(at.STATE)))
    lost_ah = -np.diff([each.capacity_ah for each in history.records])[0]
    assert abs(ties.near(states).at(states)) > 5
    states[1, at.LITHIUM] = np.log1p(-lost_ah / model.lithium_ah(states[0]))
    assert abs(ties.near(states).at(states)) < 0.5


def test_a_cell_that_merely_fades_far_teaches_its_type_to_the_end(history):
    def is_typical(capacities):
        records = [
            replace(r, points=replace(r.points, charge=share * r.points.charge), capacity_ah=share)
            for r, share in zip([history.records[0]] * 40, capacities, strict=True)
        ]
        records = [replace(r, cycles_old=1.0 + 10 * k) for k, r in enumerate(records)]
        return replace(history, records=records).is_typical

    age = np.linspace(0, 1, 40)
    assert is_typical(np.exp(-np.sqrt(age))).all()
    assert not is_typical(1 - 0.1 * age - 0.7 * age**8)[-1], "unlike one that has passed a knee"


def test_a_type_is_not_learnt_from_the_fragment_that_ends_a_log(lives):
    log = lives[0].log
    cut_short = log.loc[: log.index[log["cycle"] == 12][80]]
    history = gather_logs("", {"": from_table(cut_short, "")})
    assert history.records[-1].number == 12
    assert history.records[history.studied(4)[-1]].number == 11
