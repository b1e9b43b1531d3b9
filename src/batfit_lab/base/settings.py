"""Frozen, validated settings: what the library takes in place of raw configuration."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from batfit_lab.base.errors import InputError

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


def added(default: Any) -> Any:
    """A setting that came after a release. Dumps leave out its default, so stored keys hold."""
    return Field(default, exclude_if=lambda value: value == default)


class Settings(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def parse(cls, values: Any, where: str = "") -> Self:
        """Validate `values`; a fault is named by its dotted key under `where`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = [_describe(fault, where) for fault in error.errors()[:3]]
            raise InputError(" ".join(faults)) from None

    @classmethod
    def pick(cls, config: Mapping[str, Any]) -> Self:
        """From those keys of a larger configuration that are this class's."""
        return cls.parse({key: config[key] for key in cls.model_fields if key in config})


def _describe(fault: Any, where: str) -> str:
    key = ".".join(str(part) for part in (where, *fault["loc"]) if part != "")
    if fault["type"] == "missing":
        return f"{key} is missing: add it."
    if fault["type"] == "extra_forbidden":
        return f"{key} is not a setting: remove it or check its spelling."
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}" if key else str(fault["ctx"]["error"])
    return f"{key}={fault['input']!r:.60} is not valid. {fault['msg']}."
