"""A row for each cell: its health, its modes at an age that all reached, and how it stands out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.cells.stocks import MAIN_MODES
from batfit_lab.diagnosis.ageing import Z_95
from batfit_lab.diagnosis.findings import Findings
from batfit_lab.diagnosis.labels import Label, label_of
from batfit_lab.diagnosis.verdicts import USABLE

END_OF_LIFE = 0.8
N_NEIGHBOURS = 5  # one odd cycle does not end a life


def summarise(
    cells: Sequence[Findings], labels: dict[str, Label], is_one_type: bool
) -> pd.DataFrame:
    trusted = [cell.results[cell.results["verdict"].isin(USABLE)] for cell in cells]
    common_cycle = min((own["cycle"].max() for own in trusted if len(own) > 1), default=np.nan)
    rows = []
    for cell, own in zip(cells, trusted, strict=True):
        label = label_of(labels, cell.name, cell.results["file"].iloc[0])
        verdict = cell.results["verdict"].mode()[0]
        row = {
            "file": cell.name,
            **label._asdict(),
            "cycles": len(cell.results),
            "verdict": verdict,
        }
        rows.append(row | (_health(cell, own) | _at_cycle(own, common_cycle) if len(own) else {}))
    table = pd.DataFrame(rows)
    for mode in MAIN_MODES:
        if mode in table:
            table = table.join(_differences(table, mode, is_one_type))
    return table.drop(columns=[name for name in table if name.endswith("_own_sd")])


def _health(cell: Findings, trusted: pd.DataFrame) -> dict[str, float]:
    last, soh = cell.results.iloc[cell.ends[1]], trusted["soh"].to_numpy()
    steady = median_filter(soh, min(N_NEIGHBOURS, len(soh)), mode="nearest")
    crossed = np.nan
    if (below := np.flatnonzero(steady <= END_OF_LIFE)).size and below[0] > 0:
        pair = [below[0], below[0] - 1]
        crossed = np.interp(END_OF_LIFE, steady[pair], trusted["cycle"].to_numpy()[pair])
    return {"last_cycle": last["cycle"], "soh": last["soh"], "cycle_at_80": np.round(crossed)}


def _at_cycle(trusted: pd.DataFrame, cycle: float) -> dict[str, object]:
    """Between the two cycles nearest to it, or in a lone cycle as it is."""
    ordered = trusted.sort_values("cycle", kind="stable")
    cycle = ordered["cycle"].iloc[0] if len(ordered) == 1 else cycle
    nearest = ordered.iloc[np.abs(ordered["cycle"] - cycle).argmin()]
    found: dict[str, object] = {"at_cycle": cycle}
    for name in (*MAIN_MODES, "resistance_ohm"):
        if name in ordered and ordered[name].notna().any():
            numbers = [name + end for end in ("", "_low", "_high", "_sd", "_own_sd")]
            found |= {
                n: np.interp(cycle, ordered["cycle"], ordered[n]) for n in numbers if n in ordered
            }
            found[f"{name}_status"] = nearest[f"{name}_status"]
    return found


def _differences(table: pd.DataFrame, mode: str, is_one_type: bool) -> pd.DataFrame:
    """Of each cell from the mean of the others, or of the other conditions if there are several.

    Through one type, the doubt that the cells share scales a difference, and does not add to it.
    """
    value, sd = table[mode].to_numpy(float), table[f"{mode}_sd"].to_numpy(float)
    own_sd = table[f"{mode}_own_sd"].to_numpy(float) if is_one_type else sd
    kinds = table["condition"] if table["condition"].nunique() > 1 else table.index
    is_other = (kinds.to_numpy()[:, None] != kinds.to_numpy()) & np.isfinite(value)
    with np.errstate(all="ignore"):
        weights = is_other / is_other.sum(axis=1, keepdims=True)
        difference = value - weights @ np.nan_to_num(value)
        shared_share = np.sqrt((sd**2 - own_sd**2).clip(0)) / np.maximum(np.abs(value), sd)
    others_variance = weights**2 @ np.nan_to_num(own_sd) ** 2
    half = Z_95 * np.sqrt(
        own_sd**2 + others_variance + (np.nan_to_num(shared_share) * difference) ** 2
    )
    return pd.DataFrame(
        {
            f"{mode}_difference": difference,
            f"{mode}_difference_low": difference - half,
            f"{mode}_difference_high": difference + half,
            f"{mode}_differs": np.abs(difference) > half,
        }
    )
