"""Each design in a closed loop: the next test and the charge on PyBaMM's DFN, and the protocol by
training on it.

A word such as `12t` is the life of seed 12 with its half-cell tables, and `12n` the same without.
`12f` has its tables and a fast charge, so that the anode may limit the designed one.
The lives of seeds below 24 were looked at while the design was written.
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
HELD_OUT = [f"{seed}t" for seed in range(24, 38)] + [f"{seed}n" for seed in range(24, 31)]
HELD_OUT += [f"{seed}f" for seed in range(24, 31)]
TARGETS = {"lam_ne": "lam_ne", "lli": "lli", "lam_pe": "lam_pe", "resistance": "resistance_ohm"}
HOURS = 20.0  # half of a C/20 cycle's
BESIDE_C20_EVERY = 2  # lives, since each costs one more diagnosis
COLDER_K = (0.0, 15.0)  # than the life, for each charge. In the cold the anode limits it.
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
    seed, has_tables, is_fast = int(case[:-1]), not case.endswith("n"), case.endswith("f")
    truth, folder = DfnLife(seed, is_fast), RUNS / "design" / f"life_{seed}{'_fast' * is_fast}"
    if (path := folder / f"{case}.json").exists():
        return json.loads(path.read_text())
    life, tables = _diagnosed(truth, folder, has_tables)
    found = {"case": case, "set": truth.name, "protocol": truth.protocol}
    found["charges"] = [_charge(life, truth, colder_k) for colder_k in COLDER_K]
    write_json(path, found | ({} if is_fast else _next_test(life, truth, folder, tables, seed)))
    return json.loads(path.read_text())


def _next_test(
    life: Any, truth: DfnLife, folder: Path, tables: dict[str, str], seed: int
) -> dict[str, Any]:
    target = list(TARGETS)[seed % len(TARGETS)]

    def width_after(steps: list[str], kelvin: float) -> float:
        (test,) = truth.logs(steps, [-1], kelvin)
        log = end_to_end([pd.read_csv(folder / "log.csv"), test.assign(cycle=CYCLES[-1] + 1)])
        return _width(bl.diagnose(log, **tables), TARGETS[target])

    began = time.process_time()
    test = life.next_test(target, HOURS).iloc[0]
    found = {"target": target, "test_core_s": time.process_time() - began, **test.drop("steps")}
    found["obtained"] = width_after(test["steps"], test["temperature_k"])
    if not tables:
        found["obtained_with_half_cells"] = _width(
            _diagnosed(truth, folder, True)[0], TARGETS[target]
        )
    elif seed % BESIDE_C20_EVERY == 0:
        slow = f"at {truth.one_c_a / 20:.6f} A for 40 hours or until"
        steps = [f"Charge {slow} {truth.high_v} V", f"Discharge {slow} {truth.low_v} V"]
        found["obtained_by_c20"] = width_after(steps, truth.kelvin)
    return found


def _charge(life: Any, truth: DfnLife, colder_k: float) -> dict[str, Any]:
    began, kelvin = time.process_time(), truth.kelvin - colder_k
    try:
        charge = life.cell().fastest_charge(START, END, kelvin)
        limit = charge.limit
    except bl.InputError as refusal:
        if not (offered := re.search(r"max_c_rate=([\d.]*\d)", str(refusal))):
            return {"colder_k": colder_k, "limit": "refused"}
        charge = life.cell().fastest_charge(START, END, kelvin, max_c_rate=float(offered[1]))
        limit = "refused, and a slower rate offered"
    found = {"colder_k": colder_k, "core_s": time.process_time() - began, "limit": limit}
    stages = [re.findall(r"([\d.]+) A for (\d+)", each)[0] for each in charge.steps]
    charge_ah = np.array(stages, float).prod(axis=1).sum() / 3600
    best = truth.best_minutes(START, charge_ah, Limits.of(life.fits[0]).charge_a, kelvin)
    lowest_mv = 1e3 * truth.lowest_anode_v(charge.steps, START, kelvin)
    return found | {"true_anode_mv": lowest_mv, "over_best": charge.minutes / best}


def _range(values: pd.Series) -> list[float]:
    """The least, the median and the most."""
    return values.dropna().quantile([0, 0.5, 1]).tolist()


def lives() -> dict[str, Any]:
    cases = list(map(closed_loop, HELD_OUT))
    tests = pd.DataFrame(cases).drop(columns="charges").dropna(subset="obtained")
    charges = pd.json_normalize(cases, "charges", "case")
    return {
        "obtained_over_promised": _range(tests["obtained"] / tests["width_after"]),
        "the_same_of_half_cells": _range(
            tests["obtained_with_half_cells"] / tests["width_with_half_cells"]
        ),
        "advised_over_c20": _range(tests["obtained"] / tests["obtained_by_c20"]),
        "by_limit": {
            limit: {"n": len(own)}
            | {
                name: _range(own[name])
                for name in ("true_anode_mv", "over_best")
                if own[name].any()
            }
            for limit, own in charges.groupby("limit")
        },
        "tests": tests.to_dict("list"),
        "charges": charges.to_dict("list"),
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
