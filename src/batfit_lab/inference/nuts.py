"""The published baseline: NumPyro's NUTS through the surrogate, with the noise level inferred."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.optimize import least_squares
from scipy.special import logit

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import require
from batfit_lab.base.settings import Count, Settings
from batfit_lab.cells.factors import any_factor
from batfit_lab.data.noise import Noise
from batfit_lab.inference.estimator import Surrogate
from batfit_lab.inference.export import import_arviz
from batfit_lab.inference.ridge import LOGISTIC_SD, Ridge, fit_ridge, to_free, to_shares
from batfit_lab.solvers.curves import Curves

SIGMA_RANGE_MV = np.array([0.1, 3.0])  # at the published noise, and in proportion at others
PUBLISHED_WHITE_MV = 1.44
N_CANDIDATES, N_SEARCHES, N_FITS = 512, 4, 96
FAR_OFF = 1.15  # a fit's squared error, over the best one's
MAX_R_HAT = 1.1  # rank-normalised and split, as ArviZ has it
SIGMA_LOGIT_SD = 0.07  # given 256 points
Observed = tuple[Array, Array]  # times and voltages


class Nuts(Settings):
    chains: Annotated[int, Field(ge=1, le=256)] = 5
    warm_up: Count = 750
    kept: Annotated[int, Field(ge=4, le=10**6)] = 500
    max_tree_depth: Annotated[int, Field(ge=1, le=14)] = 10


@dataclass(frozen=True)
class NutsResult:
    samples: Array  # [curves, chains, kept, d]
    sigma_mv: Array  # [curves, chains, kept]
    r_hat: Array  # [curves, d]
    effective_size: Array  # [curves, d]
    diverging: Array  # [curves, chains, kept]


def jax_surrogate(surrogate: Surrogate) -> Callable[[Any, Any], Any]:
    """The same network in JAX: time_s [points] and theta [d] to volts [points]."""
    jax = require("jax", "mcmc")
    jnp, network = jax.numpy, surrogate.network
    (first, first_bias), *later = [(jnp.asarray(w.T), jnp.asarray(b)) for w, b in network.weights()]
    low_v, high_v = network.architecture.voltage_range_v

    def voltage_v(time_s: Any, theta: Any) -> Any:
        hidden = (4 * time_s[:, None] / network.time_limit_s - 2) * first[0]
        hidden += network.coordinates(theta, jnp) @ first[1:] + first_bias
        for weight, bias in later:
            hidden = jnp.tanh(hidden) @ weight + bias
        return low_v + (high_v - low_v) * jax.nn.sigmoid(hidden[:, 0])

    return voltage_v


class Model:
    """The posterior over shares of each factor's range, taken in 1/√ if it is a rate, and sigma."""

    def __init__(self, surrogate: Surrogate, noise: Noise) -> None:
        self.jax, self.prior = require("jax", "mcmc"), surrogate.task.prior
        self.voltage_of = jax_surrogate(surrogate)
        self.sigma_range_mv = SIGMA_RANGE_MV * noise.white_mv / PUBLISHED_WHITE_MV
        self.powers = np.array([-2.0 if any_factor(n).is_rate else 1.0 for n in self.prior.names])
        self.ends = np.array([self.prior.low, self.prior.high]) ** (1 / self.powers)

    def theta(self, shares: Any) -> Any:
        return (self.ends[0] + (self.ends[1] - self.ends[0]) * shares) ** self.powers

    def shares(self, theta: Array) -> Array:
        return (theta ** (1 / self.powers) - self.ends[0]) / (self.ends[1] - self.ends[0])

    def sigma_mv(self, free: Any) -> Any:
        low_mv, high_mv = self.sigma_range_mv
        return low_mv + (high_mv - low_mv) * self.jax.nn.sigmoid(free)

    def error_mv(self, shares: Any, time_s: Any, voltage_v: Any) -> Any:
        return 1e3 * (self.voltage_of(time_s, self.theta(shares)) - voltage_v)

    def potential(self, free: Any, ridge: Ridge, time_s: Any, voltage_v: Any) -> Any:
        """The negative log density, with the Jacobians that keep the priors as they are."""
        jnp, last = self.jax.numpy, free[-1]
        shares, log_jacobian = to_shares(ridge, free[:-1], jnp)
        squares, sigma_mv = (
            (self.error_mv(shares, time_s, voltage_v) ** 2).sum(),
            self.sigma_mv(last),
        )
        exponents = 1 - 1 / self.powers - self.prior.is_log
        log_prior = exponents @ jnp.log(jnp.maximum(self.theta(shares), 1e-30)) + log_jacobian
        log_prior -= jnp.logaddexp(0, last) + jnp.logaddexp(0, -last)
        return 0.5 * squares / sigma_mv**2 + len(time_s) * jnp.log(sigma_mv) - log_prior


def run_nuts(
    surrogate: Surrogate, curves: Curves, noise: Noise, settings: Nuts, seed: int
) -> NutsResult:
    require("numpyro", "mcmc")
    arviz, model = import_arviz(), Model(surrogate, noise)
    fitter, chain = Fitter(model, 1e3 * noise.white_sd_v), _chain(model, settings)
    rng, found = np.random.default_rng(seed), []
    with (
        # A GPU's default, TF32, keeps 10 bits: errors of a millivolt, which is all of the noise.
        model.jax.default_matmul_precision("highest"),
        console.progress("Sampling", len(curves)) as advance,
    ):
        for observed in zip(curves.time_s[:, 0], curves.voltage_v[:, 0], strict=True):
            fits, sigma_mv = fitter.along_ridge(observed, rng)
            ridge, (low_mv, high_mv) = fit_ridge(fits), model.sigma_range_mv
            sigma_logit = logit(np.clip((sigma_mv - low_mv) / (high_mv - low_mv), 0.01, 0.99))
            chains = [
                chain(
                    model.jax.random.PRNGKey(rng.integers(2**31)),
                    np.append(to_free(ridge, fit), sigma_logit), ridge, *observed,
                )
                for fit in np.resize(fits, (settings.chains, fits.shape[1]))
            ]  # fmt: skip
            found.append([np.array(part) for part in zip(*chains, strict=True)])
            advance(1)
    theta, sigmas_mv, diverging = (np.array(part) for part in zip(*found, strict=True))
    samples = np.clip(theta.astype(float), model.prior.low, model.prior.high)
    by_factor = np.moveaxis(samples, -1, 1)
    return NutsResult(
        samples,
        sigmas_mv.astype(float),
        np.array([[arviz.rhat(each) for each in curve] for curve in by_factor]),
        np.array([[arviz.ess(each) for each in curve] for curve in by_factor]),
        diverging,
    )


class Fitter:
    """Least-squares fits, each with its own added noise and its own pull from the prior."""

    def __init__(self, model: Model, sigma_mv: float) -> None:
        jax, self.model, self.sigma_mv = model.jax, model, sigma_mv
        self.errors_mv = jax.jit(jax.vmap(model.error_mv, (0, None, None)))
        self.error_mv, self.slopes_mv = jax.jit(model.error_mv), jax.jit(jax.jacfwd(model.error_mv))

    def fit(self, start: Array, anchor: Array, pull: Array, observed: Observed) -> Array:
        def residuals(shares: Array) -> Array:
            misfit = np.asarray(self.error_mv(shares, *observed)) / self.sigma_mv
            return np.append(misfit, pull * (shares - anchor))

        def slopes(shares: Array) -> Array:
            by_share = np.asarray(self.slopes_mv(shares, *observed)) / self.sigma_mv
            return np.vstack([by_share, np.diag(pull)])

        return least_squares(residuals, start, slopes, (0, 1), ftol=1e-4, max_nfev=60).x

    def along_ridge(self, observed: Observed, rng: np.random.Generator) -> tuple[Array, float]:
        """Fits [n, d] that spread about as the posterior does, and the error that they leave."""
        model, (time_s, voltage_v) = self.model, observed
        drawn = model.shares(model.prior.sample(N_CANDIDATES, rng)).clip(0, 1)
        pull = 1 / drawn.std(axis=0)
        misfit = np.abs(self.errors_mv(drawn, time_s[::8], voltage_v[::8])).sum(axis=1)
        searched = [self.fit(x, x, pull, observed) for x in drawn[misfit.argsort()[:N_SEARCHES]]]
        starts, sigma_mv = self._near(np.array(searched), observed)
        fits = [
            self.fit(
                starts[k % len(starts)], anchor, pull,
                (time_s, rng.normal(voltage_v, 1e-3 * sigma_mv)),
            )
            for k, anchor in enumerate(drawn[:N_FITS])
        ]  # fmt: skip
        return self._near(np.array(fits), observed)

    def _near(self, fits: Array, observed: Observed) -> tuple[Array, float]:
        """About one fit in a hundred lands far off, where its chain would stay."""
        squares = np.array([np.mean(np.square(self.error_mv(each, *observed))) for each in fits])
        return fits[squares <= FAR_OFF * squares.min()], float(np.sqrt(squares.min()))


def _chain(model: Model, settings: Nuts) -> Any:
    """One chain as a function, so that it is compiled once for all chains and curves."""
    from numpyro.infer.hmc import hmc

    jnp = model.jax.numpy
    scale = np.append(np.full(len(model.powers), LOGISTIC_SD), SIGMA_LOGIT_SD)

    def chain(key: Any, start: Any, ridge: Ridge, *observed: Any) -> Any:
        begin, advance = hmc(lambda z: model.potential(scale * z, ridge, *observed), algo="NUTS")
        state = begin(
            start / scale, settings.warm_up, step_size=0.2, dense_mass=True,
            max_tree_depth=settings.max_tree_depth, rng_key=key,
        )  # fmt: skip

        def step(state: Any, _: None) -> Any:
            state = advance(state)
            free = scale * state.z
            theta = model.theta(to_shares(ridge, free[:-1], jnp)[0])
            return state, (theta, model.sigma_mv(free[-1]), state.diverging)

        _, trace = model.jax.lax.scan(step, state, length=settings.warm_up + settings.kept)
        return tuple(each[settings.warm_up :] for each in trace)

    return model.jax.jit(chain)
