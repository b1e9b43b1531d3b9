"""Figures of several cells together, coloured by their condition or by another grouping."""

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.comparison.aligned import Aligned
from batfit_lab.diagnosis.comparison.fading import CLOCKS, Fading
from batfit_lab.diagnosis.quantities import differentials as curves
from batfit_lab.diagnosis.quantities.modes import MODES
from batfit_lab.reports.cell_plots import without_steep_ends
from batfit_lab.reports.drawing import COLOURS, grid, literal

AXES = {"cycle": "cycle", "throughput_ah": "throughput, Ah", "time_h": "time, h"}
DASHES = ("-", "--", ":", "-.")
MAX_IN_LEGEND = 12


def together(aligned: Aligned, grouping: str | None = None) -> Figure:
    """The measured health, and each mode. Where that is unresolved its line is faint."""
    figure, (axes,) = grid(1, 1 + len(MAIN_MODES), (3.4, 3.8))
    clock = CLOCKS.get(aligned.age, "throughput_ah")
    for fading, style in _styled(aligned, grouping):
        results = fading.cell.results
        axes[0].plot(fading.usual[clock], 100 * fading.usual["health"], **style)
        for axis, mode in zip(axes[1:], MAIN_MODES, strict=True):
            ages, status = fading.clocks[clock], results[f"{mode}_status"]
            axis.plot(ages, 100 * results[mode].where(status != "untrusted"), alpha=0.3, **style)
            axis.plot(ages, 100 * results[mode].where(status == "resolved"), **style)
    titles = ["Measured capacity", *(MODES[mode] for mode in MAIN_MODES)]
    for axis, title in zip(axes, titles, strict=True):
        axis.set(xlabel=AXES[clock], ylabel="%", title=title)
    figure.suptitle("Faint lines are unresolved", x=0.99, ha="right", fontsize=8)
    return _with_legend(figure, axes[0])


def differentials(aligned: Aligned) -> Figure:
    """As measured in each cell's last such cycle, over its first in faint lines."""
    figure, ((left, right),) = grid(1, 2, (5.6, 4.2))
    for fading, style in _styled(aligned, None):
        traces = curves.overlaid(fading.cell.traces)
        for trace, alpha in zip([*traces[-1:], *traces[:1]], (1.0, 0.15), strict=False):
            table = curves.differentials(trace)
            left.plot(table["charge_ah"], table["dv_dq"], alpha=alpha, **style)
            right.plot(table["voltage_v"], table["dq_dv"], alpha=alpha, **style)
    left.set(xlabel="charge passed, Ah", ylabel="V/Ah", title="dV/dQ, last and (faint) first")
    right.set(xlabel="voltage, V", ylabel="Ah/V", title="dQ/dV")
    without_steep_ends(left)
    return _with_legend(figure, left)


def _styled(aligned: Aligned, grouping: str | None) -> Iterator[tuple[Fading, dict[str, Any]]]:
    groups = aligned.groupings[grouping or next(iter(aligned.groupings))]
    places = {name: k for k, name in enumerate(dict.fromkeys(groups))}
    for fading, group in zip(aligned.fadings, groups, strict=True):
        dash, colour = divmod(places[group], len(COLOURS))
        style = {"color": COLOURS[colour], "ls": DASHES[dash % len(DASHES)], "lw": 1}
        yield fading, style | {"label": literal(group)}


def _with_legend(figure: Figure, axis: Any) -> Figure:
    handles, labels = axis.get_legend_handles_labels()
    firsts = {label: handles[labels.index(label)] for label in labels}
    if 0 < len(firsts) <= MAX_IN_LEGEND:
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": 3}
        figure.legend(firsts.values(), firsts, frameon=False, fontsize=8, **place)
    return figure
