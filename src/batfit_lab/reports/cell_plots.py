"""Figures of measured cells: fits, life, slow curves, and a prior's reach."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import Protocol
from batfit_lab.cyclers.matching import Cycle
from batfit_lab.diagnosis.ageing import MAIN_MODES, MODES
from batfit_lab.diagnosis.checkup import DEPTH, SlowFit
from batfit_lab.reports.drawing import BLUE, GREEN, GREY, ORANGE, RED, grid, literal, panels
from batfit_lab.solvers.compiled import N_POINTS
from batfit_lab.solvers.curves import Curves


def fit(cycle: Cycle, replayed_v: Array, protocol: Protocol) -> Figure:
    """`replayed_v` [samples, n_obs, 256] are the posterior's curves at the measured times."""
    figure, axes = grid(
        2,
        len(protocol),
        (6.4 if len(protocol) == 1 else 4.8, 2.3),
        sharex="col",
        height_ratios=[2, 1],
    )
    for k, (curve, step) in enumerate(zip(cycle.curves, protocol, strict=True)):
        top, bottom = axes[:, k]
        time_s = np.linspace(0, curve.time_s[-1], N_POINTS)
        every = slice(None, None, max(len(curve.time_s) // 400, 1))
        top.plot(
            curve.time_s[every], curve.voltage_v[every], "k.", ms=2.5, label="measured", zorder=3
        )
        if len(replayed_v):
            low_v, middle_v, high_v = np.quantile(replayed_v[:, k], [0.025, 0.5, 0.975], axis=0)
            top.fill_between(
                time_s, low_v, high_v, color=BLUE, alpha=0.3, lw=0, label="posterior, 95 %"
            )
            top.plot(time_s, middle_v, color=BLUE, lw=1)
            bottom.fill_between(
                time_s,
                1e3 * (low_v - middle_v),
                1e3 * (high_v - middle_v),
                color=BLUE,
                alpha=0.3,
                lw=0,
            )
            residual_mv = 1e3 * (curve.resampled_v() - middle_v)
            bottom.plot(time_s, residual_mv, color="black", lw=1)
            # At a steep end the band is hundreds of mV tall, and would flatten the rest.
            reach_mv = 1.2 * max(np.abs(residual_mv).max(), 1e3 * np.median(high_v - low_v))
            bottom.set_ylim(-reach_mv, reach_mv)
        top.set_title(str(step), fontsize=10)
        top.set_ylabel("voltage, V")
        top.legend(frameon=False, fontsize=8)
        bottom.set(xlabel="time, s", ylabel="residual, mV")
    return figure


def life(
    results: pd.DataFrame, reference: pd.DataFrame | None = None, label: str = "reference"
) -> Figure:
    """Ageing modes of one cell. An unresolved mode has a grey band and no line."""
    shown = [mode for mode in MAIN_MODES if results[mode].notna().any()]
    figure, (axes,) = grid(1, max(len(shown), 1), (3.9 if len(shown) > 1 else 6, 3.2))
    cycle, x_label = _abscissa(results)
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
        mostly_unresolved = (results[f"{mode}_status"] == "unresolved").mean() > 0.5
        axis.set(
            xlabel=x_label, ylabel="%", title=MODES[mode] + ": unresolved" * bool(mostly_unresolved)
        )
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        handles, labels = axis.get_legend_handles_labels()
        unique = dict(zip(labels, handles, strict=True))
        axis.legend(unique.values(), unique, frameon=False, fontsize=8)
    return figure


def _abscissa(results: pd.DataFrame) -> tuple[Array, str]:
    """Cycle numbers that restart, as in a life told over several files, are counted instead."""
    cycle = results["cycle"].to_numpy()
    if (np.diff(cycle) >= 0).all():
        return cycle, "cycle"
    return np.arange(1, len(cycle) + 1), "analysed cycle, in order"


def _draw_mode(
    axis: Any, cycle: Array, results: pd.DataFrame, mode: str, colour: str, label: str
) -> None:
    status = results[f"{mode}_status"].to_numpy()
    mean, low, high = (100 * results[mode + end].to_numpy() for end in ("", "_low", "_high"))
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


def factors_over_life(results: pd.DataFrame, samples: Array, names: Sequence[str]) -> Figure:
    figure, axes = panels(len(names), (3.3, 1.9))
    cycle, x_label = _abscissa(results)
    for k, (axis, name) in enumerate(zip(axes, names, strict=True)):
        low, high = np.quantile(samples[..., k], [0.025, 0.975], axis=1)
        axis.fill_between(cycle, low, high, color=BLUE, alpha=0.25, lw=0)
        axis.plot(cycle, results[f"{name}_mean"], color=BLUE, lw=1)
        axis.set(xlabel=x_label, ylabel=name)
    return figure


def slow_fits(fits: Sequence[SlowFit]) -> Figure:
    figure, ((top,), (bottom,)) = grid(2, 1, (6.4, 2.6), sharex=True, height_ratios=[2, 1])
    shown = np.unique(np.linspace(0, len(fits) - 1, 4).round().astype(int))
    for k, colour in zip(shown, (BLUE, GREEN, ORANGE, RED), strict=False):
        each = fits[k]
        depth_ah = DEPTH * each.segment.charge_ah
        top.plot(depth_ah, each.measured_v, color=colour, label=f"cycle {each.segment.cycle}")
        top.plot(depth_ah, each.fitted_v, "k--", lw=0.8, label="fit" if k == shown[-1] else None)
        bottom.plot(depth_ah, 1e3 * (each.measured_v - each.fitted_v), color=colour, lw=1)
    top.set_ylabel("voltage, V")
    top.legend(frameon=False, fontsize=8)
    bottom.set(xlabel="charge from full, Ah", ylabel="residual, mV")
    return figure


def prior_reach(simulated: Curves, measured: Curves, covered: Array, protocol: Protocol) -> Figure:
    figure, axes = grid(len(protocol), 2, (5.0, 3.4), width_ratios=[3, 2])
    every = np.unique(np.linspace(0, len(measured) - 1, 40).round().astype(int))
    kinds = ((True, BLUE, "yours, covered"), (False, RED, "yours, not covered"))
    for k, (step, (left, right)) in enumerate(zip(protocol, axes, strict=True)):
        some = simulated[:300]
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
