"""Steps as sentences in amperes, volts and seconds, which PyBaMM and our simulator both run."""

import math

import numpy as np


def _figure(value: float) -> str:
    """Three figures, rounded down so that no limit is passed, and never with an exponent."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return np.format_float_positional(
        math.floor(value / unit + 1e-6) * unit, 3, fractional=False, trim="-"
    )


def as_written_a(current_a: float) -> float:
    """The size of a current, as its sentence gives it."""
    return float(_figure(abs(current_a)))


def _seconds(seconds: float) -> str:
    return f"for {max(math.floor(seconds), 1)} seconds"


def current(current_a: float, seconds: float, limit_v: float | None) -> str:
    """Positive on charge."""
    action = f"{'Charge' if current_a > 0 else 'Discharge'} at {_figure(abs(current_a))} A"
    return f"{action} {_seconds(seconds)}" + (f" or until {limit_v:.4g} V" if limit_v else "")


def hold(voltage_v: float, seconds: float, until_a: float) -> str:
    return f"Hold at {voltage_v:.4g} V {_seconds(seconds)} or until {_figure(until_a)} A"


def rest(seconds: float) -> str:
    return f"Rest {_seconds(seconds)}"
