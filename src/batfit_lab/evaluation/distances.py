"""How far a network's posteriors are from MCMC's, as a share of how far the prior is."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from batfit_lab.base.arrays import Array
from batfit_lab.data.prior import Prior
from batfit_lab.evaluation.metrics import with_interval

MAX_SAMPLES = 500


def wasserstein(one: Array, other: Array) -> Array:
    """[1 + d]: the 1-Wasserstein distance of the joint, then of each marginal."""
    import ot

    joint = ot.emd2([], [], cdist(one, other), numItermax=10**7)
    return np.concatenate([[joint], ot.wasserstein_1d(one, other, p=1)])


def wasserstein_ratios(mcmc: Array, network: Array, prior: Prior, seed: int) -> dict[str, Any]:
    """In per cent, from samples [curves, n, d]. Factors are measured in prior widths."""
    rng, n = np.random.default_rng(seed), min(MAX_SAMPLES, mcmc.shape[1], network.shape[1])
    distances = []
    for reference, estimate in zip(mcmc, network, strict=True):
        chosen = rng.permutation(reference)[:n] / prior.width
        others = (estimate[:n], prior.sample(n, rng))
        distances.append([wasserstein(chosen, each / prior.width) for each in others])
    by_curve: Array = np.array(distances)
    marginals = 100 * by_curve[:, 0, 1:].sum(axis=0) / by_curve[:, 1, 1:].sum(axis=0)
    return {
        **with_interval("joint", by_curve[..., 0], lambda w: 100 * w[:, 0].sum() / w[:, 1].sum()),
        "marginal": dict(zip(prior.names, marginals, strict=True)),
    }
