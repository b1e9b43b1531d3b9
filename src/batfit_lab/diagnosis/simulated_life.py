"""A cell's life of ordinary cycles, simulated with known losses and written as a cycler's log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.factors import quantities
from batfit_lab.cells.inventories import inventories
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator

CELL = {"anode": "graphite", "cathode": "nmc811", "capacity_ah": 3.0}
CYCLE = (
    "Charge at C/2 until 4.2 V",
    "Hold at 4.2 V until C/20",
    "Rest for 10 minutes",
    "Discharge at C/2 until 3.0 V",
    "Rest for 10 minutes",
)
INTERVAL_S, NOISE_V = 30.0, 3e-4


@dataclass(frozen=True)
class SimulatedLife:
    log: pd.DataFrame
    truth: pd.DataFrame


def ageing(n: int, lithium: float, cathode: float, anode: float) -> dict[str, Any]:
    """Factors that end on these losses. Lithium goes as √age, and the anode faster and faster."""
    age = np.linspace(0, 1, n)
    return {
        "lithium": 1 - lithium * (age**0.5 + age) / 2,
        "eps_am_c": 1 - cathode * age,
        "eps_am_a": 1 - anode * age**2,
        "i0_c": 1 - 0.4 * age,
        "r_series_ohm_cm2": 10 + 15 * age,
    }


def simulate_life(
    factors: Mapping[str, Array],
    seed: int = 0,
    physics: str | Mapping[str, Any] = "p2d",
    numbers: Array | None = None,
    cells: Sequence[Cell] = (),
    protocols: Sequence[Sequence[str]] = (),
) -> SimulatedLife:
    """A cycle for each entry of the factors' arrays, and of `cells` and `protocols` if given.

    Cells that warm have their temperature logged.
    """
    n = len(factors["lithium"])
    numbers, cells = (
        np.arange(1, n + 1) if numbers is None else numbers,
        cells or [build_cell(CELL)] * n,
    )
    mesh = Physics.parse({"name": physics} if isinstance(physics, str) else physics)
    pieces, truths, warms = [], [], cells[0].design.heat is not None
    cycles = zip(numbers, cells, protocols or [CYCLE] * n, strict=True)
    for row, (number, cell, steps) in enumerate(cycles):
        # Each cycle is run after one of its own, which is not logged.
        own = {name: values[row] for name, values in factors.items()}
        protocol = build_protocol({"steps": [*steps, *steps]}, cell.design)
        curves = Simulator(cell, protocol, mesh, Solver()).run(own, threads=1)
        pieces += [
            _logged(curves, step).assign(cycle=number) for step in range(len(steps), len(protocol))
        ]
        values = quantities(cell.design, own, protocol, protocol[0])
        held = inventories(
            cell.design, values["lithium_ah"], [m.capacity_ah for m in values["materials"]]
        )
        truths.append(
            held | {"lowest_anode_v": np.nanmin(np.asarray(curves.anode_v)[0, len(steps) :])}
        )
    log = pd.concat(pieces, ignore_index=True)
    log = log[["cycle", "time_s", "current_a", "voltage_v", *["temperature_k"] * warms]]
    log["time_s"] = log["time_s"].diff().clip(lower=0).fillna(0).cumsum()
    log["voltage_v"] += np.random.default_rng(seed).normal(0, NOISE_V, len(log))
    truth, modes = pd.DataFrame(truths), list(held)
    truth[modes] = 1 - truth[modes] / truth[modes].iloc[0]
    return SimulatedLife(log.round(5), truth.assign(cycle=numbers)[["cycle", *truth]])


def _logged(curves: Curves, step: int) -> pd.DataFrame:
    """Against the step's own clock. One that had no curve has no rows."""
    end_s = curves.t_end_s[0, step]
    time_s = (
        np.append(np.arange(0, end_s, INTERVAL_S), end_s) if np.isfinite(end_s) else np.zeros(0)
    )
    columns = {name: getattr(curves, name) for name in ("current_a", "voltage_v", "temperature_k")}
    logged = {
        name: np.interp(time_s, curves.time_s[0, step], each[0, step])
        for name, each in columns.items()
    }
    return pd.DataFrame({"time_s": time_s, **logged})
