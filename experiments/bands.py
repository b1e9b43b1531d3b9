"""Set the bands on random lives, and test them on the population, which had no part in that.

`calibrate` prints the settings that `celltypes/scales.py` holds. `population` scores the settings
that it holds, and draws coverage against the stated level.
"""

import json
import sys

import numpy as np
import pandas as pd
from common import FIGURES, measured_file, record_part
from known_lives import SCALED, TERMS, diagnosed, scored_rows, scores
from matplotlib.figure import Figure
from random_lives import BLEND_EVERY, random_life
from scipy import optimize, stats

from batfit_lab.cells.inventories import MAIN_MODES

Z_95 = 1.96
RANDOM_LIVES = 30
FIRST_HELD_OUT = 128  # the lives before it were looked at while the fit was written
# A built-in cathode was made from this parameter set's own curve, which would flatter the fit.
BUILT_IN_SETS = ("Ai2020",)
# Some random lives are harsher than any published cell, and a few are fitted in a false minimum.
# Bands that held 95 % of those too would be twice as wide as other lives need.
HELD_SHARE = 0.9
TAIL_DEGREES = 4
# No band is narrower than a right model's. And a measured cell's residual is mostly an error that
# does not drift, where a random life's is nearly all drift, so that term is capped.
BOUNDS = {"noise": (1, 4), "drift": (0.5, 4), "least": (5e-4, 0.05)}
BOUNDS |= dict.fromkeys(("lithium_share", "material_share"), (1e-3, 0.5))
SIDES = {"with_tables": True, "without_tables": False}


def sd_of(settings: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The rivals' spread is as it was found."""
    return np.linalg.norm(terms * np.append(settings, 1.0), axis=1)


def held_share(settings: np.ndarray, terms: np.ndarray, errors: np.ndarray) -> float:
    return float(np.mean(np.abs(errors) <= Z_95 * sd_of(settings, terms)))


def misfit(settings: np.ndarray, terms: np.ndarray, errors: np.ndarray) -> float:
    """The errors' negative log likelihood under Student's t, of bands that hold enough of them."""
    sd = sd_of(settings, terms)
    too_few = max(HELD_SHARE - held_share(settings, terms, errors), 0.0)
    return float(-stats.t.logpdf(errors, TAIL_DEGREES, scale=sd).mean() + 100 * too_few)


def calibrate(with_tables: bool) -> dict[str, object]:
    seeds = [n for n in range(RANDOM_LIVES) if not (with_tables and n % BLEND_EVERY == 1)]
    results = pd.concat(diagnosed(random_life(n), with_tables) for n in seeds)
    terms, errors = [], []
    for mode in MAIN_MODES:
        rows = scored_rows(results[~results["is_blend"]], mode)  # a blend's bands are wider still
        terms.append(rows[[f"{mode}_{term}" for term in TERMS]].to_numpy())
        errors.append(np.log((1 - rows[mode]) / (1 - rows[f"{mode}_true"])).to_numpy())
    cases, bounds = (np.concatenate(terms), np.concatenate(errors)), [BOUNDS[n] for n in SCALED]
    best = optimize.differential_evolution(misfit, bounds, cases, seed=0, tol=1e-4).x
    return {"scales": dict(zip(SCALED, best, strict=True)), "held": held_share(best, *cases)}


def held_out(with_tables: bool) -> pd.DataFrame:
    found = []
    for folder in sorted(measured_file("population").glob("life_*")):
        parameter_set = json.loads((folder / "about.json").read_text())["parameters"]
        is_fair = with_tables or parameter_set not in BUILT_IN_SETS
        if is_fair and int(folder.name.removeprefix("life_")) >= FIRST_HELD_OUT:
            found.append(diagnosed(folder, with_tables))
    return pd.concat(found, ignore_index=True)


def plating_scores(results: pd.DataFrame) -> dict[str, float]:
    rows = results[results["verdict"] == "ok"]
    true_v, low_v, high_v = (rows[f"lowest_anode_v_{end}"] for end in ("true", "low", "high"))
    return {
        "median_error_mv": 1e3 * (rows["lowest_anode_v"] - true_v).abs().median(),
        "median_width_mv": 1e3 * (high_v - low_v).median(),
        "held": true_v.between(low_v, high_v).mean(),
        "warned_where_below_zero": (low_v[true_v < 0] < 0).mean(),
    }


def draw_coverage(populations: dict[str, pd.DataFrame]) -> None:
    figure, levels = Figure(figsize=(8, 3.6), layout="constrained"), np.linspace(0, 0.99, 100)
    for axes, (name, results) in zip(figure.subplots(1, 2), populations.items(), strict=True):
        for mode, label in zip(MAIN_MODES, ("LLI", "Cathode LAM", "Anode LAM"), strict=True):
            rows = scored_rows(results, mode)
            sds_off = ((rows[mode] - rows[f"{mode}_true"]).abs() / rows[f"{mode}_sd"]).to_numpy()
            held = (sds_off[:, None] <= stats.norm.ppf(0.5 + levels / 2)).mean(axis=0)
            axes.plot(levels, held, label=label)
        axes.plot([0, 1], [0, 1], color="grey", linestyle=":")
        axes.set(title=name.replace("_", " "), xlabel="Stated level", ylabel="Share held")
        axes.legend()
    figure.savefig(FIGURES / "coverage.png", dpi=110)


if __name__ == "__main__":
    parts = sys.argv[1:] or ("calibrate", "population")
    if "calibrate" in parts:
        record_part("bands", "calibrate", {name: calibrate(side) for name, side in SIDES.items()})
    if "population" in parts:
        populations = {name: held_out(side) for name, side in SIDES.items()}
        draw_coverage(populations)
        found = {n: scores(r) | {"plating": plating_scores(r)} for n, r in populations.items()}
        record_part("bands", "population", found)
