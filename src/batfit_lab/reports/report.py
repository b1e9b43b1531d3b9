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

from batfit_lab.base.files import write_text
from batfit_lab.base.version import __version__
from batfit_lab.diagnosis.ageing import MAIN_MODES, modes_in
from batfit_lab.diagnosis.balancing import spread
from batfit_lab.diagnosis.findings import USABLE, Findings, Trace
from batfit_lab.diagnosis.reference import rows_for
from batfit_lab.reports import cell_plots, drawing

MAX_CELLS_DRAWN = 48
# Shared out among the cells, these keep the page under 10 MB.
MAX_TRACES, MAX_POINTS, MAX_ROWS = 1200, 130_000, 3000
MAX_TABLE_ROWS = 1000
OVER_LIFE = ("capacity_ah", "slow_capacity_ah", "resistance_ohm", "voltage_mae_mv")
CUT_SHORT = 0.8  # of the cycles before it: a log often ends in the middle of one
STATUS_CODES = {"resolved": 2, "unresolved": 1}  # as report.js reads them


@dataclass(frozen=True)
class Remarks:
    """What the page says besides the findings."""

    note: str = ""
    reference: pd.DataFrame | None = None
    reference_label: str = "reference"
    failed: Mapping[str, str] = field(default_factory=dict)
    posteriors: Sequence[dict[str, Any]] = ()  # of a few cycles, from an estimator
    skipped: Mapping[str, Sequence[tuple[str, int, str]]] = field(default_factory=dict)


def write_report(out: Path, cells: Sequence[Findings], remarks: Remarks) -> None:
    drawn = cells[:MAX_CELLS_DRAWN]
    references = [
        None
        if remarks.reference is None
        else rows_for(remarks.reference, set(cell.results["file"]), len(cells) == 1)
        for cell in drawn
    ]
    environment = Environment(
        loader=PackageLoader("batfit_lab.reports", "."), autoescape=True,
        undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("report.html.jinja").render(
        version=__version__,
        remarks=remarks,
        n_cells=len(cells),
        cells=[_in_words(cell, len(drawn)) for cell in drawn],
        data={
            "cells": [_to_draw(*each, len(drawn)) for each in zip(drawn, references, strict=True)],
            "reference": escape(remarks.reference_label),
        },
        # Read as a file, because importing plotly takes longer than the rest of the page.
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8"),
    )
    for number, (cell, reference) in enumerate(zip(drawn, references, strict=True), 1):
        figures = cell_plots.of_findings(cell, reference, remarks.reference_label)
        drawing.save_all(
            {name + f"_{number}" * (len(cells) > 1): each for name, each in figures.items()}, out
        )
    write_text(out / "report.html", page)


def describe_mode(row: Any, mode: str) -> str:
    """A number only where it is one to believe."""
    if row[f"{mode}_status"] != "resolved":
        return str(row[f"{mode}_status"])
    if row[mode] == row[f"{mode}_sd"] == 0:
        return "first cycle"
    return f"{100 * row[mode]:.1f} ± {100 * row[f'{mode}_sd']:.1f} %"


def finding(cell: Findings) -> str:
    """The diagnosis in a sentence or two."""
    results, first = cell.results, cell.results.iloc[cell.first]
    usable = results[results["verdict"].isin(USABLE)]
    if usable.empty or first["verdict"] not in USABLE:
        return f"No loss can be trusted: in cycle {first['cycle']}, {first['reason']}."
    recent_ah = usable["capacity_ah"].iloc[-5:].median()
    last = usable[usable["capacity_ah"] >= CUT_SHORT * recent_ah].iloc[-1]
    if len(usable) == 1:
        return (
            f"Cycle {last['cycle']} passes {last['capacity_ah']:.4g} Ah, and is fitted within "
            f"{last['voltage_mae_mv']:.1f} mV. Losses need a second cycle to compare with."
        )
    stocks = {"lli": "its lithium", "lam_pe": "its cathode", "lam_ne": "its anode"}
    lost, open_modes = [], []
    for mode, title in modes_in(results).items():
        if last[f"{mode}_status"] != "resolved":
            open_modes.append(title)
        elif mode != "lli_ch":
            band = f"{100 * last[f'{mode}_low']:.1f} to {100 * last[f'{mode}_high']:.1f}"
            lost.append(
                f"{100 * last[mode]:.1f} % ({band}) of {stocks.get(mode, 'its ' + mode[4:])}"
            )
    span = f"From cycle {first['cycle']} to {last['cycle']}"
    if first["file"] != last["file"]:
        span = f"From {first['file']} to {last['file']}"
    capacity = f"the capacity went from {first['capacity_ah']:.4g} to {last['capacity_ah']:.4g} Ah"
    text = f"{span} {capacity}" + f", and the cell lost {_listed(lost)}" * bool(lost) + "."
    return text + f" The data do not resolve {'; '.join(open_modes)}." * bool(open_modes)


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _in_words(cell: Findings, n_cells: int) -> dict[str, Any]:
    results, modes = cell.results, modes_in(cell.results)
    rows = results.iloc[spread(len(results), max(MAX_TABLE_ROWS // n_cells, 2))].to_dict("records")
    unresolved = {
        part
        for text in set(results["reason"])
        for part in text.split("; ")
        if "is unresolved" in part
    }
    return {
        "name": cell.name,
        "finding": finding(cell),
        "notes": [*(f"{each}." for each in sorted(unresolved)), *cell.notes],
        "n": len(results),
        "has_files": results["file"].nunique() > 1,
        "counts": results["verdict"].value_counts().to_dict(),
        "median_fit_mv": results["voltage_mae_mv"].median(),
        "titles": list(modes.values()),
        "rows": [
            row
            | {
                "modes": [describe_mode(row, mode) for mode in modes],
                "reason": "" if "is unresolved" in row["reason"] else row["reason"],
            }
            for row in rows
        ],
    }


def _numbers(values: Any, digits: int = 4) -> list[float | None]:
    return [
        float(f"{each:.{digits}g}") if math.isfinite(each) else None
        for each in np.asarray(values, float).tolist()
    ]


def _to_draw(cell: Findings, reference: pd.DataFrame | None, n_cells: int) -> dict[str, Any]:
    """Plotly reads markup in its labels, so users' text is escaped here too."""
    place, label = cell_plots.abscissa(cell.results)
    rows = spread(len(place), MAX_ROWS // n_cells)
    results, shown = cell.results.iloc[rows], spread(len(place), MAX_TRACES // n_cells)
    thinning = max(sum(len(cell.traces[k].time_s) for k in shown) / (MAX_POINTS / n_cells), 1)
    modes = {
        mode: {
            "title": title,
            "status": [STATUS_CODES.get(each, 0) for each in results[f"{mode}_status"]],
            "value": _numbers(100 * results[mode], 3),
            **{end: _numbers(100 * results[f"{mode}_{end}"], 3) for end in ("low", "high")},
        }
        for mode, title in modes_in(results).items()
    }
    for mode in modes.keys() & set(() if reference is None else reference):
        assert reference is not None
        modes[mode]["reference"] = [
            _numbers(reference["cycle"], 9),
            _numbers(100 * reference[mode]),
        ]
    return {
        "name": escape(cell.name),
        "x": place[rows].tolist(),
        "xLabel": label,
        "modes": modes,
        "mainModes": MAIN_MODES,
        **{name: _numbers(results[name]) for name in OVER_LIFE if name in results},
        "traces": [_trace(cell.traces[k], cell.results.iloc[k], thinning) for k in shown],
        "windows": [
            {
                "side": w.side,
                "cycle": int(w.cycle),
                "q": _numbers(w.charge_ah),
                "v": _numbers(w.potential_v),
                "used": float(w.used_ah),
            }
            for w in cell.windows
        ],
    }


def _trace(trace: Trace, row: Any, thinning: float) -> dict[str, Any]:
    """In whole numbers, which are short: seconds, 0.1 mV, and 1e-4 of the capacity."""
    points = spread(len(trace.time_s), max(int(len(trace.time_s) / thinning), 2))
    unit_ah = 1e-4 * (row["capacity_ah"] or 1.0)
    columns = {
        "t": trace.time_s,
        "q": trace.charge_ah / unit_ah,
        "v": 1e4 * trace.measured_v,
        "r": 1e4 * (trace.measured_v - trace.fitted_v),
    }
    return {
        "label": f"{row['file']}, cycle {row['cycle']}: "
        f"fit {row['voltage_mae_mv']:.1f} mV, {row['verdict']}",
        "unit": float(unit_ah),
        **{
            key: [round(v) if math.isfinite(v) else None for v in each[points].tolist()]
            for key, each in columns.items()
        },
    }
