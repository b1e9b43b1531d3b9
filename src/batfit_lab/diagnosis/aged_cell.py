"""The fitted cell at one age, to run under any protocol or to take away."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.protocol import Protocol, build_protocol
from batfit_lab.cells.stored import at_temperature
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis.export import Exported, Measured, write_bpx
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.posterior.draws import Draws, check_draws
from batfit_lab.diagnosis.posterior.posterior import Posterior, Rival
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.options import Solver
from batfit_lab.solvers.simulator import Simulator

# The posterior is a linear one, and its values cancel each other only over small moves. So a draw
# is simulated this share of the way out, and the change in its curves is scaled up.
SAMPLED_SHARE = 0.02
PRECISE = Solver(chain_tolerance_v=2e-5)
# A protocol is far outside what was measured beyond these.
FAR_RATE, FAR_V, FAR_K = 2.0, 0.1, 15.0


@dataclass(frozen=True, eq=False, repr=False)
class AgedCell:
    """From `life.cell`. `bl.simulate` and `bl.replay` take it as their `cell`."""

    posterior: Posterior  # of that one cycle
    cycle: int
    measured: Measured  # the nearest cycle whose curve was kept

    @classmethod
    def of(cls, life: LifeFit, cycle: int | None, file: str | None = None) -> "AgedCell":
        results = life.findings.results
        if cycle is None:
            cycle, file = results[["cycle", "file"]].iloc[life.findings.ends[1]]
        in_file = results["file"] == file
        rows = np.flatnonzero((results["cycle"] == cycle) & (in_file | (not in_file.any())))
        if not rows.size:
            nearest = results["cycle"][(results["cycle"] - cycle).abs().idxmin()]
            raise InputError(
                f"{life.findings.name} has no cycle {cycle}. The nearest is {nearest}."
            )
        row = results.iloc[rows[0]]
        if row["lli_status"] == "untrusted":
            warnings.warn(f"Cycle {cycle} cannot be trusted: {row['reason']}.", TrustWarning, 3)
        posterior, measured = life.posterior.at_cycle(rows[0]), _nearest_measured(life, rows[0])
        return cls(posterior, int(row["cycle"]), measured)

    def __repr__(self) -> str:
        return f"AgedCell({self.cell_type}, cycle {self.cycle})"

    @property
    def cell_type(self) -> CellType:
        return self.posterior.cell_type

    @cached_property
    def cell(self) -> Cell:
        """The best fit."""
        return _cell_of(self.posterior.rivals[0])

    def simulate(
        self,
        protocol: str | Sequence[str],
        *,
        temperature_k: float | None = None,
        n_samples: int | None = None,
        seed: int = 0,
    ) -> Curves:
        """Run steps from rest: from full if the first current is a discharge, else from empty.

        Args:
            protocol: sentences, such as "Charge at 2C until 4.2 V". 1C is the fresh capacity.
            temperature_k: by default that of the life.
            n_samples: for that many draws from the posterior, in place of its best fit.
            seed: of those draws.

        Example:
            >>> curves = life.cell(400).simulate(["Charge at 2C until 4.2 V"], n_samples=100)
            >>> np.quantile(curves.anode_v.min(axis=(1, 2)), [0.025, 0.975])
        """
        steps = build_protocol({"steps": protocol}, self.cell.design)
        self.warn_if_far(steps, temperature_k)

        def run(cell: Cell, solver: Solver) -> Curves:
            warm = cell if temperature_k is None else at_temperature(cell, temperature_k)
            return Simulator(warm, steps, self.cell_type.model.physics, solver).run({})

        if n_samples is None:
            return run(self.cell, Solver())
        check_draws(n_samples, "n_samples", seed)
        drawn: dict[int, tuple[Array, ...]] = {}
        for rival, places, normals in Draws(self.posterior, n_samples, seed).by_rival():
            best = run(_cell_of(rival), PRECISE)
            for place, own in zip(places, normals.T, strict=True):
                drawn[place] = _scaled_up(best, run(_cell_of(rival, own), PRECISE))
        in_order = (drawn[place] for place in range(n_samples))
        return Curves(*map(np.concatenate, zip(*in_order, strict=True)))

    def to_bpx(self, path: str | os.PathLike[str]) -> Exported:
        """Write it as BPX, which PyBaMM's DFN runs with no options.

        Args:
            path: of a JSON file.

        Returns:
            How far that cell is from the measured cycle, and what BPX could not hold.

        Example:
            >>> print(life.cell(400).to_bpx("aged.json"))
        """
        path = Path(path).expanduser()
        if path.suffix.lower() != ".json" or path.is_dir():
            raise InputError(f"{path} is not the name of a JSON file. Give one such as aged.json.")
        about = (
            f"Fitted by batfit-lab as {self.cell_type}, in cycle {self.cycle}. Its dimensions are "
            "typical ones, not measured, so only its behaviour as a whole is this cell's."
        )
        return write_bpx(self.cell, self.posterior.range_v, self.measured, about, path)

    def warn_if_far(self, steps: Protocol, temperature_k: float | None) -> None:
        facts, far = self.cell_type.facts, []
        c_rate = max(abs(each.current_a) for each in steps) / self.cell.design.capacity_ah
        if c_rate > FAR_RATE * facts.largest_c_rate:
            far.append(f"{c_rate:.2g}C, where {facts.largest_c_rate:.2g}C was measured")
        low_v, high_v = facts.voltage_range_v
        for limit_v in {each.cutoff_v or each.hold_v or low_v for each in steps}:
            if not low_v - FAR_V <= limit_v <= high_v + FAR_V:
                far.append(f"{limit_v:g} V, where {low_v:g} to {high_v:g} V was")
        cold_k, hot_k = facts.temperature_range_k
        if temperature_k is not None and not cold_k - FAR_K <= temperature_k <= hot_k + FAR_K:
            far.append(f"{temperature_k:g} K, where {cold_k:.0f} to {hot_k:.0f} K was")
        if far:
            message = f"This is far outside what the cell was fitted to: {'; '.join(far)}."
            warnings.warn(message, TrustWarning, 3)


def _cell_of(rival: Rival, normals: Array | None = None) -> Cell:
    """Its best fit, or a cell that lies `SAMPLED_SHARE` of the way to the draw of these normals."""
    if normals is None:
        return rival.cell_type.cell(rival.states[0], rival.range_v)
    step, of_shared = (
        SAMPLED_SHARE * each @ normals for each in (rival.root.states[0], rival.root.shared)
    )
    step[at.START] = 0.0
    empty_v, full_v = rival.range_v
    range_v = empty_v, full_v + SAMPLED_SHARE * float(rival.full_v_root @ normals)
    return rival.cell_type.moved(of_shared).cell(rival.states[0] + step, range_v)


def _scaled_up(best: Curves, moved: Curves) -> tuple[Array, ...]:
    """The arguments of the whole draw's `Curves`."""
    t_end_s, voltage_v, current_a, anode_v = (
        getattr(best, name) + (getattr(moved, name) - getattr(best, name)) / SAMPLED_SHARE
        for name in ("t_end_s", "voltage_v", "current_a", "anode_v")
    )
    return t_end_s.clip(0), voltage_v, np.asarray(moved.outcome), current_a, anode_v


def _nearest_measured(life: LifeFit, row: int) -> Measured:
    """A long life keeps only some of its curves."""
    trace = min(life.findings.traces, key=lambda each: abs(each.row - row))
    state, model = life.posterior.states[trace.row], life.cell_type.model
    start = state[at.START] * model.capacity_ah / model.lithium_ah(state)
    cycle = int(life.findings.results["cycle"].iloc[trace.row])
    return Measured(cycle, trace, life.cell_type.cell(state, life.posterior.range_v), float(start))
