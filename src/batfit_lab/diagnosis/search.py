"""Which electrodes a cell has, and which of the fit's minima is the deepest.

Electrodes and first guesses race on a few cycles, with the quick, even model. They start with the
errors taken as large, so that the potentials' broad shapes settle before their fine steps pull.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.corrections import Kind
from batfit_lab.cells.families import FAMILIES
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import EVEN
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis import templates
from batfit_lab.diagnosis.fit import first_guess
from batfit_lab.diagnosis.fit.first_guess import Balance
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.history import History, half_cell
from batfit_lab.diagnosis.study import Part, pose
from batfit_lab.diagnosis.templates import Template

N_CYCLES = 4
OWN_OFFSET_V, BUILT_IN_OFFSET_V = 0.005, 0.03  # the sd of a pair of potentials' difference
PLAUSIBLE_RATIO, PLAUSIBLE_COST = 2.5, 8.0  # of a family's first guess, against the best one's
MAX_FAMILIES = 3
TAIL_X = 0.02  # where an anode's steep end is
# What a second material must gain in score. Less than this, and it passes for whatever else the
# model lacks. A blend of cathodes is one curve, and so has less to prove.
HANDICAPS = {"graphite_silicon": 0.15, "nickel oxide with lmo": 0.05}
RARE_HANDICAP = 0.5  # more for silicon beside LFP, whose cells are hardly ever made with it
SAME_SHARED, SAME_STOCK = 0.5, 0.03  # in the sd of every shared value; in a stock's logarithm
HOPELESS = 0.6  # a score so far behind the best is not caught up
HALF_CELL_ERROR_V, HALF_CELL_SWING_V = 0.006, 0.7


@dataclass(frozen=True)
class Start:
    """A first guess is held to a balance that differs so from the usual one."""

    anode: float = 0.0  # in the logarithm of its size
    lithium: float = 0.0  # in the cathode's size
    tail: float = 0.0  # the warp of a built-in anode's steep end: negative is broader
    firmness: float = 5.0


STARTS = (
    Start(firmness=1.0),
    Start(anode=0.25, tail=-0.7),
    Start(anode=-0.1, tail=-0.4),
    Start(anode=0.2, lithium=0.1),  # the cathode, and not the anode, ends the discharge
)


@dataclass(frozen=True)
class Heat:
    least_error_v: float
    max_iterations: int
    tolerance: float
    n_going_on: int


HEATS = (Heat(0.005, 7, 0.3, 4), Heat(0.0015, 10, 0.2, 3), Heat(0.0007, 30, 0.04, 3))


@dataclass(frozen=True)
class Trial:
    template: Template
    fit: Fit

    @property
    def score(self) -> float:
        is_rare = "graphite_silicon" in self.template.chosen and "lfp" in self.template.names
        handicap = sum(HANDICAPS.get(name, 0.0) for name in self.template.chosen)
        return self.fit.score + handicap + RARE_HANDICAP * is_rare

    def has_met(self, other: "Trial") -> bool:
        """Whether the two have come to the same place."""
        if self.template.names != other.template.names:
            return False
        states, shared = (
            np.abs(a - b) for a, b in zip(self.fit.values, other.fit.values, strict=True)
        )
        stocks = states[:, [at.LITHIUM, at.ANODE, at.CATHODE]]
        return bool(shared.max() < SAME_SHARED and stocks.max() < SAME_STOCK)


def race(trials: Sequence[Trial], heats: Sequence[Heat] = HEATS) -> list[Trial]:
    """Those that finish, the best first."""
    for heat in heats:
        trials = _going_on([_run(each, heat) for each in trials], heat)
    return sorted(trials, key=lambda trial: trial.score)


def _going_on(trials: Sequence[Trial], heat: Heat) -> list[Trial]:
    """The best few, however many materials they have. Those that fail a handicap fail it later."""
    ranked = sorted(trials, key=lambda trial: trial.fit.score)
    distinct = [t for k, t in enumerate(ranked) if not any(map(t.has_met, ranked[:k]))]
    hopeful = [t for t in distinct if t.fit.score <= ranked[0].fit.score + HOPELESS]
    plainest = min(ranked, key=lambda trial: (len(trial.template.model.sides), trial.score))
    return [*(t for t in hopeful[: heat.n_going_on] if t is not plainest), plainest]


def search(part: Part, anode: Any, cathode: Any, threads: int) -> list[Trial]:
    """An electrode that is None is chosen among the built-in ones."""

    def template(anode_name: str, cathode_name: str) -> Template:
        found = templates.from_electrodes(
            part.history, anode or anode_name, cathode or cathode_name
        )
        chosen = [anode_name] * (not anode) + [cathode_name] * (not cathode)
        return replace(found, chosen=tuple(chosen))

    plain = [template("graphite", name) for name in ([""] if cathode else FAMILIES)]
    plain = plain if cathode else _plausible(part, plain)
    entrants = [(plain[0], start) for start in STARTS]
    entrants += [(each, start) for each in plain[1:] for start in STARTS[:2]]
    trials = race([begin(part, *each, threads) for each in entrants], HEATS[:1])
    if not anode:
        blend = template("graphite_silicon", trials[0].template.names[1])
        blended = [_blended(part, trials[0], blend), begin(part, blend, STARTS[0], threads)]
        trials = _going_on([*trials, race(blended, HEATS[:1])[0]], HEATS[0])
    return race(trials, HEATS[1:])


def _blended(part: Part, plain: Trial, blend: Template) -> Trial:
    """Where a fit of graphite alone has got to, with silicon in place of its anode's bends."""
    old, (states, shared) = plain.fit.problem.model, plain.fit.values
    blend = templates.resized(blend, _cathode_ah(plain.template) / _cathode_ah(blend))
    new = replace(blend.model, physics=EVEN, threads=old.threads)
    grown = np.column_stack([states, states[:, at.ANODE]])
    grown[:, at.LITHIUM] += np.log(old.lithium_ah(states) / new.lithium_ah(grown))
    grown[:, at.SIZES :] += np.log(old.electrodes_ah(states) / new.electrodes_ah(grown))[
        :, new.sides
    ]
    shared = np.append(shared, np.zeros(new.n_shared - old.n_shared))
    shared[new.edges[0] + 1 : new.edges[1]] = 0.0  # all but its level
    return Trial(blend, Fit.at(pose(new, [part]), Values(grown, shared)))


def _cathode_ah(template: Template) -> float:
    return float(template.model.electrodes_ah(np.zeros(len(template.model.state_table)))[1])


def _balance(template: Template, shared: Array) -> Balance:
    offset_sd_v = BUILT_IN_OFFSET_V if any(template.is_built_in) else OWN_OFFSET_V
    model = template.model
    return Balance.of(model, np.zeros(len(model.state_table)), shared, offset_sd_v)


def _plausible(part: Part, candidates: list[Template]) -> list[Template]:
    """By the first guess of one cycle, the best first."""
    points = part.records[first_guess.anchor_of(part.records)].points
    balances = [_balance(each, np.zeros(each.model.n_shared)) for each in candidates]
    costs = np.array([each.search(points)[0] for each in balances])
    best = costs.argsort()[:MAX_FAMILIES]
    return [
        candidates[k] for k in best if costs[k] < PLAUSIBLE_RATIO * costs.min() + PLAUSIBLE_COST
    ]


def refuse_a_half_cell(history: History) -> None:
    """A cathode against lithium has a full cell's voltages, but none of an anode's features."""
    records = [history.records[k] for k in history.studied(N_CYCLES)]
    points = records[first_guess.anchor_of(records)].points
    if np.ptp(points.voltage_v) < HALF_CELL_SWING_V:
        return
    for name in templates.CATHODES:
        template = templates.from_electrodes(history, "graphite", name)
        balance = _balance(template, np.zeros(template.model.n_shared))
        bare = replace(balance, potentials_v=balance.potentials_v * [[0], [1]], offset_sd_v=1e-3)
        if np.abs(bare.error_v(bare.search(points, 1)[1], points)).mean() < HALF_CELL_ERROR_V:
            raise half_cell(history.name, "cathode", f"{name} alone explains it")


def begin(part: Part, template: Template, start: Start, threads: int) -> Trial:
    shared, model = np.zeros(template.model.n_shared), template.model
    if template.is_built_in[0]:
        tail = model.corrections[0].coefficients_for(Kind.WARP, TAIL_X, start.tail)
        shared[model.edges[0] : model.edges[1]] = tail
    usual = _balance(template, shared)
    balance = replace(
        usual,
        usual_ratio=usual.usual_ratio + start.anode,
        usual_lithium=usual.usual_lithium + start.lithium,
        firmness=start.firmness,
    )
    _, anchored = balance.search(part.records[first_guess.anchor_of(part.records)].points)
    guessed_ah = model.capacity_ah * np.exp(anchored[first_guess.CATHODE_SIZE])
    template = templates.resized(template, float(guessed_ah / _cathode_ah(template)))
    model = replace(template.model, physics=EVEN, threads=threads)
    states = first_guess.guess_states(model, balance, part.records, anchored)
    values = Values(states, shared + first_guess.guess_shared(model, anchored))
    return Trial(template, Fit.at(pose(model, [part]), values))


def _run(trial: Trial, heat: Heat) -> Trial:
    fit = minimise(trial.fit.down_to(heat.least_error_v), heat.max_iterations, heat.tolerance)
    return replace(trial, fit=fit)
