"""Levenberg and Marquardt's method, with the errors' sizes found along the way.

A Jacobian costs far more than a residual. So each serves several steps, each from where the last
one ended, which also follows a curved valley.
"""

import time
from collections import deque
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.celltypes.parameters import (
    I0_A,
    I0_C,
    MAIN_INVENTORIES,
    SHARED_REACH,
    Values,
    column,
)
from batfit_lab.diagnosis.fit.problem import Problem, Quadratic
from batfit_lab.diagnosis.fit.settings import Stage


class Ending(StrEnum):
    """Why the optimiser stopped."""

    NOT_RUN = "not run"  # or the model gave no voltage where it was to begin
    CONVERGED = "converged"  # it gains nothing more, and its quadratic model promises nothing
    STALLED = "stalled"  # it gains nothing more, but a gain is promised
    OUT_OF_ITERATIONS = "out of iterations"


@dataclass(frozen=True)
class Fit:
    """A problem, and how far its solution has got."""

    problem: Problem
    values: Values
    residual_v: Array
    label: str = ""  # by which a trace knows it
    ending: Ending = Ending.NOT_RUN
    jacobian: Jacobian | None = None  # the last that was taken, at most one small step ago
    unsettled: Array | None = None  # [cycles, main inventories]: how far they were still to move
    damping: float = np.inf  # that it ended with

    @classmethod
    def at(cls, problem: Problem, values: Values, label: str = "") -> "Fit":
        return cls(problem, values, problem.residual_v(values), label)

    @property
    def still_to_move(self) -> Array:
        """As `unsettled`. A fit that has not run may have any way to go."""
        never_run = np.full((len(self.values.states), len(MAIN_INVENTORIES)), np.inf)
        return never_run if self.unsettled is None else self.unsettled

    @property
    def is_moving(self) -> Array:
        """[cycles]: whose losses had not settled. A cost may creep on long after they have."""
        if self.unsettled is None:  # it has not run
            return np.ones(len(self.values.states), bool)
        # While a type is fitted, what all cycles do together changes its sizes, and no loss.
        has_losses = len(self.unsettled) > 1 and not self.problem.is_type_fixed
        own = self.unsettled - has_losses * np.median(self.unsettled, axis=0)
        return np.abs(own).max(axis=1) > self.problem.settings.optimiser.settled_loss

    @property
    def cost(self) -> float:
        return self.problem.cost(self.values, self.residual_v)

    @property
    def ends_ah(self) -> Array:
        """[(first cycle, last), (lithium, anode, cathode)]"""
        model, ends = self.problem.model, self.values.states[[0, -1]]
        return np.column_stack([model.lithium_ah(ends), model.electrodes_ah(ends)])

    @property
    def last_losses(self) -> Array:
        first_ah, last_ah = self.ends_ah
        return 1 - last_ah / first_ah

    @property
    def kinetic_balance(self) -> float:
        """The logarithm of the anode's kinetics over the cathode's, each against its template's."""
        return float(np.mean(self.values.states[:, I0_A] - self.values.states[:, I0_C]))

    @property
    def error_v(self) -> float:
        return self.problem.errors.usual_v(self.residual_v)

    @property
    def score(self) -> float:
        """The negative log posterior for each point, by which fits of the same cycles compare.

        One that is 0.1 lower is as good as an error that is a tenth smaller.
        """
        errors = replace(self.problem.errors, least_v=self.problem.errors.settings.scored_from_v)
        of_prior = self.problem.prior_cost(self.values) / errors.n_independent
        return float(np.nan_to_num(np.log(errors.usual_v(self.residual_v)) + of_prior, nan=np.inf))

    def with_repeats(self, repeats: float) -> "Fit":
        return replace(self, problem=self.problem.with_errors(repeats=repeats))


def minimise(fit: Fit, stage: Stage) -> Fit:
    """Until two iterations in turn gain less than the stage's tolerance, or there are no more."""
    if not np.isfinite(fit.cost):
        return fit
    usual, settings = fit.problem.errors, fit.problem.settings.optimiser
    repeats, least_v = usual.repeats / stage.data_weight, max(usual.least_v, stage.least_error_v)
    fit = replace(fit, problem=fit.problem.with_errors(repeats=repeats, least_v=least_v))
    tolerance = stage.tolerance * usual.settings.least_repeats / repeats
    damping = min(settings.first_damping, settings.stiffening * fit.damping)
    by_cycle, n_small = np.ones(len(usual.batch)), 0
    recent = deque([fit.values], maxlen=settings.settling_iterations + 1)
    for _ in range(stage.max_iterations):
        errors = fit.problem.errors.resized(fit.residual_v)
        shrinking = np.log(fit.problem.errors.cycle_v / errors.cycle_v).mean()
        fit = replace(fit, problem=replace(fit.problem, errors=errors))
        quadratic = Quadratic(fit.problem, fit.problem.jacobian(fit.values))
        better, damping, by_cycle = _improve(fit, quadratic, damping, by_cycle)
        if len(recent) > 2:
            better = _carried_on(better, recent[-2], quadratic, damping, by_cycle)
        gain, fit = fit.cost - better.cost, better
        recent.append(fit.values)
        moved = np.ptp((fit.values.states - recent[0].states)[:, MAIN_INVENTORIES], axis=0).max()
        is_still = len(recent) == recent.maxlen and moved < settings.still_loss
        is_small = gain < tolerance * (settings.still_tolerance if is_still else 1.0)
        is_small &= is_still or not stage.until_still
        n_small = n_small + 1 if is_small and abs(shrinking) < settings.settled_error else 0
        _note(fit, gain=gain, damping=damping)
        if n_small == 2:
            break
    ending, unsettled = Ending.OUT_OF_ITERATIONS, recent[-1].states - recent[0].states
    if n_small == 2:
        ending, unsettled = _at_rest(fit, quadratic, stage.tolerance)
    _note(fit, ending=ending)
    return replace(
        fit,
        problem=fit.problem.with_errors(repeats=usual.repeats, least_v=usual.least_v),
        ending=ending,
        damping=damping,
        jacobian=quadratic.jacobian,
        unsettled=unsettled[:, MAIN_INVENTORIES],
    )


def _at_rest(fit: Fit, quadratic: Quadratic, tolerance: float) -> tuple[Ending, Array]:
    """Whether a fit that gains no more is at a minimum. If not, the step that it cannot take.

    Steps that keep failing raise the damping until they gain nothing, wherever the fit is.
    """
    problem, settings = fit.problem, fit.problem.settings.optimiser
    step = _step(fit, quadratic, settings.first_damping, np.ones(len(problem.batch)))
    promised = problem.cost(fit.values.moved(step), fit.residual_v + quadratic.predicted_v(step))
    if fit.cost - promised > settings.stalled_gain * tolerance:
        whole_way = _step(fit, quadratic, settings.least_damping, np.ones(len(problem.batch)))
        return Ending.STALLED, whole_way.states
    return Ending.CONVERGED, 0 * step.states


def _step(fit: Fit, quadratic: Quadratic, damping: float, by_cycle: Array) -> Values:
    on_states = np.outer(damping * by_cycle, column(fit.problem.model.state_table, "reach") ** -2)
    return quadratic.step(fit.values, fit.residual_v, on_states, damping / SHARED_REACH**2)


def _improve(
    fit: Fit, quadratic: Quadratic, damping: float, by_cycle: Array
) -> tuple[Fit, float, Array]:
    """With one Jacobian. Also returns the damping to go on with, and each cycle's factor of it."""
    problem, settings = fit.problem, fit.problem.settings.optimiser
    by_cycle = np.maximum(by_cycle * settings.easing, 1.0)
    for retry in range(settings.max_retries):
        path, costs = [fit], [fit.cost]
        for _ in range(settings.steps_per_jacobian):
            step = _step(path[-1], quadratic, damping, by_cycle)
            path.append(Fit.at(problem, path[-1].values.moved(step), fit.label))
            costs.append(path[-1].cost)
            if len(path) == 2:
                expected = problem.cycle_costs(fit.residual_v + quadratic.predicted_v(step))
                surprises = problem.cycle_costs(path[-1].residual_v) - expected
            # The first step may climb the valley's wall. The next comes down again.
            if not np.isfinite(costs[-1]) or (len(path) > 2 and costs[-1] >= costs[-2]):
                break
        is_odd = surprises > settings.surprise + 3 * np.median(np.abs(surprises))
        by_cycle = np.where(is_odd, by_cycle * settings.stiffening**2, by_cycle)
        if best := int(np.argmin(costs)):
            damping *= settings.easing if best > 1 and not retry else 1.0
            return path[best], max(damping, settings.least_damping), by_cycle
        damping = min(damping * settings.stiffening, settings.most_damping)
    return fit, damping, by_cycle


def _carried_on(
    fit: Fit, earlier: Values, quadratic: Quadratic, damping: float, by_cycle: Array
) -> Fit:
    """Farther the way that it has come since `earlier`, if that lowers the cost.

    In a long valley the steps zigzag across it, and only their sum runs along it.
    """
    problem, way = fit.problem, Values(*map(np.subtract, fit.values, earlier))
    for _ in range(problem.settings.optimiser.max_extrapolations):
        ahead = Fit.at(problem, fit.values.moved(way), fit.label)
        if not np.isfinite(ahead.cost):
            break
        back_down = ahead.values.moved(_step(ahead, quadratic, damping, by_cycle))
        best = min(fit, ahead, Fit.at(problem, back_down, fit.label), key=lambda each: each.cost)
        if best is fit:
            break
        fit, way = best, Values(*map(np.subtract, best.values, earlier))
    return fit


def _note(fit: Fit, **more: object) -> None:
    """A row of the trace, if one is kept."""
    if (trace := fit.problem.settings.trace) is None:
        return
    losses = dict(zip(("lithium", "anode", "cathode"), fit.last_losses, strict=True))
    where = {"start": fit.label, "cycles": len(fit.problem.batch), "score": fit.score}
    where["seconds"] = time.process_time()
    trace.rows.append(where | {"repeats": fit.problem.errors.repeats} | losses | more)
