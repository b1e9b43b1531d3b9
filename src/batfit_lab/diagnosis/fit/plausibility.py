"""Whether a cell can be of the electrodes that were fitted to it.

Potentials that are merely unknown widen the bands. They are objected to only where the cell is of
a kind that is not modelled, or where a name was given and the data refute it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from batfit_lab.cells.families import FAMILIES
from batfit_lab.diagnosis.fit import first_guess, search, templates
from batfit_lab.diagnosis.fit.candidates import Candidate
from batfit_lab.diagnosis.fit.search import Electrodes
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.history.gathering import half_cell
from batfit_lab.diagnosis.history.part import Part

LOWEST_MEAN_V = 2.85  # of a cell with a graphite anode, over its charge: LFP's is 3.2
MOST_BENT = 3.0  # the shared values' root mean square, in the sd of their prior
MOST_LITHIUM, WHOLE_SWING_V = 4.0, 0.8  # in capacities, of a cell whose voltage swings so far
SUSPECT_BEND = 0.75  # a named cathode that is bent less needs no second opinion
REFUTING_SCORE = 0.25
HALF_CELL_ERROR_V, HALF_CELL_SWING_V = 0.006, 0.7
REMEDY = "give the cell's own half-cell curves as anode= and cathode="


def refuse_a_half_cell(settings: FitSettings, part: Part) -> None:
    """A cathode against lithium has a full cell's voltages, but none of an anode's features."""
    points = part.records[first_guess.anchor_of(part.records)].points
    if np.ptp(points.voltage_v) < HALF_CELL_SWING_V:
        return
    for name in templates.CATHODES:
        template = templates.from_electrodes(part.history, "graphite", name)
        balance = search.usual_balance(settings, template)
        bare = replace(balance, potentials_v=balance.potentials_v * [[0], [1]], offset_sd_v=1e-3)
        if np.abs(bare.error_v(bare.search(points, 1)[1], points)).mean() < HALF_CELL_ERROR_V:
            raise half_cell(part.history.name, "cathode", f"{name} alone explains it")


def objection_to(best: Candidate, given: Electrodes, searched: Part) -> str:
    """To the best fit, in words, or nothing. Any second opinion is on the `searched` cycles."""
    template, problem, values = best.template, best.fit.problem, best.fit.values
    model, points = problem.model, problem.batch.points
    mean_v = np.average(points.voltage_v, weights=np.abs(points.c_rate) + 1e-9)
    if all(template.is_built_in) and mean_v < LOWEST_MEAN_V:
        return (
            f"it works at {mean_v:.1f} V, as no cell with a graphite anode does. "
            f"For LTO or sodium, {REMEDY}"
        )
    lithium = model.lithium_ah(values.states[0]) / model.capacity_ah
    if lithium > MOST_LITHIUM and np.ptp(searched.history.voltage_range_v) > WHOLE_SWING_V:
        return f"{template} fits only with {lithium:.0f} times its capacity of lithium: {REMEDY}"
    bend = float(np.sqrt(np.mean(values.shared**2)))
    if templates.is_built_in(given.cathode, "cathode") and (
        bend > SUSPECT_BEND or not _looks_right(best, searched, given.anode or "graphite")
    ):
        unnamed = Electrodes(given.anode or template.names[0])
        free = search.search(problem.settings, searched, unnamed, problem.errors.repeats)[0]
        if free.fit.score < best.searched_score - REFUTING_SCORE:
            return (
                f"{free.template} fits far better than {template}: leave cathode= out, or {REMEDY}"
            )
    if bend > MOST_BENT:
        return f"the potentials of {template} had to be bent out of all recognition: {REMEDY}"
    return ""


def _looks_right(best: Candidate, searched: Part, anode: Any) -> bool:
    """By its first guess. Where the data count for little, even a wrong potential bends little."""
    problem = best.fit.problem
    if problem.errors.repeats <= problem.settings.errors.poor_repeats:
        return True
    families = [templates.from_electrodes(searched.history, anode, name) for name in FAMILIES]
    found = search.plausible(problem.settings, searched, [best.template, *families])
    return any(each is best.template for each in found)
