"""One cell's measured life: its cycles in order of age, and whether it can be diagnosed at all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from batfit_lab.base.errors import InputError
from batfit_lab.cyclers.cycles import WholeCycle, find_whole_cycles, usual_swing_ah
from batfit_lab.diagnosis.balancing import spread
from batfit_lab.diagnosis.records import Record, prepare

CELL_RANGE_V = (1.9, 5.2)  # of a full cell's highest voltage
MIN_SWING_V = 0.02
MAX_CYCLES = 50_000
N_STUDIED, N_SLOW = 10, 5  # cycles that the shared values are learnt from
MAX_STUDIED_STEPS = 20_000
SLOW_SHARE = 0.3  # of the usual current


@dataclass(frozen=True)
class History:
    name: str
    cycles: list[WholeCycle]
    records: list[Record]  # one for each cycle
    capacity_ah: float
    voltage_range_v: tuple[float, float]
    temperature_k: float

    @property
    def sound(self) -> list[int]:
        return [k for k, each in enumerate(self.records) if not each.fault]

    def studied(self) -> list[int]:
        """A few cycles across the life, with some of the slow ones if it has any."""
        sound = np.array(self.sound)
        ages = np.array([self.records[k].age for k in sound])
        n_steps = np.median([len(self.records[k].plan) for k in sound])
        n = int(np.clip(MAX_STUDIED_STEPS // n_steps, 4, N_STUDIED))
        if len(sound) <= n:
            return list(sound)
        rates = np.array([np.abs(self.records[k].c_rate).mean() for k in sound])
        slow = sound[rates < SLOW_SHARE * np.median(rates)]
        wanted = np.interp(np.linspace(0, 1, n) ** 0.8, [0, 1], ages[[0, -1]])
        chosen = {*sound[np.abs(ages - wanted[:, None]).argmin(axis=1)], sound[0], sound[-1]}
        if slow.size:  # beside an ordinary cycle of the same age, a slow one shows what rate does
            slow, usual = (
                slow[spread(len(slow), N_SLOW)],
                sound[np.abs(rates / np.quantile(rates, 0.5, method="lower") - 1) < 0.2],
            )
            chosen |= {*slow, *usual[np.abs(usual - slow[[0, -1], None]).argmin(axis=1)]}
        return sorted(chosen)


def gather(
    name: str, found: Mapping[str, Sequence[WholeCycle]], ages: Mapping[str, int] | None = None
) -> History:
    """From each file's cycles, in order. `ages` gives the number of each file's first."""
    logs = {file: cycles[0].log for file, cycles in found.items() if cycles}
    if not logs:
        raise InputError(
            f"{name} has no charge or discharge, so says nothing of ageing. Give a log of cycles."
        )
    if sum(map(len, found.values())) > MAX_CYCLES:
        raise InputError(f"{name} is over the limit of {MAX_CYCLES:,} cycles. Leave some out.")
    spans_v = np.array(
        [
            (c.log.voltage_v[c.rows].min(), c.log.voltage_v[c.rows].max())
            for each in found.values()
            for c in each
        ]
    )
    _check_voltages(name, spans_v)
    capacity_ah = max(map(usual_swing_ah, logs.values()))
    cycles: list[WholeCycle] = []
    records, age = [], 0.0
    for file, own in found.items():
        for k, cycle in enumerate(own):
            if ages is not None:
                cycle = replace(cycle, number=ages[file] + cycle.number - own[0].number)
            counts_on = cycles and (k or ages or cycle.number > cycles[-1].number)
            age += (
                max(cycle.number - cycles[-1].number, 0.5)
                if counts_on
                else 1.0
                if cycles
                else max(cycle.number, 1.0)
            )
            if record := prepare(cycle, file, age, capacity_ah):
                cycles.append(cycle)
                records.append(record)
    if all(each.fault for each in records):
        cause = (
            f"has {records[0].fault} in every cycle"
            if records
            else "has too few rows in its cycles"
        )
        raise InputError(f"{name} {cause}. Export it with every row.")
    first, span = records[0].age ** 0.5, max(records[-1].age ** 0.5 - records[0].age ** 0.5, 1e-9)
    records = [replace(each, age=(each.age**0.5 - first) / span) for each in records]
    swings_v = np.ptp(spans_v, axis=1)
    low_v, high_v = np.median(spans_v[swings_v >= 0.7 * np.quantile(swings_v, 0.9)], axis=0)
    warmth_k = np.concatenate([each.temperature_k for each in records])
    temperature_k = float(np.median(warmth_k[warmth_k > 0])) if warmth_k.any() else 298.15
    return History(
        name, cycles, records, capacity_ah, (round(low_v, 3), round(high_v, 3)), temperature_k
    )


def gather_logs(name: str, logs: Mapping, ages: Mapping[str, int] | None = None) -> History:
    return gather(name, {file: find_whole_cycles(log) for file, log in logs.items()}, ages)


def _check_voltages(name: str, spans_v: np.ndarray) -> None:
    low_v, high_v = np.median(spans_v, axis=0)
    if high_v > CELL_RANGE_V[1]:
        raise InputError(
            f"{name} reaches {high_v:.3g} V, so it is a pack. Give one cell's voltage, "
            "with columns.voltage=HEADING if the file has it."
        )
    if high_v < CELL_RANGE_V[0] or low_v < 0.5:
        raise half_cell(name, "anode", f"it runs from {low_v:.2g} to {high_v:.2g} V")
    if np.ptp(spans_v, axis=1).max() < MIN_SWING_V:
        raise InputError(
            f"The voltage in {name} hardly moves. Give a log of charges or discharges."
        )


def half_cell(name: str, side: str, why: str) -> InputError:
    return InputError(
        f"{name} looks like a half-cell: {why}. "
        f"Diagnose a full cell, and give this file as {side}=."
    )
