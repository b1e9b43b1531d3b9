"""What every compiled kernel shares: the decorators, the constants and the outcomes."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

FARADAY_C_KMOL = 96485332.1
GAS_J_KMOL_K = 8314.5
N_POINTS = 256
ANODE, CATHODE, SEPARATOR = 0, 1, 2

# Part of every data set's key. Raise it when a change to a solver changes its curves.
SOLVER_REVISION = 1

# Not all of fastmath: the kernels rely on NaN failing every comparison.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "reassoc", "nsz"},
}


def allocating(function: Function) -> Function:
    """Compile a function that makes arrays. Numba's cache notices edits to its own file only."""
    return numba.njit(**_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Compile a function that makes no arrays, so that threads share no reference counts."""
    return numba.njit(_nrt=False, **_OPTIONS)(function)


def inner(function: Function) -> Function:
    """A kernel that only compiled code may call, which saves most of the time to compile it."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    return numba.njit(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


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


class Limits(NamedTuple):
    cutoff_v: float
    time_limit_s: float
    direction: float  # +1 on charge, -1 on discharge: direction * (cutoff - V) is the room left


# One draw as the kernels see it. Pairs are (anode, cathode); triples add the separator.
DRAW = np.dtype(
    [
        ("x0", "f8", 2),
        ("i0_scale", "f8", 2),
        ("diffusion_scale_m2", "f8", 2),  # factor / radius², per m²
        ("surface_ratio", "f8", 2),  # particle surface per electrode area
        ("flux_scale", "f8", 2),  # 1 / (F c_max radius): from A/m² to stoichiometry per second
        ("solid_ohm_m2", "f8", 2),
        ("thickness_m", "f8", 3),
        ("porosity", "f8", 3),
        ("transport", "f8", 3),  # porosity ** Bruggeman
        ("electrolyte_scale", "f8", 4),  # in the order of the electrolyte table's columns
        ("ce0_kmol_m3", "f8"),
        ("current_a_m2", "f8"),  # positive on discharge, from anode to cathode
        ("series_drop_v", "f8"),
        ("thermal_v", "f8"),  # 2RT/F
        ("horizon_s", "f8"),  # the time limit, or when an electrode is empty or full if sooner
        ("grid_end_s", "f8"),  # last output time; NaN for the draw's own end
        ("possible", "?"),
    ],
    align=True,
)
