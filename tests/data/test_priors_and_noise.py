import numpy as np
import pytest
from helpers import make_task

from batfit_lab import InputError
from batfit_lab.diagnosis.amortised.sampled_modes import inventories_ah

CONSERVING = make_task("data=xcel", "physics=spm", "prior=li_conserving")


@pytest.mark.parametrize(
    "words", [("data=p2d_27",), ("data=camp",), ("data=xcel", "prior=li_conserving")]
)
def test_the_cube_maps_one_to_one_into_the_prior(words):
    prior = make_task(*words).prior
    unit = np.random.default_rng(0).uniform(0.001, 0.999, (2000, prior.n_free))
    theta = prior.from_unit(unit)
    assert ((theta >= prior.low) & (theta <= prior.high)).all()
    np.testing.assert_allclose(prior.to_unit(theta), unit, atol=1e-8)


def test_a_log_range_is_log_uniform():
    prior = make_task("prior.i0_a=[0.01,100,log]").prior
    decades = np.log10(prior.sample(20_000, np.random.default_rng(0))[:, 0])
    np.testing.assert_allclose(np.quantile(decades, [0.25, 0.5, 0.75]), [-1, 0, 1], atol=0.05)


def test_draws_and_every_point_of_the_cube_conserve_lithium():
    prior, rng = CONSERVING.prior, np.random.default_rng(0)
    for theta in (prior.sample(5000, rng), prior.from_unit(rng.integers(0, 3, (5000, 7)) / 2)):
        inventories = inventories_ah(CONSERVING, theta)
        np.testing.assert_allclose(inventories["lli_ch"], inventories["lli_dis"], rtol=1e-12)


def test_the_conserving_density_is_that_of_the_draws():
    prior, rng = CONSERVING.prior, np.random.default_rng(0)
    drawn, unit = prior.to_unit(prior.sample(200_000, rng)), rng.random((200_000, 7))
    weights = np.exp(prior.log_density_unit(unit))
    for moment in (lambda u: u, lambda u: (u - 0.5) ** 2):
        weighted = np.average(moment(unit), axis=0, weights=weights)
        np.testing.assert_allclose(weighted, moment(drawn).mean(axis=0), atol=0.004)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("prior.i0_a=[2,2]", "empty"),
        ("prior.i0_a=[0,2,log]", "cannot start at 0"),
        ("+prior.de=[1,2]", "no effect"),
    ],
)
def test_bad_priors_are_named(word, message):
    with pytest.raises(InputError, match=message):
        make_task(word)


def noise_of(task):
    clean = task.simulate(task.prior.sample(500, np.random.default_rng(0)))
    noisy = task.observe(clean, 0)
    np.testing.assert_array_equal(noisy.voltage_v, task.observe(clean, 0).voltage_v)
    return 1e3 * (noisy.voltage_v - clean.voltage_v)[:, 0], np.log(noisy.t_end_s / clean.t_end_s)


def test_paper_noise_is_white_and_uniform_and_spares_the_time():
    error_mv, late = noise_of(make_task())
    assert np.abs(error_mv).max() == pytest.approx(1.44, abs=0.002)
    assert np.abs(error_mv).mean() == pytest.approx(0.72, abs=0.005)
    assert np.abs(late).max() < 1e-6


def test_measured_noise_is_smooth_and_moves_the_end():
    error_mv, late = noise_of(make_task("noise=measured"))
    assert np.corrcoef(error_mv[:, 100], error_mv[:, 102])[0, 1] > 0.9
    assert 5 < np.abs(error_mv).mean() < 15
    assert 0.003 < late.std() < 0.008
