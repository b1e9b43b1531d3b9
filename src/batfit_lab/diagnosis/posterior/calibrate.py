"""From a few cycles of some lives to their type: its best fit, and the rivals that count.

The most usual cell is searched for its electrodes. The fits that finish go on with the other cells.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batfit_lab.base.arrays import Array, spread
from batfit_lab.celltypes.cell_type import CellType, Facts
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit import finishing, plausibility, priors, track
from batfit_lab.diagnosis.fit.candidates import Candidate, weights
from batfit_lab.diagnosis.fit.first_guess import anchor_of
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.search import Electrodes
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.fit.study import first_rows, pose
from batfit_lab.diagnosis.fit.track import Guide
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.posterior import laplace
from batfit_lab.diagnosis.posterior.window import own_range_v

N_LEVELS = 9  # of voltage, by which cells are compared before any fit


def calibrate(
    settings: FitSettings, histories: Sequence[History], given: Electrodes
) -> tuple[CellType, Guide]:
    """The type that these cells share, and the states of the most usual one's studied cycles."""
    lead = histories[most_usual(histories)]
    searched = Part.of(lead, lead.studied(settings.search.n_cycles))
    studied, others = Part.of(lead, lead.studied()), [h for h in histories if h is not lead]
    if given.cell is None:
        plausibility.refuse_a_half_cell(settings, searched)
    candidates, studied = finishing.best_fits(settings, searched, studied, given, not others)
    objection, parts = plausibility.objection_to(candidates[0], given, searched), [studied]
    if others:
        candidates, parts = _with_others(candidates, studied, others)
    weighed = [pair for pair in zip(candidates, weights(candidates), strict=True) if pair[1]]
    weighed.sort(key=lambda pair: -pair[1])
    best, *rivals = (_as_type(candidate, parts, weight) for candidate, weight in weighed)
    named = [str(each) for each in rivals if each.facts.weight > settings.rivals.named_weight]
    others_named = tuple(name for name in dict.fromkeys(named) if name != str(best))
    facts = best.facts.model_copy(update={"rivals": others_named, "objection": objection})
    states = weighed[0][0].fit.values.states[: len(parts[0].rows)]
    return replace(best, facts=facts, rivals=tuple(rivals)), Guide(parts[0], states)


def relearnt(settings: FitSettings, cell_type: CellType, guide: Guide) -> tuple[CellType, Guide]:
    """Each of a type's fits, run on from where it is with only the guide's cycles to learn from."""
    part, fits, types = guide.part, [], []
    for own in cell_type.fits:
        values = Values(own.like(cell_type, guide.states), own.shared)
        begun = Fit.at(pose(settings, own.model, [part]), values, f"{own}, for the checks")
        fit = minimise(begun.with_repeats(own.facts.repeats), settings.search.unlearning)
        conditions = laplace.conditions(part, own.model, own.facts.usual_c_rate)
        noise_root, drift_root = laplace.type_roots(fit, conditions, first_rows([part]))
        fresh, shared = fit.values.states[0], fit.values.shared
        types.append(CellType(own.facts, own.model, shared, fresh, noise_root, drift_root))
        fits.append(fit)
    return replace(types[0], rivals=tuple(types[1:])), Guide(part, fits[0].values.states)


def teachers(settings: FitSettings, histories: Sequence[History]) -> list[History]:
    """Those that a shared type is learnt from. `update.py` says how the cold ones are read."""
    warm = [each for each in histories if each.temperature_k >= settings.search.cold_k]
    return warm or list(histories)


def signature_v(history: History) -> Array:
    """The voltages that a wide, early cycle spends equal shares of its charge below."""
    records = [history.records[k] for k in history.studied()]
    points = records[anchor_of(records)].points
    order, passed = points.voltage_v.argsort(), np.abs(np.gradient(points.charge))
    shares = np.cumsum(passed[order]) / passed.sum()
    return np.interp(np.linspace(0, 1, N_LEVELS + 2)[1:-1], shares, points.voltage_v[order])


def most_usual(histories: Sequence[History]) -> int:
    """The place of the cell whose curve is nearest to the median of them all."""
    signatures_v = np.array([signature_v(each) for each in histories])
    return int(np.abs(signatures_v - np.median(signatures_v, axis=0)).sum(axis=1).round(4).argmin())


def _with_others(
    candidates: Sequence[Candidate], lead: Part, others: Sequence[History]
) -> tuple[list[Candidate], list[Part]]:
    """Fitted again beside some of the other cells. An outlier is left out of the calibration."""
    settings, types = candidates[0].fit.problem.settings, [_as_type(c, [lead]) for c in candidates]
    parts, states = [lead], [[each.fit.values.states] for each in candidates]
    for history in (others[k] for k in spread(len(others), settings.search.max_cells - 1)):
        part = Part.of(history, history.studied(settings.search.cycles_of_each))
        placed = track.from_scratch(settings, types[0], part)
        if track.is_outlier(types[0], placed):
            continue
        parts.append(part)
        states[0].append(placed.values.states)
        for rival, own in zip(types[1:], states[1:], strict=True):
            fit = track.through_rival(settings, rival, types[0], part, placed.values.states)
            own.append(fit.values.states)

    def together(candidate: Candidate, own_states: list[Array]) -> Candidate:
        alone = candidate.fit
        values = alone.values._replace(states=np.concatenate(own_states))
        # Cells of a type begin alike, so what a warmer one gains goes into the activation energies.
        model, fresh = alone.problem.model, alone.values.states[0]
        alike = [priors.like_fresh(settings.priors, model, fresh, k) for k in first_rows(parts)[1:]]
        fit = Fit.at(pose(settings, model, parts).believing(*alike), values, alone.label)
        return replace(candidate, fit=fit.with_repeats(alone.problem.errors.repeats))

    return finishing.settled(list(map(together, candidates, states))), parts


def _as_type(candidate: Candidate, parts: Sequence[Part], weight: float = 1.0) -> CellType:
    fit, template, firsts = candidate.fit, candidate.template, first_rows(parts)
    model, (states, shared) = fit.problem.model, fit.values
    pairs = zip(parts, np.split(states, firsts[1:]), strict=True)
    low_v, high_v = np.array([own_range_v(model, shared, *each) for each in pairs]).T
    temperatures_k = np.concatenate([each.history.temperatures_k for each in parts])
    coolest_k = min(each.history.temperature_k for each in parts)
    usual_c_rate = float(np.median(np.concatenate([each.history.c_rates for each in parts])))
    facts = Facts(
        electrodes=template.names,
        is_built_in=template.is_built_in,
        has_converged=not fit.is_moving.any(),
        voltage_range_v=(low_v.min(), high_v.max()),
        largest_c_rate=fit.problem.batch.top_c_rate,
        usual_c_rate=usual_c_rate,
        temperature_range_k=(min(temperatures_k.min(), coolest_k), temperatures_k.max()),
        life_root_cycles=max(each.life_root_cycles for each in parts),
        error_v=fit.error_v,
        notes=model.template.notes,
        weight=weight,
        is_one_way=all(each.history.is_one_way for each in parts),
        repeats=fit.problem.errors.repeats,
    )
    conditions = np.vstack([laplace.conditions(each, model, usual_c_rate) for each in parts])
    roots = laplace.type_roots(fit, conditions, firsts)
    return CellType(facts, model, shared, states[firsts].mean(axis=0), *roots)
