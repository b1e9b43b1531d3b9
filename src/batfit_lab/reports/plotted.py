"""A cell's numbers as the report's script draws them, thinned so that the page stays small."""

import math
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import spread
from batfit_lab.diagnosis.comparison.fading import CLOCKS, Fading
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.diagnosis.quantities.differentials import N_AGES, differentials, overlaid
from batfit_lab.diagnosis.quantities.modes import modes_in
from batfit_lab.reports import cell_plots

# Shared out among the cells, these keep the page near 10 MB.
MAX_TRACES, MAX_POINTS, MAX_ROWS, MAX_CELLS_IN_DETAIL = 1200, 130_000, 6000, 40
OVER_LIFE = ("capacity_ah", "slow_capacity_ah", "voltage_mae_mv")
BANDED = {"resistance_ohm": 1e3, "lowest_anode_v": 1e3}  # as the modes, and by these scales
CHECKED = ("cycle", "measured_ah", "predicted_ah", "predicted_ah_low", "predicted_ah_high")
STATUS_CODES = {"resolved": 2, "unresolved": 1}  # as report.js reads them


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


def of_cell(fading: Fading, reference: pd.DataFrame | None, n_cells: int) -> dict[str, Any]:
    """Plotly reads markup in its labels, so users' text is escaped wherever it gets one."""
    cell = fading.cell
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
    usual = fading.usual.dropna(subset="health")
    usual = usual.iloc[spread(len(usual), len(rows))]
    curves, n_curves = overlaid(cell.traces), N_AGES if n_cells <= MAX_CELLS_IN_DETAIL else 2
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
        "limits": [_at_nominal_rates(each, fading.nominal_ah) for each in cell.charge_limits],
        **{name: _numbers(fading.clocks[name][rows], 5) for name in ("throughput_ah", "time_h")},
        "usual": {name: _numbers(usual[name], 5) for name in (*CLOCKS.values(), "health")},
        "differentials": [
            {"cycle": int(cell.results["cycle"].iloc[each.row])}
            | {name: _numbers(column) for name, column in differentials(each).items()}
            for each in (curves[k] for k in spread(len(curves), n_curves))
        ],
        "checks": {name: _numbers(cell.checks[name], 5) for name in CHECKED},
    }


def _at_nominal_rates(limit: dict[str, Any], nominal_ah: float | None) -> dict[str, Any]:
    if not (nominal_ah and "one_c_a" in limit):
        return limit
    rates = ("c_rate", "measured_c_rate")
    return limit | {n: (np.array(limit[n]) * limit["one_c_a"] / nominal_ah).tolist() for n in rates}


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
