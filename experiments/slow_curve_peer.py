"""PyDMA at its defaults beside `diagnose`, on one core each, in one run.

Both get the same half-cell tables and the same two slow charges: a life's first and its last.
PyDMA takes minutes for each curve, which is why the curves between are left out.
"""

import time

import numpy as np
import pandas as pd
import pydma
from common import measured_file, record
from lives import own_tables
from scipy.integrate import cumulative_trapezoid
from threadpoolctl import threadpool_limits

import batfit_lab as bl
from batfit_lab.cells.inventories import MAIN_MODES


def peer_electrode(path: str, side: str) -> object:
    def table(name: str) -> object:
        return pydma.load_ocp(name, side, *pd.read_csv(name).columns[:2])

    if not path.endswith(".yaml"):
        return table(path)
    parts = (path.replace("anode.yaml", f"{m}.csv") for m in ("graphite", "silicon_lithiation"))
    return pydma.BlendElectrode(*map(table, parts))


def peer(charges: list[pd.DataFrame], tables: dict[str, str]) -> list[float]:
    is_blend = tables["anode"].endswith(".yaml")
    config = pydma.DMAConfig(use_anode_blend=is_blend, random_seed=0, print_progress=False)
    electrodes = {side: peer_electrode(path, side) for side, path in tables.items()}
    curves = {
        f"CU{k}": (
            cumulative_trapezoid(rows["current_a"], rows["time_s"] / 3600, initial=0),
            rows["voltage_v"].to_numpy(),
        )
        for k, rows in enumerate(charges, 1)
    }
    modes = pydma.DMAAnalyzer(config, **electrodes).analyze_aging_study(curves)["CU2"]
    return [getattr(modes.degradation_modes, m) for m in ("lli", "lam_cathode", "lam_anode")]


def own(charges: list[pd.DataFrame], tables: dict[str, str]) -> list[float]:
    life = bl.diagnose(charges, same_cell=True, threads=1, **tables)
    return list(life.results[list(MAIN_MODES)].iloc[-1])


def compare(charges: list[pd.DataFrame], tables: dict[str, str], truth: object = None) -> dict:
    found = {}
    for name, method in (("batfit_lab", own), ("pydma", peer)):
        began = time.process_time()
        modes = 100 * np.array(method(charges, tables))
        found[name] = {"percent": modes, "core_s": time.process_time() - began}
        if truth is not None:
            found[name]["error_points"] = np.abs(modes - 100 * truth)
    return found | {"time_ratio": found["pydma"]["core_s"] / found["batfit_lab"]["core_s"]}


def virtual(name: str) -> dict:
    log = bl.read_cycler(measured_file(f"virtual/{name}/checkups.csv.gz"))
    steady = log[log["current_a"] > 0.97 * log["current_a"].quantile(0.9)]
    ends = steady["cycle"].iloc[[0, -1]]
    truth = pd.read_csv(measured_file(f"virtual/{name}/truth.csv"), index_col="cycle")
    charges = [steady[steady["cycle"] == cycle] for cycle in ends]
    return compare(charges, own_tables(name), truth.loc[ends.iloc[1], list(MAIN_MODES)].to_numpy())


threadpool_limits(1)
p45b = [bl.read_cycler(measured_file(f"p45b/charge_{age}.csv.gz")) for age in ("000", "800")]
p45b_tables = {side: str(measured_file(f"p45b/{side}.csv")) for side in ("anode", "cathode")}
own(p45b, p45b_tables)  # loads the kernels
results = {}
for life in ("p45b", "nmc532", "nmc811_silicon", "lfp", "nco_drive"):
    results[life] = compare(p45b, p45b_tables) if life == "p45b" else virtual(life)
    record("slow_curve_peer", results)
