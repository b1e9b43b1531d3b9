"""A cell's life of ordinary cycles, simulated with known losses and written as a cycler's log."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.cells.description import build_cell
from batfit_lab.cells.factors import quantities
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.diagnosis.ageing import stocks
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator

CELL = {"anode": "graphite", "cathode": "nmc811", "capacity_ah": 3.0}
CYCLE = [
    "Charge at C/2 until 4.2 V", "Hold at 4.2 V until C/20", "Rest for 10 minutes",
    "Discharge at C/2 until 3.0 V", "Rest for 10 minutes",
]  # fmt: skip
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
    factors: dict[str, Any], seed: int = 0, physics: str = "p2d", cycles_apart: int = 1
) -> SimulatedLife:
    cell = build_cell(CELL)
    # Each cycle is run after a discharge and a rest of its own, which are not logged.
    protocol = build_protocol({"steps": CYCLE[-2:] + CYCLE}, cell.design)
    curves = Simulator(cell, protocol, Physics.parse({"name": physics}), Solver()).run(factors)
    assert curves.current_a is not None
    numbers, pieces, now_s = 1 + cycles_apart * np.arange(len(curves)), [], 0.0
    for row, number in enumerate(numbers):
        for step in range(2, len(protocol)):
            simulated_s, end_s = curves.time_s[row, step], curves.t_end_s[row, step]
            time_s = np.append(np.arange(0, end_s, INTERVAL_S), end_s)
            logged = (
                np.interp(time_s, simulated_s, each[row, step])
                for each in (curves.current_a, curves.voltage_v)
            )
            pieces.append(np.column_stack(np.broadcast_arrays(number, now_s + time_s, *logged)))
            now_s += end_s
    log = pd.DataFrame(
        np.concatenate(pieces), columns=["cycle", "time_s", "current_a", "voltage_v"]
    )
    log["voltage_v"] += np.random.default_rng(seed).normal(0, NOISE_V, len(log))
    values = quantities(cell.design, factors, protocol, protocol[0])
    held = stocks(
        cell.design, values["lithium_ah"], [each.capacity_ah for each in values["materials"]]
    )
    truth = pd.DataFrame(
        {"cycle": numbers} | {mode: 1 - each / each[0] for mode, each in held.items()}
    )
    return SimulatedLife(log.astype({"cycle": int}).round(5), truth)
