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

ROUNDS = 5  # of each release in turn, as a shared machine's speed wanders


def median_s(action: object, repeats: int) -> float:
    return float(np.median(timeit.repeat(action, number=1, repeat=repeats)))


def sampling(run: str) -> dict[str, float]:
    estimator = bl.load(run)
    curves = noisy_test_draws(estimator.task, 10_000, seed=2).curves
    one = curves[0]
    return {
        "one_curve_1000_samples_ms": 1e3 * median_s(lambda: estimator.sample(one, 1000), 500),
        "10000_curves_100_samples_s": median_s(lambda: estimator.sample(curves, 100), 1),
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

    def apart(environment: dict[str, str]) -> dict[str, float]:
        words = [sys.executable, __file__, "xcel_discharge"]
        return json.loads(subprocess.check_output(words, env=os.environ | environment))

    rounds = [(apart({}), apart(first_release())) for _ in range(ROUNDS)]
    now = {key: np.median([own[key] for own, _ in rounds]) for key in rounds[0][0]}
    ratios = {key: np.median([then[key] / own[key] for own, then in rounds]) for key in now}
    refined = refining(str(network("flow", "charge")))
    record("latency", now | {"first_release_over_now": ratios, "refine": refined})


if sys.argv[1:]:
    print(json.dumps(sampling(sys.argv[1])))
else:
    main()
