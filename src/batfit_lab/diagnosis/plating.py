"""How near the anode comes to lithium's potential, and the fastest charge that stays above it."""

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Slopes
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis import ageing
from batfit_lab.diagnosis.ageing import Z_95
from batfit_lab.diagnosis.findings import Trace
from batfit_lab.diagnosis.fit.records import PACE, Batch
from batfit_lab.solvers import replay

# What no voltage shows. A level that both potentials share leaves the cell's voltage as it is, and
# the model's anode has an error of its own, which grows with its overpotential.
SD_PER_OVERPOTENTIAL = 0.08
# With and without half-cell tables. Set so that the bands hold the truth of the random lives.
LEAST_SD_V, LEAST_BUILT_IN_SD_V = 0.007, 0.022
PLATEAU_V = 0.09  # of a full graphite anode at rest
MAX_RESOLVED_SD_V = 0.03
C_RATES = np.geomspace(0.05, 6.0, 13)
CHARGES = np.linspace(0.05, 1.0, 20)  # the states of charge that a limit is given for


def at_lowest(anode_v: Slopes, batch: Batch) -> Slopes:
    """With one point for each cycle."""
    lowest = batch.edges[:-1] + [each.argmin() for each in batch.split(anode_v.value)]
    return Slopes(*(each[lowest] for each in anode_v))


def _sd_v(cell_type: CellType, moved_v: Array, anode_v: Array) -> Array:
    least_v = LEAST_BUILT_IN_SD_V if any(cell_type.facts.is_built_in) else LEAST_SD_V
    unseen_v = np.hypot(least_v, SD_PER_OVERPOTENTIAL * (PLATEAU_V - anode_v).clip(0))
    return np.hypot(moved_v, unseen_v)


def margins(
    cell_type: CellType, traces: list[Trace], moved_v: Array, usable: Array
) -> pd.DataFrame:
    """Each cycle's lowest anode potential, which the fit's own doubts move by `moved_v`."""
    lowest_v = np.array([np.min(each.anode_v) for each in traces])
    sd_v = _sd_v(cell_type, moved_v, lowest_v)
    return pd.DataFrame(
        {
            "lowest_anode_v": lowest_v,
            "lowest_anode_v_low": lowest_v - Z_95 * sd_v,
            "lowest_anode_v_high": lowest_v + Z_95 * sd_v,
            "lowest_anode_v_status": ageing.status(usable, sd_v <= MAX_RESOLVED_SD_V),
        }
    )


def margin_in_words(results: pd.DataFrame) -> str:
    trusted = results[results["lowest_anode_v_status"] != "untrusted"]
    reached, surely = (
        trusted["cycle"][trusted[f"lowest_anode_v_{end}"] <= 0] for end in ("low", "high")
    )
    text = (
        f"The anode stays above 0 V, by at least {1e3 * trusted['lowest_anode_v_low'].min():.0f} mV"
    )
    if len(reached):
        text = f"The band of the anode's potential reaches 0 V from cycle {reached.iloc[0]}"
        text += f", and lies wholly below it from cycle {surely.iloc[0]}" if len(surely) else ""
    return f"{text}. That is a model's margin to plating, and no evidence of plating."


def safe_c_rates(
    cell_type: CellType, state: Array, moves: Array, range_v: tuple[float, float]
) -> Array:
    """[CHARGES]: the largest constant current from empty that gets there with the band above 0 V.

    It is 0 where none does. The cell's own voltage limit may end such a charge sooner.
    """
    model = cell_type.model
    empty, full = cell_type.window(state[None], range_v)[:, 0]
    states = np.tile(state, (len(C_RATES), 1))
    states[:, at.START], states[:, at.SLOWNESS] = empty, 0.0
    plans = []
    for c_rate in C_RATES:
        time_s = 3600 * (full - empty) / c_rate * np.append(0.0, CHARGES)
        current_a = np.full(len(time_s), c_rate * model.capacity_ah)
        plans.append(replay.plan_steps(time_s, current_a, 0 * time_s, model.capacity_ah, PACE))
    anode = model.slopes(
        Values(states, cell_type.shared), plans, -np.ones(len(states)), with_shared=True
    )[1]
    anode.by_state[:, at.START] = 0.0
    moved_v = np.linalg.norm(np.hstack([anode.by_state, anode.by_shared]) @ moves, axis=1)
    low_v = (anode.value - Z_95 * _sd_v(cell_type, moved_v, anode.value)).reshape(len(C_RATES), -1)
    # Safe all the way there, and at every lower rate.
    low_v = np.minimum.accumulate(np.minimum.accumulate(low_v, axis=1), axis=0)[:, 1:]
    limits = [np.interp(0.0, -own_v, np.log(C_RATES), left=-np.inf) for own_v in low_v.T]
    return np.exp(limits)
