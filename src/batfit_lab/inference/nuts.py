"""The published baseline: NumPyro's NUTS through the surrogate, with the noise level inferred."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from batfit_lab import console
from batfit_lab.data.noise import Noise
from batfit_lab.errors import require
from batfit_lab.inference.estimator import Surrogate
from batfit_lab.physics.compiled import Array
from batfit_lab.physics.curves import Curves
from batfit_lab.settings import Count, Settings

SIGMA_RANGE_MV = np.array([0.1, 3.0])  # at the published noise, and in proportion at others
PUBLISHED_WHITE_MV = 1.44
N_CANDIDATES = 2048


class Nuts(Settings):
    chains: Annotated[int, Field(ge=1, le=256)] = 5
    warm_up: Count = 750
    kept: Annotated[int, Field(ge=4, le=10**6)] = 100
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


def run_nuts(
    surrogate: Surrogate, curves: Curves, noise: Noise, settings: Nuts, seed: int
) -> NutsResult:
    numpyro, jax = require("numpyro", "mcmc"), require("jax", "mcmc")
    prior, d = surrogate.task.prior, len(surrogate.names)
    low_mv, high_mv = SIGMA_RANGE_MV * noise.white_mv / PUBLISHED_WHITE_MV
    chain = jax.jit(_chain(surrogate, (low_mv, high_mv), settings))
    rng, found = np.random.default_rng(seed), []
    with console.progress("Sampling", len(curves)) as advance:
        for time_s, voltage_v in zip(curves.time_s[:, 0], curves.voltage_v[:, 0], strict=True):
            # Chains start from the prior draws that fit best, each from another.
            unit = rng.uniform(0.01, 0.99, (N_CANDIDATES, d))
            fitted_v = surrogate.voltage_v(
                np.tile(time_s[::8], (len(unit), 1)), prior.from_unit(unit)
            )
            starts = unit[
                np.abs(fitted_v - voltage_v[::8]).sum(axis=1).argsort()[: settings.chains]
            ]
            keys = jax.random.split(jax.random.PRNGKey(rng.integers(2**31)), settings.chains)
            chains = [
                chain(key, start, time_s, voltage_v)
                for key, start in zip(keys, starts, strict=True)
            ]
            found.append([np.array(part) for part in zip(*chains, strict=True)])
            advance(1)
    unit, diverging = (np.array(part) for part in zip(*found, strict=True))
    samples = prior.from_unit(unit[..., :d].astype(float))
    return NutsResult(
        samples,
        low_mv + (high_mv - low_mv) * unit[..., d],
        np.array([numpyro.diagnostics.split_gelman_rubin(each) for each in samples]),
        np.array([numpyro.diagnostics.effective_sample_size(each) for each in samples]),
        diverging,
    )


def _chain(surrogate: Surrogate, sigma_range_mv: tuple[float, float], settings: Nuts) -> Any:
    """One chain as a function, so that it is compiled once for all chains and curves."""
    import jax
    import jax.numpy as jnp
    import numpyro.distributions as distributions
    from numpyro.infer.hmc import hmc

    prior, voltage_of = surrogate.task.prior, jax_surrogate(surrogate)
    ratio = np.where(prior.is_log, prior.high / np.maximum(prior.low, 1e-300), 1.0)

    def potential_for(time_s: Any, voltage_v: Any) -> Any:
        def potential(logits: Any) -> Any:
            """Uniform priors on the factors' cube and on sigma, which comes last."""
            unit = jax.nn.sigmoid(logits)
            share = unit[:-1]
            theta = jnp.where(
                prior.is_log, prior.low * ratio**share, prior.low + prior.width * share
            )
            sigma_mv = sigma_range_mv[0] + np.ptp(sigma_range_mv) * unit[-1]
            error_mv = 1e3 * (voltage_of(time_s, theta) - voltage_v)
            log_likelihood = distributions.Normal(0.0, sigma_mv).log_prob(error_mv).sum()
            return -log_likelihood - distributions.Logistic().log_prob(logits).sum()

        return potential

    def chain(key: Any, start: Any, time_s: Any, voltage_v: Any) -> Any:
        begin, advance = hmc(potential_for(time_s, voltage_v), algo="NUTS")
        state = begin(
            jax.scipy.special.logit(jnp.append(start, 0.9)), settings.warm_up, step_size=0.01,
            dense_mass=True, regularize_mass_matrix=False, max_tree_depth=settings.max_tree_depth,
            rng_key=key,
        )  # fmt: skip

        def step(state: Any, _: None) -> Any:
            state = advance(state)
            return state, (jax.nn.sigmoid(state.z), state.diverging)

        _, trace = jax.lax.scan(step, state, length=settings.warm_up + settings.kept)
        return tuple(each[settings.warm_up :] for each in trace)

    return chain
