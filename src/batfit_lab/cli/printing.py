"""A table of results on the terminal."""

import warnings

import pandas as pd

from batfit_lab.base import console
from batfit_lab.base.errors import TrustWarning
from batfit_lab.diagnosis.ageing import modes_in
from batfit_lab.diagnosis.balancing import spread
from batfit_lab.diagnosis.findings import OK
from batfit_lab.reports.report import describe_mode

CYCLES_SHOWN = 6


def show_modes(results: pd.DataFrame, most: int = CYCLES_SHOWN) -> None:
    modes = modes_in(results)
    console.table(
        ("file", "cycle", "Ah", *modes.values(), "fit, mV", "verdict"),
        [
            (
                row["file"], row["cycle"], f"{row['capacity_ah']:.4g}",
                *(describe_mode(row, mode) for mode in modes),
                f"{row['voltage_mae_mv']:.1f}", row["verdict"],
            )
            for row in results.iloc[spread(len(results), most)].to_dict("records")
        ],
    )  # fmt: skip


def warn_of_verdicts(results: pd.DataFrame) -> None:
    for verdict, rows in results[results["verdict"] != OK].groupby("verdict"):
        first = rows.iloc[0]
        warnings.warn(
            f"{len(rows):,} of {len(results):,} cycle(s): {verdict}. "
            f"In cycle {first['cycle']}, {first['reason']}.",
            TrustWarning,
            stacklevel=1,
        )
