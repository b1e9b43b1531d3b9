"""Parts from outside the package, which a run's configuration names by `_target_`.

Importing a name runs code. So only what the user typed or trusted may come here, and never what a
stored file says.
"""

import hashlib
import inspect
import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field

from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Settings, all_in

TARGET = "_target_"
Trust = str | Sequence[str]  # the names that loading may import
# Our own parts that are named as outside ones are. Stored estimators hold these names.
SHIPPED_TARGETS = frozenset({"batfit_lab.models.flow_matching.FlowMatchingHead"})


class PartError(InputError):
    """An outside part is not trusted, cannot be built, or breaks its contract."""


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
            raise PartError(
                f"{self.target} cannot be imported ({error}). Check its spelling, and that its "
                "module is in this folder, installed, or on PYTHONPATH."
            ) from None

    @property
    def options(self) -> dict[str, Any]:
        return {key: made(each) for key, each in (self.model_extra or {}).items()}

    def make(self, *given: Any, offered: Mapping[str, Any] | None = None, **named: Any) -> Any:
        """Of the `offered` arguments it gets those that it names and the user did not set."""
        make, own = self.find(), self.options
        try:
            return make(*given, **_taken(make, offered) | own | named)
        except (TypeError, ValueError) as error:
            raise PartError(f"{self.target} cannot be built: {error}. Check its options.") from None

    def function(
        self, part: str, *arguments: str, offered: Mapping[str, Any] | None = None
    ) -> Callable[..., Any]:
        """What is called with `arguments`: a class's instance, or a function given its options."""
        found = self.find()
        try:
            if inspect.isclass(found):
                call = self.make(offered=offered)
            else:
                call = partial(found, **_taken(found, offered) | self.options)
            inspect.signature(getattr(call, "forward", call)).bind(*arguments)
        except TypeError as error:
            raise self.breach(part, f"take ({', '.join(arguments)})", str(error)) from None
        return call

    def breach(self, part: str, duty: str, found: str) -> InputError:
        """For a part that breaks its contract."""
        return PartError(f"The {part} {self.target} must {duty} (here: {found}). Mend it.")

    def source_digest(self) -> str:
        """Of the module that defines it, so that what it simulated is not used after an edit."""
        try:
            source = inspect.getsource(inspect.getmodule(self.find()))  # type: ignore[arg-type]
        except (OSError, TypeError):  # a compiled module, or a notebook's cell
            raise self.breach("part", "be defined in a .py file", "no source") from None
        return hashlib.sha256(source.encode()).hexdigest()


def _taken(function: Any, offered: Mapping[str, Any] | None) -> dict[str, Any]:
    names = inspect.signature(function).parameters
    return {key: value for key, value in (offered or {}).items() if key in names}


def in_brief(value: Any) -> str:
    """What a part returned, for a message."""
    shape = getattr(value, "shape", None)
    return type(value).__name__ + ("" if shape is None else f" {list(shape)}")


def is_outside(value: Any) -> bool:
    return isinstance(value, Outside) or (isinstance(value, Mapping) and TARGET in value)


def made(value: Any) -> Any:
    """With every `_target_` in it built."""
    if is_outside(value):
        return Outside.parse(value).make()
    if isinstance(value, Mapping):
        return {key: made(each) for key, each in value.items()}
    return [made(each) for each in value] if isinstance(value, list) else value


def check_trusted(needed: Iterable[str], trust: Trust, where: object) -> None:
    if not (names := set(needed)) <= set([trust] if isinstance(trust, str) else trust):
        raise PartError(
            f"{where} needs code from outside batfit-lab. If you trust it, add "
            f"trust=[{','.join(sorted(names)):.400}]."
        )


def targets_in(value: Any) -> list[str]:
    """All that it names of code that is not ours."""
    named = (str(each[TARGET]) for each in all_in(value) if is_outside(each))
    return [name for name in named if name not in SHIPPED_TARGETS]
