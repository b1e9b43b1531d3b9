"""A task of either kind, from configuration or from what an estimator stored."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.protocol import Step, build_protocol, is_any, starting
from batfit_lab.cells.stored import read_design, restore_cell
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import read_type, restore_type
from batfit_lab.cyclers.half_cells import read_half_cell
from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.random_use import AnyUse
from batfit_lab.data.task import Task, complete_task


def build_task(groups: Mapping[str, Any]) -> Task:
    """From the contents of the cell, protocol, physics, solver, prior and noise groups."""
    described = groups["cell"]
    cell = build_cell(described, read_half_cell)
    if not is_any(groups["protocol"]):
        return complete_task(cell, build_protocol(groups["protocol"], cell.design), groups)
    if not (described.get("type") and described.get("tables")):
        raise InputError(
            "protocol=any needs a cell type. Run `batfit-lab diagnose` on a life, "
            "and give the task.yaml that it writes as data=."
        )
    if cell.design != read_design(Path(described["tables"])):
        raise InputError("With protocol=any the cell is its type's. Leave cell.* as it was.")
    return _any_task(read_type(Path(described["type"])), groups)


def restore_task(described: Mapping[str, Any], tables: Mapping[str, Array]) -> Task:
    if is_any(described["protocol"]):
        return _any_task(restore_type(described["cell_type"], tables), described)
    protocol = tuple(Step.parse(step, "protocol") for step in described["protocol"])
    return complete_task(restore_cell(described, tables), protocol, described)


def _any_task(cell_type: CellType, groups: Mapping[str, Any]) -> AnyTask:
    task = complete_task(cell_type.template, starting(-1), groups)
    if task.simulator.solver.name != "fast":
        raise InputError("protocol=any runs on the fast solver alone. Leave out solver=.")
    if others := [name for name in task.prior.names if name not in cell_type.ageing_factors]:
        raise InputError(
            f"With protocol=any, '{others[0]}' is fixed by the type or drawn with the use. "
            f"The prior may have {', '.join(cell_type.ageing_factors)}."
        )
    use = AnyUse.parse(groups["protocol"], "protocol")
    return AnyTask(task.simulator, task.prior, task.noise, cell_type, use)
