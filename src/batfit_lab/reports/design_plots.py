"""Figures of a designed protocol, of the next tests, and of a charge."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from batfit_lab.base.arrays import Array
from batfit_lab.design.charging import Charge
from batfit_lab.design.for_network import Judged
from batfit_lab.design.next_test import unit_of
from batfit_lab.reports.drawing import BLUE, GREY, ORANGE, grid, literal
from batfit_lab.solvers.curves import Curves

N_SHOWN = 12  # draws from the prior


def _end_to_end_min(curves: Curves) -> Array:
    """[n, points]"""
    starts_s = np.cumsum(curves.t_end_s, axis=1) - curves.t_end_s
    return (curves.time_s + starts_s[..., None]).reshape(len(curves), -1) / 60


def protocols(both: Mapping[str, Judged], targets: Sequence[str]) -> Figure:
    """The task's own and the designed one: a few draws under each, and the errors to expect."""
    figure, ((of_current, of_voltage, of_errors),) = grid(1, 3, (4.0, 3.3))
    for k, ((label, judged), colour) in enumerate(zip(both.items(), (GREY, BLUE), strict=True)):
        task, names = judged.task, judged.task.prior.names
        curves = task.simulate(task.prior.sample(N_SHOWN, np.random.default_rng(0)))
        curves, minutes = curves[curves.ok], _end_to_end_min(curves[curves.ok])
        one_c_a = task.simulator.cell.design.rated_a
        c_rates = np.repeat(
            [s.current_a / one_c_a for s in task.simulator.protocol], curves.voltage_v.shape[-1]
        )
        of_current.plot(minutes.T, c_rates, color=colour, lw=0.8, alpha=0.6)
        of_voltage.plot(
            minutes.T, curves.voltage_v.reshape(len(curves), -1).T, color=colour, lw=0.8, alpha=0.6
        )
        places = np.arange(len(names))
        of_errors.bar(places + 0.4 * k - 0.2, 100 * judged.errors, 0.4, color=colour, label=label)
    of_current.set(
        xlabel="time, min", ylabel="C-rate, positive on charge", title="Draws from the prior"
    )
    of_voltage.set(xlabel="time, min", ylabel="voltage, V")
    of_errors.set_xticks(
        places, [literal(n) + " *" * (n in targets) for n in names], rotation=45, ha="right"
    )
    of_errors.set(ylabel="expected error, % of the prior", yscale="log", title="* marks a target")
    figure.legend(frameon=False, ncols=2, loc="outside upper center")
    return figure


def next_tests(table: pd.DataFrame, column: str) -> Figure:
    figure, ((axis,),) = grid(1, 1, (7.0, 3.2))
    (size, unit), places = unit_of(column), np.arange(len(table))
    axis.barh(places, table["width_after"] / size, color=np.where(table["helps"], BLUE, GREY))
    axis.set_yticks(places, [f"{row.test}, {row.hours:.3g} h" for row in table.itertuples()])
    axis.axvline(table["width_now"][0] / size, color="k", label="now")
    if np.isfinite(with_tables := table["width_with_half_cells"][0]):
        axis.axvline(with_tables / size, color=ORANGE, ls="--", label="with half-cell curves")
    axis.set(xlabel=f"width of the 95 % band of {literal(column)} to expect, {unit}")
    axis.invert_yaxis()
    figure.legend(frameon=False, ncols=2, loc="outside upper center")
    return figure


def charge(found: Charge) -> Figure:
    curves = found.curves[found.curves.ok]
    minutes = np.median(_end_to_end_min(curves), axis=0)
    panels = {
        "current, A": np.asarray(curves.current_a),
        "voltage, V": curves.voltage_v,
        "anode against lithium, mV": 1e3 * np.asarray(curves.anode_v),
        "cell's temperature, °C": np.asarray(curves.temperature_k) - 273.15,
    }
    figure, axes = grid(2, 2, (4.0, 2.6), sharex=True)
    for axis, (label, values) in zip(axes.flat, panels.items(), strict=True):
        low, middle, high = np.quantile(values.reshape(len(curves), -1), [0.05, 0.5, 0.95], axis=0)
        axis.fill_between(minutes, low, high, color=BLUE, alpha=0.2, lw=0)
        axis.plot(minutes, middle, color=BLUE)
        axis.set(ylabel=label)
    axes[0, 0].set_ylim(0)
    axes[1, 0].axhline(0, color="k", lw=0.8)
    figure.supxlabel("time, min", fontsize=10)
    figure.suptitle(f"{found.asked}: the posterior's median, and 5 to 95 %", fontsize=10)
    return figure
