"""The Wasserstein table: distance to MCMC's posterior, in per cent of the prior's."""

from baselines import TASKS, evaluation
from common import metrics_of, record

results = {}
for task in TASKS:
    cnpe, flow = (metrics_of(evaluation(model, task))["comparison"] for model in ("cnpe", "flow"))
    compared = {"cnpe": cnpe["network"], "flow": flow["network"], "refined": flow["refined"]}
    results[task] = {name: each["wasserstein"] for name, each in compared.items()}
record("wasserstein", results)
