"""Levenberg and Marquardt's method, with the errors' sizes found along the way.

Slopes cost up to a hundred times as much as a residual. So each set of slopes serves several
steps, each from where the last one ended, which also follows a curved valley.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.model import Slopes
from batfit_lab.celltypes.parameters import (
    ANODE,
    CATHODE,
    LITHIUM,
    SHARED_REACH,
    Values,
    column,
)
from batfit_lab.diagnosis.fit.errors import REPEATS
from batfit_lab.diagnosis.fit.problem import Problem, Quadratic

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 3.0, 0.05, 1e6  # at 1, a step of one reach costs ½
EASED, STIFFENED = 0.3, 5.0
STEPS_PER_SLOPES = 5
MAX_RETRIES = 5
SURPRISE = 2.0  # a cycle whose cost is this far above the prediction is damped on its own
SCORED_FROM_V = 2e-4  # no logger tells smaller errors apart
SETTLED_ERROR = 0.01  # a relative change in the errors' size
SETTLED_LOSS, SETTLING_ITERATIONS = 0.01, 3  # a change in a loss, over that many


@dataclass(frozen=True)
class Fit:
    problem: Problem
    values: Values
    residual_v: Array
    slopes: Slopes | None = None  # the last that were taken, at most one small step ago
    drifts: Array | None = None  # [cycles, stocks]: how they still moved when it was stopped

    @classmethod
    def at(cls, problem: Problem, values: Values) -> "Fit":
        return cls(problem, values, problem.residual_v(values))

    def down_to(self, least_error_v: float) -> "Fit":
        """With errors taken to be at least this large."""
        errors = replace(self.problem.errors, least_v=least_error_v)
        return replace(self, problem=replace(self.problem, errors=errors))

    @property
    def is_moving(self) -> Array:
        """[cycles]: whose losses had not settled. A cost may creep on long after they have."""
        if self.drifts is None:
            return np.ones(len(self.values.states), bool)
        return np.abs(self.drifts - np.median(self.drifts, axis=0)).max(axis=1) > SETTLED_LOSS

    @property
    def cost(self) -> float:
        return self.problem.cost(self.values, self.residual_v)

    @property
    def score(self) -> float:
        """The negative log posterior for each point, by which fits of the same cycles compare.

        One that is 0.1 lower is as good as an error that is a tenth smaller.
        """
        errors = self.problem.errors
        n_points = errors.shares @ np.diff(errors.batch.edges) / REPEATS
        score = (
            np.log(replace(errors, least_v=SCORED_FROM_V).usual_v(self.residual_v))
            + self.problem.prior_cost(self.values) / n_points
        )
        return float(np.nan_to_num(score, nan=np.inf))


def minimise(fit: Fit, max_iterations: int, tolerance: float) -> Fit:
    """Until two iterations in turn lower the cost by less than `tolerance`."""
    if not np.isfinite(fit.cost):
        return fit
    damping, by_cycle, n_small = FIRST_DAMPING, np.ones(len(fit.problem.batch)), 0
    recent = deque([fit.values.states], maxlen=SETTLING_ITERATIONS + 1)
    for _ in range(max_iterations):
        errors = fit.problem.errors.resized(fit.residual_v)
        shrinking = np.log(fit.problem.errors.cycle_v / errors.cycle_v).mean()
        fit = replace(fit, problem=replace(fit.problem, errors=errors))
        slopes = fit.problem.slopes(fit.values)
        better, damping, by_cycle = _improve(fit, slopes, damping, by_cycle)
        is_small = fit.cost - better.cost < tolerance and abs(shrinking) < SETTLED_ERROR
        fit, n_small = better, n_small + 1 if is_small else 0
        recent.append(fit.values.states)
        if n_small == 2:
            break
    drifts = (recent[-1] - recent[0])[:, [LITHIUM, ANODE, CATHODE]] * (n_small < 2)
    return replace(fit, slopes=slopes, drifts=drifts)


def _improve(fit: Fit, slopes: Slopes, damping: float, by_cycle: Array) -> tuple[Fit, float, Array]:
    """With one set of slopes. Also returns the dampings to go on with."""
    problem, quadratic = fit.problem, Quadratic(fit.problem, slopes)
    stiffness = column(problem.model.state_table, "reach") ** -2
    by_cycle = np.maximum(by_cycle * EASED, 1.0)
    for retry in range(MAX_RETRIES):
        path, costs = [fit], [fit.cost]
        for _ in range(STEPS_PER_SLOPES):
            last, on_states = path[-1], np.outer(damping * by_cycle, stiffness)
            step = quadratic.step(
                last.values, last.residual_v, on_states, damping / SHARED_REACH**2
            )
            path.append(Fit.at(problem, last.values.moved(step)))
            costs.append(path[-1].cost)
            if len(path) == 2:
                expected = problem.cycle_costs(fit.residual_v + quadratic.predicted_v(slopes, step))
                surprises = problem.cycle_costs(path[-1].residual_v) - expected
            # The first step may climb the valley's wall. The next comes down again.
            if not np.isfinite(costs[-1]) or (len(path) > 2 and costs[-1] >= costs[-2]):
                break
        is_odd = surprises > SURPRISE + 3 * np.median(np.abs(surprises))
        by_cycle = np.where(is_odd, by_cycle * STIFFENED**2, by_cycle)
        best = int(np.argmin(costs))
        if best:
            damping *= EASED if best > 1 and not retry else 1.0
            return path[best], max(damping, LEAST_DAMPING), by_cycle
        damping = min(damping * STIFFENED, MOST_DAMPING)
    return fit, damping, by_cycle
