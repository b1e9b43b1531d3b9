"""100,000 draws of 27 factors without the IDA fallback, and 200 of them against IDA."""

import numpy as np
from common import record

import batfit_lab as bl
from batfit_lab.data.building import build_task
from batfit_lab.solvers.curves import count_outcomes
from batfit_lab.studies.config import load_config

N_DRAWS, N_COMPARED = 100_000, 200

prior = build_task(load_config("simulate", ["data=p2d_27"])).prior
theta = prior.sample(N_DRAWS, np.random.default_rng(27))
fast = bl.simulate(prior.columns(theta), physics="p2d", solver={"ida_fallback": False})
ida, some = (
    bl.simulate(prior.columns(theta[:N_COMPARED]), physics="p2d", solver="ida"),
    fast[:N_COMPARED],
)
both = ida.ok & some.ok
errors_mv = 1e3 * np.abs(ida.voltage_v - some.voltage_v)[both].mean(axis=(1, 2))
results = {
    "outcomes": count_outcomes(fast.outcome),
    "silent_nan": int((fast.ok & ~np.isfinite(fast.voltage_v).all(axis=(1, 2))).sum()),
    "against_ida": {
        "same_outcome": int((ida.outcome == some.outcome).sum()),
        "with_curves": int(both.sum()),
        "error_mv": {"mean": errors_mv.mean(), "largest": errors_mv.max()},
        "largest_end_time_error_percent": 100 * np.abs(ida.t_end_s / some.t_end_s - 1)[both].max(),
    },
}
record("robustness", results)
