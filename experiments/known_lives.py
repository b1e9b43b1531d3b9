"""A life whose truth is known, diagnosed once and kept, with the terms of its bands."""

import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from common import RUNS

import batfit_lab as bl
from batfit_lab.base.files import write_csv
from batfit_lab.cells.stocks import MAIN_MODES
from batfit_lab.diagnosis.bands import Bands, Settings

warnings.simplefilter("ignore", bl.TrustWarning)
TERMS = tuple(Settings.__dataclass_fields__)
SCORED_FROM = 0.4  # of a life's cycles


def own_tables(folder: Path) -> dict[str, str]:
    tables = folder.with_name(folder.name.removesuffix("_sibling"))
    return {side: str(next(tables.glob(f"{side}.*"))) for side in ("anode", "cathode")}


def diagnosed(folder: Path, with_tables: bool) -> pd.DataFrame:
    """Its results, with `<mode>_true` and `<mode>_<term>`."""
    name = f"{folder.parent.name}_{folder.name}_{'with' if with_tables else 'without'}_tables"
    path = RUNS / "known_lives" / f"{name}.csv"
    if not path.exists():
        began, made = time.process_time(), []

        def keep(*arguments: object) -> Bands:
            made.append(make_bands(*arguments))
            return made[-1]

        make_bands, electrodes = Bands.of, own_tables(folder) if with_tables else {}
        with mock.patch.object(Bands, "of", keep):
            life = bl.diagnose(folder / "cycles.csv.gz", threads=1, **electrodes)
        results = life.results.assign(
            life=folder.name,
            electrodes=str(life.fits[0].cell_type),
            is_flat=life.fits[0].cell_type.has_flat_cathode,
            is_blend=len(life.fits[0].cell_type.model.sides) > 2,
            core_seconds=time.process_time() - began,
        )
        for mode in MAIN_MODES:
            parts = made[-1].terms(mode, life.cells[0].first).parts()
            results = results.assign(
                **{f"{mode}_{n}": p for n, p in zip(TERMS, parts, strict=True)}
            )
        write_csv(path, with_truth(results, folder, with_tables))
    return pd.read_csv(path)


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
