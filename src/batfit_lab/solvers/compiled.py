"""What every compiled kernel shares: the decorators, the constants and the outcomes."""

import contextlib
import hashlib
import re
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

from batfit_lab.base.arrays import Array
from batfit_lab.base.files import PACKAGE

Function = TypeVar("Function", bound=Callable[..., Any])

N_POINTS = 256

# Part of every data set's key. Raise it when a change to a solver changes its curves.
SOLVER_REVISION = 1

# Not all of fastmath: the kernels rely on NaN failing every comparison.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "reassoc", "nsz"},
}


class _LabelledFiles(IndexDataCacheFile):
    """Each file says what it was compiled from, and is used for nothing else.

    Numba numbers its files, and lists one before writing it. A process that starts beside another
    could so run the kernel of an older release, or one for other types or another processor.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._label(key), data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[1] if found and found[0] == self._label(key) else None

    def _label(self, key: Any) -> tuple[Any, ...]:
        return self._version, self._source_stamp, key


class _SharedCache(FunctionCache):
    """Goes stale when any kernel's file changes. Numba's own looks at the function's file alone."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _sources_digest(Path(function.__code__.co_filename).parent)
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)


@cache
def _sources_digest(folder: Path) -> str:
    shared = [PACKAGE / "cells" / name for name in ("constants.py", "tables.py")]
    sources = [path.read_bytes() for path in (*sorted(folder.glob("*.py")), *shared)]
    kernels = [each for each in sources[:-2] if re.search(rb"@(in|kernel|alloc|overload)", each)]
    return hashlib.sha256(b"".join(kernels + sources[-2:])).hexdigest()


def _compile(function: Any, **options: bool) -> Any:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    # With no writable folder beside the code or in the user's home, each process compiles anew.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _SharedCache(function)
    return compiled


def allocating(function: Function) -> Function:
    """Compile a function that makes arrays."""
    return _compile(function)


def kernel(function: Function) -> Function:
    """Compile a function that makes no arrays, so that threads share no reference counts."""
    return _compile(function, _nrt=False)


def inner(function: Function) -> Function:
    """A kernel that only compiled code may call, which saves most of the time to compile it."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


@allocating
def aligned_zeros(size: int) -> Array:
    """From the start of a cache line, so that no vector is split between two."""
    spare = np.zeros(size + 8)
    first = -np.int64(spare.ctypes.data) % 64 // 8
    return spare[first : first + size]


@inlined
def vector_log(value: float) -> float:
    """ln of a positive number to 1e-13, in arithmetic that vectorises, as libm's does not."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa between √½ and √2
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    y = (mantissa - 1.0) / (mantissa + 1.0)
    z = y * y
    tail = 1 / 9 + z * (1 / 11 + z * (1 / 13 + z * (1 / 15)))
    atanh = y * (1.0 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * tail))))
    return 2.0 * atanh + 0.6931471805599453 * exponent


class Outcome(IntEnum):
    """How a step ended. The first two have a curve. The numbers are stored in data sets."""

    CUTOFF = 0
    TIME_LIMIT = 1
    IMPOSSIBLE_CELL = 2
    STARTS_PAST_CUTOFF = 3
    ELECTROLYTE_OUT_OF_RANGE = 4
    STOICHIOMETRY_OUT_OF_RANGE = 5
    SOLVER_FAILURE = 6
