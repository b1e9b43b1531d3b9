"""A row for each cell: its health, its modes at an age that all reached, and how it stands out."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.comparison.aligned import Aligned, with_further
from batfit_lab.diagnosis.comparison.fading import Fading
from batfit_lab.diagnosis.posterior.draws import Band


def of_cells(aligned: Aligned, level: float, drawn: Mapping[str, Array]) -> pd.DataFrame:
    """`level` is the health that ends a life, and `drawn` is as `Aligned.drawn` gives it."""
    rows = [
        {"file": fading.cell.name, "name": label.name, "condition": label.condition}
        | _over_life(fading)
        | fading.end_of_life(level)
        | fading.knee()
        for fading, label in zip(aligned.fadings, aligned.labels, strict=True)
    ]
    pairs = zip(aligned.fadings, aligned.places, strict=True)
    table = pd.DataFrame(rows).assign(
        at_cycle=[fading.at(place, fading.clocks["cycle"]) for fading, place in pairs],
        at_throughput_ah=aligned.measured("throughput_ah"),
        capacity_ah=aligned.measured("capacity_ah"),
        capacity=aligned.measured("health"),
    )
    for name in (*MAIN_MODES, "resistance_ohm"):
        if np.isfinite(aligned.fitted(name)).any():
            table = table.assign(**_at_its_place(aligned, name))
    for mode in (each for each in MAIN_MODES if each in table):
        table = table.join(_from_the_others(table, mode, drawn[mode]))
    return with_further(table, aligned.further)


def _over_life(fading: Fading) -> dict[str, object]:
    results = fading.cell.results
    last = results.iloc[fading.usual.index[-1] if len(fading.usual) else -1]
    fitted = results.iloc[fading.cell.ends[1]]
    return {
        "cycles": len(results),
        "verdict": results["verdict"].mode()[0],
        "last_cycle": last["cycle"],
        "last_capacity_ah": last["capacity_ah"],
        "health": fading.usual["health"].iloc[-1] if len(fading.usual) else np.nan,
        "soh": np.nan if fitted["lli_status"] == "untrusted" else fitted["soh"],
    }


def _at_its_place(aligned: Aligned, name: str) -> dict[str, object]:
    def status(number: int) -> str:
        own, place = aligned.trusted(number)[f"{name}_status"], aligned.places[number]
        if not place <= own.index.max():
            return "untrusted" if np.isfinite(place) else ""
        return own.iloc[np.abs(own.index - place).argmin()]

    ends = ("", "_low", "_high", *["_sd"] * (name in MAIN_MODES))
    statuses = [status(number) for number in range(len(aligned.fadings))]
    return {name + end: aligned.fitted(name + end) for end in ends} | {f"{name}_status": statuses}


def _from_the_others(table: pd.DataFrame, mode: str, drawn: Array) -> pd.DataFrame:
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
