"""The published noise study: CNPE and MCMC at 4 and 8 times the noise, and the `quick` flow."""

from baselines import TASKS, brief, network, nuts
from common import metrics_of, record, recorded

results = recorded("noise_study")
for noise in ("paper_x4", "paper_x8"):
    for task in TASKS:
        runs = {
            "cnpe": network("cnpe", task, noise=noise),
            "quick_flow": network("flow", task, "quick", noise),
            "mcmc": nuts(task, noise),
        }
        results[f"{noise} {task}"] = {
            name: brief(metrics_of(run), "r_hat_median") for name, run in runs.items()
        }
        record("noise_study", results)
for task in TASKS:
    results[f"paper {task}"] = {"quick_flow": brief(metrics_of(network("flow", task, "quick")))}
record("noise_study", results)
