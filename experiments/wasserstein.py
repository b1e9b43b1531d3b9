"""Distances in per cent of the prior's: from NUTS's converged chains, and from the exact posterior.

The exact one is a long run of the ensemble sampler on the simulator itself, on the same curves.
"""

import numpy as np
from baselines import TASKS, evaluation, network, nuts
from common import metrics_of, record_part

import batfit_lab as bl
from batfit_lab.evaluation.comparison import Baseline
from batfit_lab.evaluation.distances import wasserstein_ratios
from batfit_lab.inference.refinement import Budget, sample_posterior

LONG = Budget(walkers=128, warm_up=200, steps=400, rounds=2)
MAX_R_HAT = 1.1


def from_exact(task: str) -> dict[str, object]:
    cnpe, flow = (bl.load(network(model, task)) for model in ("cnpe", "flow"))
    baseline, rng = Baseline.read(nuts(task), flow.task), np.random.default_rng(0)
    curves, exact, is_mixed = baseline.observed.curves, [], []
    for row, candidates in enumerate(flow.draw(curves, 8 * LONG.walkers, 0)):
        theta, chains = sample_posterior(flow.task, curves[row], candidates, LONG, rng, 1)
        exact.append(rng.permutation(theta)[:1000])
        is_mixed.append(chains.r_hat().max() <= MAX_R_HAT)
    refined, diagnostics = flow.refine(curves, 500, 1, return_diagnostics=True)
    converged = {"refined": diagnostics.converged, "mcmc": baseline.converged}
    sets = {
        "cnpe": cnpe.draw(curves, 500, 1),
        "flow": flow.draw(curves, 500, 1),
        "refined": refined,
        "mcmc": rng.permutation(baseline.samples, axis=1),
    }
    found = {}
    for name, samples in sets.items():
        used = np.array(is_mixed) & converged.get(name, True)
        ratios = wasserstein_ratios(np.array(exact)[used], samples[used], flow.task.prior, 0)
        found[name] = ratios | {"n_curves": used.sum()}
    return found


for task in TASKS:
    cnpe, flow = (metrics_of(evaluation(model, task))["comparison"] for model in ("cnpe", "flow"))
    compared = {"cnpe": cnpe["network"], "flow": flow["network"], "refined": flow["refined"]}
    results = {
        "from_nuts": {name: each["wasserstein"] for name, each in compared.items()},
        "from_exact": from_exact(task),
    }
    record_part("wasserstein", task, results)
