"""The other half of the published noise study: NUTS at 4 and 8 times the noise."""

from baselines import TASKS, brief, nuts
from common import metrics_of, record_part

N_CURVES = 100  # for each of the four cases, which take about an hour in all

for task in TASKS:
    for noise in ("paper_x4", "paper_x8"):
        results = brief(
            metrics_of(nuts(task, noise, N_CURVES)), "r_hat_median", "seconds_per_curve"
        )
        record_part("noise_study_mcmc", f"{noise} {task}", results)
