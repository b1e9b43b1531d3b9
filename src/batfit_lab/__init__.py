"""Neural posterior estimation of a Li-ion cell's inner state from its voltage curves.

The names in `__all__` are the public Python API. Each is imported on first use, so that
simulating never loads torch and `--help` loads nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from batfit_lab.base.version import __version__ as __version__

if TYPE_CHECKING:
    from batfit_lab.api import diagnose, infer, replay, simulate, summarise
    from batfit_lab.base.errors import InputError, TrustWarning
    from batfit_lab.cli.train import train
    from batfit_lab.cyclers.reader import read_cycler
    from batfit_lab.inference.storage import load
    from batfit_lab.solvers.compiled import Outcome
    from batfit_lab.solvers.curves import Curves
    from batfit_lab.studies.loading import load_life

__all__ = [
    "Curves",
    "InputError",
    "Outcome",
    "TrustWarning",
    "diagnose",
    "infer",
    "load",
    "load_life",
    "read_cycler",
    "replay",
    "simulate",
    "summarise",
    "train",
]

_HOMES = {
    "Curves": "solvers.curves",
    "InputError": "base.errors",
    "Outcome": "solvers.compiled",
    "TrustWarning": "base.errors",
    "diagnose": "api",
    "infer": "api",
    "load": "inference.storage",
    "load_life": "studies.loading",
    "read_cycler": "cyclers.reader",
    "replay": "api",
    "simulate": "api",
    "summarise": "api",
    "train": "cli.train",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'batfit_lab' has no attribute '{name}'")
    return getattr(importlib.import_module(f"batfit_lab.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
