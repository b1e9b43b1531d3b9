"""An aged cell as a BPX file, with its rates fitted again to make up for what BPX cannot hold."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from batfit_lab.base.arrays import Array
from batfit_lab.base.files import write_json
from batfit_lab.cells.bpx_export import RATES, bpx_content, left_out
from batfit_lab.cells.bpx_file import Overrides, cell_from_bpx
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.protocol import starting
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator

ERROR_V = 0.005  # errors beyond this weigh less, so that the steep ends do not decide
RATE_SD = 2.0  # of a rate's logarithm, which keeps one that the cycle cannot see where it was
START_SD, LEAST_START = 0.02, 1e-5  # of the lithium
NUDGE = 1e-3  # in those sd
OUT_OF_RANGE_V = 0.5  # the error of a point that the exported cell cannot reach
MAX_STEPS = 25
P2D = Physics(name="p2d", n_shells=14, n_electrode=12, n_separator=6, graded_shells=True)


@dataclass(frozen=True)
class Measured:
    """A cycle of the life, and the fitted cell of that cycle."""

    cycle: int
    trace: Trace
    cell: Cell
    start: float  # the factor `li_a0` that it began with


@dataclass(frozen=True)
class Exported:
    """What `to_bpx` wrote. The errors are means over the measured `cycle`, through a P2D."""

    path: Path
    cycle: int
    error_mv: float
    fitted_error_mv: float  # of the fitted cell itself
    left_out: list[str]

    def __str__(self) -> str:
        return (
            f"The exported cell is {self.error_mv:.1f} mV from the measured cycle {self.cycle}, "
            f"where the fitted cell is {self.fitted_error_mv:.1f} mV. It leaves out "
            f"{', '.join(self.left_out)}, and has its rates fitted again in their place."
        )


def write_bpx(
    cell: Cell, voltage_range_v: tuple[float, float], measured: Measured, about: str, path: Path
) -> Exported:
    rates, error_mv = _refitted(measured, voltage_range_v)
    done = Exported(path, measured.cycle, error_mv, measured.trace.mean_error_mv, left_out(cell))
    write_json(path, bpx_content(cell, voltage_range_v, rates, f"{about} {done}"))
    return done


def _refitted(
    measured: Measured, voltage_range_v: tuple[float, float]
) -> tuple[dict[str, float], float]:
    """The factors on the rates, and the mean error in mV that is left with them."""
    content = bpx_content(measured.cell, voltage_range_v, dict.fromkeys(RATES, 1.0), "")
    cell, trace = cell_from_bpx(content, Path("exported"), Overrides()), measured.trace
    from_empty = starting(-1)
    simulator = Simulator(cell, from_empty, P2D, Solver())
    # Each interval has its own mean current, and so two points.
    spans_s = np.diff(trace.time_s)
    current_a = np.repeat(3600 * np.diff(trace.charge_ah) / np.maximum(spans_s, 1e-9), 2)
    time_s, weights = np.repeat(trace.time_s, 2)[1:-1], spans_s / spans_s.sum()

    def factors(unknowns: Array) -> dict[str, Array]:
        rates = dict(zip(RATES, np.exp(RATE_SD * unknowns[:, :-1].T), strict=True))
        return rates | {
            "li_a0": np.maximum(measured.start + START_SD * unknowns[:, -1], LEAST_START)
        }

    def errors_v(unknowns: Array) -> Array:
        voltage_v = simulator.replay(factors(unknowns), time_s, current_a, 0 * time_s, None)
        return np.nan_to_num(voltage_v[:, 1::2] - trace.measured_v[1:], nan=OUT_OF_RANGE_V)

    def residuals(unknowns: Array) -> Array:
        scaled = errors_v(unknowns) / ERROR_V
        softened = scaled / (1 + scaled**2) ** 0.25
        return np.hstack([softened * np.sqrt(weights * len(weights)), unknowns])

    def jacobian(unknowns: Array) -> Array:
        here, *nudged = residuals(np.vstack([unknowns, unknowns + NUDGE * np.eye(len(unknowns))]))
        return (np.array(nudged) - here).T / NUDGE

    best = least_squares(
        lambda unknowns: residuals(unknowns[None])[0],
        np.zeros(len(RATES) + 1),
        jacobian,
        bounds=(-3, 3),
        ftol=1e-3,
        max_nfev=MAX_STEPS,
    ).x[None]
    rates = {name: float(factors(best)[name][0]) for name in RATES}
    return rates, 1e3 * float(np.abs(errors_v(best)[0]) @ weights)
