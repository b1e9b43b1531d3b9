"""How near the anode comes to lithium's potential, and the fastest charge that stays above it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.diagnosis.history.records import PACE, Batch
from batfit_lab.diagnosis.posterior.draws import BAND, Draws
from batfit_lab.diagnosis.posterior.posterior import Rival
from batfit_lab.diagnosis.quantities.modes import status
from batfit_lab.solvers import replay

MAX_RESOLVED_SD_V = 0.03
C_RATES = np.geomspace(0.05, 6.0, 13)
CHARGES = np.linspace(0.05, 1.0, 20)  # the states of charge that a limit is given for


def at_lowest(anode_v: Jacobian, batch: Batch) -> Jacobian:
    """With one point for each cycle."""
    lowest = batch.edges[:-1] + [each.argmin() for each in batch.split(anode_v.value)]
    return Jacobian(*(each[lowest] for each in anode_v))


def margins(
    draws: Draws, traces: list[Trace], lowest_v: Sequence[Jacobian], usable: Array
) -> pd.DataFrame:
    """Each cycle's lowest anode potential.

    Args:
        lowest_v: for each rival, with a point for each studied cycle.
    """

    def with_fresh(values: Array) -> Array:  # which ran no cycle
        return np.concatenate([values, 0 * values[:1]])

    quantity = draws.posterior.quantity_from(
        with_fresh(np.array([np.min(each.anode_v) for each in traces])),
        [Jacobian(*map(with_fresh, each)) for each in lowest_v],
    )
    band = draws.band(lambda evaluate, rows: evaluate(quantity, rows))
    columns = band.columns("lowest_anode_v")
    return pd.DataFrame(
        columns | {"lowest_anode_v_status": status(usable, band.sd <= MAX_RESOLVED_SD_V)}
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


def safe_c_rates(draws: Draws) -> Array:
    """[CHARGES]: the largest constant current from empty that gets there with the band above 0 V.

    It is 0 where none does. The cell's own voltage limit may end such a charge sooner.

    Args:
        draws: of one cycle.
    """
    drawn_v = []
    for rival, _, normals in draws.by_rival():
        anode_v = _charges(rival)
        root = anode_v.by_state @ rival.root.states[0] + anode_v.by_shared @ rival.root.shared
        drawn_v.append(anode_v.value[:, None] + root @ normals)
    low_v = np.quantile(np.hstack(drawn_v), BAND[0], axis=1).reshape(len(C_RATES), -1)
    # Safe all the way there, and at every lower rate.
    low_v = np.minimum.accumulate(np.minimum.accumulate(low_v, axis=1), axis=0)[:, 1:]
    limits = [np.interp(0.0, -own_v, np.log(C_RATES), left=-np.inf) for own_v in low_v.T]
    return np.exp(limits)


def _charges(rival: Rival) -> Jacobian:
    """The anode's potential at the start and at each of `CHARGES`, for each of `C_RATES`."""
    cell_type, capacity_ah = rival.type_in_rig, rival.cell_type.model.capacity_ah
    empty, full = cell_type.window(rival.states, rival.range_v)[:, 0]
    states = np.tile(rival.states[0], (len(C_RATES), 1))
    states[:, at.START], states[:, at.SLOWNESS] = empty, 0.0
    plans = []
    for c_rate in C_RATES:
        time_s = 3600 * (full - empty) / c_rate * np.append(0.0, CHARGES)
        current_a = np.full(len(time_s), c_rate * capacity_ah)
        plans.append(replay.plan_steps(time_s, current_a, 0 * time_s, capacity_ah, PACE))
        plans[-1][:, replay.SURROUNDINGS_K] = rival.surroundings_k
    values, came_from = Values(states, cell_type.shared), -np.ones(len(states))
    anode_v = cell_type.model.jacobian(values, plans, came_from, with_shared=True)[1]
    anode_v.by_state[:, at.START] = 0.0
    return anode_v
