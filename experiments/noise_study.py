"""CNPE, the flow and MCMC at 1, 4 and 8 times the published noise. Networks use regime=quick."""

from baselines import TASKS, brief, network, nuts
from common import metrics_of, record

results = {}
for noise in ("paper", "paper_x4", "paper_x8"):
    for task in TASKS:
        runs = {model: network(model, task, "quick", noise) for model in ("cnpe", "flow")}
        runs["mcmc"] = nuts(task, noise)
        results[f"{noise} {task}"] = {
            name: brief(metrics_of(run), "r_hat_median") for name, run in runs.items()
        }
record("noise_study", results)
