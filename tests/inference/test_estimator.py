import hashlib
import json
import shutil

import numpy as np
import pytest
import safetensors.numpy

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
