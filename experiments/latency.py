"""Time for a loaded, warm estimator to sample and to refine. Run it on an idle machine."""

import timeit

import numpy as np
from baselines import network
from common import record

import batfit_lab as bl
from batfit_lab.data.fresh import noisy_test_draws

estimator = bl.load(network("flow", "discharge"))
curves = noisy_test_draws(estimator.task, 10_000, seed=2).curves
one = curves[0]
estimator.refine(one, 1000)


def median_s(action: object, repeats: int) -> float:
    return float(np.median(timeit.repeat(action, number=1, repeat=repeats)))


singles_s = [median_s(lambda k=k: estimator.refine(curves[k], 1000), 1) for k in range(20)]
results = {
    "one_curve_1000_samples_ms": 1e3 * median_s(lambda: estimator.sample(one, 1000), 200),
    "10000_curves_100_samples_s": median_s(lambda: estimator.sample(curves, 100), 3),
    "refine_one_curve_s": {"mean": np.mean(singles_s), "longest": max(singles_s)},
    "refine_in_a_batch_s_per_curve": median_s(lambda: estimator.refine(curves[:32], 1000), 1) / 32,
}
record("latency", results)
