"""The capacity that the fitted cell would give after a slow charge, and so its state of health."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.history.records import PACE, Course
from batfit_lab.diagnosis.posterior.draws import Draws, change
from batfit_lab.diagnosis.posterior.posterior import Posterior, Quantity
from batfit_lab.solvers.compiled import Outcome
from batfit_lab.solvers.options import Solver
from batfit_lab.solvers.simulator import BLOCK_DRAWS, Simulator

SLOW_C_RATE = 1 / 20
CHARGED_FROM = 0.6  # of the window: a slow charge has forgotten its start by its end
SLOW_SOLVER = Solver(chain_tolerance_v=2e-3, ida_fallback=False)
LEAST_SLOPE_V = 1e-3  # per capacity, at a cut-off


class Discharges(NamedTuple):
    """Each after a slow charge. Where the cell cannot run them, they are NaN."""

    capacity_ah: Array  # [n]
    voltage_v: Array  # [n, 256], over equal shares of it
    start: Array  # [n]: where the charge began, as a state has it
    durations_s: Array  # [n, (charge, discharge)]


def discharges(
    cell_type: CellType, states: Array, range_v: tuple[float, float], c_rate: float = SLOW_C_RATE
) -> Discharges:
    """Of the cells in these states, between these voltages."""
    model, cell, states = cell_type.model, cell_type.template, states.copy()
    steps = [
        f"Charge at {SLOW_C_RATE * model.capacity_ah:.9g} A until {range_v[1]} V",
        f"Discharge at {c_rate * model.capacity_ah:.9g} A until {range_v[0]} V",
    ]
    empty, full = cell_type.window(states, range_v)
    states[:, at.START] = empty + CHARGED_FROM * (full - empty)
    protocol = build_protocol({"steps": steps}, cell.design)
    simulator = Simulator(cell, protocol, model.physics, SLOW_SOLVER)
    draws = model.draws(cell, states, cell_type.shared, -np.ones(len(states)))
    blocks = np.array_split(draws, -(-len(draws) // BLOCK_DRAWS["zones"]))
    with ThreadPoolExecutor(model.threads) as pool:
        parts = list(pool.map(simulator.run_draws, blocks))
    durations_s, voltage_v, outcome = (
        np.concatenate([getattr(each, name) for each in parts])
        for name in ("t_end_s", "voltage_v", "outcome")
    )
    durations_s[outcome == Outcome.STARTS_PAST_CUTOFF] = 0.0
    capacity_ah = c_rate * model.capacity_ah * durations_s[:, 1] / 3600
    return Discharges(capacity_ah, voltage_v[:, 1], states[:, at.START], durations_s)


def capacity_jacobian(
    cell_type: CellType,
    states: Array,
    range_v: tuple[float, float],
    c_rate: float = SLOW_C_RATE,
    *,
    with_shared: bool,
) -> tuple[Jacobian, Array]:
    """Of `discharges`' capacity in Ah, with a point for each state; and that by the upper voltage.

    The same currents are replayed for the same times. Whatever raises the voltage at a cut-off by
    dV moves that end of the window by -dV / (dV / d start).
    """
    model, found = cell_type.model, discharges(cell_type, states, range_v, c_rate)
    current_a = model.capacity_ah * np.repeat([SLOW_C_RATE, -c_rate], 2)
    plans = []
    for charge_s, discharge_s in np.nan_to_num(found.durations_s):
        time_s = np.cumsum([0.0, charge_s, 0.0, discharge_s])
        course = Course(time_s, current_a, 0 * time_s, points=np.array([1, 3]))
        plans.append(course.plan(model.capacity_ah, PACE))
    begun = states.copy()
    begun[:, at.START] = found.start
    values, came_from = Values(begun, cell_type.shared), -np.ones(len(states))
    ends_v = model.jacobian(values, plans, came_from, with_shared=with_shared)[0]
    ah_per_v = -model.capacity_ah / ends_v.by_state[:, at.START, None].clip(LEAST_SLOPE_V)
    by_state, by_shared = (ah_per_v * each for each in ends_v[1:])
    by_state, by_shared = (each[::2] - each[1::2] for each in (by_state, by_shared))
    return Jacobian(found.capacity_ah, by_state, by_shared), -ah_per_v[::2, 0]


def log_capacity(posterior: Posterior, slow_ah: Array) -> Quantity:
    """From `slow_ah` [cycles + 1], of the posterior's `with_fresh`."""
    values, roots = [], []
    with np.errstate(all="ignore"):  # of a cell that gives nothing
        for rival in posterior.rivals:
            ah, by_full_v = capacity_jacobian(
                rival.cell_type,
                rival.with_fresh,
                rival.range_v,
                with_shared=not posterior.are_apart,
            )
            values.append(np.log(ah.value))
            roots.append(
                (rival.moved(ah) + np.outer(by_full_v, rival.full_v_root)) / ah.value[:, None]
            )
        return Quantity.of(np.log(slow_ah), values, roots)


def health(draws: Draws, slow_ah: Array, first: int | None) -> pd.DataFrame:
    """`slow_capacity_ah` and `soh`, with their bands."""
    log_ah = log_capacity(draws.posterior, slow_ah)
    since_first = partial(change, quantity=log_ah, first=first)
    with np.errstate(all="ignore"):
        capacity_ah = draws.band(lambda evaluate, rows: np.exp(evaluate(log_ah, rows)))
        soh = draws.band(lambda evaluate, rows: np.exp(since_first(evaluate, rows)))
    return pd.DataFrame(capacity_ah.columns("slow_capacity_ah") | soh.columns("soh"))
