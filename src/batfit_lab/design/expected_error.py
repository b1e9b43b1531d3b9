"""The error that a good network would make on a task, without training one.

At each of some draws from the prior the simulator is linearised, and the prior is taken as a
Gaussian of its own covariance Σ. With J the sensitivities of a curve's features, and N their
covariance under the task's noise, the posterior's covariance there is

    (Jᵀ N⁻¹ J + Σ⁻¹)⁻¹,

and a factor's mean error is √(2/π) of its sd. The features are each step's duration and the means
of short stretches of its voltage, which is about what a network makes use of.
"""

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.data.task import Task
from batfit_lab.solvers.curves import Curves

N_STRETCHES = 32  # of each step
NUDGE = 0.02  # in the prior's cube; far enough that the solver's own error does not count
NOISY_CURVES, PRIOR_DRAWS = 512, 4096
NETWORK_ERROR_V = 3e-4  # of each feature: a network of a laptop's size reads nothing finer


def expected_errors(task: Task, n_draws: int, seed: int, threads: int = 1) -> tuple[Array, Array]:
    """Each factor's error [draws, d] as a share of its prior's width, and which draws have a curve.

    One that has none is left with the prior's error.
    """
    prior, rng = task.prior, np.random.default_rng(seed)
    in_prior = prior.to_unit(prior.sample(PRIOR_DRAWS, rng))
    unit = in_prior[:n_draws]
    nudges = np.where(unit < 0.5, NUDGE, -NUDGE)
    steps = np.vstack([np.zeros(prior.n_free), np.eye(prior.n_free)])
    theta = prior.from_unit(unit[:, None] + nudges[:, None] * steps)  # [draws, 1 + free, d]
    curves = task.simulate(theta.reshape(-1, theta.shape[-1]), threads)
    is_whole = curves.ok.reshape(n_draws, -1).all(axis=1)
    precision = np.tile(np.linalg.inv(np.atleast_2d(np.cov(in_prior.T))), (n_draws, 1, 1))
    if is_whole.any():
        features = _features(curves).reshape(n_draws, len(steps), task.n_obs, -1)[is_whole]
        jacobian = (features[:, 1:] - features[:, :1]) / nudges[is_whole, :, None, None]
        weights = np.linalg.inv(_noise_covariance(task, curves[curves.ok], seed))
        precision[is_whole] += np.einsum(
            "nisf,sfg,njsg->nij", jacobian, weights, jacobian, optimize=True
        )
    by_unit = (theta[:, 1:] - theta[:, :1]) / nudges[..., None] / prior.width
    variances = np.einsum("nik,nij,njk->nk", by_unit, np.linalg.inv(precision), by_unit)
    return np.sqrt(2 / np.pi * variances), curves.ok.reshape(n_draws, -1)[:, 0]


def _features(curves: Curves) -> Array:
    """[n, steps, features]. The last is the duration's logarithm: a curve falls by about a volt."""
    means_v = curves.voltage_v.reshape(*curves.t_end_s.shape, N_STRETCHES, -1).mean(axis=-1)
    with np.errstate(all="ignore"):  # of a draw that has no curve
        return np.dstack([means_v, np.log(curves.t_end_s)])


def _noise_covariance(task: Task, clean: Curves, seed: int) -> Array:
    """[steps, features, features], from noisy copies, so that any noise will do."""
    clean = clean[np.arange(NOISY_CURVES) % len(clean)]
    errors = (_features(task.observe(clean, seed)) - _features(clean)).swapaxes(0, 1)
    return errors.mT @ errors / NOISY_CURVES + NETWORK_ERROR_V**2 * np.eye(N_STRETCHES + 1)
