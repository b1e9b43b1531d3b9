"""A half-cell's potential from its own cycler log, or else from a table."""

import re
from pathlib import Path

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cells.potential_table import MEAN_X, HalfCell, read_table
from batfit_lab.cyclers.header import Reading, Units
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.reader import read_log
from batfit_lab.cyclers.records import NoHeader
from batfit_lab.cyclers.segments import Segment, find_segments
from batfit_lab.cyclers.sign import SignError

Sweep = list[Segment]  # one step, or the pulses of a GITT or ICI test
MIN_ROWS = 20
FULL_SHARE = 0.7  # of the largest sweep's charge; a first lithiation passes more than it stores
ALIKE_CURRENT = 0.2


def read_half_cell(path: Path, branch: str = "") -> HalfCell:
    """Of a log, the last of the slowest full sweeps on that branch, or the mean of both."""
    try:
        log = _read(path)
    except NoHeader:
        return read_table(path, branch)
    except InputError as error:  # the options for reading are the full cell's
        cause = re.sub(r"\. [^.]*(units\.|columns\.|\w=).*", ".", str(error))
        remedy = " Save one sweep as a table of capacity and volts." * (cause != str(error))
        raise InputError(cause + remedy) from None
    sweeps = [s for s in _sweeps(log) if sum(p.last - p.first for p in s) >= MIN_ROWS]
    sizes_ah = [sum(pulse.charge_ah for pulse in each) for each in sweeps]
    sweeps = [s for s, ah in zip(sweeps, sizes_ah, strict=True) if ah >= FULL_SHARE * max(sizes_ah)]
    slowest_a = min((abs(each[0].current_a) for each in sweeps), default=0.0)
    chosen = {
        "delithiation" if each[0].current_a > 0 else "lithiation": each
        for each in sweeps
        if abs(each[0].current_a) < (1 + ALIKE_CURRENT) * slowest_a
    }
    chosen = {name: each for name, each in chosen.items() if branch in ("", name)}
    if not chosen:
        raise InputError(f"{path} has no full {branch or 'sweep'} at one current. Give a table.")
    potential_v = np.mean([_along(each) for each in chosen.values()], axis=0)
    named = " and ".join(
        f"the {name} of cycle {each[0].cycle}" + f" ({len(each)} pulses)" * (len(each) > 1)
        for name, each in chosen.items()
    )
    taken = f"{'the mean of ' * (len(chosen) > 1)}{named} was taken, scaled to run from 0 to 1"
    return HalfCell(str(path), MEAN_X, potential_v, taken)


def _read(path: Path) -> Log:
    """The current's unit does not matter, and its sign is known: lithium lowers a potential."""
    reading = Reading(units=Units(current="A"))
    try:
        return read_log(path, reading)
    except SignError as error:
        return read_log(path, reading.model_copy(update={"sign": error.sign}))


def _sweeps(log: Log) -> list[Sweep]:
    """Steps of one current go on from each other, unless the potential was set far back."""
    sweeps: list[Sweep] = []
    far_v = np.ptp(log.voltage_v) / 2
    for pulse in (each for each in find_segments(log) if each.kind == "current"):
        last = sweeps[-1][-1] if sweeps else pulse
        back_v = (last.voltage_v[-1] - pulse.voltage_v[0]) * np.sign(pulse.current_a)
        is_alike = abs(pulse.current_a / last.current_a - 1) <= ALIKE_CURRENT
        if not (sweeps and is_alike and back_v <= far_v):
            sweeps.append([])
        sweeps[-1].append(pulse)
    return sweeps


def _along(sweep: Sweep) -> Array:
    """At `MEAN_X`. A pulse is moved to meet the ends of the rests on both of its sides."""
    log, ends_ah = sweep[0].log, np.cumsum([pulse.charge_ah for pulse in sweep])
    rested_v = log.voltage_v[[pulse.first - 1 for pulse in sweep[1:]]]
    shares, potentials_v = [], []
    for k, pulse in enumerate(sweep):
        done = (log.running_s[pulse.rows] - pulse.start_s) / pulse.duration_s
        own_v = pulse.voltage_v
        if len(sweep) > 2:  # the first and the last have only one rest beside them
            moves_v = [rested_v[k - 1] - own_v[0]] * (k > 0)
            moves_v += [each - own_v[-1] for each in rested_v[k : k + 1]]
            # Diffusion builds up as the root of the time.
            own_v = own_v + moves_v[0] + (moves_v[-1] - moves_v[0]) * np.sqrt(done)
        shares.append((ends_ah[k] - (1 - done) * pulse.charge_ah) / ends_ah[-1])
        potentials_v.append(own_v)
    x = 1 - MEAN_X if sweep[0].current_a > 0 else MEAN_X
    return np.interp(x, np.concatenate(shares), np.concatenate(potentials_v))
