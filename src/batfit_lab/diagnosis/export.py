"""An aged cell as a BPX file, with how far that is from it and how to run it in PyBaMM.

The file is read back, and run on a mesh as fine as PyBaMM's. Its rates are then matched to the
aged cell's own charges and discharges, slow and fast together, so that none holds at one rate only.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_json
from batfit_lab.cells.bpx_export import RATES, bpx_content, pybamm_options
from batfit_lab.cells.bpx_file import Overrides, cell_from_bpx
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.protocol import build_protocol, starting
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator

SLOW_C_RATE, FAST_C_RATE = 1 / 20, 2.0
COMPARED = slice(2, 248, 5)  # of a curve's points: at its very end, a trace of charge is many mV
ERROR_V = 0.003  # errors beyond this weigh less, so that the steep ends do not decide
RATE_SD = 0.2  # of a rate's logarithm
NUDGE = 1e-2  # in those sd
OUT_OF_RANGE_V = 0.5  # the error of a point that the exported cell cannot reach
MAX_STEPS = 8
FINE = Physics(name="zones", n_shells=14, n_electrode=8, n_separator=4, graded_shells=True)


@dataclass(frozen=True)
class Exported:
    """What `to_bpx` wrote. Each error is the mean over a charge and a discharge, by C-rate."""

    path: Path
    options: dict[str, Any]  # of PyBaMM's DFN
    errors_mv: dict[float, float]  # from the aged cell, with those options
    errors_without_options_mv: dict[float, float]  # empty where PyBaMM then refuses it

    def __str__(self) -> str:
        without = (
            "With no options PyBaMM does not run it, since it has a blend."
            if not self.errors_without_options_mv
            else "With no options PyBaMM silently drops its series resistance, hysteresis and "
            f"heat, and is then {_listed(self.errors_without_options_mv)} off."
        )
        return (
            f"Run it in PyBaMM like this:\n\n"
            f"    parameters = pybamm.ParameterValues.create_from_bpx({str(self.path)!r})\n"
            f"    model = pybamm.lithium_ion.DFN({self.options!r})\n"
            f'    steps = pybamm.Experiment(["Discharge at 1C for 30 minutes"])\n'
            f"    pybamm.Simulation(model, parameter_values=parameters, experiment=steps).solve()"
            f"\n\nIt is then about {_listed(self.errors_mv)} from the aged cell. {without}"
        )


def _listed(errors_mv: Mapping[float, float]) -> str:
    def rate(c_rate: float) -> str:
        return f"C/{1 / c_rate:.0f}" if c_rate <= SLOW_C_RATE else f"{c_rate:g}C"

    *first, last = (f"{mv:.1f} mV at {rate(c_rate)}" for c_rate, mv in errors_mv.items())
    return f"{', '.join(first)} and {last}" if first else last


class Curve(NamedTuple):
    """Of the aged cell, at a constant current from rest."""

    c_rate: float  # positive on charge
    time_s: Array
    voltage_v: Array


def write_bpx(
    cell: Cell,
    physics: Physics,
    range_v: tuple[float, float],
    measured_c_rate: float,
    about: str,
    path: Path,
) -> Exported:
    c_rates = sorted({SLOW_C_RATE, float(f"{measured_c_rate:.2g}"), FAST_C_RATE})
    if not (curves := _own_curves(cell, physics, range_v, c_rates)):
        raise InputError("This cycle's fitted cell cannot run at all. Export another cycle.")
    read_back = _read_back(cell, range_v)
    rates, options = _matched(read_back, curves), pybamm_options(cell)
    bare = {} if "particle phases" in options else _errors_mv(_bare(read_back), rates, curves)
    done = Exported(path, options, _errors_mv(read_back, rates, curves), bare)
    described = f"{about} {replace(done, path=Path(path.name))}"
    write_json(path, bpx_content(cell, range_v, rates, described))
    return done


def _own_curves(
    cell: Cell, physics: Physics, range_v: tuple[float, float], c_rates: Sequence[float]
) -> list[Curve]:
    """Those that it can run."""
    found = []
    for c_rate in c_rates:
        for verb, sign, limit_v in (("Discharge", -1, range_v[0]), ("Charge", 1, range_v[1])):
            steps = build_protocol({"steps": f"{verb} at {c_rate}C until {limit_v} V"}, cell.design)
            if (own := Simulator(cell, steps, physics, Solver()).run({}, threads=1)).ok[0]:
                compared = (each[0, 0, COMPARED] for each in (own.time_s, own.voltage_v))
                found.append(Curve(sign * c_rate, *compared))
    return found


def _read_back(cell: Cell, range_v: tuple[float, float]) -> Cell:
    """As PyBaMM takes the file with all of its options."""
    content, design = bpx_content(cell, range_v, dict.fromkeys(RATES, 1.0), ""), cell.design
    heat = design.heat and design.heat.model_copy(update={"reference_k": design.temperature_k})
    given = Overrides(heat=heat, series_activation_j_mol=design.series_activation_j_mol)
    return cell_from_bpx(content, Path("exported"), given)


def _bare(cell: Cell) -> Cell:
    """As PyBaMM takes it with none."""
    design = cell.design.model_copy(update={"heat": None, "series_resistance_ohm": 0.0})
    tables = cell.tables._replace(hysteresis_v=0 * cell.tables.hysteresis_v)
    return replace(cell, design=design, tables=tables)


def _errors_v(cell: Cell, factors: Mapping[str, Any], curve: Curve) -> Array:
    """[draws, points]"""
    time_s = np.append(0.0, curve.time_s)
    current_a = np.full(len(time_s), curve.c_rate * cell.design.rated_a)
    simulator = Simulator(cell, starting(-np.sign(curve.c_rate)), FINE, Solver())
    voltage_v = simulator.replay(factors, time_s, current_a, 0 * time_s, None, threads=1)
    return np.nan_to_num(voltage_v[:, 1:] - curve.voltage_v, nan=OUT_OF_RANGE_V)


def _errors_mv(
    cell: Cell, rates: Mapping[str, float], curves: Sequence[Curve]
) -> dict[float, float]:
    by_rate: dict[float, list[float]] = {}
    for each in curves:
        by_rate.setdefault(abs(each.c_rate), []).append(np.abs(_errors_v(cell, rates, each)).mean())
    return {c_rate: 1e3 * float(np.mean(errors_v)) for c_rate, errors_v in by_rate.items()}


def _matched(cell: Cell, curves: Sequence[Curve]) -> dict[str, float]:
    """The factors on its rates that bring it nearest to those curves."""

    def residuals(normals: Array) -> Array:
        factors = dict(zip(RATES, np.exp(RATE_SD * normals.T), strict=True))
        scaled = np.hstack([_errors_v(cell, factors, each) for each in curves]) / ERROR_V
        return np.hstack([scaled / (1 + scaled**2) ** 0.25, normals])

    def jacobian(normals: Array) -> Array:
        here, *nudged = residuals(np.vstack([normals, normals + NUDGE * np.eye(len(normals))]))
        return (np.array(nudged) - here).T / NUDGE

    found = least_squares(
        lambda normals: residuals(normals[None])[0],
        np.zeros(len(RATES)),
        jacobian,
        ftol=1e-2,
        max_nfev=MAX_STEPS,
    )
    return dict(zip(RATES, np.exp(RATE_SD * found.x).tolist(), strict=True))
