"""One offline HTML page about a diagnosis."""

from html import escape
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from batfit_lab.base.arrays import spread
from batfit_lab.base.version import __version__
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.comparison.conditions import Matrix
from batfit_lab.diagnosis.comparison.fading import CLOCKS
from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.quantities.modes import modes_in
from batfit_lab.reports import matrix_words, plotted, words
from batfit_lab.reports.remarks import Remarks

MAX_CELLS_SHOWN, MAX_FINDINGS_ON_TOP, MAX_TABLE_ROWS = 500, 4, 1000


def page(matrix: Matrix, remarks: Remarks) -> str:
    aligned = matrix.aligned
    cells, shown = [each.cell for each in aligned.fadings], aligned.fadings[:MAX_CELLS_SHOWN]
    labelled = list(zip(shown, aligned.labels, strict=False))
    environment = Environment(
        loader=PackageLoader("batfit_lab.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    groupings, has_conditions = aligned.groupings, aligned.has_conditions
    rows = matrix.summary[:MAX_CELLS_SHOWN].to_dict("records")
    return environment.get_template("report.html.jinja").render(
        version=__version__,
        remarks=remarks,
        n_cells=len(cells),
        findings_on_top=len(cells) <= MAX_FINDINGS_ON_TOP and not has_conditions,
        checked=words.all_checks(cells),
        answer=matrix_words.answer(matrix),
        real_differences=matrix_words.real_differences(matrix),
        conditions=matrix_words.conditions_table(matrix) if has_conditions else None,
        differences=matrix_words.differences_table(matrix) if has_conditions else None,
        compared=matrix_words.without_empty_columns(
            pd.DataFrame([words.describe_cell(row, matrix.level) for row in rows])
        ),
        groupings=list(groupings),
        axis=CLOCKS.get(aligned.age, "cycle") if len(cells) > 1 else "cycle",
        cells=[
            _in_words(fading.cell, len(shown))
            | {"name": label.name, "fading": words.fading(row, matrix.level)}
            for (fading, label), row in zip(labelled, rows, strict=True)
        ],
        data={
            "cells": [
                plotted.of_cell(fading, remarks.reference_for(fading.cell, len(cells)), len(shown))
                | {"name": escape(label.name)}
                for fading, label in labelled
            ],
            "groupings": [[escape(name) for name in each] for each in groupings.values()],
            "mainModes": MAIN_MODES,
            "reference": escape(remarks.reference_label),
            "level": 100 * matrix.level,
        },
        # Read as a file, because importing plotly takes longer than the rest of the page.
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8"),
    )


def _in_words(cell: Findings, n_cells: int) -> dict[str, Any]:
    results, modes = cell.results, modes_in(cell.results)
    rows = results.iloc[spread(len(results), max(MAX_TABLE_ROWS // n_cells, 2))].to_dict("records")
    return {
        "finding": words.finding(cell),
        "checked": cell.checked,
        "story": cell.story[1:],
        "notes": [*words.advice(cell), *cell.notes],
        "n": len(results),
        "has_files": results["file"].nunique() > 1,
        "counts": results["verdict"].value_counts().to_dict(),
        "median_fit_mv": results["voltage_mae_mv"].median(),
        "titles": list(modes.values()),
        "rows": [
            row | {"modes": [words.describe_mode(row, mode) for mode in modes]} for row in rows
        ],
    }
