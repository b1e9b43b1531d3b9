"""The one exception that means "the input is wrong", and the warning that means "take care"."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, and is shown without a traceback."""


class TrustWarning(UserWarning):
    """A result was returned, but there is a stated reason not to rely on it."""


def caution(message: str) -> None:
    warnings.warn(message, TrustWarning, 3)


class Terminated(SystemExit):
    """The system asked a run to end. It has saved a checkpoint, and exits as the signal would."""

    CODE = 128 + 15

    def __init__(self) -> None:
        super().__init__(self.CODE)


def nearest(name: object, known: Iterable[str]) -> str:
    """A sentence to end a message with, or nothing if no known name is near."""
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def a_few(items: Iterable[object], most: int = 6) -> str:
    """The first few, for a message."""
    words = [f"{each!s:.200}" for each in items]
    return ", ".join(words[:most]) + ", …" * (len(words) > most)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    options = list(known)
    return InputError(
        f"Unknown {kind} '{name}'.{nearest(name, options)} Choose from: {', '.join(options)}."
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package '{module}'. "
            f'Install it from the batfit-lab checkout with: pip install ".[{extra}]"'
        ) from error
