"""Parts from outside the package, which a run's configuration names by `_target_`.

Importing a name runs code. So only what the user typed or trusted may come here, and never what a
stored file says.
"""

import inspect
import pkgutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field

from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Settings

TARGET = "_target_"
Trust = str | Sequence[str]  # the names that loading may import


class Outside(Settings):
    """A class or a function by its dotted name. Every further key is one of its arguments."""

    model_config = ConfigDict(extra="allow", serialize_by_alias=True)
    target: str = Field(alias="_target_")

    def find(self) -> Any:
        if (here := str(Path.cwd())) not in sys.path:  # as `python train.py` has it
            sys.path.append(here)
        try:
            return pkgutil.resolve_name(self.target)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"{self.target} cannot be imported ({error}). Check its spelling, and that its "
                "module is in this folder, installed, or on PYTHONPATH."
            ) from None

    def make(self, *given: Any, offered: Mapping[str, Any] | None = None, **named: Any) -> Any:
        """Of the `offered` arguments it gets those that it names and the user did not set."""
        make, own = self.find(), {k: made(each) for k, each in (self.model_extra or {}).items()}
        try:
            taken = inspect.signature(make).parameters
            defaults = {key: value for key, value in (offered or {}).items() if key in taken}
            return make(*given, **defaults | own | named)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.target} cannot be built: {error}. Check its options."
            ) from None


def is_outside(value: Any) -> bool:
    return isinstance(value, Outside) or (isinstance(value, Mapping) and TARGET in value)


def made(value: Any) -> Any:
    """With every `_target_` in it built."""
    if is_outside(value):
        return Outside.parse(value).make()
    if isinstance(value, Mapping):
        return {key: made(each) for key, each in value.items()}
    return [made(each) for each in value] if isinstance(value, list) else value


def targets_in(value: Any) -> Iterator[str]:
    if is_outside(value):
        yield str(value[TARGET])
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from targets_in(each)
