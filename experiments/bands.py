"""Set the bands on random lives, and test them on the population, which had no part in that.

`calibrate` gives the best settings for `celltypes/scales.py`, and how its present ones do.
`population` scores the present ones, and draws coverage against the stated level.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
from common import CHOSEN, FIGURES, measured_file, record_part
from known_lives import SCALED, TERMS, diagnosed, scored_rows, scores
from matplotlib.figure import Figure
from random_lives import BLEND_EVERY, CYCLES, random_life
from scipy import optimize, stats

from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.celltypes.scales import POORLY, WITH_TABLES, WITHOUT_TABLES, Scales

Z_95 = 1.96
HELD_SHARE = 0.96  # a little over 95 %, since bands hold fewer of lives that they were not set on
SEEDS = [seed for seed in range(40) if seed % BLEND_EVERY != 1]  # a blend has a term of its own
FIRST_HELD_OUT = 128  # the lives before it were looked at while the fit was written
# A built-in cathode was made from this parameter set's own curve, which would flatter the fit.
BUILT_IN_SETS = ("Ai2020",)
SIDES = {"with_tables": True, "without_tables": False}
ERRORS = {  # of each quantity that has a band, on the scale on which that is Gaussian
    **dict.fromkeys(MAIN_MODES, lambda found, true: np.log((1 - found) / (1 - true))),
    **dict.fromkeys(("soh", "slow_capacity_ah", "resistance_ohm"), lambda a, b: np.log(a / b)),
    "resistance_growth": lambda found, true: np.log((1 + found) / (1 + true)),
    "lowest_anode_v": np.subtract,
}
# What is set, each around a first guess. A good fit's own curvature is taken as it is.
BY_SIDE = {"drift": 2.0, "lithium_share": 0.1, "material_share": 0.15, "level_v": 0.012}
GUESSES = {f"{side}.{name}": value for side in SIDES for name, value in BY_SIDE.items()}
GUESSES |= {"felt_share": 0.3, "other_electrode": 0.4, "rates": 0.1, "size": 0.005}
GUESSES |= {"poorly.noise": 1.0, "poorly.shares": 0.5, "poorly.size": 3.0}
BOUND = 12.0  # times each guess, either way
# What it costs to hold too few, and to leave a guess by a factor of e, against 1 for bands that are
# e times as wide. The second settles scales that so few lives cannot tell apart.
TOO_FEW, FROM_GUESS = 30.0, 0.03


def random_cases() -> pd.DataFrame:
    """A row for each side, life, cycle and quantity, with its error and the terms of its band."""
    found = []
    for side, with_tables in SIDES.items():
        lives = map(random_life, SEEDS)
        results = pd.concat(diagnosed(folder, with_tables, known) for folder, known in lives)
        for name, error in ERRORS.items():
            rows = scored_rows(results, name)
            terms = rows[[f"{name}_{term}" for term in TERMS]].set_axis(TERMS, axis=1)
            about = {each: rows[each] for each in ("life", "cycle", "poorness", "misfit_mv")}
            off = np.abs(error(rows[name], rows[f"{name}_true"]))
            found.append(terms.assign(side=side, quantity=name, error=off, **about))
    return pd.concat(found, ignore_index=True).dropna()


def as_scales(values: dict[str, Any]) -> dict[str, Scales]:
    """For each side, and what multiplies them for a poor fit."""
    ones = Scales(*[np.ones_like(values["size"])] * len(Scales._fields))
    common = {name: values[name] for name in Scales._fields if name in values}
    found = {s: ones._replace(**common, **{n: values[f"{s}.{n}"] for n in BY_SIDE}) for s in SIDES}
    shares = dict.fromkeys(("lithium_share", "material_share"), values["poorly.shares"])
    poorly = ones._replace(noise=values["poorly.noise"], size=values["poorly.size"], **shares)
    return found | {"poorly": poorly}


def present_scales() -> list[float]:
    """In the order of GUESSES."""
    owners = {"": WITH_TABLES, "with_tables": WITH_TABLES, "without_tables": WITHOUT_TABLES}
    owners["poorly"] = POORLY
    names = (name.replace("shares", "lithium_share").rpartition(".") for name in GUESSES)
    return [getattr(owners[owner], name) for owner, _, name in names]


def sds(cases: pd.DataFrame, log_values: np.ndarray) -> np.ndarray:
    """[cases, n], for logarithms [GUESSES, n]."""
    scales = as_scales(dict(zip(GUESSES, np.exp(log_values), strict=True)))
    has_tables, poorness = (
        (cases["side"] == "with_tables").to_numpy(),
        cases[["poorness"]].to_numpy(),
    )

    def scale(name: str) -> np.ndarray:
        with_them, without, poorly = (getattr(each, name) for each in scales.values())
        return np.where(has_tables[:, None], with_them, without) * poorly**poorness

    felt = np.where(cases[["quantity"]].isin(MAIN_MODES), 1.0, scale("felt_share"))
    variances = cases[["unscaled"]].to_numpy() ** 2
    for name in SCALED:
        own = scale(name) * (felt if name.endswith("_share") else 1.0)
        variances = variances + (cases[[name]].to_numpy() * own) ** 2
    return np.sqrt(variances)


def calibrate() -> dict[str, object]:
    """The narrowest bands that hold enough of each quantity on each side.

    They must also hold that of the modes in the good fits, in the poor ones, and late in life.
    """
    cases = random_cases()
    is_mode, is_poor = cases["quantity"].isin(MAIN_MODES), cases["poorness"] > 0.5
    groups = [cases["quantity"] == name for name in ERRORS]
    parts = [is_mode & each for each in (is_poor, ~is_poor, cases["cycle"] > CYCLES[-1] / 2)]

    def means_over(rows: list[pd.Series]) -> np.ndarray:
        found = np.array([each & (cases["side"] == side) for side in SIDES for each in rows])
        return found / found.sum(axis=1, keepdims=True)

    must_hold = means_over(groups + parts)
    widths = means_over([group & each for group in groups for each in (is_poor, ~is_poor)])
    errors, guesses = cases[["error"]].to_numpy(), np.log([*GUESSES.values()])

    def cost(log_values: np.ndarray) -> np.ndarray:
        sd = sds(cases, log_values)
        too_few = (HELD_SHARE - must_hold @ (errors <= Z_95 * sd)).clip(0).sum(axis=0)
        from_guess = ((log_values.T - guesses) ** 2).sum(axis=1)
        return np.log(widths @ sd).mean(axis=0) + TOO_FEW * too_few + FROM_GUESS * from_guess

    bounds = np.add.outer(guesses, np.log([1 / BOUND, BOUND]))
    how = {"vectorized": True, "updating": "deferred", "polish": False, "seed": 0}
    best = optimize.differential_evolution(cost, bounds, popsize=5, maxiter=400, tol=1e-3, **how).x
    assert np.abs(best - guesses).max() < 0.9 * np.log(BOUND), "a scale has ended at its bound"
    cases["held"] = errors <= Z_95 * sds(cases, best[:, None])
    cases["held_now"] = errors <= Z_95 * sds(cases, np.log([present_scales()]).T)
    lives = cases.groupby(["side", "life"]).last()
    scales = as_scales(dict(zip(GUESSES, np.exp(best), strict=True)))
    return {
        "scales": {name: each._asdict() for name, each in scales.items()},
        "held": cases.pivot_table("held", "quantity", "side").to_dict(),
        "held_by_the_present_scales": cases.pivot_table("held_now", "quantity", "side").to_dict(),
        "lives": len(SEEDS),
        "misfit_mv_quartiles_of_poor_fits": lives.query("poorness > 0.5")["misfit_mv"]
        .quantile([0.25, 0.5, 0.75])
        .tolist(),
    }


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
        "resolved": (rows["lowest_anode_v_status"] == "resolved").mean(),
        "called_safe_where_below_zero": (low_v[true_v < 0] > 0).mean(),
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
    parts = CHOSEN or ("calibrate", "population")
    if "calibrate" in parts:
        record_part("bands", "calibrate", calibrate())
    if "population" in parts:
        populations = {name: held_out(side) for name, side in SIDES.items()}
        draw_coverage(populations)
        found = {n: scores(r) | {"plating": plating_scores(r)} for n, r in populations.items()}
        record_part("bands", "population", found)
