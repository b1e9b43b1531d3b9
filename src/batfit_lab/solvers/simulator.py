"""A cell, a protocol and a model, ready to turn factors into curves on every core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.factors import FACTORS, Values, check_factors
from batfit_lab.cells.protocol import Limits, Protocol, Step, is_chain
from batfit_lab.solvers import chain, p2d, replay, spm
from batfit_lab.solvers.compiled import N_POINTS, Outcome
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.draws import make_draws
from batfit_lab.solvers.models import make_workspace
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.particles import make_mesh
from batfit_lab.solvers.port import make_port

MAX_DRAWS_AT_ONCE = 5_000_000
MAX_CURVES_AT_ONCE = 8 * MAX_DRAWS_AT_ONCE
# Draws in one piece of work: enough to hide Python's share, few enough to even out the threads.
BLOCK_DRAWS = {"spm": 1024, "spme": 256, "zones": 128, "p2d": 16}
FACTOR_RANGE = (1e-9, 1e9)


def factor_limits(name: str) -> tuple[float, float]:
    """The lowest and highest value that a factor may take."""
    return 0.0 if FACTORS[name].additive else FACTOR_RANGE[0], FACTOR_RANGE[1]


def default_threads() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)


@dataclass(frozen=True)
class _Inside:
    """The two curves that come from one further solve."""

    solve: Callable[[], Array]

    @cached_property
    def both(self) -> Array:
        return self.solve()

    def anode_v(self) -> Array:
        return self.both[0]

    def temperature_k(self) -> Array:
        return self.both[1]


@dataclass(frozen=True, eq=False)
class Simulator:
    cell: Cell
    protocol: Protocol
    physics: Physics
    solver: Solver

    def check(self, names: Any) -> None:
        cell, physics = self.cell, self.physics.name
        if physics == "p2d" and not _is_plain(cell):
            feature = "a blended electrode" if len(cell.design.materials) > 2 else "hysteresis"
            raise InputError(f"The P2D does not model {feature}. Use physics=spme or zones.")
        if physics != "spm" and not cell.has_electrolyte:
            raise InputError(
                "This cell's file is for an SPM, and has no electrolyte. Use physics=spm."
            )
        if self.solver.name == "ida" and cell.design.heat is not None:
            raise InputError("IDA solves no energy balance, and this cell warms. Use solver=fast.")
        check_factors(names, cell, self.protocol, physics)

    def run(
        self, factors: Values, threads: int | None = None, grid_end_s: Array | None = None
    ) -> Curves:
        """One curve for each draw and step. A draw's curve does not depend on the others.

        With `grid_end_s` [n, n_obs], voltages are given from 0 to that time, not to the draw's
        own end; past its end, a draw keeps its last voltage.
        """
        self.check(factors)
        columns, n = _as_columns(factors)
        shape = (n, len(self.protocol))
        if n * len(self.protocol) > MAX_CURVES_AT_ONCE:
            raise InputError(
                f"That is over the limit of {MAX_CURVES_AT_ONCE:,} curves in memory. Ask for fewer."
            )
        t_end_s, voltage_v, outcome = (
            np.empty(shape),
            np.empty((*shape, N_POINTS)),
            np.empty(shape, np.int8),
        )
        set_a = np.array([[step.current_a] for step in self.protocol])
        current_a = np.broadcast_to(set_a, voltage_v.shape)
        if not all(step.sets_current for step in self.protocol):
            current_a = current_a.copy()
        grids_s = np.broadcast_to(np.nan, shape) if grid_end_s is None else grid_end_s

        def solve_block(part: Values, rows: slice) -> None:
            for steps in self._pieces():
                size, at = rows.stop - rows.start, (rows, steps)
                draws = make_draws(self.cell, part, size, self.protocol, self.protocol[steps][0])
                t_end_s[at], curves, outcome[at] = self._solve(
                    draws, self.protocol[steps], grids_s[at]
                )
                voltage_v[at] = curves[0]
                for k in range(steps.start, steps.stop):
                    if not self.protocol[k].sets_current:
                        current_a[rows, k] = np.where(
                            np.isnan(curves[0, :, k]), np.nan, curves[1, :, k]
                        )

        self._in_blocks(solve_block, columns, n, threads)
        ends_s = t_end_s if grid_end_s is None else grid_end_s
        inside = _Inside(partial(self._inside, columns, ends_s, outcome, threads))
        return Curves(t_end_s, voltage_v, outcome, current_a, inside.anode_v, inside.temperature_k)

    def run_draws(self, draws: Array, surroundings_k: float = 0.0) -> Curves:
        """Made draws along the protocol, as one chain. A step with no curve is NaN."""
        no_grid = np.full((len(draws), len(self.protocol)), np.nan)
        t_end_s, curves, outcome = self._solve_chain(
            draws, self.protocol, no_grid, 4, surroundings_k
        )
        for k, step in enumerate(self.protocol):
            _finish(step, no_grid[:, k], t_end_s[:, k], curves[0, :, k], outcome[:, k])
        curves[:, outcome > Outcome.TIME_LIMIT] = np.nan
        return Curves(t_end_s, curves[0], outcome, *curves[1:])

    def _inside(self, columns: Values, ends_s: Array, outcome: Array, threads: int | None) -> Array:
        """The anode's potential and the temperature, which few need, by solving the draws again."""
        inside = np.empty((2, *outcome.shape, N_POINTS))

        def solve_block(part: Values, rows: slice) -> None:
            for steps in self._pieces():
                size, own = rows.stop - rows.start, self.protocol[steps]
                draws = make_draws(self.cell, part, size, self.protocol, own[0])
                _, curves, ended = self._solve_chain(draws, own, ends_s[rows, steps], 4)
                has_curve = np.maximum(ended, outcome[rows, steps]) <= Outcome.TIME_LIMIT
                inside[:, rows, steps] = np.where(has_curve[..., None], curves[2:], np.nan)

        self._in_blocks(solve_block, dict(columns), len(outcome), threads)
        if n_lost := (np.isnan(inside[0, ..., 0]) & (outcome <= Outcome.TIME_LIMIT)).any(1).sum():
            caution(
                f"{n_lost:,} draw(s) have a voltage, but could not be solved for the anode's "
                "potential and the temperature, which are NaN. Lower solver.chain_tolerance_v."
            )
        return inside

    def replay(
        self, factors: Values, time_s: Array, current_a: Array, temperature_k: Array,
        charge: float | None, threads: int | None = None,
    ) -> Array:  # fmt: skip
        """Volts [n, points], NaN from where a draw leaves its range. The protocol is its start."""
        self.check(factors)
        columns, n = _as_columns(factors)
        if n * len(time_s) > MAX_CURVES_AT_ONCE * N_POINTS:
            raise InputError(
                f"{n:,} draws of {len(time_s):,} points are over the limit. Ask for fewer."
            )
        plan = replay.plan_steps(
            time_s, current_a, temperature_k, self.cell.design.rated_a, replay.EXACT
        )
        voltage_v = np.empty((n, len(time_s)))

        def solve_block(part: Values, rows: slice) -> None:
            size = rows.stop - rows.start
            draws = make_draws(self.cell, part, size, self.protocol, self.protocol[0], charge)
            plan_of, tolerance_v = np.zeros(size, int), self.solver.chain_tolerance_v
            found = replay.replay_draws(
                self.cell, self.physics, draws, [plan], plan_of, tolerance_v=tolerance_v
            )
            is_valid = np.arange(len(time_s)) < found.n_valid[:, None]
            voltage_v[rows] = np.where(is_valid, found.traces.reshape(size, -1), np.nan)

        self._in_blocks(solve_block, columns, n, threads)
        return voltage_v

    def _in_blocks(
        self, solve: Callable[[Values, slice], None], columns: dict[str, Array], n: int,
        threads: int | None,
    ) -> None:  # fmt: skip
        n_threads = threads or default_threads()
        block = min(BLOCK_DRAWS[self.physics.name], max(-(-n // n_threads), 1))
        blocks = [slice(first, min(first + block, n)) for first in range(0, n, block)]
        parts = [{name: column[rows] for name, column in columns.items()} for rows in blocks]
        if n_threads == 1 or len(blocks) <= 1:
            list(map(solve, parts, blocks))
        else:
            with ThreadPoolExecutor(n_threads) as pool:
                list(pool.map(solve, parts, blocks))

    def _pieces(self) -> list[slice]:
        """The parts of the protocol that each start from rest."""
        n = len(self.protocol)
        return [slice(0, n)] if is_chain(self.protocol) else [slice(k, k + 1) for k in range(n)]

    def _solve(
        self, draws: Array, steps: Protocol, grid_end_s: Array
    ) -> tuple[Array, Array, Array]:
        """End times and outcomes [n, steps], and [(voltage, current), n, steps, 256]."""
        physics, solver, cell = self.physics, self.solver, self.cell
        # One current from rest on plain materials has kernels of its own, which are faster.
        is_isothermal = cell.design.heat is None
        is_simple = not is_chain(steps) and physics.name in ("spm", "p2d") and _is_plain(cell)
        is_simple &= is_isothermal
        shape = (len(draws), len(steps))
        t_end_s, curves = np.empty(shape), np.empty((2 - is_simple, *shape, N_POINTS))
        outcome = np.full(shape, Outcome.SOLVER_FAILURE, np.int8)
        draws["grid_end_s"] = grid_end_s[:, 0]
        if solver.name == "fast" and is_simple:
            self._solve_from_rest(
                draws, steps[0].limits, t_end_s[:, 0], curves[0, :, 0], outcome[:, 0]
            )
        elif solver.name == "fast":
            t_end_s, curves, outcome = self._solve_chain(draws, steps, grid_end_s, 2)
        if solver.name == "ida" or (solver.ida_fallback and is_isothermal):
            for row in np.flatnonzero((outcome == Outcome.SOLVER_FAILURE).any(axis=1)):
                from batfit_lab.solvers import ida, ida_chain

                one = draws[row : row + 1]
                t_end_s[row], curves[:, row], outcome[row] = (
                    ida.solve_ida(one, cell.tables, steps[0].limits, physics, solver.ida_rtol)
                    if is_simple
                    else ida_chain.solve_chain(
                        one, cell, steps, physics, solver.ida_rtol, grid_end_s[row]
                    )
                )
        for k, step in enumerate(steps):
            _finish(step, grid_end_s[:, k], t_end_s[:, k], curves[0, :, k], outcome[:, k])
        return t_end_s, curves, outcome

    def _solve_chain(
        self,
        draws: Array,
        steps: Protocol,
        grid_end_s: Array,
        n_channels: int,
        surroundings_k: float = 0.0,
    ) -> tuple[Array, Array, Array]:
        shape, (work, n_lanes) = (len(draws), len(steps)), make_workspace(self.cell, self.physics)
        outcome = np.full(shape, Outcome.SOLVER_FAILURE, np.int8)
        results = np.empty(shape), np.empty((n_channels, *shape, N_POINTS)), outcome
        course = (
            chain.as_steps(steps),
            self.cell.design.rated_a,
            np.array(grid_end_s, float, order="C"),
        )
        port = make_port(self.solver.chain_tolerance_v, n_lanes, self.cell.design.heat)
        port["surroundings_k"], clocks = surroundings_k, chain.make_clocks(n_lanes)
        chain.solve_chain(draws, self.cell.tables, *course, work, port, clocks, *results)
        return results

    def _solve_from_rest(self, draws: Array, limits: Limits, *results: Array) -> None:
        physics, solver, tables = self.physics, self.solver, self.cell.tables
        if physics.name == "spm":
            mesh = make_mesh(physics.n_shells, physics.graded_shells)
            spm.solve_spm(draws, tables, limits, mesh, solver.spm_steps, *results)
        else:
            mesh_sizes = (physics.n_shells, physics.n_electrode, physics.n_separator)
            work = p2d.make_workspace(*mesh_sizes, physics.graded_shells)
            p2d.solve_p2d(draws, tables, limits, work, solver.p2d_tolerance_v, *results)


def _is_plain(cell: Cell) -> bool:
    return len(cell.design.materials) == 2 and not cell.tables.hysteresis_v.size


def _finish(
    step: Step, grid_end_s: Array, t_end_s: Array, voltage_v: Array, outcome: Array
) -> None:
    """Make ends exact, and make NaN and a failed outcome go together."""
    cut = outcome == Outcome.CUTOFF
    if step.hold_v:
        voltage_v[:] = step.hold_v
    elif step.cutoff_v and np.isnan(grid_end_s[0]):
        voltage_v[cut, -1] = step.cutoff_v
    elif step.cutoff_v:
        times_s = grid_end_s[:, None] * np.linspace(0, 1, N_POINTS)
        voltage_v[cut[:, None] & (times_s >= t_end_s[:, None])] = step.cutoff_v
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
