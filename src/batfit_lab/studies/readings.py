"""The two ways in which a task reads a log, by a fixed protocol's steps or in pieces of any use.

What the commands do differently for the two lies above the task's own layer, and so is here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from matplotlib.figure import Figure

from batfit_lab.base.arrays import Array
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.reader import read_logs
from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.task import Task
from batfit_lab.diagnosis.amortised.any_use import PieceReader
from batfit_lab.diagnosis.amortised.fixed_protocol import Inferred, Reader
from batfit_lab.diagnosis.history.pieces import as_paths, gather_pieces
from batfit_lab.evaluation.windows import window_errors
from batfit_lab.inference.estimator import Estimator
from batfit_lab.matching.files import find_cycles, match_logs
from batfit_lab.matching.matches import as_curves
from batfit_lab.reports import cell_plots, piece_plots
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.paths import Paths


class CellReader(Protocol):
    def __call__(
        self, name: str, logs: Mapping[str, Log], ages: Mapping[str, int] | None
    ) -> Inferred: ...


@dataclass(frozen=True)
class BySteps:
    task: Task
    usual_explained = 1000  # curves
    background_pool = 0  # any curve serves to explain another

    def measured(self, files: Sequence[Path], config: Mapping[str, Any]) -> tuple[Curves, Array]:
        """The curves in these files, as the task observes them, and each one's cycle number."""
        found = find_cycles(files, config, self.task.simulator)
        cycles = [cycle for each in found.values() for cycle in each.cycles]
        return self.task.as_observed(as_curves(cycles)), np.array([each.number for each in cycles])

    def cell_reader(self, estimator: Estimator, options: Any) -> CellReader:
        """With the options of `infer`."""
        reader, task = Reader(estimator, options), self.task

        def read(name: str, logs: Mapping[str, Log], ages: Mapping[str, int] | None) -> Inferred:
            matches = match_logs(logs, task.simulator.protocol, options.current_tolerance)
            n_cycles = sum(len(each.cycles) for each in matches.values())
            # Only a task that `diagnose` wrote describes its type's fresh cell.
            baseline = options.baseline_for(n_cycles, "lithium" in task.prior.names)
            return reader.read(name, matches, baseline)

        return read

    def reach(self, simulated: Curves, measured: Curves, covered: Array) -> tuple[Figure, str]:
        """The measured curves among the prior's, and what to do if some are not covered."""
        figure = cell_plots.prior_reach(simulated, measured, covered, self.task.simulator.protocol)
        has_model_error = self.task.noise.model_error is not None
        return (
            figure,
            "Check the cell, or widen the prior" if has_model_error else "Use noise=measured",
        )

    def what_to_measure(
        self, estimator: Estimator, n_cells: int, seed: int
    ) -> tuple[dict[str, Any], dict[str, Figure]]:
        """Further metrics and figures of `evaluate`."""
        return {}, {}


@dataclass(frozen=True)
class ByPieces:
    task: AnyTask
    usual_explained = 20  # as a piece takes some seconds
    background_pool = 2048  # pieces, among which those like the explained one are found

    def measured(self, files: Sequence[Path], config: Mapping[str, Any]) -> tuple[Curves, Array]:
        cell_type = self.task.cell_type
        logs = read_logs(name_files(files), Reading.pick(config), cell_type.model.capacity_ah)
        lives = [gather_pieces(name, {name: log}, None, cell_type) for name, log in logs.items()]
        values = np.concatenate([as_paths(each, cell_type).values for each in lives])
        return Paths(values), np.array([piece.number for life in lives for piece in life.cycles])

    def cell_reader(self, estimator: Estimator, options: Any) -> CellReader:
        reader = PieceReader(estimator, self.task, options, options.threads)
        return partial(reader.read, baseline_for=partial(options.baseline_for, has_type=True))

    def reach(self, simulated: Curves, measured: Curves, covered: Array) -> tuple[Figure, str]:
        first = next(filter(None, self.task.beyond_ranges(measured)), "")
        remedy = f"Of the first, {first}. Widen protocol's ranges"
        return piece_plots.reach(simulated, measured, covered), remedy

    def what_to_measure(
        self, estimator: Estimator, n_cells: int, seed: int
    ) -> tuple[dict[str, Any], dict[str, Figure]]:
        errors = window_errors(estimator, self.task, n_cells, seed)
        return {"windows": errors.describe()}, {
            "error_by_window": piece_plots.error_by_window(errors),
            "error_by_rate": piece_plots.error_by_rate(errors),
        }


READINGS: dict[str, Any] = {"steps": BySteps, "pieces": ByPieces}


def reading_of(task: Task) -> BySteps | ByPieces:
    return READINGS[task.reads](task)
