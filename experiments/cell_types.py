"""From one diagnosed life to an estimator: on a sibling cell, and on a cell's own later life."""

import pandas as pd
from common import RUNS, batfit, measured_file, metrics_of, record
from lives import own_tables, scored

import batfit_lab as bl
from batfit_lab.base.files import write_csv
from batfit_lab.cells.inventories import MAIN_MODES

EARLY_CYCLES = 200


def read_with(task: object, name: str, file: object, *training: str) -> tuple[pd.DataFrame, float]:
    run = batfit("train", name, f"data={task}", *training)
    out = batfit("infer", f"{name}_infer", file, f"estimator={run}", done="report.html")
    return pd.read_csv(out / "results.csv"), metrics_of(run)["training_s"]


def sibling(regime: str) -> dict[str, object]:
    tables = [f"{side}={path}" for side, path in own_tables("nmc532").items()]
    file = measured_file("virtual/nmc532/cycles.csv.gz")
    task = batfit("diagnose", "nmc532_life", file, *tables, done="task.yaml") / "task.yaml"
    folder = measured_file("virtual/nmc532_sibling")
    found, seconds = read_with(
        task, f"nmc532_{regime}", folder / "cycles.csv.gz", f"regime={regime}"
    )
    return scored(found, pd.read_csv(folder / "truth.csv")) | {"training_s": seconds}


def camp() -> dict[str, object]:
    file, early = measured_file("camp/b10a_cell3.csv.gz"), RUNS / "camp_early.csv"
    log, given = bl.read_cycler(file), ("anode=graphite", "cathode=nmc532")
    write_csv(early, log[log["cycle"] <= EARLY_CYCLES])
    task = batfit("diagnose", "camp_early", early, *given, done="task.yaml") / "task.yaml"
    alone, seconds = read_with(task, "camp_type", file, "model.steps=8000")
    first = f"first_cycle={alone['first_cycle'].iloc[0]}"
    whole = batfit("diagnose", "camp_life", file, *given, first, done="report.html")
    both = alone.merge(pd.read_csv(whole / "results.csv"), on="cycle", suffixes=("", "_whole"))
    later = both[both["cycle"] > EARLY_CYCLES]
    found = {"verdicts": later["verdict"].value_counts().to_dict(), "training_s": seconds}
    for mode in MAIN_MODES:
        low, high = f"{mode}_low", f"{mode}_high"
        apart = (later[low] > later[f"{high}_whole"]) | (later[high] < later[f"{low}_whole"])
        found[mode] = {
            "gap": 100 * (later[mode] - later[f"{mode}_whole"]).abs().mean(),
            "sd": 100 * later[f"{mode}_sd"].median(),
            "overlap": 1 - apart.mean(),
            "resolved": (later[f"{mode}_status"] == "resolved").mean(),
        }
    return found


if __name__ == "__main__":
    results = {"quick": sibling("quick"), "standard": sibling("standard")}
    record("cell_types", results | {"camp": camp()})
