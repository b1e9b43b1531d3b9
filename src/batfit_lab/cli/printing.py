"""A table of results on the terminal."""

import pandas as pd

from batfit_lab.base import console
from batfit_lab.base.arrays import spread
from batfit_lab.base.errors import caution
from batfit_lab.diagnosis.comparison.conditions import Matrix
from batfit_lab.diagnosis.findings.verdicts import Verdict
from batfit_lab.diagnosis.quantities.modes import modes_in
from batfit_lab.reports import matrix_words
from batfit_lab.reports.words import describe_cell, describe_mode

CYCLES_SHOWN, CELLS_SHOWN = 6, 30


def show_modes(results: pd.DataFrame, most: int = CYCLES_SHOWN) -> None:
    modes = modes_in(results)
    rows = [
        (
            row["file"],
            row["cycle"],
            f"{row['capacity_ah']:.4g}",
            *(describe_mode(row, mode) for mode in modes),
            f"{row['voltage_mae_mv']:.1f}",
            row["verdict"],
        )
        for row in results.iloc[spread(len(results), most)].to_dict("records")
    ]
    console.table(("file", "cycle", "Ah", *modes.values(), "fit, mV", "verdict"), rows)


def show_matrix(matrix: Matrix) -> None:
    """The cells, and then the conditions, so that the answer is what stays on the screen."""
    rows = matrix.summary[:CELLS_SHOWN].to_dict("records")
    tables = [pd.DataFrame([describe_cell(row, matrix.level) for row in rows])]
    tables += [matrix_words.conditions_table(matrix)[:CELLS_SHOWN]] * matrix.aligned.has_conditions
    for table in map(matrix_words.without_empty_columns, tables):
        console.say("")
        console.table(list(table), table.to_numpy())
    sentences = [matrix_words.answer(matrix), *matrix_words.real_differences(matrix)]
    console.say("\n".join(["", *sentences]))


def warn_of_verdicts(results: pd.DataFrame) -> None:
    for verdict, rows in results[results["verdict"] != Verdict.OK].groupby("verdict"):
        first = rows.iloc[0]
        caution(
            f"{len(rows):,} of {len(results):,} cycle(s): {verdict}. "
            f"In cycle {first['cycle']}, {first['reason']}."
        )
