"""About:Energy's BPX cell: against PyBaMM's DFN at 1C, then diagnosed as the guide describes."""

import os
import warnings

import numpy as np
import pandas as pd
from common import batfit, keep_figure, measured_file, record

import batfit_lab as bl

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
cell = measured_file("about_energy/nmc_pouch_cell_BPX.json")
measured = measured_file("about_energy/NMC_25degC_Co2.csv")


def against_pybamm() -> dict[str, float]:
    import pybamm  # it runs a BPX file's expressions, so give it only a file that you trust

    step = {"direction": "discharge", "c_rate": 1, "cutoff_v": 2.7, "time_limit_s": 4500}
    own = bl.simulate(physics="p2d", cell={"bpx": str(cell)}, protocol={"discharge": step})
    with warnings.catch_warnings(action="ignore"):
        parameters = pybamm.ParameterValues.create_from_bpx(cell)
    parameters["Current function [A]"] = parameters["Nominal cell capacity [A.h]"]
    solution = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=parameters).solve(
        [0, 4500]
    )
    time_s = np.minimum(own.time_s[0, 0], solution.t[-1])
    error_mv = 1e3 * np.abs(solution["Voltage [V]"](time_s) - own.voltage_v[0, 0])
    return {
        "mean_error_mv": error_mv.mean(),
        "t_end_s": own.t_end_s[0, 0],
        "pybamm_t_end_s": solution.t[-1],
    }


task = (
    f"cell.bpx={cell}", "physics=p2d", "prior=ageing", "noise=measured",
    "protocol.discharge.cutoff_v=2.7", "protocol.discharge.time_limit_s=9000",
)  # fmt: skip
preview = batfit("preview", "bpx_preview", measured, *task, done="preview.png")
estimator = batfit("train", "bpx", *task, "regime=quick")
out = batfit("infer", "bpx_infer", measured, f"estimator={estimator}", done="report.html")
row = pd.read_csv(out / "results.csv").iloc[0]
diagnosis = {name: [row[f"{name}_mean"], row[f"{name}_sd"]] for name in bl.load(estimator).names}
diagnosis |= {"fit_mv": row["voltage_mae_mv"], "verdict": row["verdict"]}
record("bpx_cell", {"at_1c": against_pybamm(), "diagnosis": diagnosis})
keep_figure(preview / "preview.png", "preview")
