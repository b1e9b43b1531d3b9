"""A row for each cell: its health, its modes at an age that all reached, and how it stands out."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array, interpolated
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.findings.verdicts import USABLE
from batfit_lab.diagnosis.history.labels import Label, label_of
from batfit_lab.diagnosis.posterior.draws import N_DRAWS, Band, Draws
from batfit_lab.diagnosis.quantities.modes import Modes

END_OF_LIFE = 0.8
N_NEIGHBOURS = 5  # one odd cycle does not end a life


def summarise(
    cells: Sequence[Findings], labels: dict[str, Label], draws: Iterable[Draws] = ()
) -> pd.DataFrame:
    """`draws` are those of each cell, if the cells were fitted."""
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
    drawn = _drawn_losses(cells, table, draws)
    for mode in MAIN_MODES:
        if mode in table:
            table = table.join(_differences(table, mode, drawn[mode]))
    return table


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
            numbers = [name + end for end in ("", "_low", "_high", "_sd")]
            found |= {
                n: np.interp(cycle, ordered["cycle"], ordered[n]) for n in numbers if n in ordered
            }
            found[f"{name}_status"] = nearest[f"{name}_status"]
    return found


def _drawn_losses(
    cells: Sequence[Findings], table: pd.DataFrame, draws: Iterable[Draws]
) -> dict[str, Array]:
    """Each mode's [cells, draws], at the table's cycle. Cells with no fit share nothing."""
    rng = np.random.default_rng(0)
    found = {
        mode: table[[mode]].to_numpy(float)
        + table[[f"{mode}_sd"]].to_numpy(float) * rng.standard_normal((len(table), N_DRAWS))
        for mode in MAIN_MODES
        if mode in table
    }
    for place, (cell, own) in enumerate(zip(cells, draws, strict=False)):
        cycles = cell.results["cycle"][cell.results["verdict"].isin(USABLE)].sort_values(
            kind="stable"
        )
        if cycles.empty:
            continue
        at_cycle, modes = table["at_cycle"].to_numpy()[[place]], Modes(own.posterior, cell.first)
        after = cycles.searchsorted(at_cycle[0], side="right")
        around = cycles.iloc[max(after - 1, 0) : after + 1]
        for mode, each in found.items():
            drawn = modes.drawn(mode, own, around.index.to_numpy())
            each[place] = interpolated(at_cycle, around.to_numpy(), drawn)[0]
    return found


def _differences(table: pd.DataFrame, mode: str, drawn: Array) -> pd.DataFrame:
    """Of each cell from the mean of the others, or of the other conditions if there are several.

    It is taken within each draw, so what the cells of a type share cancels.
    """
    value = table[mode].to_numpy(float)
    kinds = table["condition"] if table["condition"].nunique() > 1 else table.index
    is_other = (kinds.to_numpy()[:, None] != kinds.to_numpy()) & np.isfinite(value)
    with np.errstate(all="ignore"):
        weights = is_other / is_other.sum(axis=1, keepdims=True)
        band = Band.of(
            value - weights @ np.nan_to_num(value), drawn - weights @ np.nan_to_num(drawn)
        )
    differs = {f"{mode}_differs": (band.low > 0) | (band.high < 0)}
    return pd.DataFrame(band.columns(f"{mode}_difference") | differs)
