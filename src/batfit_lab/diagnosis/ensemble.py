"""Many reasonable fits of one life. Their spread, and each one's doubt, make the bands."""

from dataclasses import dataclass, replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.balancing import spread
from batfit_lab.diagnosis.chemistry import Candidate, Choice, Map
from batfit_lab.diagnosis.fitting import Fit, Problem, Variant, converge, improve, moved, rescaled
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.model import LITHIUM, SIZES, START, Batch, Model, Values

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
STARTS = (None, 0.0, 1.0)  # the first guess, and then shares as `_held` takes them
HOP, MAX_HOPS = 0.04, 3
HELD = 0.03  # of its usual freedom, for an electrode that is supposed not to age
AS_GOOD = 1.15  # a fit whose error is within this ratio of the best's cannot be ruled out
FLAT_V = 0.04  # over the middle of its range: such an electrode's size hardly shows
CYCLES_AT_ONCE = 250


@dataclass(frozen=True)
class Ensemble:
    candidate: Candidate
    main: Fit
    others: list[Fit]
    is_flat: Array  # [(anode, cathode)]
    has_converged: bool

    @property
    def loosest(self) -> Fit:
        return self.others[0]


def flat_electrodes(model: Model) -> Array:
    middle_v = model.balance.potentials_v.mean(axis=0)[:, 200:-200]
    return (np.ptp(middle_v, axis=1) < FLAT_V) & [False, True]  # graphite's steps are landmarks


def explore(history: History, choice: Choice, each: Map) -> Ensemble:
    rows, is_flat = history.studied(), flat_electrodes(choice.best.model)

    def first_fit(job: tuple[Candidate, float | None]) -> Fit:
        candidate, share = job
        # A free flat electrode stands in for whatever else is wrong, and misleads the other modes.
        losses = np.where(flat_electrodes(candidate.model), 0.1, 1.0)
        fit = candidate.start(history, rows, Variant(losses=tuple(losses)))
        if share is not None:  # other starts, from both extremes
            fit = replace(
                improve(_held(fit, (0, 1), share), 3 if share else 12), variant=fit.variant
            )
        return converge(fit, FIRST_ROUNDS)

    jobs = [(choice.best, share) for share in STARTS] + [(rival, None) for rival in choice.rivals]
    fits = list(each(first_fit, jobs))
    starts, rivals = fits[: len(STARTS)], fits[len(STARTS) :]
    judge = min(starts, key=lambda fit: fit.error_v)
    main, *seconds = sorted(starts, key=lambda fit: _cost_as(fit, judge))
    main = _hop(main, is_flat, each) if len(rows) > 1 else main
    for _ in range(MAX_EXTRA_ROUNDS):
        before, main = main.cost, main if main.has_converged else improve(main, FIRST_ROUNDS[-1])
        if has_converged := before - main.cost < STILL_FALLING:
            break

    def vary(job: dict[str, float] | int) -> Fit:
        if isinstance(job, dict):
            return converge(replace(main, variant=replace(main.variant, **job)), LATER_ROUNDS)
        return improve(_held(main, (job,)), sum(LATER_ROUNDS))

    varied = list(each(vary, [*VARIANTS, 0, 1] if len(rows) > 1 else VARIANTS))
    doubtful = [replace(fit, variant=main.variant) for fit in (*seconds, *varied[len(VARIANTS) :])]
    kept = [fit for fit in doubtful if _error_as(fit, main) < AS_GOOD * _error_as(main, main)]
    return Ensemble(
        choice.best, main, [*varied[: len(VARIANTS)], *kept, *rivals], is_flat, has_converged
    )


def _hop(fit: Fit, is_flat: Array, each: Map) -> Fit:
    """Fine features of a potential leave false minima along the valley that a fit lies in."""
    for _ in range(MAX_HOPS):
        starts = [
            moved(fit, side, change) for side in np.flatnonzero(~is_flat) for change in (-HOP, HOP)
        ]
        best = min(each(lambda start: improve(start, 8), starts), key=lambda found: found.cost)
        if not best.cost < fit.cost - STILL_FALLING:
            break
        fit = improve(best, 10)
    return fit


def _held(fit: Fit, sides: tuple[int, ...], share: float = 0.0) -> Fit:
    """With these electrodes held to their first size, less a share of the lithium's loss."""
    own, losses = fit.values.own.copy(), list(fit.variant.losses)
    for side in sides:
        columns, losses[side] = SIZES + np.flatnonzero(fit.model.side_of == side), HELD
        own[:, columns] = own[0, columns] + share * (own[:, [LITHIUM]] - own[0, LITHIUM])
    own[:, START] = [fit.model.placed(*each) for each in zip(own, fit.batch.records, strict=True)]
    variant = replace(fit.variant, losses=(losses[0], losses[1]))
    return replace(fit, variant=variant, values=fit.values._replace(own=own), simulated=None)


def _cost_as(fit: Fit, judge: Fit) -> float:
    assert fit.simulated is not None
    return Problem(judge).cost(fit.values, fit.simulated)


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

    def part(k: int) -> Fit:
        records = history.records[edges[k] : edges[k + 1]]
        batch = Batch.of(records)
        guide = along(main.batch.age[counts], main.values.own[counts], batch.age)
        guide[:, START] = [main.model.placed(*pair) for pair in zip(guide, records, strict=True)]
        fit = replace(
            main, batch=batch, values=Values(guide, main.values.shared), guide=guide, simulated=None
        )
        unknown = np.array([1e3 if record.fault else 1.0 for record in records])
        fit = rescaled(improve(replace(fit, badness=2 * unknown), 5))
        return improve(replace(fit, badness=fit.badness * unknown), 6)

    return list(each(part, range(len(edges) - 1)))
