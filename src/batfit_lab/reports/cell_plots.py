"""Figures of measured cells: fits, life, capacity, and a prior's reach."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.protocol import Protocol
from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.quantities.differentials import of_cycles
from batfit_lab.diagnosis.quantities.modes import MODES, modes_in
from batfit_lab.reports.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, grid, literal
from batfit_lab.solvers.curves import Curves

BY_AGE = (BLUE, GREEN, ORANGE, RED, PURPLE)
ABOVE_USUAL_SLOPE = 4.0
MEASURED_DRAWN, SIMULATED_DRAWN = 40, 300  # curves, beside a prior's reach
BANDED = {
    "resistance_ohm": "resistance over 10 s, mΩ",
    "lowest_anode_v": "lowest anode potential, mV",
}


def of_findings(cell: Findings, reference: pd.DataFrame | None, label: str) -> dict[str, Figure]:
    figures = {"fits": fits(cell)}
    if len(cell.results) > 1:
        figures |= {"modes": life(cell.results, reference, label), "capacity": capacity(cell)}
    if len(table := of_cycles(cell.results, cell.traces)):
        figures["differentials"] = differentials(table)
    return figures | ({"checks": checks(cell.checks)} if len(cell.checks) else {})


def checks(table: pd.DataFrame) -> Figure:
    """The capacities of hidden cycles, as they were predicted and measured."""
    figure, ((left, right),) = grid(1, 2, (4.6, 3.2))
    cycle, measured_ah, predicted_ah = (table[n] for n in ("cycle", "measured_ah", "predicted_ah"))
    bars_ah = np.abs([table[f"predicted_ah_{end}"] - predicted_ah for end in ("low", "high")])
    dots = {"fmt": "o", "ms": 3.5, "lw": 0.8, "color": BLUE}
    left.errorbar(cycle, predicted_ah, bars_ah, label="predicted unseen, 95 %", **dots)
    left.plot(cycle, measured_ah, "kx", ms=4, label="measured", zorder=3)
    left.set(xlabel="cycle", ylabel="capacity, Ah")
    left.legend(frameon=False, fontsize=8)
    right.errorbar(cycle, 100 * table["error"], 100 * bars_ah / measured_ah.to_numpy(), **dots)
    right.axhline(0, color="k", lw=0.8)
    right.set(xlabel="cycle", ylabel="predicted less measured, %")
    return figure


def fits(cell: Findings) -> Figure:
    """Of the first and last cycles, and two between."""
    figure, ((top,), (bottom,)) = grid(2, 1, (6.4, 2.6), sharex=True, height_ratios=[2, 1])
    for k, colour in zip(spread(len(cell.traces), 4), BY_AGE, strict=False):
        trace, hours = cell.traces[k], cell.traces[k].time_s / 3600
        label = f"cycle {cell.results['cycle'].iloc[trace.row]}"
        top.plot(hours, trace.measured_v, ".", ms=3, color=colour, label=label)
        top.plot(
            hours, trace.fitted_v, "k", lw=0.7, label="fit" if k == len(cell.traces) - 1 else None
        )
        bottom.plot(hours, 1e3 * (trace.measured_v - trace.fitted_v), color=colour, lw=1)
    top.set_ylabel("voltage, V")
    top.legend(frameon=False, fontsize=8)
    bottom.set(xlabel="time, h", ylabel="residual, mV")
    return figure


def capacity(cell: Findings) -> Figure:
    """And what else a fit finds over life: the resistance, and the margin to plating."""
    results, (cycle, x_label) = cell.results, abscissa(cell.results)
    banded = {name: label for name, label in BANDED.items() if name in results}
    figure, (axes,) = grid(1, 1 + len(banded), (4.2, 3.2))
    axes[0].plot(cycle, results["capacity_ah"], ".", ms=3, color=GREY, label="measured")
    axes[0].set(xlabel=x_label, ylabel="capacity, Ah")
    if "slow_capacity_ah" in results:
        slow_ah = results["slow_capacity_ah"].where(results["lli_status"] != "untrusted")
        axes[0].plot(cycle, slow_ah, color=BLUE, label="C/20, predicted")
    for axis, (name, label) in zip(axes[1:], banded.items(), strict=True):
        _draw_mode(axis, cycle, results, name, GREEN, "estimate", 1e3)
        axis.set(xlabel=x_label, ylabel=label)
    if "lowest_anode_v" in banded:
        axes[-1].axhline(0, color=RED, lw=0.8)
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def differentials(table: pd.DataFrame) -> Figure:
    """Over age, measured as dots and fitted as lines, and each electrode's part of dV/dQ."""
    has_parts = table["anode_dv_dq"].notna().any()
    figure, (axes,) = grid(1, 2 + has_parts, (4.4, 3.4))
    cycles = table.groupby(["file", "cycle"], sort=False)
    for ((_, cycle), own), colour in zip(cycles, BY_AGE, strict=False):
        dots, line = {"ls": "", "marker": ".", "ms": 3, "color": colour}, {"lw": 1, "color": colour}
        axes[0].plot(own["voltage_v"], own["dq_dv"], **dots)
        axes[0].plot(own["fitted_v"], own["fitted_dq_dv"], label=f"cycle {cycle}", **line)
        axes[1].plot(own["charge_ah"], own["dv_dq"], **dots)
        axes[1].plot(own["charge_ah"], own["fitted_dv_dq"], **line)
        for axis in axes[2:]:
            axis.plot(own["charge_ah"], own["cathode_dv_dq"], **line)
            axis.plot(own["charge_ah"], own["anode_dv_dq"], ls="--", **line)
    axes[0].set(xlabel="voltage, V", ylabel="Ah/V", title="dQ/dV: measured dots, fitted lines")
    _legend(axes[0])
    titles = ("dV/dQ", "Its parts: cathode, and anode dashed")
    for axis, title in zip(axes[1:], titles, strict=False):
        axis.set(xlabel="charge passed, Ah", ylabel="V/Ah", title=title)
    without_steep_ends(axes[1])
    axes[-1].set_ylim(axes[1].get_ylim())
    return figure


def without_steep_ends(axis: Any) -> None:
    """Which are so many times the rest of a dV/dQ curve that they would flatten it."""
    if values := [each.get_ydata() for each in axis.lines]:
        axis.set_ylim(0, ABOVE_USUAL_SLOPE * np.nanmedian(np.abs(np.concatenate(values))))


def _legend(axis: Any) -> None:
    handles, labels = axis.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    axis.legend(unique.values(), unique, frameon=False, fontsize=8)


def life(
    results: pd.DataFrame, reference: pd.DataFrame | None = None, label: str = "reference"
) -> Figure:
    """Ageing modes of one cell. An unresolved mode has a grey band and no line."""
    titles = modes_in(results)
    shown = [mode for mode in titles if mode != "lli_ch"]
    figure, (axes,) = grid(1, max(len(shown), 1), (3.9 if len(shown) > 1 else 6, 3.2))
    cycle, x_label = abscissa(results)
    for axis, mode in zip(axes, shown, strict=False):
        pair = mode == "lli" and "lli_ch" in results
        for each, colour in (("lli_dis", BLUE), ("lli_ch", GREEN)) if pair else ((mode, BLUE),):
            _draw_mode(axis, cycle, results, each, colour, MODES[each][4:] if pair else "estimate")
        if reference is not None and mode in reference:
            bars = 196 * reference[f"{mode}_sd"].abs() if f"{mode}_sd" in reference else None
            axis.errorbar(
                reference["cycle"],
                100 * reference[mode],
                bars,
                fmt="o",
                ms=3.5,
                lw=0.8,
                color=ORANGE,
                label=literal(label),
                zorder=4,
            )
        is_unresolved = (results[f"{mode}_status"] == "resolved").sum() <= 1
        axis.set(
            xlabel=x_label,
            ylabel="%",
            title=titles[mode] + ": unresolved" * bool(is_unresolved),
        )
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        _legend(axis)
    return figure


def abscissa(results: pd.DataFrame) -> tuple[Array, str]:
    """Cycle numbers that restart, as in a life told over several files, are counted instead."""
    cycle = results["cycle"].to_numpy()
    if (np.diff(cycle) >= 0).all() and 2 * len(set(cycle)) > len(cycle):
        return cycle, "cycle"
    return np.arange(1, len(cycle) + 1), "analysed cycle, in order"


def _draw_mode(
    axis: Any,
    cycle: Array,
    results: pd.DataFrame,
    mode: str,
    colour: str,
    label: str,
    scale: float = 100,
) -> None:
    status = results[f"{mode}_status"].to_numpy()
    mean, low, high = (scale * results[mode + end].to_numpy() for end in ("", "_low", "_high"))
    resolved, trusted = status == "resolved", status != "untrusted"
    band = partial(axis.fill_between, cycle[trusted], low[trusted], high[trusted], alpha=0.25, lw=0)
    if (status == "unresolved").any():
        band(color=GREY, label="unresolved, 95 %")
    if resolved.any():
        band(where=resolved[trusted], color=colour)
        line = np.where(resolved, mean, np.nan)[trusted]
        axis.plot(cycle[trusted], line, ".-", ms=2, lw=1, color=colour, label=f"{label}, 95 %")
    if not trusted.all():
        flagged = cycle[~trusted]
        axis.plot(
            flagged,
            0 * flagged + 0.02,
            "x",
            color=RED,
            ms=4,
            transform=axis.get_xaxis_transform(),
            label="flagged cycle",
        )


def prior_reach(simulated: Curves, measured: Curves, covered: Array, protocol: Protocol) -> Figure:
    figure, axes = grid(len(protocol), 2, (5.0, 3.4), width_ratios=[3, 2])
    every = spread(len(measured), MEASURED_DRAWN)
    kinds = ((True, BLUE, "yours, covered"), (False, RED, "yours, not covered"))
    for k, (step, (left, right)) in enumerate(zip(protocol, axes, strict=True)):
        some = simulated[:SIMULATED_DRAWN]
        left.plot(some.time_s[:, k].T, some.voltage_v[:, k].T, color=GREY, lw=0.4, alpha=0.3)
        right.plot(
            simulated.t_end_s[:, k],
            simulated.voltage_v[:, k, 0],
            ".",
            ms=2,
            color=GREY,
            label="prior draws",
        )
        for is_covered, colour, label in kinds:
            if len(own := measured[covered == is_covered]):
                right.plot(
                    own.t_end_s[:, k], own.voltage_v[:, k, 0], "o", ms=4, color=colour, label=label
                )
            own = measured[every[covered[every] == is_covered]]
            left.plot(own.time_s[:, k].T, own.voltage_v[:, k].T, color=colour, lw=1.2)
        left.set(xlabel="time, s", ylabel="voltage, V", title=str(step))
        right.set(xlabel="duration, s", ylabel="first voltage, V")
        right.legend(fontsize=8)
    return figure
