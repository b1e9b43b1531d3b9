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
from batfit_lab.diagnosis.posterior.posterior import Posterior, Quantity, Rival
from batfit_lab.diagnosis.quantities.modes import status
from batfit_lab.solvers import replay

NARROW_V = 0.03  # a band no wider tells that the anode is near 0 V, even if it takes that in
N_C_RATES, SLOWEST_SHARE = 10, 0.05  # that are tried, up to the fastest that was measured
CHARGES = np.linspace(0.05, 1.0, 20)  # the states of charge that a limit is given for


def at_lowest(anode_v: Jacobian, batch: Batch) -> Jacobian:
    """With one point for each cycle."""
    lowest = batch.edges[:-1] + [each.argmin() for each in batch.split(anode_v.value)]
    return Jacobian(*(each[lowest] for each in anode_v))


def lowest_potential_v(
    posterior: Posterior, traces: list[Trace], lowest_v: Sequence[Jacobian]
) -> Quantity:
    """Of the anode, in each cycle.

    Args:
        lowest_v: for each rival, with a point for each studied cycle.
    """
    return posterior.of_own_cycle(np.array([np.min(each.anode_v) for each in traces]), lowest_v)


def margins(draws: Draws, lowest_v: Quantity, usable: Array, has_charges: bool) -> pd.DataFrame:
    """A margin is resolved if its band says on which side of 0 V the anode is, or is narrow."""
    band = draws.band(lambda evaluate, rows: evaluate(lowest_v, rows))
    is_told = (band.low > 0) | (band.high < 0) | (band.high - band.low <= NARROW_V)
    columns = band.columns("lowest_anode_v")
    return pd.DataFrame(columns | {"lowest_anode_v_status": status(usable, is_told & has_charges)})


def margin_in_words(results: pd.DataFrame, has_charges: bool) -> str:
    """A finding, or else that there is none."""
    if not has_charges:
        return "The margin to plating is unresolved, since the log has no charge."
    trusted = results[results["lowest_anode_v_status"] != "untrusted"]
    is_open = trusted["lowest_anode_v_status"] == "unresolved"
    below = trusted[trusted["lowest_anode_v_high"] < 0]

    def at_its_lowest(cycles: pd.DataFrame) -> str:
        row = cycles.iloc[cycles["lowest_anode_v"].argmin()]
        value, low, high = (1e3 * row[f"lowest_anode_v{end}"] for end in ("", "_low", "_high"))
        return f"{value:.0f} mV ({low:.0f} to {high:.0f}) in cycle {row['cycle']}"

    if len(below):
        found = f"falls below 0 V from cycle {below['cycle'].iloc[0]}, to {at_its_lowest(below)}"
    elif is_open.any():
        where = "" if is_open.all() else f" in {is_open.sum():,} of {len(trusted):,} cycles"
        return (
            f"The margin to plating is unresolved{where}: the anode's lowest potential is "
            f"{at_its_lowest(trusted[is_open])}."
        )
    elif (trusted["lowest_anode_v_low"] > 0).all():
        found = f"stays above 0 V, and is lowest at {at_its_lowest(trusted)}"
    else:
        found = f"comes near 0 V, to {at_its_lowest(trusted)}"
    return f"The anode {found}. That is a model's margin to plating, and no evidence of plating."


def safe_c_rates(draws: Draws, measured_c_rate: float) -> Array:
    """[CHARGES]: the largest constant current from empty that gets there with the band above 0 V.

    It is 0 where none does, and never more than was measured. The cell's own voltage limit may end
    such a charge sooner.

    Args:
        draws: of one cycle.
    """
    c_rates, drawn_v = measured_c_rate * np.geomspace(SLOWEST_SHARE, 1.0, N_C_RATES), []
    for rival, _, normals in draws.by_rival():
        anode_v = _charges(rival, c_rates)
        felt = rival.felt_root
        root = anode_v.by_state @ felt.states[0] + anode_v.by_shared @ felt.shared
        drawn_v.append(anode_v.value[:, None] + root @ normals)
    low_v = np.quantile(np.hstack(drawn_v), BAND[0], axis=1).reshape(len(c_rates), -1)
    # Safe all the way there, and at every lower rate.
    low_v = np.minimum.accumulate(np.minimum.accumulate(low_v, axis=1), axis=0)[:, 1:]
    limits = [np.interp(0.0, -own_v, np.log(c_rates), left=-np.inf) for own_v in low_v.T]
    return np.exp(limits)


def _charges(rival: Rival, c_rates: Array) -> Jacobian:
    """The anode's potential at the start and at each of `CHARGES`, for each of these rates."""
    cell_type, capacity_ah = rival.type_in_rig, rival.cell_type.model.capacity_ah
    empty, full = cell_type.window(rival.states, rival.range_v)[:, 0]
    states = np.tile(rival.states[0], (len(c_rates), 1))
    states[:, at.START], states[:, at.SLOWNESS] = empty, 0.0
    plans = []
    for c_rate in c_rates:
        time_s = 3600 * (full - empty) / c_rate * np.append(0.0, CHARGES)
        current_a = np.full(len(time_s), c_rate * capacity_ah)
        plans.append(replay.plan_steps(time_s, current_a, 0 * time_s, capacity_ah, PACE))
        plans[-1][:, replay.SURROUNDINGS_K] = rival.surroundings_k
    values, came_from = Values(states, cell_type.shared), -np.ones(len(states))
    anode_v = cell_type.model.jacobian(values, plans, came_from, with_shared=True)[1]
    anode_v.by_state[:, at.START] = 0.0
    return anode_v
