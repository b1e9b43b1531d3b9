"""From a few cycles of some lives to their type.

The most usual cell is searched for its electrodes. The winner goes on with the zoned model and
the other cells, until it has converged. The losers say how much the answer hangs on that choice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.stocks import stocks
from batfit_lab.celltypes.cell_type import CellType, Facts
from batfit_lab.celltypes.model import ZONES
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis import doubt, search, templates, track
from batfit_lab.diagnosis.fit.first_guess import anchor_of
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.plausibility import objection_to
from batfit_lab.diagnosis.search import Trial
from batfit_lab.diagnosis.study import Part, carried_over, pose, split
from batfit_lab.diagnosis.track import Guide

MAX_ROUNDS, MAX_ITERATIONS, TOLERANCE = 4, 60, 0.03
RIVAL_SCORE = 0.1  # a rival that scores this much worse weighs 1 / e as much
NAMED_RIVAL = 0.1  # of the weight: electrodes that have more are named in the report
MAX_CELLS, CYCLES_OF_EACH = 6, 5  # that a type is learnt from, where there are several
STRANGER_RATIO, STRANGER_V = 4.0, 0.003  # of a cell's error, against the most usual cell's
N_LEVELS = 9  # of voltage, by which cells are compared before any fit


@dataclass(frozen=True)
class Electrodes:
    """As the user gave them: names, files or mappings, or a whole described cell."""

    anode: Any = None
    cathode: Any = None
    cell: Cell | None = None


@dataclass(frozen=True)
class Calibration:
    cell_type: CellType
    guides: dict[str, Guide]  # of the cells that it was learnt from


def calibrate(histories: Sequence[History], given: Electrodes, threads: int = 1) -> Calibration:
    lead = histories[most_usual(histories)]
    searched = Part.of(lead, lead.studied(search.N_CYCLES))
    if given.cell is None:
        search.refuse_a_half_cell(lead)
        trials = search.search(searched, given.anode, given.cathode, threads)
    else:
        template = templates.from_cell(lead, given.cell)
        trials = search.race([search.begin(searched, template, s, threads) for s in search.STARTS])
    best = trials[0].fit
    part = Part.of(lead, lead.studied())
    states = carried_over(best.problem.model, searched, best.values, part)
    model = replace(best.problem.model, physics=ZONES)
    fit = Fit.at(pose(model, [part]), Values(states, best.values.shared))
    fit, parts = _settled(fit), [part]
    objection = objection_to(searched, trials, fit, given.anode, given.cathode)
    cell_type = _as_type(fit, parts, trials, objection)
    if others := [each for each in histories if each is not lead]:
        fit, parts = _with_others(cell_type, fit, part, others)
        cell_type = _as_type(fit, parts, trials, objection)
    guides = zip(parts, split(parts, fit.values.states), strict=True)
    return Calibration(cell_type, {each.history.name: Guide(each, own) for each, own in guides})


def _settled(fit: Fit) -> Fit:
    """A cost may creep on for long. More rounds are run only while the losses move too."""
    for _ in range(MAX_ROUNDS):
        if not (fit := minimise(fit, MAX_ITERATIONS, TOLERANCE)).is_moving.any():
            break
    return fit


def signature_v(history: History) -> Array:
    """The voltages that a wide, early cycle spends equal shares of its charge below."""
    records = [history.records[k] for k in history.studied()]
    points = records[anchor_of(records)].points
    order, passed = points.voltage_v.argsort(), np.abs(np.gradient(points.charge))
    shares = np.cumsum(passed[order]) / passed.sum()
    return np.interp(np.linspace(0, 1, N_LEVELS + 2)[1:-1], shares, points.voltage_v[order])


def most_usual(histories: Sequence[History]) -> int:
    signatures_v = np.array([signature_v(each) for each in histories])
    return int(np.abs(signatures_v - np.median(signatures_v, axis=0)).sum(axis=1).round(4).argmin())


def is_stranger(cell_type: CellType, error_v: float) -> bool:
    return not error_v <= max(STRANGER_RATIO * cell_type.facts.error_v, STRANGER_V)


def _with_others(
    cell_type: CellType, fit: Fit, lead: Part, others: Sequence[History]
) -> tuple[Fit, list[Part]]:
    """Fitted again beside some of the other cells. One that is not of the type has no say."""
    parts, states = [lead], [fit.values.states]
    for history in (others[k] for k in spread(len(others), MAX_CELLS - 1)):
        part = Part.of(history, history.studied(CYCLES_OF_EACH))
        placed = track.from_scratch(cell_type, part)
        if not is_stranger(cell_type, placed.problem.errors.usual_v(placed.residual_v)):
            parts.append(part)
            states.append(placed.values.states)
    values = Values(np.concatenate(states), fit.values.shared)
    return _settled(Fit.at(pose(cell_type.model, parts), values)), parts


def _as_type(fit: Fit, parts: Sequence[Part], trials: Sequence[Trial], objection: str) -> CellType:
    model, template = fit.problem.model, trials[0].template
    firsts = np.cumsum([0, *(len(each.rows) for each in parts[:-1])])
    weights = softmax([-each.score / RIVAL_SCORE for each in trials])
    rivals = [str(t.template) for t, w in zip(trials, weights, strict=True) if w > NAMED_RIVAL]
    ranges_v = np.array([each.history.voltage_range_v for each in parts])
    temperatures_k = np.concatenate([each.history.temperatures_k for each in parts])
    usual_c_rate = float(np.median(np.concatenate([each.history.c_rates for each in parts])))
    facts = Facts(
        electrodes=template.names,
        is_built_in=template.is_built_in,
        rivals=tuple(name for name in dict.fromkeys(rivals) if name != str(template)),
        objection=objection,
        has_converged=not fit.is_moving.any(),
        voltage_range_v=(ranges_v[:, 0].min(), ranges_v[:, 1].max()),
        largest_c_rate=fit.problem.batch.top_c_rate,
        usual_c_rate=usual_c_rate,
        temperature_range_k=(temperatures_k.min(), temperatures_k.max()),
        life_root_cycles=max(each.life_root_cycles for each in parts),
        error_v=fit.problem.errors.usual_v(fit.residual_v),
        rival_sd=_rival_sd(trials, weights),
        notes=model.template.notes,
    )
    changes = np.vstack([doubt.conditions(each, model, usual_c_rate) for each in parts])
    moves = doubt.type_moves(fit, changes, firsts)
    return CellType(facts, model, fit.values.shared, fit.values.states[firsts].mean(axis=0), *moves)


def _rival_sd(trials: Sequence[Trial], weights: Array) -> dict[str, float]:
    changes = []
    for trial in trials:
        model, ends = trial.fit.problem.model, trial.fit.values.states[[0, -1]]
        held = stocks(model.template.design, model.lithium_ah(ends), list(model.sizes_ah(ends).T))
        changes.append({mode: np.log(max(each[1] / each[0], 1e-3)) for mode, each in held.items()})
    return {
        mode: float(np.sqrt(weights @ [(each.get(mode, best) - best) ** 2 for each in changes]))
        for mode, best in changes[0].items()
    }
