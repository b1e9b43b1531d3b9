"""The measured XCEL discharge: the shipped estimator's posterior beside a least-squares fit."""

import numpy as np
import pandas as pd
from common import batfit, measured_file, record
from scipy.optimize import least_squares

import batfit_lab as bl
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.reader import read_log
from batfit_lab.matching.matches import as_curves, match

file, task = measured_file("xcel/p492-13-raw.csv"), bl.load("xcel_discharge").task
measured = as_curves(match(read_log(file, Reading()), task.simulator.protocol).cycles)


def residual_v(theta: np.ndarray) -> np.ndarray:
    return (task.simulate(theta[None], 1, measured.t_end_s).voltage_v - measured.voltage_v).ravel()


starts = task.prior.sample(400, np.random.default_rng(0))
starts = sorted(starts, key=lambda theta: np.abs(residual_v(theta)).sum())[:5]
bounds = (task.prior.low, task.prior.high)
best = min(
    (least_squares(residual_v, x, bounds=bounds, diff_step=1e-3) for x in starts),
    key=lambda fit: fit.cost,
)
results = {
    "least_squares": dict(
        zip(task.prior.names, best.x, strict=True), fit_mv=1e3 * np.abs(best.fun).mean()
    )
}
for name, refine in (("network", False), ("refined", True)):
    out = batfit(
        "infer",
        f"xcel_{name}",
        file,
        "estimator=xcel_discharge",
        f"refine={refine}",
        done="report.html",
    )
    row = pd.read_csv(out / "results.csv").iloc[0]
    results[name] = {n: [row[f"{n}_mean"], row[f"{n}_sd"]] for n in task.prior.names}
    results[name] |= {"fit_mv": row["voltage_mae_mv"], "verdict": row["verdict"]}
record("xcel", results)
