"""Constant-current steps. Each starts from rest and gives one curve."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Positive, Settings
from batfit_lab.cells.cell import Design

MAX_STEPS = 8
C_RATE_RANGE = (1e-4, 200.0)


class Limits(NamedTuple):
    cutoff_v: float
    time_limit_s: float
    direction: float  # +1 on charge, -1 on discharge: direction * (cutoff - V) is the room left


class Step(Settings):
    name: str
    current_a: float  # positive on charge
    cutoff_v: Positive
    time_limit_s: Positive

    @property
    def is_charge(self) -> bool:
        return self.current_a > 0

    @property
    def limits(self) -> Limits:
        return Limits(self.cutoff_v, self.time_limit_s, 1.0 if self.is_charge else -1.0)

    def __str__(self) -> str:
        direction = "charge" if self.is_charge else "discharge"
        return f"{direction} at {abs(self.current_a):.4g} A to {self.cutoff_v:g} V"


Protocol = tuple[Step, ...]


class StepDescription(Settings):
    direction: Literal["discharge", "charge"]
    c_rate: Positive | None = None
    current_a: float | None = None  # replaces c_rate
    cutoff_v: Annotated[float, Field(gt=0, le=10)]
    time_limit_s: Positive | None = None  # by default, nominal capacity / current

    @model_validator(mode="after")
    def _has_current(self) -> Self:
        if self.current_a == 0 or (self.current_a is None and self.c_rate is None):
            raise ValueError("give c_rate, or a current_a that is not zero.")
        if self.direction == "charge" and (self.current_a or 0) < 0:
            raise ValueError("a negative current_a is a discharge. Change it, or the direction.")
        return self


def build_protocol(description: Mapping[str, Any], design: Design) -> Protocol:
    """`description` maps each step's name to its settings."""
    if not 1 <= len(description) <= MAX_STEPS:
        raise InputError(f"A protocol needs 1 to {MAX_STEPS} steps, not {len(description)}.")
    steps = []
    for name, values in description.items():
        step = StepDescription.parse(values, f"protocol.{name}")
        one_c_a = design.one_c_a or design.capacity_ah
        size_a = abs(step.current_a or (step.c_rate or 0) * one_c_a)
        if not C_RATE_RANGE[0] <= size_a / one_c_a <= C_RATE_RANGE[1]:
            raise InputError(
                f"protocol.{name}: {size_a:g} A is {size_a / one_c_a:.3g}C for this cell. "
                f"Give amperes, for {C_RATE_RANGE[0]:g}C to {C_RATE_RANGE[1]:g}C."
            )
        steps.append(
            Step(
                name=name,
                current_a=size_a if step.direction == "charge" else -size_a,
                cutoff_v=step.cutoff_v,
                time_limit_s=step.time_limit_s or 3600 * design.capacity_ah / size_a,
            )
        )
    return tuple(steps)


def has_both_directions(protocol: Protocol) -> bool:
    return len({step.is_charge for step in protocol}) == 2
