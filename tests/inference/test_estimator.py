import hashlib
import json
import shutil
import warnings

import numpy as np
import pytest
import safetensors.numpy
from helpers import cli, make_task

import batfit_lab as bl
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.diagnosis.amortised.sampled_modes import inventories_ah
from batfit_lab.inference.storage import SHIPPED


@pytest.fixture(scope="module")
def estimator(flow_run):
    return bl.load(flow_run)


@pytest.fixture
def curves(estimator):
    return noisy_test_draws(estimator.task, 3, 0).curves


def test_samples_are_seeded_and_inside_the_prior(estimator, curves):
    samples, prior = estimator.sample(curves, 200, seed=0), estimator.task.prior
    assert samples.shape == (3, 200, 6)
    assert ((samples >= prior.low) & (samples <= prior.high)).all()
    np.testing.assert_array_equal(samples, estimator.sample(curves, 200, seed=0))
    posterior = estimator.to_arviz(samples).posterior
    np.testing.assert_array_equal(posterior["x0_a"].sel(chain=0, curve=1), samples[1, :, 2])


@pytest.mark.filterwarnings("ignore::batfit_lab.TrustWarning")
def test_every_sample_conserves_lithium(dual_run):
    estimator = bl.load(dual_run)
    curves = noisy_test_draws(estimator.task, 2, 0).curves
    for samples in (
        estimator.sample(curves, 300),
        estimator.refine(curves[0], 300, 0),
    ):
        inventories = inventories_ah(estimator.task, samples)
        np.testing.assert_allclose(inventories["lli_ch"], inventories["lli_dis"], rtol=1e-12)


@pytest.mark.parametrize("method", ["sample", "refine"])
def test_nan_is_refused_by_name_and_50_volts_is_warned_of(estimator, curves, method):
    with pytest.warns(bl.TrustWarning, match="outside the training data"):
        wild = getattr(estimator, method)(bl.Curves(7000.0, np.full(256, 50.0)), 10)
    assert np.isfinite(wild).all()
    curves.voltage_v[1, 0, 7] = np.nan
    with pytest.raises(bl.InputError, match=r"Curve 1.*NaN"):
        getattr(estimator, method)(curves, 10)


@pytest.mark.parametrize(
    "words", [("prior.i0_a=[0.1,4,log]",), ("model/head=gaussian",)], ids=" ".join
)
def test_log_prob_is_the_density_of_the_samples(trained, no_panels, words):
    two = ("~prior.ds_c", "~prior.i0_c", "~prior.x0_a", "~prior.x0_c", "noise=paper_x8")
    estimator = bl.load(trained(f"density_{words[0][:5]}", *two, *words, "model.steps=30"))
    prior, curve = estimator.task.prior, noisy_test_draws(estimator.task, 1, 0).curves
    shares = (np.arange(400) + 0.5) / 200 - 0.5  # the prior's box, and half as much on each side
    grid = prior.low + prior.width * np.stack(np.meshgrid(shares, shares), -1).reshape(-1, 2)
    mass = np.exp(estimator.log_prob(curve, grid[None])[0]) * prior.width.prod() / 200**2
    assert mass.sum() == pytest.approx(1, abs=0.03)
    samples = estimator.sample(curve, 20_000, 0)[0]
    np.testing.assert_allclose(mass @ grid / mass.sum(), samples.mean(axis=0), rtol=0.03)
    assert estimator.log_prob(curve, samples[0]).shape == (1,)


def test_a_conserving_density_is_zero_off_its_surface(dual_run):
    estimator = bl.load(dual_run)
    test = noisy_test_draws(estimator.task, 2, 0)
    assert np.isfinite(estimator.log_prob(test.curves, test.theta)).all()
    assert np.isneginf(estimator.log_prob(test.curves, test.theta + 0.01 * np.eye(8)[-1])).all()


def test_an_ensemble_is_the_mixture_of_its_members(flow_run, dual_run, trained, curves, tmp_path):
    runs = [flow_run, trained("brief", "model.steps=20", "model/head=correlated")]
    ensemble, members = bl.load(runs), list(map(bl.load, runs))
    samples = ensemble.sample(curves, 4001, 0)
    assert samples.shape == (3, 4001, 6)
    means = np.mean([each.sample(curves, 4000, 1).mean(axis=1) for each in members], axis=0)
    np.testing.assert_allclose(samples.mean(axis=1), means, rtol=0.05)
    one, other = (each.log_prob(curves, samples[:, :5]) for each in members)
    np.testing.assert_allclose(
        ensemble.log_prob(curves, samples[:, :5]), np.logaddexp(one, other) - np.log(2)
    )
    listed = f"estimator=[{runs[0]},{runs[1]}]"
    assert cli("evaluate", listed, "n_test=20", "ve_curves=2", f"out={tmp_path}") == 0
    with pytest.raises(bl.InputError, match="must share"):
        bl.load([flow_run, dual_run])


def test_curves_of_other_physics_are_warned_of_and_its_own_seldom(estimator, flow_run, tmp_path):
    def warned_share(curves):
        with warnings.catch_warnings(record=True, action="always") as caught:
            for row in range(len(curves)):
                estimator.sample(curves[row], 1)
        return len(caught) / len(curves)

    own = noisy_test_draws(estimator.task, 1000, 5).curves
    assert warned_share(own) < 0.02
    assert warned_share(noisy_test_draws(make_task("physics=p2d"), 100, 5).curves) > 0.8
    with warnings.catch_warnings(action="error"):  # among many, a few odd ones are expected
        estimator.sample(own[estimator.novelty(own) <= 1], 1)
    words = (f"estimator={flow_run}", "physics=p2d", "n_test=100", "ve_curves=2")
    assert cli("evaluate", *words, f"out={tmp_path}") == 0
    found = json.loads((tmp_path / "metrics.json").read_text())
    assert min(found["coverage_by_factor"].values()) < 50
    assert min(found["rank_p_by_factor"].values()) < 1e-4
    assert found["tested_with"]["physics"]["name"] == "p2d"


def edit_description(folder, **changes):
    path = folder / "estimator.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "weights.safetensors").write_bytes(b"\x80\x04"), "checksum"),
        (lambda folder: (folder / "weights.safetensors").unlink(), "damaged"),
        (lambda folder: (folder / "estimator.json").write_text("{"), "damaged"),
        (lambda folder: edit_description(folder, task={}), "damaged"),
        (lambda folder: edit_description(folder, format_version=99), "newer"),
    ],
)
def test_damage_is_named(flow_run, tmp_path, damage, message):
    damage(shutil.copytree(flow_run / "estimator", tmp_path / "copy"))
    with pytest.raises(bl.InputError, match=message):
        bl.load(tmp_path / "copy")


def test_a_mask_that_does_not_fit_is_refused_though_the_checksum_does(tmp_path):
    folder = shutil.copytree(SHIPPED / "xcel_discharge", tmp_path / "copy")
    weights, description = folder / "weights.safetensors", folder / "estimator.json"
    arrays = safetensors.numpy.load(weights.read_bytes())
    arrays["network.head.couplings.0.mask"] = np.ones(6, bool)
    weights.write_bytes(safetensors.numpy.save(arrays))
    checksum = {"weights_sha256": hashlib.sha256(weights.read_bytes()).hexdigest()}
    description.write_text(json.dumps(json.loads(description.read_text()) | checksum))
    with pytest.raises(bl.InputError, match="mask does not fit"):
        bl.load(folder)


def test_the_shipped_estimator_is_small_and_reads_a_known_cell():
    """It is stored in format 1, so this also holds later releases to that format."""
    assert sum(path.stat().st_size for path in (SHIPPED / "xcel_discharge").iterdir()) < 3e6
    estimator, truth = bl.load("xcel_discharge"), {"x0_a": 0.8, "x0_c": 1.1, "eps_am_c": 0.88}
    samples = estimator.sample(bl.simulate(truth, physics="p2d"), 1000, seed=0)[0]
    for name, value in truth.items():
        assert samples[:, estimator.names.index(name)].mean() == pytest.approx(value, abs=0.02)
