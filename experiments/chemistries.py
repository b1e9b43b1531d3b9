"""Fit the built-in potentials, write their coefficients, and plot each against its source.

A potential is a sum of galleries (MSMR; Verbrugge, Baker, Koch, Xiao and Gu, 2017).
"""

import json

import numpy as np
import pandas as pd
import pybamm
from common import FIGURES, measured_file, record
from scipy.optimize import least_squares

from batfit_lab.base.files import write_csv
from batfit_lab.cells import galleries
from batfit_lab.cells.expression import parse_expression
from batfit_lab.cells.materials import library_material
from batfit_lab.cells.potential_table import read_table
from batfit_lab.reports import drawing

N_GALLERIES, N_STARTS = 10, 6


def half_cell(*names: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the sweeps, in which their overpotentials cancel."""
    x = np.linspace(0.001, 0.999, 999)
    sweeps = [read_table(measured_file(f"half_cells/{name}.csv.gz")).potential() for name in names]
    return x, np.mean([sweep(x) for sweep in sweeps], axis=0)


def both_ways(name: str) -> tuple[np.ndarray, np.ndarray]:
    return half_cell(f"{name}_lithiation", f"{name}_delithiation")


def sampled(potential: object, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(low, high, 999)
    return x, np.ravel(potential(x))


def fit(x: np.ndarray, potential_v: np.ndarray) -> np.ndarray:
    """[galleries, (U0, X, w)]. Errors are distances from the curve, with 1 V to a unit of x."""
    slope = np.abs(np.gradient(potential_v, x))
    along = np.cumsum(np.hypot(1, slope))
    rows = np.unique(np.searchsorted(along, np.linspace(along[0], along[-1], 400)))
    x, potential_v, weight = x[rows], potential_v[rows], 1 / np.hypot(1, slope[rows])

    def unpack(values: np.ndarray) -> np.ndarray:
        centre_v, share, width = values.reshape(3, -1)
        return np.column_stack([centre_v, np.exp(share) / np.exp(share).sum(), np.exp(width)])

    def residual(values: np.ndarray) -> np.ndarray:
        error_v = weight * (galleries.potential(unpack(values), 2000)(x) - potential_v)
        return np.concatenate([error_v, 3e-4 * values[N_GALLERIES:]])

    rng, fits = np.random.default_rng(0), []
    for _ in range(N_STARTS):
        places = (np.arange(N_GALLERIES) + rng.random(N_GALLERIES)) / N_GALLERIES
        centres_v = np.interp(places, x, potential_v)
        widths = np.log(np.abs(np.gradient(centres_v)) / galleries.THERMAL_V + 0.1)
        start = np.concatenate([centres_v, np.zeros(N_GALLERIES), widths])
        fits.append(least_squares(residual, start, max_nfev=120, x_scale="jac", diff_step=1e-6))
    found = unpack(min(fits, key=lambda each: each.cost).x)
    return found[found[:, 0].argsort()]


bpx = json.loads(measured_file("about_energy/nmc_pouch_cell_BPX.json").read_text())
nmc111 = parse_expression(bpx["Parameterisation"]["Positive electrode"]["OCP [V]"])
lco = pybamm.ParameterValues("Ai2020")["Positive electrode OCP [V]"]
sources = {
    "graphite": both_ways("graphite"),
    "silicon_lithiation": half_cell("silicon_lithiation"),
    "silicon_delithiation": half_cell("silicon_delithiation"),
    "nmc111": sampled(nmc111, 0.35, 0.995),
    "nmc532": sampled(library_material("NMC532SlowExtrap", 49.6, 303.15).potential_v, 0.28, 0.997),
    "nmc811": sampled(library_material("NMC811", 51.8, 298.15).potential_v, 0.24, 0.98),
    "nca": both_ways("nca"),
    "lfp": both_ways("lfp"),
    "lco": sampled(lambda x: lco(pybamm.Vector(x)).evaluate(), 0.44, 0.995),
}
coefficients = {name: fit(*points) for name, points in sources.items()}
for name, rows in pd.read_csv(measured_file("half_cells/msmr.csv")).groupby("material"):
    if name != "graphite":
        published = coefficients[name.lower()] = rows.iloc[:, 1:].to_numpy()
        potential_v = np.linspace(3.4, 4.4, 999)[::-1]
        sources[name.lower()] = galleries.content(published, potential_v), potential_v
table = [(name, *row) for name, rows in coefficients.items() for row in rows.round(6)]
write_csv(galleries.FILE, pd.DataFrame(table, columns=["material", "u0_v", "share", "width"]))

figure, axes = drawing.panels(len(sources), (3.2, 2.2))
errors_mv = {}
for axis, (name, (x, potential_v)) in zip(axes, sources.items(), strict=True):
    fitted = galleries.potential(coefficients[name].round(6))
    errors_mv[name] = 1e3 * np.median(np.abs(fitted(x) - potential_v))
    axis.plot(x, potential_v, color=drawing.ORANGE, lw=3, label="source")
    axis.set_ylim(*(np.array(axis.get_ylim()) + np.array([-0.05, 0.05])))
    axis.plot(
        everywhere := np.linspace(0, 1, 999), fitted(everywhere), "k", lw=0.8, label="built in"
    )
    axis.set(title=f"{name}, {errors_mv[name]:.1f} mV", xlabel="lithium content", ylabel="V")
axes[0].legend(frameon=False)
drawing.save(figure, FIGURES / "chemistries.png")
record("chemistries", {"median_error_mv": errors_mv})
