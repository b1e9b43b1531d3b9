"""The resistance that the fitted cell would show in a short 1C pulse, half charged."""

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.posterior.draws import Draws, change
from batfit_lab.diagnosis.posterior.posterior import Posterior, Quantity, Rival
from batfit_lab.diagnosis.quantities.modes import status
from batfit_lab.solvers import replay

PULSE_S = 10.0
MAX_RESOLVED_SD = 0.25  # of its value


def log_resistance(posterior: Posterior) -> Quantity:
    """In ohms."""

    def linearised(rival: Rival) -> Jacobian:
        model, pulses = rival.cell_type.model, _pulses(rival.cell_type, rival.with_fresh)
        voltage_v = model.jacobian(*pulses, with_shared=not posterior.are_apart)[0]
        drop_v, by_state, by_shared = (each[0::3] - each[2::3] for each in voltage_v)
        by_state[:, at.START] = 0.0  # the pulse is half charged, wherever the cycle began
        log_ohm = np.log(drop_v / model.capacity_ah)
        return Jacobian(log_ohm, by_state / drop_v[:, None], by_shared / drop_v[:, None])

    ohm = resistances_ohm(posterior.cell_type, posterior.with_fresh)
    with np.errstate(all="ignore"):  # of a cell that cannot run the pulse
        return posterior.quantity(np.log(ohm), [linearised(each) for each in posterior.rivals])


def resistance_table(draws: Draws, first: int | None, usable: Array) -> pd.DataFrame:
    """With its growth since cycle `first`, or since the type's fresh cell."""
    log_ohm = log_resistance(draws.posterior)
    ohm = draws.band(lambda evaluate, rows: np.exp(evaluate(log_ohm, rows)))
    growth = draws.band(lambda evaluate, rows: np.expm1(change(evaluate, rows, log_ohm, first)))
    return pd.DataFrame(
        ohm.columns("resistance_ohm")
        | {"resistance_ohm_status": status(usable, ohm.sd <= MAX_RESOLVED_SD * ohm.value)}
        | growth.columns("resistance_growth")
    )


def resistances_ohm(cell_type: CellType, states: Array) -> Array:
    voltage_v = cell_type.model.replay(*_pulses(cell_type, states)).traces[0].reshape(-1, 3)
    return (voltage_v[:, 0] - voltage_v[:, -1]) / cell_type.model.capacity_ah


def _pulses(cell_type: CellType, states: Array) -> tuple[Values, list[Array], Array]:
    """As `Model.replay` takes them. Each has a point at rest, as it begins and as it ends."""
    halfway = states.copy()
    halfway[:, at.START] = cell_type.window(states, cell_type.facts.voltage_range_v).mean(axis=0)
    one_c_a, time_s = cell_type.model.capacity_ah, np.array([0, 0, PULSE_S])
    plan = replay.plan_steps(
        time_s, one_c_a * np.array([0, -1, -1.0]), 0 * time_s, one_c_a, replay.EXACT
    )
    return Values(halfway, cell_type.shared), [plan] * len(states), np.ones(len(states))
