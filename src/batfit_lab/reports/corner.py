"""Corner plots of one or more sets of samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from batfit_lab.base.arrays import Array
from batfit_lab.reports.drawing import COLOURS

MAX_FACTORS = 9
N_BINS = 32
MASSES = (0.95, 0.68)


def corner(sets: Mapping[str, Array], names: Sequence[str], truth: Array | None = None) -> Figure:
    """`sets` maps a label to samples [n, d]. Contours hold 68 and 95 %."""
    d = min(len(names), MAX_FACTORS)
    side = 1.15 * d + 1.2
    figure = Figure((side, side))
    margin = 0.75 / side
    layout = figure.add_gridspec(
        d, d, left=margin, bottom=margin, right=0.98, top=0.98, wspace=0.07, hspace=0.07
    )
    ends = [np.quantile(each, [0.002, 0.998], axis=0) for each in sets.values()]
    every = np.vstack(ends if truth is None else [*ends, truth])
    pad = 0.08 * np.ptp(every, axis=0) + 1e-9
    limits = np.column_stack([every.min(axis=0) - pad, every.max(axis=0) + pad])
    for row in range(d):
        for column in range(row + 1):
            axis = figure.add_subplot(layout[row, column], xlim=limits[column])
            for samples, colour in zip(sets.values(), COLOURS, strict=False):
                if row == column:
                    axis.hist(
                        samples[:, row],
                        N_BINS,
                        range=limits[row],
                        density=True,
                        histtype="step",
                        color=colour,
                    )
                else:
                    _contours(axis, samples[:, [column, row]], limits[[column, row]], colour)
            if truth is not None and row == column:
                axis.axvline(truth[row], color="black", lw=1)
            elif truth is not None:
                axis.plot(truth[column], truth[row], "k+", ms=9)
            _label(axis.xaxis, names[column] if row == d - 1 else None)
            _label(axis.yaxis, names[row] if column == 0 < row else None)
    handles = [
        Line2D([], [], color=c, label=label) for label, c in zip(sets, COLOURS, strict=False)
    ]
    if truth is not None:
        handles.append(Line2D([], [], color="black", marker="+", label="truth"))
    note = "68 and 95 % contours" + (
        f"; first {d} of {len(names)} factors" if d < len(names) else ""
    )
    figure.legend(handles=handles, loc="upper right", frameon=False, title=note)
    return figure


def _contours(axis: Any, pairs: Array, limits: Array, colour: str) -> None:
    counts, *edges = np.histogram2d(pairs[:, 0], pairs[:, 1], N_BINS, limits)
    density = gaussian_filter(counts, 1.0 if len(pairs) > 3000 else 1.3)
    ordered = np.sort(density, axis=None)[::-1]
    levels = ordered[np.searchsorted(np.cumsum(ordered), np.array(MASSES) * ordered.sum())]
    centres = [(each[1:] + each[:-1]) / 2 for each in edges]
    for level in levels[levels < ordered[0]]:
        axis.contourf(*centres, density.T, [level, ordered[0]], colors=[colour], alpha=0.3)
    axis.set_ylim(limits[1])


def _label(side: Any, name: str | None) -> None:
    if name is None:
        side.set_ticks([])
    else:
        side.set_major_locator(MaxNLocator(3, prune="both"))
        side.set_tick_params(labelsize=7, labelrotation=45)
        side.set_label_text(name, fontsize=8)
