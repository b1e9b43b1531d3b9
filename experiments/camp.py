"""The CAMP cell's life from its C/2 discharges, judged afterwards against its C/20 check-ups."""

import numpy as np
import pandas as pd
from common import FIGURES, batfit, measured_file, record

from batfit_lab.reports import cell_plots, drawing

file = measured_file("camp/b10a_cell3.csv.gz")
estimator = batfit("train", "camp", "data=camp", "model.steps=10000")
slow = batfit("checkup", "camp_checkup", file, "cell=camp", done="checkup.csv") / "checkup.csv"
out = batfit(
    "infer", "camp_infer", file, f"estimator={estimator}", f"reference={slow}", done="report.html"
)
life, reference = pd.read_csv(out / "results.csv"), pd.read_csv(slow)
nearest = life.iloc[
    [(life["cycle"] - cycle).abs().argmin() for cycle in reference["cycle"]]
].reset_index()
results = {
    "cycles": len(life),
    "verdicts": life["verdict"].value_counts().to_dict(),
    "median_fit_mv": life["voltage_mae_mv"].median(),
    "checkup_median_fit_mv": reference["voltage_mae_mv"].median(),
}
for mode in ("lli", "lam_pe", "lam_ne"):
    gap = (nearest[mode] - reference[mode])[1:]  # both are 0 at the first
    results[mode] = {
        "mean_gap_points": 100 * gap.abs().mean(),
        "largest_jump_points": 100 * life[mode].diff().abs().max(),
        "median_sd_points": 100 * life[f"{mode}_sd"].median(),
        "checkup_median_sd_points": 100 * reference[f"{mode}_sd"].median(),
        "checkups_in_band": reference[mode]
        .between(nearest[f"{mode}_low"], nearest[f"{mode}_high"])[1:]
        .mean(),
        "resolved_share": np.mean(life[f"{mode}_status"] == "resolved"),
        "last_percent": {
            "estimate": 100 * nearest[mode].iloc[-1],
            "checkup": 100 * reference[mode].iloc[-1],
        },
    }
record("camp", results)
drawing.save(cell_plots.life(life, reference, "C/20 check-ups"), FIGURES / "camp.png")
