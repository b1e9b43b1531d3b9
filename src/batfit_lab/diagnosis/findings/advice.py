"""Why a mode is unresolved, and the measurement that would help, if there is one."""

import numpy as np
import pandas as pd

from batfit_lab.celltypes import parameters as at
from batfit_lab.diagnosis.findings.verdicts import Verdict
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.posterior.posterior import Posterior
from batfit_lab.diagnosis.quantities.modes import modes_in

SEEN_ANODE_X = 0.15  # a discharge that gets below this has reached the anode's steep end
WHOLE_SWING_V = 0.6
SLOW_C_RATE = 0.15
NEW_PROTOCOL = (
    "at a new rate or temperature, the model's error looks like a loss. "
    "The first cycle's protocol, run again, would settle it"
)


def for_unresolved(posterior: Posterior, studied: Part, results: pd.DataFrame) -> dict[str, str]:
    """A sentence for each mode that is unresolved in some cycle."""
    usable = (results["verdict"] == Verdict.OK).to_numpy()
    is_unanchored = studied.history.is_unanchored(first := int(usable.argmax()))
    is_anchored = usable & ~is_unanchored & (np.arange(len(usable)) != first)
    found = {}
    for mode in modes_in(results):
        if (is_open := results[f"{mode}_status"] == "unresolved").any():
            is_flat = mode == "lam_pe" and posterior.cell_type.model.has_flat_cathode
            is_only_that = is_unanchored.any() and not is_open[is_anchored].any() and not is_flat
            why = NEW_PROTOCOL if is_only_that else _why(mode, posterior, studied)
            found[mode] = f"{mode} is unresolved: {why}"
    return found


def _why(mode: str, posterior: Posterior, studied: Part) -> str:
    cell_type, records = posterior.cell_type, studied.records
    model, states = cell_type.model, posterior.states[studied.rows]
    lowest = states[:, at.START] + [each.points.charge.min() for each in records]
    emptiest_x = (lowest * model.capacity_ah / model.electrodes_ah(states)[:, 0]).min()
    c_rates = [each.points.c_rate for each in records]
    if mode == "lam_pe" and cell_type.model.has_flat_cathode:
        why = "the cathode's potential is flat, so its size does not show"
        cure = "A half-cell of the aged cathode"
    elif emptiest_x > SEEN_ANODE_X or np.ptp(studied.history.voltage_range_v) < WHOLE_SWING_V:
        why, cure = "the cycles cover too little of the window", "A full cycle"
    elif not any(each.min() < 0 < each.max() for each in c_rates):
        why = "one direction alone cannot tell a smaller electrode from a slower one"
        cure = "A charge and a discharge"
    elif min(np.abs(each).max() for each in c_rates) > SLOW_C_RATE:
        why, cure = "the overpotentials hide it", "A C/20 cycle, early and late in life,"
    elif any(cell_type.facts.is_built_in):
        why, cure = "other potentials fit as well", "The cell's own half-cell curves"
    else:
        return "the model's own error is as large as its trace in the voltage"
    return f"{why}. {cure} would settle it"
