"""What the fitted cell would do in tests that were not run: a slow cycle, and a pulse."""

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Slopes
from batfit_lab.celltypes.parameters import Values
from batfit_lab.solvers import replay
from batfit_lab.solvers.compiled import Outcome
from batfit_lab.solvers.options import Solver
from batfit_lab.solvers.simulator import FACTOR_RANGE, Simulator

PULSE_S = 10.0
SLOW_C_RATE = 1 / 20
CHARGED_FROM = 0.6  # of the window: a slow charge has forgotten its start by its end
SLOW_SOLVER = Solver(chain_tolerance_v=2e-3, ida_fallback=False)


def discharges(
    cell_type: CellType, states: Array, range_v: tuple[float, float], c_rate: float = SLOW_C_RATE
) -> tuple[Array, Array]:
    """After a slow charge: the capacities [cycles], and volts [cycles, 256] over equal shares."""
    model, cell, states = cell_type.model, cell_type.template, states.copy()
    steps = [
        f"Charge at {SLOW_C_RATE * model.capacity_ah:.9g} A until {range_v[1]} V",
        f"Discharge at {c_rate * model.capacity_ah:.9g} A until {range_v[0]} V",
    ]
    empty, full = cell_type.window(states, range_v)
    states[:, at.START] = empty + CHARGED_FROM * (full - empty)
    factors = model.factors(states, cell_type.shared)
    protocol = build_protocol({"steps": steps}, cell.design)
    simulator = Simulator(cell, protocol, model.physics, SLOW_SOLVER)
    curves = simulator.run(
        {n: np.clip(each, *FACTOR_RANGE) for n, each in factors.items()}, model.threads
    )
    assert curves.outcome is not None
    capacity_ah = c_rate * model.capacity_ah * curves.t_end_s[:, -1] / 3600
    capacity_ah[curves.outcome[:, -1] == Outcome.STARTS_PAST_CUTOFF] = 0.0
    return capacity_ah, curves.voltage_v[:, -1]


def _pulses(cell_type: CellType, states: Array) -> tuple[Values, list[Array], Array]:
    """A 1C discharge of the half charged cell, as `Model.replay` takes it."""
    halfway = states.copy()
    halfway[:, at.START] = cell_type.window(states, cell_type.facts.voltage_range_v).mean(axis=0)
    one_c_a, time_s = cell_type.model.capacity_ah, np.array([0, 0, PULSE_S])
    plan = replay.plan_steps(
        time_s, one_c_a * np.array([0, -1, -1.0]), 0 * time_s, one_c_a, replay.EXACT
    )
    return Values(halfway, cell_type.shared), [plan] * len(states), np.ones(len(states))


def resistances_ohm(cell_type: CellType, states: Array) -> Array:
    voltage_v = cell_type.model.replay(*_pulses(cell_type, states)).traces[0].reshape(-1, 3)
    return (voltage_v[:, 0] - voltage_v[:, -1]) / cell_type.model.capacity_ah


def resistance_slopes(cell_type: CellType, states: Array) -> Slopes:
    """Of its logarithm, with a point for each cycle."""
    pulses = cell_type.model.slopes(*_pulses(cell_type, states), with_shared=True)[0]
    drop_v, by_state, by_shared = (each[0::3] - each[2::3] for each in pulses)
    by_state[:, at.START] = 0.0  # the pulse is half charged, wherever the cycle began
    return Slopes(np.log(drop_v), by_state / drop_v[:, None], by_shared / drop_v[:, None])
