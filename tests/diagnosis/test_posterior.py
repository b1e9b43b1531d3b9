"""The posterior against a closed form and against MCMC, and every band against its draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import batfit_lab as bl
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes import storage
from batfit_lab.celltypes.model import NUDGE_FOR_BANDS
from batfit_lab.celltypes.parameters import Values
from batfit_lab.cyclers.reader import from_table
from batfit_lab.diagnosis.fit import track, weighing
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.settings import FitSettings, RivalSettings, Stage
from batfit_lab.diagnosis.fit.study import pose
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.posterior import laplace
from batfit_lab.diagnosis.posterior.draws import Draws
from batfit_lab.diagnosis.posterior.laplace import CovarianceRoot, Source
from batfit_lab.diagnosis.posterior.posterior import Posterior, Rival
from batfit_lab.diagnosis.quantities import capacity, fade
from batfit_lab.diagnosis.quantities.modes import Modes
from batfit_lab.diagnosis.simulated_life import CYCLE

ROWS = np.array([0, 7, 11])


@pytest.fixture(scope="module")
def part(lives):
    return Part.of(gather_logs("cell", {"cell": from_table(lives[0].log, "cell")}), ROWS)


@pytest.fixture(scope="module")
def posterior(first_life):
    return first_life.fits[0].posterior


def root_of(cell_type, fit, sources):
    """[states, directions], of these sources at a scale of 1."""
    jacobian = cell_type.model.jacobian(
        fit.values, *fit.problem.batch.courses, with_shared=True, nudge=NUDGE_FOR_BANDS
    )[0]
    root = laplace.state_covariance_root(cell_type, fit, jacobian, np.zeros((len(ROWS), 3)))
    own = root.states[..., np.isin(root.sources, sources)] / cell_type.scales.noise
    return own.reshape(fit.values.states.size, -1)


def test_the_root_is_that_of_the_linear_gaussian_posterior(posterior, part):
    cell_type = posterior.cell_type
    values = Values(posterior.states[ROWS], cell_type.shared)
    fit = Fit.at(pose(FitSettings(), cell_type.model, [part]), values)
    roots = laplace.type_roots(fit, np.zeros((len(ROWS), 3)), np.array([0]))
    own_type = replace(cell_type, noise_root=roots[0], drift_root=roots[1])
    root = root_of(own_type, fit, [Source.TYPE_NOISE, Source.CELL_NOISE])

    jacobian, errors, prior = (
        fit.problem.jacobian(values, NUDGE_FOR_BANDS),
        fit.problem.errors,
        fit.problem.prior.linear,
    )
    in_cycle = errors.batch.cycle[:, None, None] == np.arange(len(ROWS))[:, None]
    by_states = (in_cycle * jacobian.by_state[:, None]).reshape(len(jacobian.value), -1)
    data = errors.whiten(np.hstack([by_states, jacobian.by_shared]))
    beliefs = np.zeros((len(prior.targets), data.shape[1]))
    np.add.at(beliefs, (np.arange(len(beliefs))[:, None], prior.places), prior.coefficients)
    precision = data.T * errors.curvatures(errors.whiten(fit.residual_v)) @ data
    precision += beliefs.T * np.minimum(prior.weights(values.states), prior.shares) @ beliefs
    precision += np.diag(np.arange(len(precision)) >= len(root))
    expected = np.linalg.inv(precision)[: len(root), : len(root)]
    scale = np.outer(*[np.sqrt(expected.diagonal())] * 2)
    np.testing.assert_allclose(root @ root.T / scale, expected / scale, atol=1e-4)


def test_the_losses_are_those_of_a_long_markov_chain(posterior, part):
    """Of three cycles through a known type, by Crank and Nicolson's steps about the Gaussian."""
    cell_type, (n_chains, n_steps, step) = posterior.cell_type, (32, 300, 0.3)
    problem = track.posed(FitSettings(), cell_type, part)
    fit = minimise(
        Fit.at(problem, Values(posterior.states[ROWS], cell_type.shared)), Stage(30, 0.01)
    )
    root, rng = root_of(cell_type, fit, [Source.CELL_NOISE]), np.random.default_rng(0)
    plans, came_from, _ = problem.batch.courses

    def states_at(normals):
        return fit.values.states + (normals @ root.T).reshape(len(normals), len(ROWS), -1)

    def beyond_gaussian(normals):
        states = states_at(normals)
        together = Values(np.concatenate(states), cell_type.shared)
        volts = cell_type.model.replay(together, plans * n_chains, np.tile(came_from, n_chains))
        residuals_v = volts.traces[0].reshape(n_chains, -1) - problem.batch.points.voltage_v
        pairs = zip(states, residuals_v, strict=True)
        costs = [fit.problem.cost(Values(each, cell_type.shared), r) for each, r in pairs]
        return costs - (normals**2).sum(axis=1) / 2

    def losses(normals):
        states = states_at(normals)[..., at.MAIN_INVENTORIES]
        return states[:, 0] - states[:, -1]

    normals, kept, n_taken = np.zeros((n_chains, root.shape[1])), [], 0
    costs = beyond_gaussian(normals)
    for _ in range(n_steps):
        tried = np.sqrt(1 - step**2) * normals + step * rng.standard_normal(normals.shape)
        tried_costs = beyond_gaussian(tried)
        is_taken = rng.exponential(size=n_chains) > tried_costs - costs
        normals[is_taken], costs[is_taken] = tried[is_taken], tried_costs[is_taken]
        kept.append(losses(normals))
        n_taken += is_taken.mean()
    chain, gaussian = (
        np.concatenate(kept[n_steps // 2 :]),
        losses(rng.normal(size=(9999, len(root)))),
    )
    assert n_taken * step**2 > 2, "the chains have not forgotten their start"
    assert (np.abs(chain.mean(axis=0) - gaussian.mean(axis=0)) < 0.5 * gaussian.std(axis=0)).all()
    np.testing.assert_allclose(chain.std(axis=0), gaussian.std(axis=0), rtol=0.3)


def test_rivals_are_weighed_into_the_value_and_the_band(posterior):
    cell_type, weights, lost, sd = posterior.cell_type, (0.7, 0.3), (0.05, 0.2), (0.01, 0.02)

    def rival(weight, loss, own_sd):
        states, of_states = np.tile(cell_type.fresh, (2, 1)), np.zeros((2, len(at.STATE), 1))
        states[1, at.ANODE] += np.log(1 - loss)
        of_states[1, at.ANODE] = own_sd
        of_type = (np.zeros((n, 1)) for n in (len(cell_type.shared), len(at.STATE)))
        root = CovarianceRoot(of_states, *of_type, np.array([Source.CELL_NOISE]))
        return Rival(cell_type, weight, states, root, posterior.range_v, np.zeros(1))

    rivals = tuple(map(rival, weights, lost, sd))
    mixed = Posterior(cell_type, rivals[0].states, np.arange(2.0), np.arange(2), rivals)
    found = Modes(mixed, 0).loss("lam_ne", Draws(mixed), np.ones(2, bool))

    def quantile(level):
        def share_below(loss):
            return weights @ stats.norm.sf(np.log(1 - loss), np.log1p(-np.array(lost)), sd) - level

        return optimize.brentq(share_below, -0.5, 0.5)

    assert found.mean[1] == pytest.approx(np.dot(weights, lost))
    assert [found.low[1], found.high[1]] == pytest.approx(
        [quantile(0.025), quantile(0.975)], abs=2e-3
    )


def test_no_rival_comes_or_goes_by_a_jump():
    weights = [weighing.tapered(RivalSettings(), np.array([0, x])) for x in np.arange(-5, 5, 0.01)]
    assert np.abs(np.diff(weights, axis=0)).max() < 0.005
    assert [*weights[0], *weights[-1]] == [1, 0, 0, 1]


def test_the_tables_bands_are_the_quantiles_of_the_lifes_draws(first_life):
    drawn, results = first_life.sample(4000, seed=1), first_life.results.set_index("cycle")
    assert list(drawn) == ["draw", "file", "cycle", *MAIN_MODES, "resistance_ohm"]
    for name in (*MAIN_MODES, "resistance_ohm"):
        ends = drawn.groupby("cycle")[name].quantile([0.025, 0.975]).unstack().to_numpy()
        band = results[[f"{name}_low", f"{name}_high"]].to_numpy()
        assert (np.abs(ends - band) <= 0.08 * np.ptp(band, axis=1, keepdims=True)).all(), name
    lli = drawn.pivot(index="draw", columns="cycle", values="lli")
    assert (lli[12] - lli[11]).std() < 0.5 * lli[12].std(), "the draws are joint"
    assert first_life.sample(5).equals(first_life.sample(5))
    for wrong in ({"n": 0}, {"n": 2.5}, {"n": 10**6}, {"n": 5, "seed": -1}):
        with pytest.raises(bl.InputError, match="is not valid"):
            first_life.sample(**wrong)


def test_the_cells_of_a_type_share_its_draws(two_lives):
    life = bl.load_life(two_lives)
    life = replace(life, remarks=replace(life.remarks, compare_at="cycles"))
    drawn = life.sample(2000).query("cycle == 12").pivot(index="draw", columns="file", values="lli")
    one, other = (drawn[name] for name in life.summary["file"])
    assert one.corr(other) > 0.5
    band = life.summary[["lli_difference_low", "lli_difference_high"]].iloc[0]
    np.testing.assert_allclose((one - other).quantile([0.025, 0.975]), band, atol=1e-9)


def test_a_what_if_has_the_bands_of_the_table(first_life):
    """The what-if simulates each draw, and the table linearises."""
    aged, row = first_life.cell(12), first_life.results.iloc[-1]
    slow_a, (low_v, high_v) = aged.cell.design.rated_a / 20, aged.posterior.range_v
    slow = [f"Charge at {slow_a} A until {high_v} V", f"Discharge at {slow_a} A until {low_v} V"]
    passed_ah = slow_a * aged.simulate(slow, n_samples=40).t_end_s[:, 1] / 3600
    lowest_v = aged.simulate(CYCLE[:2], n_samples=40).anode_v.min(axis=(1, 2))
    for name, drawn in (("slow_capacity_ah", passed_ah), ("lowest_anode_v", lowest_v)):
        sd = (row[f"{name}_high"] - row[f"{name}_low"]) / 3.92
        assert drawn.std() == pytest.approx(sd, rel=0.3), name
        assert drawn.mean() == pytest.approx(row[name], abs=0.5 * sd), name


def test_the_linearised_fade_is_near_the_simulated_one(posterior):
    cell_type, (first, last), range_v = (
        posterior.cell_type,
        posterior.states[[0, -1]],
        posterior.range_v,
    )
    jacobian, _ = capacity.capacity_jacobian(
        cell_type, np.array([first, last]), range_v, 0.5, with_shared=False
    )
    more_lost = last - 0.02 * (np.arange(len(last)) == at.LITHIUM)
    parts_ah = fade.fade_ah(cell_type, first, np.array([last, more_lost]), range_v, 0.5)
    linearised_ah = 0.02 * jacobian.by_state[:, at.LITHIUM].mean()
    assert parts_ah[1, 0] - parts_ah[0, 0] == pytest.approx(linearised_ah, rel=0.15)


def test_a_type_is_stored_by_name_and_with_its_rivals(posterior, blend_life):
    plain, blend = replace(posterior.cell_type, rivals=()), blend_life.fits[0].cell_type
    both = replace(plain, rivals=(replace(blend, rivals=()),))
    described, arrays = storage.describe_type(both), storage.type_arrays(both)
    # As a release would have stored it that had no `slowness`.
    described["names"]["state"].remove("slowness")
    arrays["fresh"] = np.delete(plain.fresh, at.SLOWNESS)
    for name in ("noise_moves", "drift_moves"):
        arrays[name] = np.delete(arrays[name], len(plain.shared) + at.SLOWNESS, axis=0)
    found = storage.restore_type(described, arrays)
    np.testing.assert_array_equal(found.fresh, plain.fresh * (np.arange(11) != at.SLOWNESS))
    np.testing.assert_array_equal(found.rivals[0].noise_root, blend.noise_root)


def test_a_state_has_the_same_losses_in_a_rival(posterior, blend_life):
    plain, blend = posterior.cell_type, blend_life.fits[0].cell_type
    there = blend.like(plain, posterior.states)
    for mode in ("lam_pe", "lam_ne"):
        left = (
            t.inventories_ah(s)[mode] / t.inventories_ah(t.fresh)[mode]
            for t, s in ((plain, posterior.states), (blend, there))
        )
        np.testing.assert_allclose(*left)
    np.testing.assert_allclose(plain.like(blend, there), posterior.states, atol=1e-9)
