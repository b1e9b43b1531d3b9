"""Figures of an estimator for any protocol: what it has seen, and what is worth measuring."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.quantities.modes import MODES
from batfit_lab.evaluation.windows import STARTS, WIDTHS, WindowErrors
from batfit_lab.reports.drawing import BLUE, COLOURS, GREY, RED, grid
from batfit_lab.solvers import paths
from batfit_lab.solvers.curves import Curves

ERROR_TICKS = (0.5, 1, 2, 5, 10, 20, 50)  # in points
SHOWN_DRAWS, SHOWN_PIECES = 300, 40


def error_by_window(errors: WindowErrors) -> Figure:
    figure, axes = grid(
        len(errors.by_window), len(MAIN_MODES), (3.7, 3.1), sharex=True, sharey=True
    )
    scale = LogNorm(ERROR_TICKS[0], ERROR_TICKS[-1])
    for row, (way, points) in zip(axes, errors.by_window.items(), strict=True):
        for axis, mode, own in zip(row, MAIN_MODES, points.T, strict=True):
            image = axis.pcolormesh(100 * STARTS, 100 * WIDTHS, own, norm=scale, cmap="YlOrRd")
            for width, start in np.argwhere(np.isfinite(own)):
                place = 100 * STARTS[start], 100 * WIDTHS[width]
                axis.text(*place, f"{own[width, start]:.1f}", ha="center", va="center", size=6)
            axis.set_title(f"{MODES[mode]}: {way} at {errors.c_rate:.2g}C", fontsize=10)
    figure.supxlabel("the window's lower end, % charged", fontsize=10)
    figure.supylabel("its width, %", fontsize=10)
    bar = figure.colorbar(image, ax=axes, label="expected error, points")
    bar.set_ticks(ERROR_TICKS, labels=[f"{each:g}" for each in ERROR_TICKS])
    return figure


def error_by_rate(errors: WindowErrors) -> Figure:
    figure, (axes,) = grid(1, len(MAIN_MODES), (3.7, 3.1), sharey=True)
    for k, (axis, mode) in enumerate(zip(axes, MAIN_MODES, strict=True)):
        for (name, points), colour in zip(errors.by_rate.items(), COLOURS, strict=False):
            axis.semilogx(errors.c_rates, points[:, k], ".-", color=colour, label=name)
        axis.set_xticks(errors.c_rates, [f"{each:.2g}" for each in errors.c_rates])
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.set(xlabel="C-rate", title=MODES[mode])
    axes[0].set(ylabel="expected error, points", ylim=(0, None))
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def reach(simulated: Curves, measured: Curves, covered: Array) -> Figure:
    """The user's pieces among simulated ones."""
    figure, ((by_charge, by_current),) = grid(1, 2, (5.0, 3.8), sharey=True)
    kinds: tuple[tuple[Array, dict[str, Any], str], ...] = (
        (simulated.values[:SHOWN_DRAWS], {"color": GREY, "lw": 0.4, "alpha": 0.3}, "prior draws"),
        (measured.values[covered], {"color": BLUE}, "yours, covered"),
        (measured.values[~covered], {"color": RED}, "yours, not covered"),
    )
    for k, (values, style, label) in enumerate(kinds):
        if not len(values):
            continue
        shown = values[spread(len(values), SHOWN_PIECES)] if k else values
        charge_ah, current_a, voltage_v = (
            shown[:, each].T for each in (paths.CHARGE_AH, paths.CURRENT_A, paths.VOLTAGE_V)
        )
        by_charge.plot(charge_ah, voltage_v, **style)[0].set_label(label)
        by_current.plot(current_a.ravel(), voltage_v.ravel(), ".", ms=1, **style)
    by_charge.set(xlabel="charge since the piece began, Ah", ylabel="voltage, V")
    by_current.set(xlabel="current, A")
    by_charge.legend(fontsize=8)
    return figure
