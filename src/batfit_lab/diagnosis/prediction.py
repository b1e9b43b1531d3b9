"""What the fitted cell would do in tests that were not run: a slow cycle, and a pulse."""

from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.cells.tables import Tables
from batfit_lab.diagnosis.balancing import GRID
from batfit_lab.diagnosis.corrections import HYSTERESIS, POTENTIAL
from batfit_lab.diagnosis.model import LITHIUM, PHYSICS, SHARED_SD, SIZES, START, Model, Values
from batfit_lab.solvers import chain, replay
from batfit_lab.solvers.compiled import N_POINTS, Outcome
from batfit_lab.solvers.models import make_workspace
from batfit_lab.solvers.port import make_port

PULSE_S = 10.0


@dataclass(frozen=True)
class Prediction:
    slow_capacity_ah: Array  # [cycles]
    slow_voltage_v: Array  # [cycles, 256], over equal shares of that capacity
    resistance_ohm: Array  # over a pulse at 1C, half charged


def corrected_tables(model: Model, shared: Array) -> Tables:
    """With the corrections of potential and hysteresis in them, so that any solver can use them."""
    tables = model.shaped_tables(shared[None, : len(SHARED_SD)])[0]
    surface, x = tables.surface, np.linspace(0, 1, tables.surface.shape[1])
    gaps_v = tables.hysteresis_v.copy() if tables.hysteresis_v.size else np.zeros(surface.shape[:2])
    for m, side in enumerate(model.side_of):
        # The electrode's content while this material is at x, halfway between the branches.
        own_v, weights = (
            model.tables.surface[m, :, 0],
            model.by_side[side] / model.by_side[side].sum(),
        )
        contents = np.mean([rest.content(own_v, own_v) for rest in model.rests.values()], axis=0)
        contents[m] = x
        curves_v = model.corrections.curves_v(side, shared[len(SHARED_SD) :])
        surface[m, :, 0] += np.interp(weights @ contents, GRID, curves_v[:, POTENTIAL])
        gaps_v[m] += np.interp(weights @ contents, GRID, curves_v[:, HYSTERESIS])
    return tables._replace(hysteresis_v=gaps_v)


def predict(model: Model, values: Values, voltage_range_v: tuple[float, float]) -> Prediction:
    own, n = values.own.copy(), len(values.own)
    anode, cathode = (np.exp(own[:, SIZES:]) @ (model.by_side > 0).T).T
    lithium = np.exp(own[:, LITHIUM])
    own[:, START] = (
        np.maximum(lithium - cathode, 0) + np.minimum(lithium - 0.3 * cathode, anode)
    ) / 2
    draws = model.draws(own[:, None], values.shared[None, : len(SHARED_SD)], np.ones(n))[
        :, 0
    ].copy()
    tables, (low_v, high_v) = corrected_tables(model, values.shared), voltage_range_v
    down, up = f"Discharge at C/20 until {low_v} V", f"Charge at C/20 until {high_v} V"
    steps = build_protocol(
        {"steps": [down, up, down]}, model.cell.design.model_copy(update={"one_c_a": None})
    )
    work, n_lanes = make_workspace(model.cell, PHYSICS)
    t_end_s, curves, outcome = (
        np.zeros((n, 3)),
        np.zeros((2, n, 3, N_POINTS)),
        np.zeros((n, 3), np.int8),
    )
    chain.solve_chain(
        draws, tables, chain.as_steps(steps), model.capacity_ah, np.full((n, 3), np.nan), work,
        make_port(1e-3), chain.make_clocks(n_lanes), t_end_s, curves, outcome,
    )  # fmt: skip
    unknown = np.where(outcome[:, -1] == Outcome.CUTOFF, 0.0, np.nan)
    pulse_a = model.capacity_ah * np.array([0.0, -1.0, -1.0])
    plan = replay.plan_steps(
        np.array([0, 0, PULSE_S]), pulse_a, np.zeros(3), model.capacity_ah, replay.EXACT
    )
    traces, ends = np.zeros((1, 3, n)), np.array([[0, 0], [len(plan), 3]])
    replay.run_plans(
        draws[None], tables, plan, ends, work, make_port(0.0), traces, np.empty(n, np.int64)
    )
    return Prediction(
        model.capacity_ah / 20 * t_end_s[:, -1] / 3600 + unknown,
        curves[0, :, -1] + unknown[:, None],
        (traces[0, 0] - traces[0, 2]) / model.capacity_ah,
    )
