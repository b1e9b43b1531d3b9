"""The four functions of `port.py`, for whichever model a workspace belongs to, with its heat."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from batfit_lab.cells.cell import Cell
from batfit_lab.solvers import heat, p2d_model, zones
from batfit_lab.solvers.compiled import inner
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.port import LANES


def make_workspace(cell: Cell, physics: Physics) -> tuple[Any, int]:
    """And the number of draws that it solves side by side."""
    if physics.name == "p2d":
        return p2d_model.make_workspace(physics), 1
    return zones.make_workspace(physics, [side for side, _ in cell.design.materials]), LANES


def _either(name: str) -> Callable[..., None]:
    def function(work: Any, draws: Any, tables: Any, port: Any) -> None:
        raise NotImplementedError("only compiled code calls this")

    # Numba insists that the chooser and its choice have the very same signature.
    @overload(function, jit_options={"_nrt": False})
    def choose(work: Any, draws: Any, tables: Any, port: Any) -> Any:
        is_p2d = work.instance_class is p2d_model.Workspace
        own = getattr(p2d_model if is_p2d else zones, name)

        def call(work: Any, draws: Any, tables: Any, port: Any) -> Any:
            own(work, draws, tables, port)

        return call

    return function


_begin, _prepare, _respond, _accept = map(_either, ("begin", "prepare", "respond", "accept"))


@inner
def begin(work: Any, draws: Any, tables: Any, port: Any) -> None:
    _begin(work, draws, tables, port)
    heat.begin(draws, port)


@inner
def prepare(work: Any, draws: Any, tables: Any, port: Any) -> None:
    heat.prepare(port)
    _prepare(work, draws, tables, port)


@inner
def respond(work: Any, draws: Any, tables: Any, port: Any) -> None:
    _respond(work, draws, tables, port)
    heat.respond(port)


@inner
def accept(work: Any, draws: Any, tables: Any, port: Any) -> None:
    _accept(work, draws, tables, port)
    heat.accept(port)
