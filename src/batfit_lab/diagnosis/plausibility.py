"""Whether a cell can be of the electrodes that were fitted to it.

Potentials that are merely unknown widen the bands. They are objected to only where the cell is of
a kind that is not modelled, or where a name was given and the data refute it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from batfit_lab.diagnosis import search
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.search import Trial
from batfit_lab.diagnosis.study import Part
from batfit_lab.diagnosis.templates import is_built_in

LOWEST_MEAN_V = 2.85  # of a cell with a graphite anode, over its charge: LFP's is 3.2
MOST_BENT = 3.0  # the shared values' root mean square, in the sd of their prior
MOST_LITHIUM, WHOLE_SWING_V = 4.0, 0.8  # in capacities, of a cell whose voltage swings so far
SUSPECT_BEND = 0.75  # a named cathode that is bent less needs no second opinion
REFUTING_SCORE = 0.25
REMEDY = "give the cell's own half-cell curves as anode= and cathode="


def objection_to(part: Part, trials: Sequence[Trial], fit: Fit, anode: Any, cathode: Any) -> str:
    """In words, or nothing. `trials` were run on `part`, and `fit` went on from the first."""
    template, model, points = trials[0].template, fit.problem.model, fit.problem.batch.points
    mean_v = np.average(points.voltage_v, weights=np.abs(points.c_rate) + 1e-9)
    if all(template.is_built_in) and mean_v < LOWEST_MEAN_V:
        return (
            f"it works at {mean_v:.1f} V, as no cell with a graphite anode does. "
            f"For LTO or sodium, {REMEDY}"
        )
    lithium = model.lithium_ah(fit.values.states[0]) / model.capacity_ah
    if lithium > MOST_LITHIUM and np.ptp(part.history.voltage_range_v) > WHOLE_SWING_V:
        return f"{template} fits only with {lithium:.0f} times its capacity of lithium: {REMEDY}"
    bend = float(np.sqrt(np.mean(fit.values.shared**2)))
    if is_built_in(cathode, "cathode") and bend > SUSPECT_BEND:
        free = search.search(part, anode or template.names[0], None, model.threads)[0]
        if free.score < trials[0].score - REFUTING_SCORE:
            return (
                f"{free.template} fits far better than {template}: leave cathode= out, or {REMEDY}"
            )
    if bend > MOST_BENT:
        return f"the potentials of {template} had to be bent out of all recognition: {REMEDY}"
    return ""
