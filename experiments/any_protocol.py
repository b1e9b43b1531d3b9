"""One network for any protocol: on pieces of a simulated sibling, and of measured cells.

Name some of its parts to run those alone: `python experiments/any_protocol.py sibling`.
"""

import warnings
from pathlib import Path

import pandas as pd
from common import CHOSEN, RUNS, batfit, keep_figure, measured_file, metrics_of, record_part
from known_lives import own_tables

import batfit_lab as bl
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.reports import cell_plots, drawing

warnings.simplefilter("ignore", bl.TrustWarning)
WINDOWS = ((0.1, 0.8), (0.3, 0.8), (0.5, 1.0), (0.1, 0.5), (0.1, 0.3), (0.4, 0.6), (0.7, 0.9))
WAYS = {"network": False, "refined": True}


def trained(name: str, log: Path, *words: str, **electrodes: str) -> Path:
    """From a diagnosis of this log. By default for any protocol, with the shipped settings."""
    tables = (f"{side}={file}" for side, file in electrodes.items())
    task = batfit("diagnose", f"any/{name}_type", log, *tables, done="task.yaml") / "task.yaml"
    return batfit("train", f"any/{name}", f"data={task}", *words or ["protocol=any"])


def virtual_estimator(name: str = "nmc532") -> Path:
    folder = measured_file(f"virtual/{name}")
    return trained(name, folder / "cycles.csv.gz", **own_tables(folder))


def charges(log: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    """Each cycle's charge alone, between these shares of it."""
    by_cycle = log.groupby("cycle")
    passed = (log["current_a"] * by_cycle["time_s"].diff()).groupby(log["cycle"]).cumsum()
    fullest = passed.groupby(log["cycle"]).transform("idxmax")  # a drive cycle charges too
    share = passed / passed[fullest].to_numpy()
    return log[(log["current_a"] > 0) & (log.index <= fullest) & share.between(low, high)]


def pieces_of(life: str) -> dict[str, pd.DataFrame]:
    folder = measured_file(f"virtual/{life}")
    log, slow = (bl.read_cycler(folder / f"{name}.csv.gz") for name in ("cycles", "checkups"))
    return {
        "whole cycle": log,
        "check-up": slow,
        "charge": charges(log, 0, 1),
        **({} if "drive" in life else {"discharge": log[log["current_a"] < 0]}),
        **{f"charge {low} to {high}": charges(log, low, high) for low, high in WINDOWS},
    }


def against(results: pd.DataFrame, other: pd.DataFrame) -> dict[str, object]:
    """In points, as LLI, cathode LAM and anode LAM. The truth is a band of no width."""
    both = results.merge(other, on="cycle", suffixes=("", "_other"))
    both = both[both["verdict"] == "ok"]
    found: dict[str, list[float]] = {"error": [], "width": [], "held": []}
    for mode in MAIN_MODES:
        centre, low, high = both[f"{mode}_other"], both[f"{mode}_low"], both[f"{mode}_high"]
        other_low, other_high = (both.get(f"{mode}_{end}_other", centre) for end in ("low", "high"))
        found["error"].append(100 * (both[mode] - centre).abs().mean())
        found["width"].append(100 * (high - low).mean())
        found["held"].append(((low <= other_high) & (other_low <= high)).mean())
    return {"pieces": len(results), "ok": (results["verdict"] == "ok").mean(), **found}


def simulated(life: str) -> dict[str, object]:
    """Of a life with no sibling, the check-ups alone are new to its type."""
    run = virtual_estimator(life.removesuffix("_sibling"))
    truth = pd.read_csv(measured_file(f"virtual/{life}/truth.csv"))
    estimator, found = bl.load(run), {"training_minutes": metrics_of(run)["total_s"] / 60}
    for name, log in pieces_of(life).items():
        found[name] = {
            way: against(
                bl.infer(log, estimator=estimator, baseline="type", refine=refine).results, truth
            )
            for way, refine in WAYS.items()
        }
    return found


def sibling() -> dict[str, object]:
    found, run = simulated("nmc532_sibling"), virtual_estimator()
    figures = batfit("evaluate", "any/nmc532_evaluated", f"estimator={run}", "n_test=2000")
    keep_figure(figures / "figures" / "error_by_window.png", "error_by_window")
    return found


def measured(first: str, second: str, rows: str, *words: str) -> dict[str, object]:
    """A `quick` network from one cell, against the next one's whole-life fit through its type."""
    run = trained(first, measured_file(f"lives/{first}.csv.gz"), "regime=quick", *words)
    log, estimator = bl.read_cycler(measured_file(f"lives/{second}.csv.gz")), bl.load(run)
    whole = bl.diagnose(log, cell_type=RUNS / f"any/{first}_type").results
    results = bl.infer(log.query(rows), estimator=estimator).results
    figure = cell_plots.life(results, whole.iloc[:: len(whole) // 20], "whole life")
    drawing.save(figure, RUNS / "any" / f"{second}.png")
    return against(results, whole)


PARTS = {
    "sibling": sibling,
    "silicon": lambda: simulated("nmc811_silicon"),
    "lfp": lambda: simulated("lfp"),
    "nco": lambda: simulated("nco_drive"),
    "tongji": lambda: measured("tongji_08", "tongji_10", "cycle > 0"),
    "oxford": lambda: measured("oxford_1", "oxford_3", "cycle > 0"),
    "nasa": lambda: measured("nasa_05", "nasa_06", "current_a < -0.1", "protocol=any"),
}
if __name__ == "__main__":
    for part in CHOSEN or PARTS:
        record_part("any_protocol", part, PARTS[part]())
