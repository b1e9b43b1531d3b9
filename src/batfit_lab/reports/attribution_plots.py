"""Where along a curve a factor is read."""

import numpy as np
from matplotlib.figure import Figure

from batfit_lab.data.noise import POSITION
from batfit_lab.evaluation.attribution import Attributions
from batfit_lab.reports.drawing import BLUE, grid
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.paths import Paths


def stacked(found: Attributions, titles: list[str]) -> Figure:
    figure, axes = grid(2, len(titles), (5.2, 2.5), sharex=True, sharey="row", height_ratios=[3, 1])
    size = np.abs(found.voltage[np.argsort(found.prediction)])
    for k, title in enumerate(titles):
        image = axes[0, k].imshow(
            size[:, k], aspect="auto", origin="lower", extent=(0, 1, 0, len(size)), cmap="magma",
            vmin=0, vmax=np.quantile(size, 0.995),
        )  # fmt: skip
        axes[0, k].set_title(title, fontsize=10)
        axes[1, k].plot(POSITION, size[:, k].mean(axis=0), color=BLUE)
        axes[1, k].set_xlabel("place along the curve")
    axes[0, 0].set_ylabel(f"curves, by estimated {found.factor}")
    axes[1, 0].set(ylabel="mean |SHAP|", ylim=(0, None))
    figure.colorbar(image, ax=axes[0], label=f"|SHAP| of {found.factor}")
    return figure


def coloured_curve(found: Attributions, curves: Curves, row: int, titles: list[str]) -> Figure:
    figure, (axes,) = grid(1, len(titles), (5.6, 3.6))
    rest = "times, currents and temperature" if isinstance(curves, Paths) else "duration"
    largest = max(np.quantile(np.abs(found.voltage[row]), 0.99), 1e-12)
    for k, (axis, title) in enumerate(zip(axes, titles, strict=True)):
        time_s, voltage_v = curves.time_s[row, k], curves.voltage_v[row, k]
        dots = axis.scatter(
            time_s,
            voltage_v,
            16,
            found.voltage[row, k],
            cmap="coolwarm",
            vmin=-largest,
            vmax=largest,
        )
        axis.set(xlabel="time, s", ylabel="voltage, V")
        axis.set_title(f"{title}\nSHAP of its {rest}: {found.duration[row, k]:+.3f}", fontsize=10)
    figure.colorbar(dots, ax=axes, label=f"SHAP of {found.factor}")
    baseline = np.broadcast_to(found.baseline, len(curves))[row]
    figure.suptitle(
        f"{found.factor} = {found.prediction[row]:.3f}, from a baseline of {baseline:.3f}",
        fontsize=11,
    )
    return figure
