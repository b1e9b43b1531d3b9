"""Frozen, validated settings: what the library takes in place of raw configuration."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from batfit_lab.base.errors import InputError, nearest

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


def added(default: Any) -> Any:
    """A setting that came after a release. Dumps leave out its default, so stored keys hold."""
    return Field(default, exclude_if=lambda value: value == default)


def all_in(value: Any) -> Iterator[Any]:
    """A configuration, and all that it holds, however deep."""
    yield value
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from all_in(each)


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
            faults = [_describe(fault, where, cls) for fault in error.errors()[:3]]
            raise InputError(" ".join(faults)) from None

    @classmethod
    def pick(cls, config: Mapping[str, Any]) -> Self:
        """From those keys of a larger configuration that are this class's."""
        return cls.parse({key: config[key] for key in cls.model_fields if key in config})


def _describe(fault: Any, where: str, kind: type[Settings]) -> str:
    key = ".".join(str(part) for part in (where, *fault["loc"]) if part != "")
    if fault["type"] == "missing":
        return f"{key} is missing: add it."
    if fault["type"] == "extra_forbidden":
        hint = nearest(fault["loc"][-1], sorted(_names_in(kind)))
        return f"{key} is not a setting: remove it or check its spelling.{hint}"
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}" if key else str(fault["ctx"]["error"])
    return f"{key}={fault['input']!r:.60} is not valid. {fault['msg']}."


def _names_in(annotation: Any) -> set[str]:
    """Of every setting in a type, however deep."""
    fields = getattr(annotation, "model_fields", {})
    parts = [each.annotation for each in fields.values()] or get_args(annotation)
    return set(fields).union(*map(_names_in, parts))
