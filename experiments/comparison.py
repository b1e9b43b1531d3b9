"""The comparison table: CNPE, MCMC, the flow and the refined flow, on both tasks."""

from baselines import TASKS, brief, evaluation, network, nuts
from common import keep_figure, metrics_of, record_part

for task in TASKS:
    flow = metrics_of(evaluation("flow", task))
    results = {
        "cnpe": brief(metrics_of(evaluation("cnpe", task))),
        "mcmc": brief(
            metrics_of(nuts(task)),
            "r_hat_median",
            "effective_size_median",
            "divergences",
            "seconds_per_curve",
        ),
        "flow": brief(flow, "tarp_gap"),
        "refined": brief(flow["refined"], "coverage", "converged_share", "seconds_per_curve"),
        "flow_on_refined_curves": brief(flow["refined"]["network"]),
        "on_mcmc_curves": {name: brief(each) for name, each in flow["comparison"].items()},
        "surrogate_mae_mv": metrics_of(network("surrogate", task))["mae_mv"],
        "training_s": {
            m: metrics_of(network(m, task))["training_s"] for m in ("cnpe", "flow", "surrogate")
        },
    }
    record_part("comparison", task, results)
    if task == "discharge":
        keep_figure(evaluation("flow", task) / "figures" / "corner_mcmc_0.png", "corner")
