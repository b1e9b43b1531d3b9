"""The published noise study: CNPE at 4 and 8 times the noise, and the flow beside it."""

from baselines import TASKS, brief, network
from common import metrics_of, record_part

for task in TASKS:
    quick = brief(metrics_of(network("flow", task, "quick")))
    record_part("noise_study", f"paper {task}", {"quick_flow": quick})
    for noise in ("paper_x4", "paper_x8"):
        runs = {
            "cnpe": network("cnpe", task, noise=noise),
            "quick_flow": network("flow", task, "quick", noise),
        }
        if (noise, task) != ("paper_x4", "charge"):  # published below what the curves allow
            runs["flow"] = network("flow", task, noise=noise)
        results = {name: brief(metrics_of(run)) for name, run in runs.items()}
        record_part("noise_study", f"{noise} {task}", results)
