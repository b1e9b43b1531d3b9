"""A cell, a protocol and a model, ready to turn factors into curves on every core."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.factors import FACTORS, Values, check_factors
from batfit_lab.cells.protocol import Limits, Protocol
from batfit_lab.solvers import p2d, spm
from batfit_lab.solvers.compiled import N_POINTS, Outcome
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.draws import make_draws
from batfit_lab.solvers.options import Physics, Solver

MAX_DRAWS_AT_ONCE = 5_000_000
# Draws in one piece of work: enough to hide Python's share, few enough to even out the threads.
BLOCK_DRAWS = {"spm": 1024, "p2d": 16}
FACTOR_RANGE = (1e-9, 1e9)


def factor_limits(name: str) -> tuple[float, float]:
    """The lowest and highest value that a factor may take."""
    return 0.0 if FACTORS[name].additive else FACTOR_RANGE[0], FACTOR_RANGE[1]


def default_threads() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)


@dataclass(frozen=True, eq=False)
class Simulator:
    cell: Cell
    protocol: Protocol
    physics: Physics
    solver: Solver

    def check(self, names: Any) -> None:
        check_factors(names, self.cell, self.protocol, self.physics.name)

    def run(
        self, factors: Values, threads: int | None = None, grid_end_s: Array | None = None
    ) -> Curves:
        """One curve for each draw and step. A draw's curve does not depend on the others.

        With `grid_end_s` [n, n_obs], voltages are given from 0 to that time, not to the draw's
        own end; past its end, a draw keeps its last voltage.
        """
        self.check(factors)
        columns, n = _as_columns(factors)
        shape = (len(self.protocol), n)
        t_end_s, voltage_v = np.empty(shape), np.empty((*shape, N_POINTS))
        outcome = np.empty(shape, np.int8)
        n_threads = threads or default_threads()
        block = min(BLOCK_DRAWS[self.physics.name], max(-(-n // n_threads), 1))

        def solve_block(first: int) -> None:
            rows = slice(first, min(first + block, n))
            part = {name: column[rows] for name, column in columns.items()}
            for k, step in enumerate(self.protocol):
                draws = make_draws(self.cell, part, rows.stop - first, self.protocol, step)
                if grid_end_s is not None:
                    draws["grid_end_s"] = grid_end_s[rows, k]
                self._solve(
                    draws, step.limits, t_end_s[k, rows], voltage_v[k, rows], outcome[k, rows]
                )

        starts = range(0, n, block)
        if n_threads == 1 or len(starts) <= 1:
            for first in starts:
                solve_block(first)
        else:
            with ThreadPoolExecutor(n_threads) as pool:
                list(pool.map(solve_block, starts))
        return Curves(t_end_s.T, voltage_v.transpose(1, 0, 2), outcome.T)

    def _solve(
        self, draws: Array, limits: Limits, t_end_s: Array, voltage_v: Array, outcome: Array
    ) -> None:
        physics, solver, tables = self.physics, self.solver, self.cell.tables
        results = (t_end_s, voltage_v, outcome)
        if solver.name == "ida":
            outcome[:] = Outcome.SOLVER_FAILURE
        elif physics.name == "spm":
            spm.solve_spm(draws, tables, limits, physics.n_shells, solver.spm_steps, *results)
        else:
            work = p2d.make_workspace(physics.n_shells, physics.n_electrode, physics.n_separator)
            p2d.solve_p2d(draws, tables, limits, work, solver.p2d_tolerance_v, *results)
        if solver.name == "ida" or solver.ida_fallback:
            for row in np.flatnonzero(outcome == Outcome.SOLVER_FAILURE):
                from batfit_lab.solvers.ida import solve_ida

                t_end_s[row], voltage_v[row], outcome[row] = solve_ida(
                    draws[row : row + 1], tables, limits, physics, solver.ida_rtol
                )
        _finish(draws, limits, *results)


def _finish(draws: Array, limits: Limits, t_end_s: Array, voltage_v: Array, outcome: Array) -> None:
    """Make ends exact, and make NaN and a failed outcome go together."""
    cut = outcome == Outcome.CUTOFF
    if np.isnan(draws["grid_end_s"][0]):
        voltage_v[cut, -1] = limits.cutoff_v
    else:
        times_s = draws["grid_end_s"][:, None] * np.linspace(0, 1, N_POINTS)
        voltage_v[cut[:, None] & (times_s >= t_end_s[:, None])] = limits.cutoff_v
    voltage_v[outcome > Outcome.TIME_LIMIT] = 0.0  # never written
    outcome[~np.isfinite(voltage_v.sum(axis=1))] = Outcome.SOLVER_FAILURE
    failed = outcome > Outcome.TIME_LIMIT
    t_end_s[failed], voltage_v[failed] = np.nan, np.nan


def _as_columns(factors: Values) -> tuple[dict[str, Array], int]:
    columns = {}
    for name, values in factors.items():
        try:
            column = np.atleast_1d(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"Factor '{name}' must be a number or a list of numbers.") from None
        lowest, highest = factor_limits(name)
        if column.ndim != 1 or not ((column >= lowest) & (column <= highest)).all():
            raise InputError(
                f"Factor '{name}' must be a number or a flat list of numbers, each positive and "
                f"finite ({lowest:g} to {highest:g})."
            )
        columns[name] = column
    lengths = {len(column) for column in columns.values()} - {1}
    if len(lengths) > 1:
        sizes = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise InputError(f"Factors must have one value or the same number of values: {sizes}.")
    n = lengths.pop() if lengths else 1
    if n > MAX_DRAWS_AT_ONCE:
        raise InputError(
            f"{n:,} draws are over the limit of {MAX_DRAWS_AT_ONCE:,} in memory. "
            "Use `batfit-lab simulate`, which writes to disk."
        )
    return {name: np.broadcast_to(column, n) for name, column in columns.items()}, n
