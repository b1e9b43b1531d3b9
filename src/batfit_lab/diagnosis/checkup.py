"""Reference LLI and LAM from slow curves, fitted with the two electrodes' potentials alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.constants import ANODE, CATHODE
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.segments import Segment, find_segments
from batfit_lab.diagnosis import ageing
from batfit_lab.inference.ensemble import Ensemble
from batfit_lab.solvers.compiled import N_POINTS

# The unknowns: anode x when full and when empty, cathode x likewise, and the overpotential in V.
LOW, HIGH = np.array([0.3, 0.0, 0.0, 0.6, 0.0]), np.array([1.0, 0.3, 0.6, 1.0, 0.08])
DEPTH = np.linspace(0, 1, N_POINTS)
MIN_ROWS, MIN_SWING_SHARE, MIN_CAPACITY_SHARE = 20, 0.8, 0.2
N_CANDIDATES, N_STARTS, N_WALKERS, N_STEPS = 2000, 8, 64, 150
MAX_FIT_MV = 20.0


@dataclass(frozen=True)
class SlowFit:
    segment: Segment
    measured_v: Array  # over DEPTH, from full to empty
    fitted_v: Array
    samples: Array  # [n, 5]

    @property
    def error_mv(self) -> float:
        return 1e3 * float(np.abs(self.fitted_v - self.measured_v).mean())

    def stocks_ah(self) -> dict[str, Array]:
        anode_full, anode_empty, cathode_full, cathode_empty, _ = self.samples.T
        anode_ah = self.segment.charge_ah / (anode_full - anode_empty)
        cathode_ah = self.segment.charge_ah / (cathode_empty - cathode_full)
        lithium_ah = anode_full * anode_ah + cathode_full * cathode_ah
        return {"lli": lithium_ah, "lam_pe": cathode_ah, "lam_ne": anode_ah}


def slow_segments(
    log: Log, capacity_ah: float, max_c_rate: float, is_charge: bool
) -> list[Segment]:
    """Slow steps across the whole window. A slow top-off after a faster step is not one."""
    slow = [
        each
        for each in find_segments(log)
        if each.is_steady
        and (each.current_a > 0) == is_charge
        and abs(each.current_a) <= max_c_rate * capacity_ah
        and each.last - each.first >= MIN_ROWS
        and each.charge_ah >= MIN_CAPACITY_SHARE * capacity_ah
    ]
    if not slow:
        raise InputError(
            f"{log.source} has no full {'charge' if is_charge else 'discharge'} at or below "
            f"{max_c_rate * capacity_ah:.3g} A. Check cell=, max_c_rate= and direction=."
        )
    swings_v = np.array([np.ptp(each.end_voltages_v) for each in slow])
    return [slow[k] for k in np.flatnonzero(swings_v >= MIN_SWING_SHARE * swings_v.max())]


def fit_slow_curve(segment: Segment, cell: Cell, rng: np.random.Generator) -> SlowFit:
    log, direction = segment.log, np.sign(segment.current_a)
    share = (log.time_s[segment.rows] - segment.start_s) / segment.duration_s
    measured_v = np.interp(
        DEPTH if direction < 0 else 1 - DEPTH, share, log.voltage_v[segment.rows]
    )
    potentials_v = cell.tables.surface[:, :, 0]
    grid = np.linspace(0, 1, potentials_v.shape[1])

    def residual_v(unknowns: Array) -> Array:
        anode_full, anode_empty, cathode_full, cathode_empty, loss_v = unknowns.T[..., None]
        anode_v = np.interp(
            anode_full + DEPTH * (anode_empty - anode_full), grid, potentials_v[ANODE]
        )
        cathode_x = cathode_full + DEPTH * (cathode_empty - cathode_full)
        cathode_v = np.interp(cathode_x, grid, potentials_v[CATHODE])
        return cathode_v - anode_v + direction * loss_v - measured_v

    candidates = rng.uniform(LOW, HIGH, (N_CANDIDATES, len(LOW)))
    starts = candidates[np.abs(residual_v(candidates)).sum(axis=1).argsort()[:N_STARTS]]
    fits = [least_squares(residual_v, x, bounds=(LOW, HIGH), diff_step=1e-4) for x in starts]
    best = min(fits, key=lambda fit: fit.cost)
    n_independent = _independent_points(best.fun)

    def log_density(unknowns: Array) -> Array:
        """Gaussian errors of unknown size, with only as many points as are independent."""
        squares = (residual_v(unknowns) ** 2).mean(axis=1) + 1e-8
        inside = ((unknowns > LOW) & (unknowns < HIGH)).all(axis=1)
        return np.where(inside, -0.5 * n_independent * np.log(squares), -np.inf)

    nudges = rng.uniform(LOW, HIGH, (N_WALKERS, len(LOW)))
    ensemble = Ensemble(log_density, 0.998 * best.x + 0.002 * nudges, rng)
    ensemble.warm_up(N_STEPS)
    samples = rng.permutation(ensemble.run(N_STEPS).points[::5].reshape(-1, len(LOW)))
    return SlowFit(segment, measured_v, measured_v + best.fun, samples)


def _independent_points(residual_v: Array) -> float:
    """Model error is smooth, so neighbouring points repeat one another."""
    correlation = np.correlate(residual_v, residual_v, "full")[len(residual_v) - 1 :]
    correlation /= max(correlation[0], 1e-300)
    span = 2 * correlation[: max((correlation <= 0).argmax(), 1)].sum() - 1
    return float(np.clip(len(residual_v) / max(span, 1), 3 * len(LOW), None))


def tabulate_fits(file: str, fits: list[SlowFit], first_cycle: int | None) -> pd.DataFrame:
    numbers = [fit.segment.cycle for fit in fits]
    if first_cycle is not None and first_cycle not in numbers:
        raise InputError(
            f"{file} has no slow curve in cycle {first_cycle}. It has: {numbers[:30]}."
        )
    first = 0 if first_cycle is None else numbers.index(first_cycle)
    stocks = [fit.stocks_ah() for fit in fits]
    table = pd.DataFrame({"file": file, "cycle": numbers})
    table["capacity_ah"] = [fit.segment.charge_ah for fit in fits]
    table["voltage_mae_mv"] = [fit.error_mv for fit in fits]
    poor = (table["voltage_mae_mv"] > MAX_FIT_MV).to_numpy()
    for mode in stocks[0]:
        lost = ageing.loss(np.array([each[mode] for each in stocks]), first)
        table = table.assign(**lost.columns(mode))
        table.loc[poor | poor[first], f"{mode}_status"] = "untrusted"
    return table.assign(verdict=np.where(poor, "poor fit", "ok"))
