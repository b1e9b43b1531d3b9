"""A half-cell's potential from its own cycler log, or else from a table."""

from pathlib import Path

import numpy as np

from batfit_lab.base.errors import InputError
from batfit_lab.cells.potential_table import HalfCell, read_table
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.reader import read_log
from batfit_lab.cyclers.records import NoHeader
from batfit_lab.cyclers.segments import Segment, find_segments

MIN_ROWS = 20
FULL_SHARE = 0.7  # of the largest sweep's charge; a first lithiation passes more than it stores


def read_half_cell(path: Path, branch: str = "") -> HalfCell:
    """Of a log, the last of the slowest full sweeps on that branch, or the mean of both."""
    try:
        log = read_log(path, Reading())
    except NoHeader:
        return read_table(path)
    sweeps = [s for s in find_segments(log) if s.is_steady and s.last - s.first >= MIN_ROWS]
    sweeps = [s for s in sweeps if s.charge_ah >= FULL_SHARE * max(e.charge_ah for e in sweeps)]
    slowest_a = min((abs(each.current_a) for each in sweeps), default=0.0)
    chosen = {
        "delithiation" if each.current_a > 0 else "lithiation": each
        for each in sweeps
        if abs(each.current_a) < 1.2 * slowest_a
    }
    chosen = {name: each for name, each in chosen.items() if branch in ("", name)}
    if not chosen:
        raise InputError(f"{path} has no full {branch or 'sweep'} at one current. Give a table.")
    x = (1 - np.cos(np.linspace(0, np.pi, 2000))) / 2  # finest at the steep ends
    potential_v = np.mean([_along(each, x) for each in chosen.values()], axis=0)
    named = " and ".join(f"the {name} of cycle {each.cycle}" for name, each in chosen.items())
    taken = f"{'the mean of ' * (len(chosen) > 1)}{named} was taken, scaled to run from 0 to 1"
    return HalfCell(str(path), x, potential_v, taken)


def _along(sweep: Segment, x: np.ndarray) -> np.ndarray:
    share = (sweep.log.running_s[sweep.rows] - sweep.start_s) / sweep.duration_s
    return np.interp(1 - x if sweep.current_a > 0 else x, share, sweep.log.voltage_v[sweep.rows])
