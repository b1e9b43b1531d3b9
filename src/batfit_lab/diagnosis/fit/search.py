"""Which electrodes a cell may have, and the deepest minima of its fit: a multi-start in stages.

Each pair of electrodes is begun from a few first guesses, on a few cycles, with the quick, even
model. Some starts first run on a problem whose data count for little, which has few minima, and
follow their minimum as the data are weighed in. After each stage only the best go on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.corrections import RICH_SILICON, Corrections, Kind
from batfit_lab.cells.families import FAMILIES
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import EVEN
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit import first_guess, templates
from batfit_lab.diagnosis.fit.candidates import Candidate, after_stage, counting, going_on, ranked
from batfit_lab.diagnosis.fit.first_guess import Balance
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.settings import FitSettings, Start
from batfit_lab.diagnosis.fit.study import pose
from batfit_lab.diagnosis.fit.templates import Template
from batfit_lab.diagnosis.history.part import Part

TAIL_X = 0.02  # where an anode's steep end is
SILICON = 2  # among the materials of a cell with the built-in blend


@dataclass(frozen=True)
class Electrodes:
    """As the user gave them: names, files or mappings, or a whole described cell."""

    anode: Any = None
    cathode: Any = None
    cell: Cell | None = None

    @property
    def has_potentials(self) -> bool:
        """Whether both are the cell's own, and not built-in ones."""
        both = {"anode": self.anode, "cathode": self.cathode}.items()
        return bool(self.cell) or all(e and not templates.is_built_in(e, side) for side, e in both)


def search(settings: FitSettings, part: Part, given: Electrodes, repeats: float) -> list[Candidate]:
    """The best few fits of these cycles, the best first.

    An electrode that was not given is chosen among the built-in ones. `repeats` says how
    little the data count, as in `errors.py`.
    """
    own, history = settings.search, part.history
    is_smooth = repeats > settings.errors.least_repeats  # and so needs no annealing

    def template(anode: str, cathode: str) -> Template:
        if given.cell is not None:
            return templates.from_cell(history, given.cell)
        electrodes = given.anode or anode, given.cathode or cathode
        return templates.from_electrodes(history, *electrodes, is_poor=is_smooth)

    if given.cathode or given.cell:
        plain = [template("graphite", "")]
    else:
        families = [template("graphite", name) for name in FAMILIES]
        plain = plausible(settings, part, families)[: own.max_families]
    plain = [_sized(settings, part, each) for each in plain]
    starts = [each for each in own.starts if not (is_smooth and each.is_annealed)]
    entrants = [(plain[0], start) for start in starts]
    entrants += [(each, start) for each in plain[1:] for start in starts[:2]]
    candidates = after_stage(
        [_begin(settings, part, *each, repeats) for each in entrants], own.stages[0]
    )
    if not (given.anode or given.cell):
        blend = template("graphite_silicon", candidates[0].template.names[1])
        blend = templates.resized(blend, _cathode_ah(candidates[0].template) / _cathode_ah(blend))
        blended = [
            _blended(part, candidates[0], blend),
            _begin(settings, part, blend, own.starts[0], repeats),
        ]
        candidates = ranked([*candidates, after_stage(blended, own.stages[0])[0]])
    for stage, n_going_on in zip(own.stages[1:], own.n_going_on, strict=False):
        candidates = after_stage(going_on(candidates, n_going_on), stage)
    if _is_rich_in_silicon(candidates[0]):
        candidates = ranked([*_with_freer_silicon(candidates[0]), *candidates[1:]])
    return counting(going_on(candidates, own.n_going_on[-1]), with_plainest=True)


def _blended(part: Part, plain: Candidate, blend: Template) -> Candidate:
    """Where a fit of graphite alone has got to, with silicon in place of its anode's bends."""
    problem, (states, shared) = plain.fit.problem, plain.fit.values
    old, new = problem.model, replace(blend.model, physics=EVEN, threads=problem.model.threads)
    grown = np.column_stack([states, states[:, at.ANODE]])
    grown[:, at.LITHIUM] += np.log(old.lithium_ah(states) / new.lithium_ah(grown))
    resizing = np.log(old.electrodes_ah(states) / new.electrodes_ah(grown))
    grown[:, at.SIZES :] += resizing[:, new.sides]
    shared = np.append(shared, np.zeros(new.n_shared - old.n_shared))
    shared[new.edges[0] + 1 : new.edges[1]] = 0.0  # all but its level
    label = f"{plain.fit.label}, with silicon"
    fit = Fit.at(pose(problem.settings, new, [part]), Values(grown, shared), label)
    return Candidate(blend, fit.with_repeats(problem.errors.repeats))


def _is_rich_in_silicon(candidate: Candidate) -> bool:
    model, first = candidate.fit.problem.model, candidate.fit.values.states[0]
    silicon_ah, anode_ah = model.sizes_ah(first)[SILICON:].sum(), model.electrodes_ah(first)[0]
    least_share = candidate.fit.problem.settings.search.rich_silicon
    return candidate.template.is_built_in[0] and bool(silicon_ah > least_share * anode_ah)


def _with_freer_silicon(blend: Candidate) -> list[Candidate]:
    """Fitted on from where it is, and from a silicon that ends abruptly."""
    problem, (states, shared) = blend.fit.problem, blend.fit.values
    settings, model = problem.settings.search, problem.model
    usual, places = model.corrections[SILICON], slice(model.edges[SILICON], None)
    larger = np.array([RICH_SILICON.get(kind, 1.0) for kind in usual.kinds])
    freer = Corrections(usual.shapes * larger[:, None], usual.kinds)
    corrections = (*model.corrections[:SILICON], freer)
    problem = replace(problem, model=replace(model, corrections=corrections))
    template = replace(blend.template, model=replace(blend.template.model, corrections=corrections))
    found = []
    for warp in (0.0, settings.abrupt_silicon):
        own = shared.copy()
        own[places] = shared[places] / larger + freer.coefficients_for(Kind.WARP, TAIL_X, warp)
        found.append(Candidate(template, Fit.at(problem, Values(states, own), blend.fit.label)))
    for stage in settings.stages[1:]:
        found = after_stage(found, stage)
    return found


def _sized(settings: FitSettings, part: Part, template: Template) -> Template:
    """With the area that a first guess suggests, which all of its starts then share.

    The priors are around the template. Starts of different areas would be different problems, and
    whichever came through would decide the answer.
    """
    points = part.records[first_guess.anchor_of(part.records)].points
    _, guess = usual_balance(settings, template).search(points)
    guessed_ah = template.model.capacity_ah * np.exp(guess[first_guess.CATHODE_SIZE])
    return templates.resized(template, float(guessed_ah / _cathode_ah(template)))


def _cathode_ah(template: Template) -> float:
    return float(template.model.electrodes_ah(np.zeros(len(template.model.state_table)))[1])


def usual_balance(
    settings: FitSettings, template: Template, shared: Array | None = None
) -> Balance:
    """The template's own, for a first guess."""
    model, own = template.model, settings.search
    offset_sd_v = own.built_in_offset_v if any(template.is_built_in) else own.own_offset_v
    shared = np.zeros(model.n_shared) if shared is None else shared
    return Balance.of(model, np.zeros(len(model.state_table)), shared, offset_sd_v)


def plausible(settings: FitSettings, part: Part, tried: Sequence[Template]) -> list[Template]:
    """By the first guess of one cycle, the best first."""
    own, points = settings.search, part.records[first_guess.anchor_of(part.records)].points
    costs = np.array([usual_balance(settings, each).search(points)[0] for each in tried])
    most_cost = own.plausible_ratio * costs.min() + own.plausible_cost
    return [tried[k] for k in costs.argsort() if costs[k] < most_cost]


def _begin(
    settings: FitSettings, part: Part, template: Template, start: Start, repeats: float
) -> Candidate:
    """From the start's first guess, and through the smooth problems if it is annealed."""
    shared, model = np.zeros(template.model.n_shared), template.model
    if template.is_built_in[0]:
        tail = model.corrections[0].coefficients_for(Kind.WARP, TAIL_X, start.tail)
        shared[model.edges[0] : model.edges[1]] = tail
    usual = usual_balance(settings, template, shared)
    balance = replace(
        usual,
        usual_ratio=usual.usual_ratio + start.anode,
        usual_lithium=usual.usual_lithium + start.lithium,
        firmness=start.firmness,
    )
    _, anchored = balance.search(part.records[first_guess.anchor_of(part.records)].points)
    model = replace(template.model, physics=EVEN, threads=settings.threads)
    states = first_guess.guess_states(model, balance, part.records, anchored)
    states[:, [at.I0_A, at.I0_C]] = start.kinetics, -start.kinetics
    values = Values(states, shared + first_guess.guess_shared(model, anchored))
    label = f"{template}, start {settings.search.starts.index(start) + 1}"
    fit = Fit.at(pose(settings, model, [part]), values, label).with_repeats(repeats)
    for stage in settings.search.annealing * start.is_annealed:
        fit = minimise(fit, stage)
    return Candidate(template, fit)
