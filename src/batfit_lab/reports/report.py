"""One offline HTML page about a diagnosis, and its main figures as PNG."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from batfit_lab.base.arrays import spread
from batfit_lab.base.version import __version__
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.diagnosis.history.labels import Label
from batfit_lab.diagnosis.history.reference import rows_for
from batfit_lab.diagnosis.quantities.modes import modes_in
from batfit_lab.reports import cell_plots, drawing, words

MAX_CELLS_SHOWN, MAX_CELLS_AS_PNG, MAX_FINDINGS_ON_TOP = 500, 12, 4
# Shared out among the cells, these keep the page near 10 MB.
MAX_TRACES, MAX_POINTS, MAX_ROWS, MAX_TABLE_ROWS = 1200, 130_000, 6000, 1000
OVER_LIFE = ("capacity_ah", "slow_capacity_ah", "voltage_mae_mv", "time_h", "throughput_ah")
BANDED = {"resistance_ohm": 1e3, "lowest_anode_v": 1e3}  # as the modes, and by these scales
STATUS_CODES = {"resolved": 2, "unresolved": 1}  # as report.js reads them


@dataclass(frozen=True)
class Remarks:
    """What the page says besides the findings."""

    note: str = ""
    reference: pd.DataFrame | None = None
    reference_label: str = "reference"
    labels: dict[str, Label] = field(default_factory=dict)
    hints: Sequence[str] = ()
    failed: Mapping[str, str] = field(default_factory=dict)
    posteriors: Sequence[dict[str, Any]] = ()  # of a few cycles, from an estimator
    skipped: Mapping[str, Sequence[tuple[str, int, str]]] = field(default_factory=dict)

    def reference_for(self, cell: Findings, n_cells: int) -> pd.DataFrame | None:
        if self.reference is None:
            return None
        return rows_for(self.reference, set(cell.results["file"]), n_cells == 1)

    def describe(self) -> dict[str, Any]:
        """Of a fit's, which have no posteriors and skip nothing."""
        kept = ("note", "reference_label", "labels", "hints", "failed")
        reference = None if self.reference is None else self.reference.to_dict("list")
        return {name: getattr(self, name) for name in kept} | {"reference": reference}

    @classmethod
    def restored(cls, described: Mapping[str, Any]) -> "Remarks":
        reference = described["reference"] and pd.DataFrame(described["reference"])
        labels = {file: Label(*each) for file, each in dict(described["labels"]).items()}
        own = {name: described[name] for name in ("note", "reference_label", "hints")}
        return cls(**own, reference=reference, labels=labels, failed=dict(described["failed"]))


def page(cells: Sequence[Findings], summary: pd.DataFrame, remarks: Remarks) -> str:
    shown, rows = cells[:MAX_CELLS_SHOWN], summary[:MAX_CELLS_SHOWN].to_dict("records")
    environment = Environment(
        loader=PackageLoader("batfit_lab.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    compared = pd.DataFrame([words.describe_cell(row) for row in rows])
    drawn = [
        _to_draw(cell, remarks.reference_for(cell, len(cells)), len(shown))
        | {"name": escape(row["name"]), "condition": escape(row["condition"])}
        for cell, row in zip(shown, rows, strict=True)
    ]
    return environment.get_template("report.html.jinja").render(
        version=__version__,
        remarks=remarks,
        n_cells=len(cells),
        findings_on_top=len(cells) <= MAX_FINDINGS_ON_TOP,
        compared=compared.loc[:, compared.astype(bool).any()],
        cells=[
            _in_words(c, len(shown)) | {"name": r["name"]} for c, r in zip(shown, rows, strict=True)
        ],
        data={
            "cells": drawn,
            "mainModes": MAIN_MODES,
            "reference": escape(remarks.reference_label),
        },
        # Read as a file, because importing plotly takes longer than the rest of the page.
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8"),
    )


def write_figures(
    out: Path, cells: Sequence[Findings], summary: pd.DataFrame, remarks: Remarks
) -> None:
    if len(cells) > 1:
        drawing.save_all({"modes": cell_plots.together(cells, summary)}, out)
    for number, cell in enumerate(cells[:MAX_CELLS_AS_PNG], 1):
        reference, suffix = remarks.reference_for(cell, len(cells)), f"_{number}" * (len(cells) > 1)
        figures = cell_plots.of_findings(cell, reference, remarks.reference_label)
        drawing.save_all({name + suffix: each for name, each in figures.items()}, out)


def _in_words(cell: Findings, n_cells: int) -> dict[str, Any]:
    results, modes = cell.results, modes_in(cell.results)
    rows = results.iloc[spread(len(results), max(MAX_TABLE_ROWS // n_cells, 2))].to_dict("records")
    return {
        "finding": words.finding(cell),
        "story": cell.story[1:],
        "notes": [*(f"{each}." for each in cell.advice.values()), *cell.notes],
        "n": len(results),
        "has_files": results["file"].nunique() > 1,
        "counts": results["verdict"].value_counts().to_dict(),
        "median_fit_mv": results["voltage_mae_mv"].median(),
        "titles": list(modes.values()),
        "rows": [
            row | {"modes": [words.describe_mode(row, mode) for mode in modes]} for row in rows
        ],
    }


def _numbers(values: Any, digits: int = 4) -> list[float | None]:
    return [
        float(f"{each:.{digits}g}") if math.isfinite(each) else None
        for each in np.asarray(values, float).tolist()
    ]


def _banded(results: pd.DataFrame, name: str, scale: float) -> dict[str, Any]:
    return {
        "status": [STATUS_CODES.get(each, 0) for each in results[f"{name}_status"]],
        "value": _numbers(scale * results[name], 3),
        **{end: _numbers(scale * results[f"{name}_{end}"], 3) for end in ("low", "high")},
    }


def _to_draw(cell: Findings, reference: pd.DataFrame | None, n_cells: int) -> dict[str, Any]:
    """Plotly reads markup in its labels, so users' text is escaped wherever it gets one."""
    place, label = cell_plots.abscissa(cell.results)
    rows = spread(len(place), MAX_ROWS // max(n_cells, 2))
    results, traces = (
        cell.results.iloc[rows],
        cell.with_fewer_traces(max(MAX_TRACES // n_cells, 2)).traces,
    )
    thinning = max(sum(len(each.time_s) for each in traces) / (MAX_POINTS / n_cells), 1)
    modes = {
        mode: {"title": title, **_banded(results, mode, 100)}
        for mode, title in modes_in(cell.results).items()
    }
    for mode in modes.keys() & set(() if reference is None else reference):
        assert reference is not None
        modes[mode]["reference"] = [
            _numbers(reference["cycle"], 9),
            _numbers(100 * reference[mode]),
        ]
    detail = slice(None, None, 1 + n_cells // 10)
    windows = [
        {"side": w.side, "cycle": w.cycle, "used": w.used_ah}
        | {"q": _numbers(w.charge_ah[detail]), "v": _numbers(w.potential_v[detail])}
        for w in cell.windows
    ]
    return {
        "cycle": place[rows].tolist(),
        "cycleLabel": label,
        "modes": modes,
        **{name: _numbers(results[name], 5) for name in OVER_LIFE if name in results},
        **{
            name: _banded(results, name, scale) for name, scale in BANDED.items() if name in results
        },
        "traces": [_trace(each, cell.results.iloc[each.row], thinning) for each in traces],
        "windows": windows,
        "limits": cell.charge_limits,
    }


def _trace(trace: Trace, row: Any, thinning: float) -> dict[str, Any]:
    """In whole numbers, which are short: seconds, 0.1 mV, 1e-4 of the capacity, the anode's mV."""
    points = spread(len(trace.time_s), max(int(len(trace.time_s) / thinning), 2))
    unit_ah = 1e-4 * (row["capacity_ah"] or 1.0)
    columns = {
        "t": trace.time_s,
        "q": trace.charge_ah / unit_ah,
        "v": 1e4 * trace.measured_v,
        "r": 1e4 * (trace.measured_v - trace.fitted_v),
    } | ({"a": 1e3 * trace.anode_v} if np.isfinite(trace.anode_v).any() else {})
    return {
        "label": f"{row['file']}, cycle {row['cycle']}: "
        f"fit {row['voltage_mae_mv']:.1f} mV, {row['verdict']}",
        "unit": float(unit_ah),
        **{
            key: [round(v) if math.isfinite(v) else None for v in each[points].tolist()]
            for key, each in columns.items()
        },
    }
