"""`diagnose` on lives whose losses are known, and by the checks that need no truth.

Name some of its parts to run those alone: `python experiments/lives.py virtual camp`.
"""

import time
import warnings

import numpy as np
import pandas as pd
from any_protocol import charges
from common import CHOSEN, RUNS, measured_file, record_part
from known_lives import own_tables as tables_in

import batfit_lab as bl
from batfit_lab.cells.inventories import MAIN_MODES

warnings.simplefilter("ignore", bl.TrustWarning)
LIVES = ("nmc532", "nmc532_sibling", "nmc811_silicon", "lfp", "nco_drive")
PYDMA_P45B_LLI = np.array([0, 3.04, 5.36, 7.57, 9.92, 12.46, 14.20, 16.23, 18.15]) / 100


def own_tables(name: str) -> dict[str, str]:
    return tables_in(measured_file(f"virtual/{name}"))


def scored(results: pd.DataFrame, truth: pd.DataFrame) -> dict[str, object]:
    """In points, over the cycles after the first."""
    both = results.merge(truth, on="cycle", suffixes=("", "_true")).iloc[1:]
    found: dict[str, object] = {"verdicts": results["verdict"].value_counts().to_dict()}
    for mode in (name for name in truth.columns[1:] if name in results):
        true = both[f"{mode}_true"]
        found[mode] = {
            "error": 100 * (both[mode] - true).abs().mean(),
            "sd": 100 * both[f"{mode}_sd"].mean(),
            "held": true.between(both[f"{mode}_low"], both[f"{mode}_high"]).mean(),
            "resolved": (both[f"{mode}_status"] == "resolved").mean(),
        }
    return found


def virtual_life(name: str, source: object = "cycles", **electrodes: str) -> dict[str, object]:
    began, folder = time.perf_counter(), measured_file(f"virtual/{name}")
    life = bl.diagnose(
        folder / f"{source}.csv.gz" if isinstance(source, str) else source, **electrodes
    )
    truth = pd.read_csv(folder / "truth.csv")
    if not str(electrodes.get("cathode")).endswith(".csv"):  # the truth counts all the lithium
        truth = truth.rename(columns={"lli": "lli_total"})
    found = scored(life.results, truth)
    return found | {
        "took": str(life.fits[0].cell_type),
        "seconds": time.perf_counter() - began,
    }


def virtual() -> dict[str, object]:
    return {name: virtual_life(name, **own_tables(name)) for name in LIVES}


def built_in() -> dict[str, object]:
    return {name: virtual_life(name) for name in LIVES if "sibling" not in name}


def measured() -> dict[str, object]:
    """With no options. Widths are medians over a life's later half, in points."""
    found = {}
    for file in sorted(measured_file("lives").glob("*.csv.gz")):
        name = file.name.partition(".")[0]
        if not (path := RUNS / "lives" / name / "results.csv").exists():
            bl.diagnose(file).save(path.parent)
        results = pd.read_csv(path)
        sound = results[results["verdict"] != "gap in log"]
        ok = sound[sound["verdict"] == "ok"]
        later = ok.iloc[len(ok) // 2 :]
        found[name] = {
            "ok": (sound["verdict"] == "ok").mean(),
            "width": [100 * (later[f"{m}_high"] - later[f"{m}_low"]).median() for m in MAIN_MODES],
        }
    return found


def replicates() -> dict[str, object]:
    """Through one type: the range of each mode among the cells, at a capacity that all reached."""
    found = {}
    for name in ("tongji", "oxford"):
        life = bl.diagnose(sorted(measured_file("lives").glob(f"{name}_*")), same_type=True)
        life.save(RUNS / "lives" / name)
        cells = [own for _, own in life.results.query("verdict == 'ok'").groupby("file")]
        soh = max(own["soh"].quantile(0.05) for own in cells)
        modes = [own.loc[(own["soh"] - soh).abs().idxmin(), list(MAIN_MODES)] for own in cells]
        found[name] = {"soh": soh, "range": 100 * np.ptp(np.array(modes, float), axis=0)}
    return found


def pieces() -> dict[str, object]:
    """A sibling's charges alone, between two states of charge, through the first cell's type."""
    known = bl.diagnose(measured_file("virtual/nmc532/cycles.csv.gz"), **own_tables("nmc532"))
    folder, found = measured_file("virtual/nmc532_sibling"), {}
    log = bl.read_cycler(folder / "cycles.csv.gz")
    for low, high in ((0.1, 0.8), (0.1, 0.5), (0.4, 0.8)):
        results = bl.diagnose(charges(log, low, high), cell_type=known, baseline="type").results
        found[f"{low} to {high}"] = scored(results, pd.read_csv(folder / "truth.csv"))
    return found


def aged() -> dict[str, object]:
    """The last cycle's cell, predicting a slow discharge that the fit never saw."""
    found = {}
    for name in ("nmc532", "nmc811_silicon", "lfp"):
        folder = measured_file(f"virtual/{name}")
        cell = bl.diagnose(folder / "cycles.csv.gz", **own_tables(name)).cell()
        slow = bl.read_cycler(folder / "checkups.csv.gz").query("cycle == cycle.max()")
        rows = slow[slow["current_a"] < 0].loc[slow["voltage_v"].idxmax() :]
        share = ((rows["time_s"] - rows["time_s"].iloc[0]) / np.ptp(rows["time_s"])).to_numpy()
        amperes, (low_v, high_v) = -rows["current_a"].median(), cell.cell_type.facts.voltage_range_v
        curves = cell.simulate(
            [f"Charge at {amperes} A until {high_v} V", f"Discharge at {amperes} A until {low_v} V"]
        )
        error_v = curves.voltage_v[0, 1] - np.interp(
            np.linspace(0, 1, 256), share, rows["voltage_v"]
        )
        found[name] = {
            "slow_mv": 1e3 * np.abs(error_v).mean(),
            "slow_capacity_percent": 100 * (curves.t_end_s[0, 1] / np.ptp(rows["time_s"]) - 1),
        }
    return found


def wrong() -> dict[str, object]:
    pairs = (
        ("nmc532", "nmc811"),
        ("nmc811_silicon", "nmc532"),
        ("nco_drive", "lco"),
        ("lfp", "lmo"),
    )
    found = {}
    for name, cathode in pairs:
        try:
            found[name] = virtual_life(name, anode="graphite", cathode=cathode)
        except bl.InputError as error:
            found[name] = {"refused": str(error)}
    return found


def less() -> dict[str, object]:
    """Check-ups alone, discharges alone, and the upper part of each discharge or charge alone."""
    found = {}
    for name in ("nmc532", "nmc811_silicon"):
        log = bl.read_cycler(measured_file(f"virtual/{name}/cycles.csv.gz"))
        began_s = log[log["current_a"] < 0].groupby("cycle")["time_s"].min()
        upper = (log["time_s"] - log["cycle"].map(began_s) < 2000) & (log["voltage_v"] > 3.7)
        sources = {
            "checkups": "checkups",
            "discharges": log[log["current_a"] < 0],
            "partial": log[upper & (log["current_a"] <= 0)],
            "top_ups": log[(log["current_a"] > 0) & (log["voltage_v"] > 3.75)],
        }
        found |= {
            f"{name} {key}": virtual_life(name, s, **own_tables(name)) for key, s in sources.items()
        }
    return found


def camp() -> dict[str, object]:
    log = bl.read_cycler(measured_file("camp/b10a_cell3.csv.gz"))
    largest_a = log["current_a"].abs().groupby(log["cycle"]).transform("max")
    charges = log["current_a"].groupby(log["cycle"]).transform("max") > 0
    is_slow, is_usual = largest_a.between(0.06, 0.1) & charges, largest_a.between(0.6, 0.8)
    slow, given = log[is_slow], {"anode": "graphite", "cathode": "nmc532"}
    first = int(slow["cycle"].iloc[0])
    # The cycle before a check-up ends with a slow discharge, which would give it away.
    is_usual &= ~(log["cycle"] + 1).isin(slow["cycle"]) & (log["cycle"] > first)
    hidden = bl.diagnose(log[is_usual | (log["cycle"] == first)], **given)
    capacity_errors, curve_errors_mv = [], []
    for cycle, rows in slow[(slow["current_a"] < 0) & (slow["cycle"] > first)].groupby("cycle"):
        charge_ah = (rows["time_s"] - rows["time_s"].iloc[0]) * -rows["current_a"].median() / 3600
        cycles = hidden.results["cycle"]
        curve = hidden.slow_curves.query(f"cycle == {cycles[(cycles - cycle).abs().idxmin()]}")
        capacity_errors.append(curve["charge_ah"].iloc[-1] - charge_ah.iloc[-1])
        measured_v = np.interp(
            np.linspace(0, 1, len(curve)), charge_ah / charge_ah.iloc[-1], rows["voltage_v"]
        )
        curve_errors_mv.append(1e3 * np.abs(curve["voltage_v"] - measured_v).mean())
    checkups, usual = (bl.diagnose(each, **given).results for each in (slow, log[is_usual]))
    nearest = usual.iloc[
        [(usual["cycle"] - c).abs().argmin() for c in checkups["cycle"]]
    ].reset_index()
    first_ah = checkups["capacity_ah"].iloc[0]
    found: dict[str, object] = {
        "hidden_capacity_error_percent_of_first": 100 * np.abs(capacity_errors).mean() / first_ah,
        "hidden_capacity_errors": 100 * np.array(capacity_errors[::3]) / first_ah,
        "hidden_curve_error_mv": np.mean(curve_errors_mv),
        "verdicts": usual["verdict"].value_counts().to_dict(),
    }
    for mode in MAIN_MODES:
        low, high = f"{mode}_low", f"{mode}_high"
        found[mode] = {
            "gap": 100 * (nearest[mode] - checkups[mode])[1:].abs().mean(),
            "overlap": ((nearest[low] <= checkups[high]) & (checkups[low] <= nearest[high]))[
                1:
            ].mean(),
            "resolved": (usual[f"{mode}_status"] == "resolved").mean(),
            "last": [
                100 * each[[mode, low, high]].iloc[-1].to_numpy(float)
                for each in (nearest, checkups)
            ],
        }
    return found


def p45b() -> dict[str, object]:
    files, found = sorted(measured_file("p45b").glob("charge_*")), {}
    anode, cathode = (str(measured_file(f"p45b/{side}.csv")) for side in ("anode", "cathode"))
    for key, pair in {
        "own": (anode, cathode),
        "blend": ("graphite_silicon", cathode),
        "chosen": (None, None),
    }.items():
        began = time.perf_counter()
        life = bl.diagnose(files, anode=pair[0], cathode=pair[1], cycles=list(range(0, 900, 100)))
        gaps, last = 100 * (life.results["lli"] - PYDMA_P45B_LLI)[1:].abs(), life.results.iloc[-1]
        modes = [name.removesuffix("_sd") for name in life.results if name.endswith("_sd")]
        found[key] = {
            "lli_gap": {"mean": gaps.mean(), "largest": gaps.max()}, "verdict": last["verdict"],
            "last": {m: [100 * last[m], 100 * last[f"{m}_sd"]] for m in modes},
            "took": str(life.fits[0].cell_type), "seconds": time.perf_counter() - began,
        }  # fmt: skip
    return found


def fresh() -> dict[str, object]:
    found = {}
    rates = ("Co20", "Co2", "1C", "2C")
    cells = {n: [f"about_energy/{n}_25degC_{rate}.csv" for rate in rates] for n in ("NMC", "LFP")}
    for name, own in (cells | {"LG M50": ["lives/lgm50_785.csv.gz"]}).items():
        files = list(map(measured_file, own))
        life = bl.diagnose(files, same_cell=True)
        results = life.results
        found[name] = {
            m: 100 * results[[f"{m}_low", f"{m}_high"]].to_numpy()[1:] for m in MAIN_MODES
        }
        found[name] |= {
            "verdicts": list(results["verdict"]),
            "resolved": [(results[f"{m}_status"] == "resolved").mean() for m in MAIN_MODES],
            "took": str(life.fits[0].cell_type),
        }
    return found


STUDIES = (virtual, built_in, measured, replicates, pieces, aged, wrong, less, camp, p45b, fresh)
PARTS = {each.__name__: each for each in STUDIES}
if __name__ == "__main__":
    for part in CHOSEN or PARTS:
        record_part("lives", part, PARTS[part]())
