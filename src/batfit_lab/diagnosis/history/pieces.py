"""Any log as pieces: each cycle, or each stretch of one between gaps."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.cyclers.cycles import WholeCycle, find_whole_cycles
from batfit_lab.cyclers.log import Log
from batfit_lab.data.any_task import LEAST_PASSED
from batfit_lab.diagnosis.history.gathering import gather
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.switches import with_switches
from batfit_lab.solvers import paths
from batfit_lab.solvers.paths import Paths


def gather_pieces(
    name: str, logs: Mapping[str, Log], ages: Mapping[str, int] | None, cell_type: CellType
) -> History:
    capacity_ah = cell_type.model.capacity_ah
    found = {
        file: [
            piece
            for cycle in find_whole_cycles(log, kept_ah=LEAST_PASSED * capacity_ah)
            for piece in _between_gaps(cycle)
        ]
        for file, log in logs.items()
    }
    return gather(name, found, ages, capacity_ah)


def _between_gaps(cycle: WholeCycle) -> list[WholeCycle]:
    log, rows = cycle.log, cycle.rows
    if log.gaps is None:
        return [cycle]
    cuts = rows.start + 1 + np.flatnonzero(log.gaps[rows][1:])
    later = [
        WholeCycle(log, cycle.number, slice(first, stop), np.sign(log.current_a[first]))
        for first, stop in pairwise([*cuts, rows.stop])
    ]
    return [replace(cycle, rows=slice(rows.start, cuts[0])), *later] if later else [cycle]


def as_paths(history: History, cell_type: CellType) -> Paths:
    pairs = zip(history.cycles, history.records, strict=True)
    return Paths(np.array([_path(cycle, r.course.has_probe, cell_type) for cycle, r in pairs]))


def _path(cycle: WholeCycle, has_probe: bool, cell_type: CellType) -> Array:
    """A piece with no logged temperature is taken to be in its type's surroundings."""
    capacity_ah, design = cell_type.model.capacity_ah, cell_type.template.design
    time_s, c_rate, voltage_v, temperature_k = with_switches(cycle, capacity_ah)
    # A row without a voltage takes that of the neighbour whose current is more like its own.
    known, rows = np.flatnonzero(np.isfinite(voltage_v)), np.arange(len(time_s))
    after = np.searchsorted(known, rows).clip(max=len(known) - 1)
    before, after = known[(after - 1).clip(0)], known[after]
    is_earlier = np.abs(c_rate[before] - c_rate) < np.abs(c_rate[after] - c_rate)
    filled_v = voltage_v[np.where(is_earlier, before, after)]
    if not has_probe or design.heat is None:  # a network of isothermal cells reads one temperature
        mean_k = np.average(temperature_k, weights=np.abs(c_rate) * np.gradient(time_s) + 1e-12)
        temperature_k = np.full(len(time_s), mean_k or design.temperature_k)
    return paths.along(time_s, c_rate * capacity_ah, filled_v, temperature_k)
