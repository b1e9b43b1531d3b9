"""Each design in a closed loop: the next test and the charge on PyBaMM's DFN, and the protocol by
training on it.

A word such as `12t` is the life of seed 12 with its half-cell tables, and `12n` the same without.
The lives of seeds below 10 were looked at while the design was written.
"""

import json
import re
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import CHOSEN, RUNS, batfit, keep_figure, metrics_of, record_part
from dfn_lives import CYCLES, DfnLife, end_to_end

import batfit_lab as bl
from batfit_lab.base.files import write_json
from batfit_lab.design.limits import Limits

warnings.simplefilter("ignore", bl.TrustWarning)
HELD_OUT = [f"{seed}t" for seed in range(10, 24)] + [f"{seed}n" for seed in range(10, 17)]
TARGETS = {"lam_ne": "lam_ne", "lli": "lli", "lam_pe": "lam_pe", "resistance": "resistance_ohm"}
HOURS = 20.0  # half of a C/20 cycle's
BESIDE_C20_EVERY = 2  # lives, since each costs one more diagnosis
START, END, TARGET_FACTORS = 0.1, 0.8, ("ds_c", "i0_c")


def _width(life: Any, column: str) -> float:
    """In the life's last usual cycle."""
    row = life.results.set_index("cycle").loc[CYCLES[-1]]
    return row[f"{column}_high"] - row[f"{column}_low"]


def _diagnosed(truth: DfnLife, folder: Path, has_tables: bool) -> tuple[Any, dict[str, str]]:
    if not (folder / "cathode.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        truth.log().to_csv(folder / "log.csv", index=False)
        truth.write_tables(folder)
    tables = {side: str(folder / f"{side}.csv") for side in ("anode", "cathode") if has_tables}
    stored = folder / ("with_tables" if has_tables else "without_tables")
    if not stored.exists():
        bl.diagnose(folder / "log.csv", **tables).save(stored)
    return bl.load_life(stored), tables


def closed_loop(case: str) -> dict[str, Any]:
    seed, has_tables = int(case[:-1]), case.endswith("t")
    truth, folder = DfnLife(seed), RUNS / "design" / f"life_{seed}"
    if (path := folder / f"{case}.json").exists():
        return json.loads(path.read_text())
    life, tables = _diagnosed(truth, folder, has_tables)
    target = list(TARGETS)[seed % len(TARGETS)]

    def width_after(steps: list[str], kelvin: float) -> float:
        (test,) = truth.logs(steps, [-1], kelvin)
        log = end_to_end([pd.read_csv(folder / "log.csv"), test.assign(cycle=CYCLES[-1] + 1)])
        return _width(bl.diagnose(log, **tables), TARGETS[target])

    began = time.process_time()
    test = life.next_test(target, HOURS).iloc[0]
    found = {"case": case, "set": truth.name, "protocol": truth.protocol, "target": target}
    found |= {"test_core_s": time.process_time() - began, **test.drop("steps")}
    found["obtained"] = width_after(test["steps"], test["temperature_k"])
    if not has_tables:
        found["obtained_with_half_cells"] = _width(
            _diagnosed(truth, folder, True)[0], TARGETS[target]
        )
    elif seed % BESIDE_C20_EVERY == 0:
        slow = f"at {truth.one_c_a / 20:.6f} A until"
        steps = [f"Charge {slow} {truth.high_v} V", f"Discharge {slow} {truth.low_v} V"]
        found["obtained_by_c20"] = width_after(steps, truth.kelvin)
    write_json(path, found | _charge(life, truth))
    return json.loads(path.read_text())


def _charge(life: Any, truth: DfnLife) -> dict[str, Any]:
    began = time.process_time()
    try:
        charge = life.cell().fastest_charge(START, END)
    except bl.InputError:
        return {"limit": "refused"}
    found = {"charge_core_s": time.process_time() - began, "limit": charge.limit}
    stages = np.array(
        [re.findall(r"([\d.]+) A for (\d+)", each)[0] for each in charge.steps], float
    )
    best = truth.best_minutes(
        START, stages.prod(axis=1).sum() / 3600, Limits.of(life.fits[0]).charge_a
    )
    lowest_mv = 1e3 * truth.lowest_anode_v(charge.steps, START)
    return found | {"true_anode_mv": lowest_mv, "over_best": charge.minutes / best}


def lives() -> dict[str, Any]:
    table = pd.DataFrame(map(closed_loop, HELD_OUT))
    ratios = table["obtained"] / table["width_after"]
    of_tables = (table["obtained_with_half_cells"] / table["width_with_half_cells"]).dropna()
    charged = table.dropna(subset="true_anode_mv")
    return {
        "obtained_over_promised": ratios.quantile([0, 0.5, 1]).tolist(),
        "the_same_of_half_cells": of_tables.quantile([0, 0.5, 1]).tolist(),
        "advised_over_c20": (table["obtained"] / table["obtained_by_c20"])
        .quantile([0, 0.5, 1])
        .tolist(),
        "charges_advised": len(charged),
        "above_minus_5_mv": int((charged["true_anode_mv"] > -5).sum()),
        "each": table.to_dict("list"),
    }


def network() -> dict[str, Any]:
    task = ("data=comparison_discharge",)
    words = (f"target=[{','.join(TARGET_FACTORS)}]", "hours=2", "max_c_rate=2")
    design = batfit("design", "protocol_design", *task, *words, done="protocol.yaml")
    keep_figure(design / "protocol.png", "protocol")
    found = {"expected": pd.read_csv(design / "expected_errors.csv", index_col=0).to_dict()}
    for name, own in (("own", ()), ("designed", (f"protocol={design / 'protocol.yaml'}",))):
        run = batfit("train", f"protocol_{name}", *task, *own, "regime=quick")
        found[name] = {key: metrics_of(run)[key] for key in ("pe_by_factor", "ce")}
    return found


for word in CHOSEN or ("lives", "network"):
    if word in ("lives", "network"):
        record_part("designs", word, {"lives": lives, "network": network}[word]())
    else:
        print(closed_loop(word), flush=True)
