"""Time for a loaded, warm estimator to sample and to refine. Run it on an idle machine.

Sampling is timed in the first release too, by running this file again with that code.
"""

import json
import os
import subprocess
import sys
import timeit

import numpy as np

import batfit_lab as bl
from batfit_lab.data.fresh import noisy_test_draws


def median_s(action: object, repeats: int) -> float:
    return float(np.median(timeit.repeat(action, number=1, repeat=repeats)))


def sampling(run: str) -> dict[str, float]:
    estimator = bl.load(run)
    curves = noisy_test_draws(estimator.task, 10_000, seed=2).curves
    one = curves[0]
    return {
        "one_curve_1000_samples_ms": 1e3 * median_s(lambda: estimator.sample(one, 1000), 500),
        "10000_curves_100_samples_s": median_s(lambda: estimator.sample(curves, 100), 3),
    }


def refining(run: str) -> dict[str, float]:
    estimator = bl.load(run)
    curves = noisy_test_draws(estimator.task, 32, seed=2).curves
    estimator.refine(curves[0], 1000)
    singles_s = [median_s(lambda k=k: estimator.refine(curves[k], 1000), 1) for k in range(10)]
    batch_s = median_s(lambda: estimator.refine(curves, 1000), 1)
    return {"alone_s": np.mean(singles_s), "in_a_batch_s_per_curve": batch_s / len(curves)}


def main() -> None:
    from baselines import network
    from common import first_release, record

    now, then = (
        json.loads(
            subprocess.check_output(
                [sys.executable, __file__, "xcel_discharge"], env=os.environ | environment
            )
        )
        for environment in ({}, first_release())
    )
    ratios = {key: then[key] / now[key] for key in now}
    refined = refining(str(network("flow", "charge")))
    record("latency", now | {"first_release_over_now": ratios, "refine": refined})


if sys.argv[1:]:
    print(json.dumps(sampling(sys.argv[1])))
else:
    main()
