"""A life whose truth is known, diagnosed once and kept, with the terms of its bands."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import RUNS

import batfit_lab as bl
from batfit_lab.base.files import write_csv
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.posterior.draws import change
from batfit_lab.diagnosis.posterior.laplace import Source
from batfit_lab.diagnosis.posterior.posterior import FRESH
from batfit_lab.diagnosis.quantities.modes import Modes

warnings.simplefilter("ignore", bl.TrustWarning)
SCALED = {  # each of the `Scales`, and what it multiplies
    "noise": (Source.TYPE_NOISE, Source.CELL_NOISE),
    "drift": (Source.DRIFT,),
    "lithium_share": (Source.LITHIUM_SHARE,),
    "material_share": (Source.MATERIAL_SHARE,),
    "least": (Source.UNKNOWN_AGEING,),
}
TERMS = (*SCALED, "rivals")
SCORED_FROM = 0.4  # of a life's cycles


def own_tables(folder: Path) -> dict[str, str]:
    tables = folder.with_name(folder.name.removesuffix("_sibling"))
    return {side: str(next(tables.glob(f"{side}.*"))) for side in ("anode", "cathode")}


def diagnosed(folder: Path, with_tables: bool) -> pd.DataFrame:
    """Its results, with `<mode>_true` and `<mode>_<term>`."""
    name = f"{folder.parent.name}_{folder.name}_{'with' if with_tables else 'without'}_tables"
    path = RUNS / "known_lives" / f"{name}.csv"
    if not path.exists():
        began, electrodes = time.process_time(), own_tables(folder) if with_tables else {}
        life = bl.diagnose(folder / "cycles.csv.gz", threads=1, **electrodes)
        fit = life.fits[0]
        results = life.results.assign(
            life=folder.name,
            electrodes=str(fit.cell_type),
            is_flat=fit.cell_type.model.has_flat_cathode,
            is_blend=len(fit.cell_type.model.sides) > 2,
            core_seconds=time.process_time() - began,
        )
        for mode in MAIN_MODES:
            results = results.assign(**{f"{mode}_{n}": sd for n, sd in terms(fit, mode).items()})
        write_csv(path, with_truth(results, folder, with_tables))
    return pd.read_csv(path)


def terms(fit: LifeFit, mode: str) -> dict[str, np.ndarray]:
    """The sd of the logarithm of what is left of a mode, from each source at a scale of 1."""
    posterior, first = fit.posterior, fit.findings.first
    rows, quantity = np.arange(len(posterior.states)), Modes(posterior, first).logarithms[mode]
    by_rival = change(posterior.at_best, rows, quantity, first)
    variances = dict.fromkeys(SCALED, 0.0)
    variances["rivals"] = (by_rival.T - by_rival @ posterior.weights).T ** 2 @ posterior.weights
    for rival, root in zip(posterior.rivals, quantity.roots, strict=True):
        moved = posterior.at_rows(root, np.append(rows, FRESH if first is None else first))
        for name, sources in SCALED.items():
            own = (moved[:-1] - moved[-1])[:, np.isin(rival.root.sources, sources)]
            scale = getattr(rival.cell_type.scales, name)
            variances[name] += rival.weight * ((own / scale) ** 2).sum(axis=1)
    return {name: np.sqrt(each) for name, each in variances.items()}


def with_truth(results: pd.DataFrame, folder: Path, with_tables: bool) -> pd.DataFrame:
    """LLI is counted as the cathode's curve counts it, which a built-in one does from 4.3 V."""
    truth = pd.read_csv(folder / "truth.csv").rename(columns={"lli": "lli_total"})
    truth["lli"] = (
        truth["lli_total"] if with_tables else truth.get("lli_to_4v3", truth["lli_total"])
    )
    return results.merge(truth.set_index("cycle").add_suffix("_true"), on="cycle")


def scored_rows(results: pd.DataFrame, mode: str) -> pd.DataFrame:
    """The later cycles that got a number, but not for a flat cathode."""
    is_late = results["cycle"] >= SCORED_FROM * results.groupby("life")["cycle"].transform("max")
    is_late &= results["cycle"] != results["first_cycle"]
    is_hidden = results["is_flat"] & (mode == "lam_pe")
    return results[is_late & (results[f"{mode}_status"] != "untrusted") & ~is_hidden]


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
