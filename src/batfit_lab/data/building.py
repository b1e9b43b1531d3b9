"""A task of any kind, from configuration or from what an estimator stored."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import Outside, is_outside
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.protocol import Protocol, Step, build_protocol, is_any, starting
from batfit_lab.cells.stored import read_design, restore_cell
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import read_type, restore_type
from batfit_lab.cyclers.half_cells import read_half_cell
from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.noise import Noise
from batfit_lab.data.outside_task import OutsideTask
from batfit_lab.data.prior import ConservingPrior, Prior, Range
from batfit_lab.data.random_use import AnyUse
from batfit_lab.data.task import Task
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator, factor_limits

NONE: Mapping[str, Array] = MappingProxyType({})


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
        return _any_task(restore_type(described["cell_type"], tables), described, tables)
    protocol = tuple(Step.parse(step, "protocol") for step in described["protocol"])
    return complete_task(restore_cell(described, tables), protocol, described, tables)


def with_groups(task: Task, groups: Mapping[str, Any]) -> Task:
    """The same task, but for these groups."""
    return restore_task(task.describe() | dict(groups), task.tables())


def complete_task(
    cell: Cell, protocol: Protocol, groups: Mapping[str, Any], tables: Mapping[str, Array] = NONE
) -> Task:
    """`tables` are those that an estimator stored, if it is restored."""
    has_own_simulator = is_outside(groups["physics"])
    physics = Physics.parse({"name": "spm"} if has_own_simulator else groups["physics"], "physics")
    simulator = Simulator(cell, protocol, physics, Solver.parse(groups["solver"], "solver"))
    noise = Noise.parse(groups["noise"], "noise")
    if noise.model_error is not None:
        noise.model_error.by_step(len(protocol))  # refused now, and not after simulating
    prior = _prior(groups["prior"], None if has_own_simulator else simulator, tables)
    if has_own_simulator:
        return OutsideTask(simulator, prior, noise, Outside.parse(groups["physics"], "physics"))
    return Task(simulator, prior, noise)


def _prior(
    description: Mapping[str, Any], ours: Simulator | None, tables: Mapping[str, Array]
) -> Prior:
    """`description` is an outside part, or maps factors to ranges, of which null drops one."""
    if is_outside(description):
        from batfit_lab.data.outside_prior import OutsidePrior

        prior = OutsidePrior(description, tables)
        _check_ranges(prior.ranges, ours)
        return prior
    given = {name: value for name, value in description.items() if value is not None}
    conserve = given.pop("conserve_lithium", False)
    if not isinstance(conserve, bool):
        raise InputError("prior.conserve_lithium must be true or false.")
    if not given:
        raise InputError("The prior has no factors. Add one, as in +prior.i0_a=[0.1,4].")
    ranges = {name: Range.parse(value, f"prior.{name}") for name, value in given.items()}
    _check_ranges(ranges, ours)
    if conserve and ours is None:
        raise InputError("conserve_lithium needs our own simulator's cell. Leave it out.")
    return ConservingPrior(ranges, ours) if conserve and ours else Prior(ranges)


def _check_ranges(ranges: Mapping[str, Range], ours: Simulator | None) -> None:
    """An outside simulator may have any factors, over any ranges."""
    if ours is None:
        return
    ours.check(ranges)
    for name, each in ranges.items():
        lowest, highest = factor_limits(name)
        if each.low < lowest or each.high > highest:
            raise InputError(
                f"prior.{name} must lie between {lowest:g} and {highest:g}, and runs from "
                f"{each.low:.3g} to {each.high:.3g}. Narrow it."
            )


def _any_task(
    cell_type: CellType, groups: Mapping[str, Any], tables: Mapping[str, Array] = NONE
) -> AnyTask:
    if is_outside(groups["physics"]):
        raise InputError("protocol=any runs on our own simulator alone. Leave out physics=.")
    task = complete_task(cell_type.template, starting(-1), groups, tables)
    if task.simulator.solver.name != "fast":
        raise InputError("protocol=any runs on the fast solver alone. Leave out solver=.")
    if others := [name for name in task.prior.names if name not in cell_type.ageing_factors]:
        raise InputError(
            f"With protocol=any, '{others[0]}' is fixed by the type or drawn with the use. "
            f"The prior may have {', '.join(cell_type.ageing_factors)}."
        )
    use = AnyUse.parse(groups["protocol"], "protocol")
    return AnyTask(task.simulator, task.prior, task.noise, cell_type, use)
