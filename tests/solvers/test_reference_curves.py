"""Against curves that BATMODS-lite solved at rtol 1e-7."""

from pathlib import Path

import numpy as np
import pytest

import batfit_lab as bl

FILES = sorted((Path(__file__).parent / "reference_curves").glob("*.npz"))


def simulate(path, theta, **options):
    physics, direction, _ = path.stem.split("_")
    protocol = "discharge_c2" if direction == "discharge" else "charge_4c"
    factors = dict(zip(np.load(path)["names"], theta.T, strict=True))
    return bl.simulate(factors, physics=physics, protocol=protocol, **options)


def assert_agrees(curves, reference, rows=slice(None), within_mv=0.1):
    assert curves.ok.all()
    errors_v = np.abs(curves.voltage_v[:, 0] - reference["voltage_v"][rows]).mean(axis=1)
    assert 1e3 * errors_v.max() <= within_mv
    np.testing.assert_allclose(curves.t_end_s[:, 0], reference["t_end_s"][rows], rtol=3e-4)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_curve_is_matched_by_the_kernels_alone(path):
    reference = np.load(path)
    assert_agrees(simulate(path, reference["theta"], solver={"ida_fallback": False}), reference)
    if len(reference["unsolved_theta"]):
        unsolved = simulate(path, reference["unsolved_theta"])
        assert not unsolved.ok.any()
        assert np.isnan(unsolved.voltage_v).all()
        assert (unsolved.outcome != bl.Outcome.SOLVER_FAILURE).all()


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_ida_is_tighter(path):
    reference = np.load(path)
    assert_agrees(simulate(path, reference["theta"][:1], solver="ida"), reference, slice(1), 0.02)
