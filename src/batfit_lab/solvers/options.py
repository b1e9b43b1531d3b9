"""Which model is solved, on which mesh, and how exactly."""

from typing import Annotated, Literal

from pydantic import Field

from batfit_lab.base.settings import Settings, added
from batfit_lab.solvers.porous import MAX_LAYER_CELLS


class Physics(Settings):
    name: Literal["spm", "spme", "p2d"]
    n_shells: Annotated[int, Field(ge=3, le=500)] = 30
    n_electrode: Annotated[int, Field(ge=2, le=MAX_LAYER_CELLS)] = 32
    n_separator: Annotated[int, Field(ge=1, le=MAX_LAYER_CELLS)] = 32
    graded_shells: bool = added(False)  # thinner towards the surface, so that few are needed


class Solver(Settings):
    name: Literal["fast", "ida"] = "fast"
    spm_steps: Annotated[int, Field(ge=8, le=100_000)] = 80
    p2d_tolerance_v: Annotated[float, Field(ge=1e-7, le=1e-2)] = 1e-3
    ida_rtol: Annotated[float, Field(ge=1e-11, le=1e-3)] = 1e-6
    ida_fallback: bool = True
    chain_tolerance_v: Annotated[float, Field(ge=1e-7, le=1e-2)] = added(5e-4)
