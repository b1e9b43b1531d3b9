"""Does a log make physical sense? These catch what its headings get wrong or leave out."""

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, caution
from batfit_lab.cyclers.formats import CHARGE_UNITS_AH, UNITS
from batfit_lab.cyclers.log import Log, charge_passed_ah, large_a, largest_beside
from batfit_lab.cyclers.values import Headings, Table

COUNT_TOLERANCE = 0.1
PREFIXES = {0: "A", -3: "mA", -6: "uA", -9: "nA"}  # by the power of ten
LEAST_ROWS = 12  # to judge a count or a step by
CLEAR_CHANGE_V = 0.003
MAX_CELL_V = 20.0
MAX_CAPACITIES = 3.0
MIN_CAPACITIES = 1 / 20
FULL_SWING_V = 0.7
FULL_CELL_V = (2.0, 5.0)
SPIKE = 50.0  # times the currents beside it: one that the voltage would have shown
MAX_CURRENT_A = 9000.0  # above any one cell's; loggers write 9999 for "no reading"
MAX_FAULTY_SHARE = 0.3
FULL_STEP_RANGE_S = (200.0, 1e7)


def impossible_rows(table: Table, source: str) -> Array:
    """Those that no cell could have given. A log full of them is refused."""
    voltage_v, size_a = table["voltage_v"], np.abs(table["current_a"])
    usual_v = np.median(voltage_v[voltage_v != 0], overwrite_input=True) if voltage_v.any() else 0.0
    if abs(usual_v) > MAX_CELL_V:
        cause = f"{source}: voltages near {usual_v:.4g} V are not one cell's"
        raise InputError(f"{cause}. If they are millivolts, add units.voltage=mV.")
    if FULL_CELL_V[0] < 1e3 * abs(usual_v) and 1e3 * np.abs(voltage_v).max() < FULL_CELL_V[1]:
        raise InputError(f"{source}: its voltages say mV but look like volts. Add units.voltage=V.")
    # A half-cell of an anode comes near 0 V, and may pass it.
    faulty = (voltage_v <= 0) & (usual_v > FULL_CELL_V[0] or usual_v == 0)
    faulty |= (np.abs(voltage_v - usual_v) > max(abs(usual_v), 4.0)) | (size_a > MAX_CURRENT_A)
    stays = np.abs(np.diff(voltage_v)) < CLEAR_CHANGE_V
    unmoved = np.append(stays, False) | np.append(False, stays)
    faulty |= unmoved & (size_a > SPIKE * largest_beside(size_a, 1).clip(large_a(size_a)))
    if faulty.mean() > MAX_FAULTY_SHARE:
        line = table["line"][faulty.argmax()]
        raise InputError(
            f"{source}: {faulty.mean():.0%} of its rows are impossible, the first on line {line}. "
            "Name the right columns with columns.voltage and columns.current, or export it again."
        )
    return faulty


def check_count(log: Log, counted: Array, headings: Headings) -> None:
    """Current times time must be what the file itself counted [n - 1] between its rows."""
    count_unit, clock_unit = headings.count_unit, headings.clock_unit
    passed_ah = np.abs(np.diff(charge_passed_ah(log.time_s, log.current_a)))
    usable = (passed_ah > 0) & (counted > 0)
    if usable.sum() < LEAST_ROWS or (count_unit and count_unit not in CHARGE_UNITS_AH):
        return
    ratios = CHARGE_UNITS_AH.get(count_unit, 1.0) * counted[usable] / passed_ah[usable]

    def is_off_by(ratio: float) -> bool:
        return bool(np.mean(np.abs(ratios / ratio - 1) < COUNT_TOLERANCE) > 0.5)

    remedies, stated_s = [], UNITS["time"].get(clock_unit or "", 1.0)
    for unit in ("ms", "s", "min", "h", "d") if clock_unit is not None else ():
        ratio = UNITS["time"][unit] / stated_s
        is_likely = FULL_STEP_RANGE_S[0] < ratio * np.diff(log.time_s[log.runs]).max(initial=0)
        # A count with no unit may be in mAh or in coulombs, but nothing is 60 times an Ah.
        if ratio != 1 and is_off_by(ratio) and is_likely and (count_unit or ratio == 60):
            remedies.append(f"If the clock's is, add units.time={unit}.")
    stated_a = UNITS["current"].get(headings.current_unit, 1.0)
    for ratio in filter(is_off_by, (1e-3, 1e3) if count_unit else ()):
        as_stated, otherwise = (PREFIXES.get(round(np.log10(stated_a * r))) for r in (1, ratio))
        remedies += [f"If the current's is, add units.current={otherwise}."] * bool(otherwise)
        remedies += [f"If the count's unit is, add units.current={as_stated}."]
    said = f"its own count of charge is {np.median(ratios):.4g} times its current times its time"
    if remedies and is_off_by(1e3):  # nearly always a count in mAh that is headed Ah
        caution(f"{log.source}: {said}, so a unit is wrong. {' '.join(remedies)}")
    elif remedies:
        raise InputError(f"{log.source}: {said}, so a unit is wrong. {' '.join(remedies)}")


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
        causes = "milliseconds labelled as seconds (units.time=ms), mA as A (units.current=mA), "
        causes += "or a clock of another scale (its seconds, as in units.time=1/3600)"
    elif ratio < MIN_CAPACITIES and swing_v.max() > FULL_SWING_V and passed_ah.max() < 2 * most_ah:
        causes = "minutes or hours read as seconds (units.time=min or h), A as mA (units.current=A)"
    else:
        return
    raise InputError(
        f"{log.source} passes {most_ah:.4g} Ah in one step, {ratio:.3g} times the cell's capacity "
        f"of {capacity_ah:.4g} Ah. Either it is another cell, which needs its own description "
        f"and estimator, or a unit is wrong: {causes}."
    )


def check_pace(log: Log, clock_has_unit: bool) -> None:
    """With no capacity to go by, a step across the whole window still takes a believable time."""
    first, last = log.runs[np.diff(log.runs)[:, 0] >= LEAST_ROWS].T
    is_full = np.abs(log.voltage_v[last] - log.voltage_v[first]) > FULL_SWING_V
    if not is_full.any():
        return
    took_s = (log.running_s[last] - log.running_s[first])[is_full]
    if took_s.min() > FULL_STEP_RANGE_S[1]:
        raise InputError(
            f"{log.source} takes {took_s.min() / 86400:,.0f} days over one step, so its clock's "
            "unit is wrong. Give it, as in units.time=ms, or its seconds, as in units.time=1/3600."
        )
    if took_s.max() < FULL_STEP_RANGE_S[0] and not clock_has_unit:
        caution(
            f"{log.source}: its clock has no unit. In seconds, a full step takes only "
            f"{took_s.max():.3g} s. If that is wrong, add units.time=min or units.time=h."
        )
