"""What a log itself says of each of its cycles, with no fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array, spread, weighted_median
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.gaps import describe_gap
from batfit_lab.cyclers.log import elapsed
from batfit_lab.diagnosis.history.switches import with_switches

COLUMNS = (
    "file", "cycle", "time_h", "throughput_ah", "charge_ah", "discharge_ah", "charge_wh",
    "discharge_wh", "coulombic_efficiency", "mean_charge_v", "mean_discharge_v", "lowest_v",
    "highest_v", "hold_s", "mean_temperature_k", "peak_temperature_k", "charge_a", "discharge_a",
    "charge_c_rate", "discharge_c_rate", "pulse_resistance_ohm", "pulse_s", "health", "fault",
)  # fmt: skip
WAYS = {"charge": 1.0, "discharge": -1.0}
AT_LIMIT_V = 0.005  # a held voltage stays this near to its limit
STILL_STEADY, TAPERED = 0.98, 0.9  # of the current at which that limit was reached
LONGEST_PULSE_S, PULSE_READ_S = 60.0, 10.0
AT_REST = 0.02  # of a pulse's current
LEAST_SHARE = 0.3  # of the other direction's charge: with less, a cycle lacks that half
# Two cycles are of like protocol if they are this near, in the rate's logarithm, in V and in K.
# Where a charge begins, or a steep discharge was last logged, moves far more than the top.
ALIKE = np.array([0.3, 0.05, 0.2, 4.0])
N_COMPARED = 100  # cycles, among which the usual protocol is looked for
LEAST_ALIKE = 3  # cycles, that make a protocol
# Rests let a measured cell's capacity rise by this share in up to 6 % of its cycles.
LEAP, MOST_LEAPS = 0.03, 0.15
WHOLE_SWING = 0.8  # of the deepest protocol's swing in voltage, and of its charge
WHOLE_SHARE, N_NEIGHBOURS = 0.9, 5  # a cycle is whole if it passes this much of what those do


def measure(
    cycles: Sequence[WholeCycle], files: Sequence[str], one_c_a: float, nominal_ah: float | None
) -> pd.DataFrame:
    """A row for each of one cell's cycles, with COLUMNS.

    Args:
        files: the name of each cycle's.
        one_c_a: what the cell's widest cycles pass in Ah, by which a jump in current is judged.
        nominal_ah: that C-rates and health refer to. By default `one_c_a`, and the first cycle.
    """
    table = pd.DataFrame([_of_cycle(each, one_c_a) for each in cycles]).assign(
        file=files,
        cycle=[each.number for each in cycles],
        **elapsed([(each.log, each.rows.start) for each in cycles]),
        fault=[describe_gap(each.log, each.rows) for each in cycles],
    )
    charge_ah, discharge_ah = table["charge_ah"], table["discharge_ah"]
    efficiency = discharge_ah / charge_ah
    for way in WAYS:
        table[f"mean_{way}_v"] = table[f"{way}_wh"] / table[f"{way}_ah"]
        table[f"{way}_c_rate"] = table[f"{way}_a"] / (nominal_ah or one_c_a)
    table["coulombic_efficiency"] = efficiency[efficiency.between(LEAST_SHARE, 1 / LEAST_SHARE)]
    return table.assign(health=_health(table, nominal_ah))[list(COLUMNS)]


def _of_cycle(cycle: WholeCycle, one_c_a: float) -> dict[str, float]:
    rows = with_switches(cycle, one_c_a)
    time_s, current_a, is_read = rows.time_s, one_c_a * rows.c_rate, np.isfinite(rows.voltage_v)
    voltage_v = _filled(rows.voltage_v, current_a, is_read)
    steps_s, mean_a = np.diff(time_s), _between_rows(current_a)
    found = {"lowest_v": voltage_v.min(), "highest_v": voltage_v.max(), "hold_s": 0.0}
    for way, sign in WAYS.items():
        passed_ah = (sign * mean_a).clip(0) * steps_s / 3600
        found[f"{way}_ah"], found[f"{way}_a"] = passed_ah.sum(), np.nan
        found[f"{way}_wh"] = passed_ah @ _between_rows(voltage_v)
        if passed_ah.any():
            found[f"{way}_a"] = weighted_median(sign * mean_a, passed_ah)
            found["hold_s"] += _held_s(time_s, sign * current_a, sign * voltage_v)
    kelvin = np.where(rows.temperature_k > 0, rows.temperature_k, np.nan)
    found["mean_temperature_k"] = _between_rows(kelvin) @ steps_s / (steps_s.sum() or np.nan)
    return found | {"peak_temperature_k": kelvin.max()} | _pulses(cycle)


def _between_rows(values: Array) -> Array:
    return (values[1:] + values[:-1]) / 2


def _filled(voltage_v: Array, current_a: Array, is_read: Array) -> Array:
    """A row that was added at a switch takes the voltage of the next or last one of its step."""
    places = np.arange(len(voltage_v))
    last = np.maximum.accumulate(np.where(is_read, places, is_read.argmax()))
    following = np.minimum.accumulate(np.where(is_read, places, last[-1])[::-1])[::-1]
    is_like_last = np.abs(current_a - current_a[last]) <= np.abs(current_a - current_a[following])
    return voltage_v[np.where(is_like_last, last, following)]


def _held_s(time_s: Array, current_a: Array, voltage_v: Array) -> float:
    """At the highest voltage under a positive current, from when that current begins to fall."""
    is_loaded = current_a > 0
    is_held = is_loaded & (voltage_v > voltage_v[is_loaded].max() - AT_LIMIT_V)
    rows = np.flatnonzero(is_held)
    if current_a[rows[-1]] > TAPERED * current_a[rows].max():
        return 0.0
    began = rows[current_a[rows] >= STILL_STEADY * current_a[rows].max()][-1]
    is_held[:began] = False
    return float(np.diff(time_s) @ (is_held[1:] & is_held[:-1]))


def _pulses(cycle: WholeCycle) -> dict[str, float]:
    """The median over the short steps from rest, each read after 10 s or else at its end."""
    log, found = cycle.log, []
    inside = slice(*np.searchsorted(log.runs[:, 0], [max(cycle.rows.start, 1), cycle.rows.stop]))
    for first, last in log.runs[inside]:
        own_a, since_s = log.current_a[first], log.time_s[first : last + 1] - log.time_s[first]
        goes_on = last + 1 < len(log.time_s) and log.current_a[last + 1] / own_a > AT_REST
        is_from_rest = abs(log.current_a[first - 1] / own_a) < AT_REST
        if is_from_rest and not goes_on and 0 < since_s[-1] <= LONGEST_PULSE_S:
            read_s = min(since_s[-1], PULSE_READ_S)
            read_v, read_a = (
                np.interp(read_s, since_s, each[first : last + 1])
                for each in (log.voltage_v, log.current_a)
            )
            found.append(((read_v - log.voltage_v[first - 1]) / read_a, read_s))
    ohm, read_s = np.median(found, axis=0) if found else (np.nan, np.nan)
    return {"pulse_resistance_ohm": ohm, "pulse_s": read_s}


def _health(table: pd.DataFrame, nominal_ah: float | None) -> pd.Series:
    """Of the whole cycles of the usual protocol alone, since no others compare."""
    has_discharge = table["discharge_ah"] > LEAST_SHARE * table["charge_ah"]
    way = "discharge" if has_discharge.mean() >= 0.5 else "charge"
    capacity_ah = table[f"{way}_ah"]
    sound = table[(table["fault"] == "") & (has_discharge == (way == "discharge"))]
    marks = sound[[f"{way}_a", "highest_v", "lowest_v", "mean_temperature_k"]].fillna(0.0)
    usual = sound.index[usual_rows(marks.to_numpy(), capacity_ah[sound.index].to_numpy())]
    health = health_of(capacity_ah[usual].to_numpy(), nominal_ah)
    return pd.Series(health, usual).reindex(table.index)


def health_of(capacity_ah: Array, nominal_ah: float | None) -> Array:
    """Of the usual cycles. NaN if their capacities leap up and down, as those of pieces do."""
    health = capacity_ah / (nominal_ah or capacity_ah[:1])
    n_leaps = np.sum(health[1:] > (1 + LEAP) * health[:-1])
    return health if n_leaps <= max(1, MOST_LEAPS * len(health)) else health * np.nan


def usual_rows(marks: Array, capacity_ah: Array) -> Array:
    """The whole cycles of the commonest protocol, of those that use about the whole window.

    Args:
        marks: [cycles, 4]: each one's current, highest and lowest voltage, and temperature.
    """
    if not len(marks):
        return np.zeros(0, int)
    scaled = np.column_stack([np.log(marks[:, 0] + 1e-12), marks[:, 1:]]) / ALIKE
    swings_v = marks[:, 1] - marks[:, 2]
    widest = np.argsort(-swings_v)[:N_NEIGHBOURS]  # rare check-ups may lie between the others
    some = np.union1d(spread(len(marks), N_COMPARED), widest)
    is_alike = np.abs(scaled[some, None] - scaled).max(axis=-1) < 1
    counts = is_alike.sum(axis=1)
    usual_ah = np.array([np.median(capacity_ah[each]) for each in is_alike])
    deepest = np.where(counts >= min(counts.max(), LEAST_ALIKE), swings_v[some], 0).argmax()
    is_shallow = swings_v[some] < WHOLE_SWING * swings_v[some][deepest]
    is_shallow &= usual_ah < WHOLE_SWING * usual_ah[deepest]  # and not merely free of pulses
    alike = np.flatnonzero(is_alike[(counts * ~is_shallow).argmax()])
    if len(alike) < N_NEIGHBOURS:
        return alike
    around_ah = median_filter(capacity_ah[alike], N_NEIGHBOURS, mode="mirror")
    return alike[capacity_ah[alike] >= WHOLE_SHARE * around_ah]
