"""The published baseline: NumPyro's NUTS through the surrogate, with the noise level inferred."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.optimize import least_squares

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import require
from batfit_lab.base.settings import Count, Settings
from batfit_lab.cells.factors import FACTORS
from batfit_lab.data.noise import Noise
from batfit_lab.inference.estimator import Surrogate
from batfit_lab.inference.export import import_arviz
from batfit_lab.solvers.curves import Curves

SIGMA_RANGE_MV = np.array([0.1, 3.0])  # at the published noise, and in proportion at others
PUBLISHED_WHITE_MV = 1.44
N_CANDIDATES = 512
FAR_OFF = 1.15  # a start's squared error, over the best one's
MAX_R_HAT = 1.1  # rank-normalised and split, as ArviZ has it
Start = tuple[Array, Array, float]
LOGIT_SD, SIGMA_LOGIT_SD = 1.8, 0.07  # of a uniform prior, and of sigma given 256 points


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
    """The posterior over logits: of each factor, as 1/√ if it is a rate, and last of sigma."""

    def __init__(self, surrogate: Surrogate, noise: Noise) -> None:
        self.jax, self.prior = require("jax", "mcmc"), surrogate.task.prior
        self.voltage_of = jax_surrogate(surrogate)
        self.sigma_range_mv = SIGMA_RANGE_MV * noise.white_mv / PUBLISHED_WHITE_MV
        self.powers = np.array([-2.0 if FACTORS[n].is_rate else 1.0 for n in self.prior.names])
        self.ends = np.array([self.prior.low, self.prior.high]) ** (1 / self.powers)

    def theta(self, logits: Any) -> Any:
        share = self.jax.nn.sigmoid(logits[..., :-1])
        return (self.ends[0] + (self.ends[1] - self.ends[0]) * share) ** self.powers

    def sigma_mv(self, logits: Any) -> Any:
        low_mv, high_mv = self.sigma_range_mv
        return low_mv + (high_mv - low_mv) * self.jax.nn.sigmoid(logits[..., -1])

    def error_mv(self, logits: Any, time_s: Any, voltage_v: Any) -> Any:
        return 1e3 * (self.voltage_of(time_s, self.theta(logits)) - voltage_v)

    def potential(self, logits: Any, time_s: Any, voltage_v: Any) -> Any:
        """The negative log density, with the Jacobians that keep the priors as they are."""
        jnp, sigma_mv = self.jax.numpy, self.sigma_mv(logits)
        squares = (self.error_mv(logits, time_s, voltage_v) ** 2).sum()
        exponents = 1 - 1 / self.powers - self.prior.is_log
        log_theta = jnp.log(jnp.maximum(self.theta(logits), 1e-30))
        log_prior = (
            exponents @ log_theta - (jnp.logaddexp(0, logits) + jnp.logaddexp(0, -logits)).sum()
        )
        return 0.5 * squares / sigma_mv**2 + len(time_s) * jnp.log(sigma_mv) - log_prior


def run_nuts(
    surrogate: Surrogate, curves: Curves, noise: Noise, settings: Nuts, seed: int
) -> NutsResult:
    require("numpyro", "mcmc")
    arviz, model = import_arviz(), Model(surrogate, noise)
    start, chain = _starter(model, 1e3 * noise.white_sd_v), _chain(model, settings)
    rng, found = np.random.default_rng(seed), []
    with console.progress("Sampling", len(curves)) as advance:
        for observed in zip(curves.time_s[:, 0], curves.voltage_v[:, 0], strict=True):
            keys = model.jax.random.split(
                model.jax.random.PRNGKey(rng.integers(2**31)), settings.chains
            )
            starts = _good_starts(partial(start, observed, rng), settings.chains)
            chains = [chain(key, *each, *observed) for key, each in zip(keys, starts, strict=True)]
            found.append([np.array(part) for part in zip(*chains, strict=True)])
            advance(1)
    logits, diverging = (np.array(part) for part in zip(*found, strict=True))
    samples = np.clip(np.array(model.theta(logits), float), model.prior.low, model.prior.high)
    by_factor = np.moveaxis(samples, -1, 1)
    return NutsResult(
        samples,
        np.array(model.sigma_mv(logits), float),
        np.array([[arviz.rhat(each) for each in curve] for curve in by_factor]),
        np.array([[arviz.ess(each) for each in curve] for curve in by_factor]),
        diverging,
    )


def _good_starts(start: Callable[[], Start], n: int) -> list[tuple[Array, Array]]:
    """About one fit in a hundred lands far off, where its chain would stay."""
    found = [start() for _ in range(n)]
    for _ in range(n + 1):
        least = min(cost for *_, cost in found)
        good = [each[:2] for each in found if each[2] < FAR_OFF * least]
        if len(good) >= n:
            break
        found.append(start())
    return [good[k % len(good)] for k in range(n)]


def _starter(model: Model, sigma_mv: float) -> Any:
    """Gives a least-squares fit from the best of some random points, its covariance and cost."""
    jax, size = model.jax, len(model.powers) + 1
    errors_mv = jax.jit(jax.vmap(model.error_mv, (0, None, None)))

    def residuals(logits: Any, anchor: Any, *observed: Any) -> Any:
        misfit = model.error_mv(logits, *observed) / sigma_mv
        return jax.numpy.append(misfit, (logits - anchor) / LOGIT_SD)

    function, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def start(observed: tuple[Array, Array], rng: np.random.Generator) -> Start:
        points = rng.logistic(size=(N_CANDIDATES, size))
        sparse = [each[::8] for each in observed]
        anchor = points[np.abs(errors_mv(points, *sparse)).sum(axis=1).argmin()]
        anchor[-1] = 0.0
        fit = least_squares(
            lambda x: np.array(function(x, anchor, *observed), float), anchor,
            lambda x: np.array(jacobian(x, anchor, *observed), float), max_nfev=100,
        )  # fmt: skip
        covariance = np.linalg.inv(fit.jac.T @ fit.jac)
        covariance[-1, -1] = SIGMA_LOGIT_SD**2
        return fit.x, covariance, 0.5 * float(fit.fun[:-size] @ fit.fun[:-size])

    return start


def _chain(model: Model, settings: Nuts) -> Any:
    """One chain as a function, so that it is compiled once for all chains and curves."""
    from numpyro.infer.hmc import hmc

    def chain(key: Any, start: Any, covariance: Any, *observed: Any) -> Any:
        # In whitened coordinates the mass matrix is near the identity, as float32 needs.
        scale = model.jax.numpy.linalg.cholesky(
            covariance + 1e-5 * model.jax.numpy.diag(covariance.diagonal())
        )
        begin, advance = hmc(lambda z: model.potential(start + scale @ z, *observed), algo="NUTS")
        state = begin(
            0 * start, settings.warm_up, step_size=0.1, dense_mass=True,
            max_tree_depth=settings.max_tree_depth, rng_key=key,
        )  # fmt: skip

        def step(state: Any, _: None) -> Any:
            state = advance(state)
            return state, (start + scale @ state.z, state.diverging)

        _, trace = model.jax.lax.scan(step, state, length=settings.warm_up + settings.kept)
        return tuple(each[settings.warm_up :] for each in trace)

    return model.jax.jit(chain)
