"""A life whose truth is known, diagnosed once and kept, with the terms of its bands."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import RUNS
from random_lives import RandomLife

import batfit_lab as bl
from batfit_lab.base.files import write_csv
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.celltypes.scales import poorness
from batfit_lab.cyclers.reader import from_table
from batfit_lab.diagnosis import whole_life
from batfit_lab.diagnosis.findings.findings import Baseline
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.fit.search import Electrodes
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.fit.track import Tracked
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.diagnosis.history.records import Batch
from batfit_lab.diagnosis.posterior.laplace import MISTAKEN_LOSSES, Source
from batfit_lab.diagnosis.posterior.of_life import life_posterior
from batfit_lab.diagnosis.posterior.posterior import Posterior, Quantity
from batfit_lab.diagnosis.posterior.unmodelled import BUILT_IN_LEVEL_V
from batfit_lab.diagnosis.quantities import capacity, plating, resistance
from batfit_lab.diagnosis.quantities.modes import Modes

warnings.simplefilter("ignore", bl.TrustWarning)
SCALED = {  # each of the `Scales`, and what it multiplies
    "noise": (Source.TYPE_NOISE, Source.CELL_NOISE),
    "drift": (Source.DRIFT,),
    "lithium_share": (Source.LITHIUM_SHARE,),
    "material_share": (Source.MATERIAL_SHARE,),
    "level_v": (Source.LEVEL,),
    "other_electrode": (Source.OTHER_ELECTRODE,),
    "rates": (Source.RATES,),
    "size": (Source.SIZE,),
}
TERMS = (*SCALED, "unscaled")


def own_tables(folder: Path) -> dict[str, str]:
    tables = folder.with_name(folder.name.removesuffix("_sibling"))
    return {side: str(next(tables.glob(f"{side}.*"))) for side in ("anode", "cathode")}


def diagnosed(folder: Path, with_tables: bool, known: RandomLife | None = None) -> pd.DataFrame:
    """Its results, with `<quantity>_true`. A `known` life has `<quantity>_<term>` too."""
    name = f"{folder.parent.name}_{folder.name}_{'with' if with_tables else 'without'}_tables"
    path = RUNS / "known_lives" / f"{name}.csv"
    if path.exists():
        return pd.read_csv(path)
    log = from_table(bl.read_cycler(folder / "cycles.csv.gz"), folder.name)
    given = Electrodes(**own_tables(folder) if with_tables else {})
    followed = whole_life.alone(FitSettings(), gather_logs(folder.name, {folder.name: log}), given)
    life = whole_life.read_life(followed, Baseline())
    model, posterior = life.cell_type.model, life.posterior
    results = life.findings.results.assign(
        life=folder.name,
        is_flat=model.has_flat_cathode,
        has_charges=followed.tracked.whole.history.has_charges,
        is_blend=len(model.sides) > 2,
        poorness=poorness(life.cell_type.facts.repeats),
        misfit_mv=1e3 * np.abs(followed.tracked.fit.residual_v).mean(),
    )
    truth = pd.read_csv(folder / "truth.csv", index_col="cycle")
    if not with_tables:  # a built-in cathode counts its lithium from 4.3 V
        truth["lli"] = truth.get("lli_to_4v3", truth["lli"])
    if known:
        kelvin = model.template.design.temperature_k
        truth = truth.join(known.tested(posterior.range_v, model.capacity_ah, kelvin))
        results = pd.concat([results, _all_terms(followed.tracked, life)], axis=1)
    write_csv(path, results.merge(_since_first(truth, results).add_suffix("_true"), on="cycle"))
    return pd.read_csv(path)


def _since_first(truth: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """As the diagnosis has it, which may not have trusted the life's very first cycle."""
    first, modes = truth.loc[results["first_cycle"].iloc[0]], list(MAIN_MODES)
    truth = truth.assign(**(1 - (1 - truth[modes]) / (1 - first[modes])))
    if "resistance_ohm" not in truth:
        return truth
    return truth.assign(
        soh=truth["slow_capacity_ah"] / first["slow_capacity_ah"],
        resistance_growth=truth["resistance_ohm"] / first["resistance_ohm"] - 1,
    )


def _all_terms(tracked: Tracked, life: LifeFit) -> pd.DataFrame:
    """Of logarithms, but for the anode's potential."""
    cell_type, states, first = tracked.cell_type, tracked.fit.values.states, life.findings.first
    found = life_posterior(tracked.fit.problem.settings, cell_type, tracked.whole, states)
    posterior = found.posterior
    slow = capacity.discharges(cell_type, posterior.with_fresh, posterior.range_v)
    log_ah = capacity.log_capacity(posterior, slow.capacity_ah)
    log_ohm = resistance.log_resistance(posterior)
    lowest_v = [plating.at_lowest(each, Batch(found.studied.records)) for each in found.anode_v]
    inventories = Modes(posterior, first).logarithms
    quantities = {mode: (inventories[mode], first) for mode in MAIN_MODES} | {
        "soh": (log_ah, first),
        "slow_capacity_ah": (log_ah, None),
        "resistance_growth": (log_ohm, first),
        "resistance_ohm": (log_ohm, None),
        "lowest_anode_v": (
            plating.lowest_potential_v(posterior, life.findings.traces, lowest_v),
            None,
        ),
    }
    parts = (
        terms(posterior, *each, is_loss=name in MAIN_MODES).add_prefix(f"{name}_")
        for name, each in quantities.items()
    )
    return pd.concat(parts, axis=1)


def terms(
    posterior: Posterior, quantity: Quantity, since: int | None, is_loss: bool
) -> pd.DataFrame:
    """The sd of a quantity, or of its change since a row, from each source at a scale of 1."""
    rows = np.arange(len(posterior.states))

    def change(values: np.ndarray) -> np.ndarray:
        return values if since is None else values - values[since]

    by_rival, variances = change(posterior.at_best(quantity, rows)), dict.fromkeys(SCALED, 0.0)
    variances["unscaled"] = (by_rival.T - by_rival @ posterior.weights).T ** 2 @ posterior.weights
    for rival, root in zip(posterior.rivals, quantity.roots, strict=True):
        moved, sources = (
            rival.weight * change(posterior.at_rows(root, rows)) ** 2,
            rival.root.sources,
        )
        for name, own in SCALED.items():
            scale = getattr(rival.cell_type.scales, name)
            if name == "level_v" and rival.cell_type.facts.is_built_in[0]:
                scale = np.hypot(scale, BUILT_IN_LEVEL_V)  # which these lives have no need of
            if own[0] in MISTAKEN_LOSSES and not is_loss:
                scale *= rival.cell_type.scales.felt_share
            variances[name] += moved[:, np.isin(sources, own)].sum(axis=1) / scale**2
        is_scaled = np.isin(sources, np.concatenate(list(SCALED.values())))
        variances["unscaled"] += moved[:, ~is_scaled].sum(axis=1)
    return np.sqrt(pd.DataFrame(variances))


def scored_rows(results: pd.DataFrame, name: str) -> pd.DataFrame:
    """Every cycle that got a number, but for the first, and but for a flat cathode's loss."""
    is_scored = (results["lli_status"] != "untrusted") & results[f"{name}_true"].notna()
    is_scored &= results["cycle"] != results["first_cycle"]
    if name in ("slow_capacity_ah", "soh", "lowest_anode_v"):  # whose truth is of another charge
        is_scored &= results["has_charges"]
    if name in ("slow_capacity_ah", "soh"):  # a window within a plateau holds next to nothing
        is_scored &= results["slow_capacity_ah_true"] > results["capacity_ah"] / 2
    return results[is_scored & ~(results["is_flat"] & (name == "lam_pe"))]


def scores(results: pd.DataFrame) -> dict[str, object]:
    """In points, each as LLI, cathode LAM and anode LAM."""
    found: dict[str, list[float]] = {"error": [], "width": [], "held": []}
    for mode in MAIN_MODES:
        rows = scored_rows(results, mode)
        true, low, high = (rows[f"{mode}_{end}"] for end in ("true", "low", "high"))
        found["error"].append(100 * (rows[mode] - true).abs().mean())
        found["width"].append(100 * (high - low).mean())
        found["held"].append(true.between(low, high).mean() if len(rows) else np.nan)
    return {"lives": results["life"].nunique(), "ok": (results["verdict"] == "ok").mean(), **found}
