"""What is done to a cell: steps that each start from rest, or a chain. Each gives one curve."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Positive, Settings, added
from batfit_lab.cells.cell import Design
from batfit_lab.cells.sentences import parse_sentence

MAX_STEPS, MAX_CHAINED_STEPS = 8, 1000
DAY_S = 86400.0
C_RATE_RANGE = (1e-4, 200.0)


class Limits(NamedTuple):
    cutoff_v: float
    time_limit_s: float
    direction: float  # +1 on charge, -1 on discharge: direction * (cutoff - V) is the room left


class Step(Settings):
    name: str
    current_a: float  # positive on charge; 0 in a rest or a hold
    cutoff_v: Positive | None
    time_limit_s: Positive
    is_chained: bool = added(False)  # it goes on from the step before, and not from rest
    hold_v: float | None = added(None)
    cutoff_a: float | None = added(None)  # the size of the current that ends a hold
    power_w: float | None = added(None)  # held, if given: current_a is then only a nominal one

    @property
    def sets_current(self) -> bool:
        return self.hold_v is None and self.power_w is None

    @property
    def is_charge(self) -> bool:
        return self.current_a > 0

    @property
    def limits(self) -> Limits:
        return Limits(self.cutoff_v or math.nan, self.time_limit_s, 1.0 if self.is_charge else -1.0)

    @property
    def sentence(self) -> str:
        """In amperes, volts and seconds, as PyBaMM reads it too."""
        verb = "Charge" if self.is_charge else "Discharge"
        if self.hold_v:
            action = f"Hold at {self.hold_v:.5g} V"
        elif self.power_w:
            action = f"{verb} at {abs(self.power_w):.5g} W"
        else:
            action = f"{verb} at {abs(self.current_a):.5g} A" if self.current_a else "Rest"
        ends = ((self.cutoff_v, "V"), (self.cutoff_a, "A"))
        until = "".join(f" or until {value:.5g} {unit}" for value, unit in ends if value)
        return f"{action} for {self.time_limit_s:.6g} seconds{until}"

    def __str__(self) -> str:
        if self.is_chained:
            return self.name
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
    """`description` maps `steps` to a chain of sentences, or each step's name to its settings."""
    if is_any(description):
        raise InputError("protocol=any is random use, for training. Give steps to simulate.")
    if isinstance(sentences := description.get("steps"), str | list | tuple):
        if len(description) > 1:
            raise InputError("A protocol is a list of steps, or a mapping of them. Keep one.")
        return _chain(sentences, design)
    if not 1 <= len(description) <= MAX_STEPS:
        raise InputError(f"A protocol needs 1 to {MAX_STEPS} steps, not {len(description)}.")
    steps = []
    for name, values in description.items():
        step = StepDescription.parse(values, f"protocol.{name}")
        size_a = abs(step.current_a or (step.c_rate or 0) * design.rated_a)
        _check_rate(size_a, design, f"protocol.{name}")
        steps.append(
            Step(
                name=name,
                current_a=size_a if step.direction == "charge" else -size_a,
                cutoff_v=step.cutoff_v,
                time_limit_s=step.time_limit_s or 3600 * design.capacity_ah / size_a,
            )
        )
    return tuple(steps)


def _check_rate(size_a: float, design: Design, where: str) -> None:
    if not C_RATE_RANGE[0] <= size_a / design.rated_a <= C_RATE_RANGE[1]:
        raise InputError(
            f"{where}: {size_a:g} A is {size_a / design.rated_a:.3g}C for this cell. "
            f"Give amperes, for {C_RATE_RANGE[0]:g}C to {C_RATE_RANGE[1]:g}C."
        )


def _chain(sentences: Any, design: Design) -> Protocol:
    listed = [sentences] if isinstance(sentences, str) else sentences
    # PyBaMM's users group a cycle's steps in a tuple.
    flat = [s for each in listed for s in (each if isinstance(each, list | tuple) else [each])]
    if not 1 <= len(flat) <= MAX_CHAINED_STEPS:
        raise InputError(f"A list needs 1 to {MAX_CHAINED_STEPS} steps, not {len(flat)}.")
    steps = []
    for text in flat:
        step = parse_sentence(text, design.rated_a)
        if step.current_a:
            _check_rate(abs(step.current_a), design, f"'{text}'")
        emptied_s = 3600 * design.capacity_ah / abs(step.current_a or math.inf)
        values = vars(step) | {"time_limit_s": step.time_limit_s or max(DAY_S, 3 * emptied_s)}
        steps.append(Step(name=" ".join(text.split()), is_chained=True, **values))
    return tuple(steps)


def is_any(description: Any) -> bool:
    """Whether this is `protocol=any`, which has ranges in place of steps."""
    return isinstance(description, Mapping) and description.get("name") == "any"


def is_chain(protocol: Protocol) -> bool:
    return protocol[0].is_chained


def starts_charged(protocol: Protocol, step: Step) -> bool:
    """A chain starts charged if its first current is a discharge."""
    if not step.is_chained:
        return not step.is_charge
    return next((each.current_a < 0 for each in protocol if each.current_a or each.hold_v), False)


def has_both_directions(protocol: Protocol) -> bool:
    """Whether a charge and a discharge each have a start of their own."""
    return not is_chain(protocol) and len({step.is_charge for step in protocol}) == 2


def starting(came_from: float) -> Protocol:
    """A protocol that starts where a charge (1) or a discharge (-1) has left the cell."""
    return (Step(name="", current_a=-came_from, cutoff_v=None, time_limit_s=1.0, is_chained=True),)
