"""Does a log make physical sense? These catch what its headings get wrong or leave out."""

import numpy as np

from batfit_lab.base.errors import InputError
from batfit_lab.cyclers.log import Log

PARTS = 6  # each run votes in this many parts
CLEAR_CHANGE_V = 0.003
MAX_CELL_V = 20.0
MAX_CAPACITIES = 3.0
MIN_CAPACITIES = 1 / 20
FULL_SWING_V = 0.7


def check_voltage(log: Log) -> None:
    usual_v = np.median(np.abs(log.voltage_v))
    if usual_v > MAX_CELL_V:
        raise InputError(
            f"{log.source}: voltages near {usual_v:.4g} V are not one cell's. "
            "If they are millivolts, add units.voltage=mV."
        )
    if 0.002 < usual_v < 0.005 and np.abs(log.voltage_v).max() < 0.005:
        raise InputError(
            f"{log.source}: its voltages are labelled mV but look like volts. Add units.voltage=V."
        )


def sign_fault(log: Log) -> str | None:
    """Voltage rises on charge. Runs vote by the charge they pass, so relaxations count little."""
    first, last = log.runs[log.runs[:, 1] > log.runs[:, 0]].T
    marks = np.linspace(first, last, PARTS + 1).round().astype(int)
    direction = np.sign(log.current_a[first])
    change_v = np.diff(log.voltage_v[marks], axis=0) * direction
    weight = np.abs(np.diff(log.charge_ah[marks], axis=0)) * (np.abs(change_v) > CLEAR_CHANGE_V)
    if not weight.any():
        return None
    against = weight[change_v < 0].sum() / weight.sum()
    against_v = -change_v[change_v < -CLEAR_CHANGE_V].sum()
    if against > 0.8 and against_v > 0.01:
        return (
            "the voltage falls while the current says charge, or rises on discharge, so the "
            "current's sign is flipped"
        )
    if len(set(direction)) == 1 and against > 0.2 and against_v > 0.2:
        return "the voltage both rises and falls under current of one sign, so it is unsigned"
    return None


def check_charge(log: Log, capacity_ah: float) -> None:
    first, last = log.runs.T
    passed_ah = np.abs(log.charge_ah[last] - log.charge_ah[first])
    if not passed_ah.any():
        return
    swing_v = np.abs(log.voltage_v[last] - log.voltage_v[first])
    # The median is safe from the odd run that spans a gap in the log.
    most_ah = np.median(passed_ah[swing_v >= 0.8 * swing_v.max()])
    ratio = most_ah / capacity_ah
    if ratio > MAX_CAPACITIES:
        causes = "milliseconds labelled as seconds (units.time=ms), mA as A (units.current=mA)"
    elif ratio < MIN_CAPACITIES and swing_v.max() > FULL_SWING_V and passed_ah.max() < 2 * most_ah:
        causes = "minutes or hours read as seconds (units.time=min or h), A as mA (units.current=A)"
    else:
        return
    raise InputError(
        f"{log.source} passes {most_ah:.4g} Ah in one step, {ratio:.3g} times the cell's capacity "
        f"of {capacity_ah:.4g} Ah. Either it is another cell, which needs its own description "
        f"and estimator, or a unit is wrong: {causes}."
    )
