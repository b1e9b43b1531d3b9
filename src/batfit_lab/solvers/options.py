"""Which model is solved, on which mesh, and how exactly."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from batfit_lab.base.settings import Settings, added
from batfit_lab.solvers.porous import MAX_LAYER_CELLS
from batfit_lab.solvers.reaction import MAX_ZONES

ZONES_MESH = {"n_shells": 7, "n_electrode": 3, "n_separator": 1, "graded_shells": True}


class Physics(Settings):
    name: Literal["spm", "spme", "zones", "p2d"]
    n_shells: Annotated[int, Field(ge=3, le=500)] = 30
    n_electrode: Annotated[int, Field(ge=2, le=MAX_LAYER_CELLS)] = 32
    n_separator: Annotated[int, Field(ge=1, le=MAX_LAYER_CELLS)] = 32
    graded_shells: bool = added(False)  # thinner towards the surface, so that few are needed

    @model_validator(mode="before")
    @classmethod
    def _zones_are_few(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and values.get("name") == "zones":
            return ZONES_MESH | dict(values)
        return values

    @model_validator(mode="after")
    def _zones_fit_the_kernel(self) -> Self:
        if self.name == "zones" and self.n_electrode > MAX_ZONES:
            raise ValueError(f"there may be {MAX_ZONES} zones. Lower n_electrode, or use the P2D.")
        return self


class Solver(Settings):
    name: Literal["fast", "ida"] = "fast"
    spm_steps: Annotated[int, Field(ge=8, le=100_000)] = 80
    p2d_tolerance_v: Annotated[float, Field(ge=1e-7, le=1e-2)] = 1e-3
    ida_rtol: Annotated[float, Field(ge=1e-11, le=1e-3)] = 1e-6
    ida_fallback: bool = True
    chain_tolerance_v: Annotated[float, Field(ge=1e-7, le=1e-2)] = added(5e-4)
