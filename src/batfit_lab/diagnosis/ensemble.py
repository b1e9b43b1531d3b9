"""Many reasonable fits of one life. Their spread, and each one's doubt, make the bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.balancing import spread
from batfit_lab.diagnosis.chemistry import CLOSE, Candidate, Choice, Map
from batfit_lab.diagnosis.fitting import Fit, Problem, Variant, converge, improve, rescaled
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.model import SIZES, START, Batch, Model, Values

FIRST_ROUNDS, LATER_ROUNDS = (10, 12, 15, 25), (5, 12)
VARIANTS = (
    {"corrections": 3.0, "rates": 2.5},  # first, as `Ensemble.loosest`
    {"drift": 3.5},
    {"corrections": 0.4, "rates": 0.3, "drift": 0.3},
    {"steepness": 3.0, "load": 3.0},
    {"length": 0.02, "drift": 0.3},
    {"charge": 4.0, "length": 0.15},
    {"charge": 0.25, "length": 0.15},
)
MAX_EXTRA_ROUNDS, STILL_FALLING = 4, 3.0
UNBENT = 0.1  # of the corrections' usual freedom
HELD = 0.03  # of its usual freedom, for an electrode that is supposed not to age
AS_GOOD = 1.15  # a fit whose error is within this ratio of the best's cannot be ruled out
COST_DOUBT = 10.0  # differences in cost below this come and go with the variants
FLAT_V = 0.04  # over the middle of its range: such an electrode's size hardly shows
STEEP_ANODE_X = 0.1  # below this content, an anode's potential rises fast
CYCLES_AT_ONCE = 250


@dataclass(frozen=True)
class Ensemble:
    candidate: Candidate
    main: Fit
    seconds: list[Fit]  # as good, from other starts
    variants: list[Fit]  # of the main fit
    rivals: dict[str, Fit]  # with other chemistries
    is_flat: Array  # [(anode, cathode)]
    has_converged: bool

    @property
    def start_weights(self) -> Array:
        """Of the main fit and its seconds."""
        costs = np.array([_cost_as(fit, self.main) for fit in (self.main, *self.seconds)])
        return softmax(-costs / COST_DOUBT)

    @property
    def unseen_anode(self) -> float:
        """The share of the anode that lies between its steep end and the deepest discharge."""
        assert self.main.simulated is not None
        return max(float(self.main.simulated.x[0].min()) - STEEP_ANODE_X, 0.0)

    @property
    def loosest(self) -> Fit:
        return self.variants[0]


def flat_electrodes(model: Model) -> Array:
    middle_v = model.balance.potentials_v.mean(axis=0)[:, 200:-200]
    return (np.ptp(middle_v, axis=1) < FLAT_V) & [False, True]  # graphite's steps are landmarks


def explore(history: History, choice: Choice, each: Map) -> Ensemble:
    rows, is_flat = history.studied(), flat_electrodes(choice.best.model)

    def first_fit(job: tuple[Candidate, Callable[[Fit], Fit]]) -> Fit:
        candidate, lead = job
        # A free flat electrode stands in for whatever else is wrong, and misleads the other modes.
        losses = np.where(flat_electrodes(candidate.model), 0.1, 1.0)
        fit = candidate.start(history, rows, Variant(losses=tuple(losses)))
        return converge(replace(lead(fit), variant=fit.variant), FIRST_ROUNDS)

    jobs = [(choice.best, lead) for lead in STARTS] + [(r, _as_guessed) for r in choice.rivals]
    fits = list(each(first_fit, jobs))
    starts, rivals = fits[: len(STARTS)], fits[len(STARTS) :]
    judge = min(starts, key=lambda fit: fit.error_v)
    main, *seconds = sorted(starts, key=lambda fit: _cost_as(fit, judge))
    for _ in range(MAX_EXTRA_ROUNDS):
        before, main = main.cost, main if main.has_converged else improve(main, FIRST_ROUNDS[-1])
        if has_converged := before - main.cost < STILL_FALLING:
            break
    costs = {str(c): _cost_as(fit, main) for c, fit in zip(choice.rivals, rivals, strict=True)}
    heir = min(choice.stand_ins, key=lambda one: costs[str(one)], default=None)
    if heir is not None and CLOSE * costs[str(heir)] < main.cost:  # the whole life overrules
        others = [one for one in (choice.best, *choice.rivals) if one is not heir]
        return explore(history, Choice(heir, others), each)

    def vary(job: dict[str, float] | int) -> Fit:
        if isinstance(job, dict):
            return converge(replace(main, variant=replace(main.variant, **job)), LATER_ROUNDS)
        return improve(_held(main, (job,)), sum(LATER_ROUNDS))

    varied = list(each(vary, [*VARIANTS, 0, 1] if len(rows) > 1 else VARIANTS))

    def as_good(fits: Sequence[Fit]) -> list[Fit]:
        alike = [replace(fit, variant=main.variant) for fit in fits]
        return [fit for fit in alike if _error_as(fit, main) < AS_GOOD * _error_as(main, main)]

    close = {
        name: fit
        for name, fit in zip(map(str, choice.rivals), rivals, strict=True)
        if costs[name] < CLOSE * main.cost
    }
    variants = [*varied[: len(VARIANTS)], *as_good(varied[len(VARIANTS) :])]
    return Ensemble(choice.best, main, as_good(seconds), variants, close, is_flat, has_converged)


def _as_guessed(fit: Fit) -> Fit:
    return fit


def _unaged(fit: Fit) -> Fit:
    return improve(_held(fit, (0, 1)), 12)


def _unbent(fit: Fit) -> Fit:
    """Free corrections smooth a potential's fine features away before those can guide the fit."""
    variant = replace(fit.variant, corrections=UNBENT, drift=UNBENT)
    return converge(replace(fit, variant=variant), FIRST_ROUNDS[:3])


STARTS = (_as_guessed, _unaged, _unbent)  # a single one finds false minima


def _held(fit: Fit, sides: tuple[int, ...]) -> Fit:
    """With these electrodes as large throughout as they were at first."""
    own, losses = fit.values.own.copy(), list(fit.variant.losses)
    for side in sides:
        columns, losses[side] = SIZES + np.flatnonzero(fit.model.side_of == side), HELD
        own[:, columns] = own[0, columns]
    own[:, START] = _placed(fit, own, fit.batch)
    variant = replace(fit.variant, losses=(losses[0], losses[1]))
    return replace(fit, variant=variant, values=fit.values._replace(own=own), simulated=None)


def _placed(fit: Fit, own: Array, batch: Batch) -> Array:
    return np.array([fit.model.placed(*each) for each in zip(own, batch.records, strict=True)])


def _best_started(fit: Fit, starts: Array) -> Fit:
    """Each cycle at the best of starts [n, cycles]. From a poor one it may never find its way."""
    problem, own, costs = Problem(fit), fit.values.own.copy(), []
    for own[:, START] in starts:
        simulated = fit.model.simulate(fit.values._replace(own=own), fit.batch, False)
        costs.append(np.bincount(fit.batch.cycle, np.log1p(problem.misfit(simulated) ** 2)))
    own[:, START] = np.choose(np.nan_to_num(costs, nan=np.inf).argmin(axis=0), starts)
    return replace(fit, values=fit.values._replace(own=own), simulated=None)


def _cost_as(fit: Fit, judge: Fit) -> float:
    assert fit.simulated is not None
    return Problem(replace(judge, model=fit.model)).cost(fit.values, fit.simulated)


def _error_as(fit: Fit, judge: Fit) -> float:
    assert fit.simulated is not None
    return float(np.abs(Problem(judge).misfit(fit.simulated)).mean())


def along(ages: Array, values: Array, wanted: Array) -> Array:
    """Values [..., ages, k] at other ages, on straight lines in cycles' root."""
    weights = np.array([np.interp(wanted, ages, each) for each in np.eye(len(ages))]).T
    return weights @ values


def follow(history: History, main: Fit, each: Map) -> list[Fit]:
    """Every cycle, in overlapping parts, with the shared values as they were learnt."""
    n = len(history.records)
    edges = spread(n + 1, -(-n // CYCLES_AT_ONCE) + 1) if n > 60 else np.array([0, n])
    counts = main.badness * np.ones(len(main.batch.age)) < 4 * np.median(main.badness)
    misses = (main.values.own[:, START] - _placed(main, main.values.own, main.batch))[:, None]

    def part(k: int) -> Fit:
        records = history.records[edges[k] : edges[k + 1]]
        batch = Batch.of(records)
        guide = along(main.batch.age[counts], main.values.own[counts], batch.age)
        placed, missed = _placed(main, guide, batch), along(main.batch.age, misses, batch.age)[:, 0]
        fit = replace(
            main, batch=batch, values=Values(guide, main.values.shared), guide=guide, badness=1.0
        )
        fit = _best_started(fit, np.array([placed, placed + missed, guide[:, START]]))
        unknown = np.array([1e3 if record.fault else 1.0 for record in records])
        fit = rescaled(improve(replace(fit, badness=2 * unknown), 5))
        return improve(replace(fit, badness=fit.badness * unknown), 6)

    return list(each(part, range(len(edges) - 1)))
