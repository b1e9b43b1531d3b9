"""From a cell's logs to its history, if it can be diagnosed at all."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cyclers.cycles import WholeCycle, find_whole_cycles, usual_swing_ah
from batfit_lab.cyclers.log import Log
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.probe import with_chambers_told
from batfit_lab.diagnosis.history.records import prepare

CELL_RANGE_V = (1.9, 5.2)  # of a full cell's highest voltage
LOWEST_CELL_V, MIN_SWING_V = 0.5, 0.02
MAX_CYCLES = 50_000
ROOM_K = 298.15
WHOLE_SWING = 0.7  # of the wide cycles' swing in voltage


def gather(
    name: str,
    found: Mapping[str, Sequence[WholeCycle]],
    ages: Mapping[str, int] | None = None,
    capacity_ah: float | None = None,
) -> History:
    """From each file's cycles, in order.

    `ages` gives the number of each file's first. `capacity_ah` is that of a known type of cell.
    """
    logs = [cycles[0].log for cycles in found.values() if cycles]
    if not logs:
        raise InputError(
            f"{name} has no charge or discharge, so says nothing of ageing. Give a log of cycles."
        )
    if sum(map(len, found.values())) > MAX_CYCLES:
        raise InputError(f"{name} is over the limit of {MAX_CYCLES:,} cycles. Leave some out.")
    voltages_v = [cycle.log.voltage_v[cycle.rows] for own in found.values() for cycle in own]
    spans_v = np.array([(each.min(), each.max()) for each in voltages_v])
    _check_voltages(name, spans_v)
    # Through a known type, a piece of a plateau merely says little.
    if capacity_ah is None and np.ptp(spans_v, axis=1).max() < MIN_SWING_V:
        raise InputError(
            f"The voltage in {name} hardly moves. Give a log of charges or discharges."
        )
    capacity_ah = capacity_ah or max(map(usual_swing_ah, logs))
    cycles, records, left_out = [], [], []
    for file, cycle, cycles_old in _numbered(found, ages):
        if record := prepare(cycle, file, cycles_old, capacity_ah):
            cycles.append(cycle)
            records.append(record)
        else:
            left_out.append((file, cycle.number))
    if all(each.fault for each in records):
        cause = f"{records[0].fault} in every cycle" if records else "too few rows in its cycles"
        raise InputError(f"{name} has {cause}. Export it with every row.")
    by_file = groupby(records, key=lambda each: each.file)
    records = [r for _, own in by_file for r in with_chambers_told(list(own), capacity_ah)]
    swings_v = np.ptp(spans_v, axis=1)
    whole = swings_v >= WHOLE_SWING * np.quantile(swings_v, 0.9)
    low_v, high_v = np.median(spans_v[whole], axis=0).round(3).tolist()
    logged_k = [each.course.surroundings_k for each in records if each.course.temperature_k.any()]
    temperature_k = float(np.median(logged_k)) if logged_k else ROOM_K
    return History(name, cycles, records, capacity_ah, (low_v, high_v), temperature_k, left_out)


def gather_logs(
    name: str,
    logs: Mapping[str, Log],
    ages: Mapping[str, int] | None = None,
    capacity_ah: float | None = None,
) -> History:
    found = {file: find_whole_cycles(log) for file, log in logs.items()}
    return gather(name, found, ages, capacity_ah)


def _numbered(
    found: Mapping[str, Sequence[WholeCycle]], ages: Mapping[str, int] | None
) -> list[tuple[str, WholeCycle, float]]:
    """Each cycle with its file and its age in cycles, which goes on from file to file."""
    numbered: list[tuple[str, WholeCycle, float]] = []
    for file, own in found.items():
        for k, cycle in enumerate(own):
            if ages is not None:
                cycle = replace(cycle, number=ages[file] + cycle.number - own[0].number)
            cycles_old = max(cycle.number, 1.0)
            if numbered:
                _, last, last_old = numbered[-1]
                counts_on = k > 0 or ages is not None or cycle.number > last.number
                cycles_old = last_old + (max(cycle.number - last.number, 0.5) if counts_on else 1)
            numbered.append((file, cycle, cycles_old))
    return numbered


def _check_voltages(name: str, spans_v: Array) -> None:
    low_v, high_v = np.median(spans_v, axis=0)
    if high_v > CELL_RANGE_V[1]:
        raise InputError(
            f"{name} reaches {high_v:.3g} V, so it is a pack. Give one cell's voltage, "
            "with columns.voltage=HEADING if the file has it."
        )
    if high_v < CELL_RANGE_V[0] or low_v < LOWEST_CELL_V:
        raise half_cell(name, "anode", f"it runs from {low_v:.2g} to {high_v:.2g} V")


def half_cell(name: str, side: str, why: str) -> InputError:
    return InputError(
        f"{name} looks like a half-cell: {why}. "
        f"Diagnose a full cell, and give this file as {side}=."
    )
