"""The cycles or pieces in a user's files, as a task observes them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cyclers.finding import find_cycles, name_files, read_logs
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.matching import as_curves
from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.task import Task
from batfit_lab.diagnosis.history.pieces import as_paths, gather_pieces
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.paths import Paths


def measured_curves(
    files: Sequence[Path], config: Mapping[str, Any], task: Task
) -> tuple[Curves, Array]:
    """And each one's cycle number."""
    if not isinstance(task, AnyTask):
        found = find_cycles(files, config, task.simulator)
        cycles = [cycle for each in found.values() for cycle in each.cycles]
        return task.as_observed(as_curves(cycles)), np.array([each.number for each in cycles])
    logs = read_logs(name_files(files), Reading.pick(config), task.cell_type.model.capacity_ah)
    lives = [gather_pieces(name, {name: log}, None, task.cell_type) for name, log in logs.items()]
    values = np.concatenate([as_paths(each, task.cell_type).values for each in lives])
    return Paths(values), np.array([piece.number for life in lives for piece in life.cycles])
