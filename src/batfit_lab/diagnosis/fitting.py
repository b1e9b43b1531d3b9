"""The most probable values of a life, by Levenberg-Marquardt, and the doubt around them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.corrections import DRIFT, LOAD_DRIFT
from batfit_lab.diagnosis.model import (
    DIFFUSION,
    KINETICS,
    LITHIUM,
    LOSS_V,
    SHARED_SD,
    SIZES,
    START,
    Batch,
    Model,
    Simulated,
    Values,
)

LIFE_SD = 0.25  # of a stock's logarithm over a whole life, if it falls
GAIN_SHARE = 0.15  # of that, if it rises: lost lithium and material seldom come back
BEND_SD = 0.6  # of a stock's slope against age
DETAIL_SHARE = 0.15  # of a value's sd over life: how far cycles stray from a fit to a few of them
DEGREES = 4.0  # of the Student's t that every residual follows
LEAST_ERROR_V = 5e-4
CONVERGED = 0.05  # a fall in the cost, which is the negative log posterior


@dataclass(frozen=True)
class Variant:
    """Choices that nothing in the data settles. A band has to hold them all."""

    corrections: float = 1.0  # scales their prior
    drift: float = 1.2  # of the corrections over life, in units of the unexplained error
    steepness: float = 0.45  # how little the steep ends count
    length: float = 0.08  # over which errors are correlated
    charge: float = 1.0  # the error's size on charge, over that on discharge
    rates: float = 1.0  # scales how freely kinetics and diffusion age
    load: float = 1.0  # how little the fast parts count
    losses: tuple[float, float] = (1.0, 1.0)  # scales how freely each electrode shrinks


@dataclass(frozen=True)
class Fit:
    model: Model
    batch: Batch
    variant: Variant
    values: Values
    error_v: float = 0.01  # the size of what is unexplained
    badness: Array | float = 1.0  # each cycle's error, over that
    guide: Array | None = None  # own values to stay near. The shared ones are then fixed.
    simulated: Simulated | None = None
    cost: float = np.inf
    has_converged: bool = False

    @property
    def residual_v(self) -> Array:
        assert self.simulated is not None
        return self.simulated.voltage_v - self.batch.joined("voltage_v")


class Problem:
    """The cost of a fit, and its quadratic model."""

    def __init__(self, fit: Fit) -> None:
        self.fit, batch, variant = fit, fit.batch, fit.variant
        self.measured_v, c_rate = batch.joined("voltage_v"), batch.joined("c_rate")
        # Errors are larger under load, on steep parts, and while an unknown past still relaxes.
        self.shape = np.sqrt(
            0.5 + (variant.load * c_rate) ** 2
            + (0.5 * variant.steepness * batch.joined("slope_v")) ** 2
            + (10 * np.exp(-batch.joined("time_s") / 300)) ** 2
        ) * variant.charge ** (np.sign(c_rate.round(2)) / 2)  # fmt: skip
        self.sd_v = (
            fit.error_v * self.shape * np.broadcast_to(fit.badness, len(batch.age))[batch.cycle]
        )
        apart = np.abs(np.diff(batch.joined("along"), prepend=0)) + 0.2 * np.abs(
            np.diff(c_rate, prepend=0)
        )
        self.memory = 0.97 * np.exp(-apart / variant.length)
        self.memory[batch.ends[:-1, 1]] = 0.0
        self.rows, self.targets, self.is_stock = _own_prior(fit)
        kinds = fit.model.corrections.all_kinds
        drifts = (kinds == DRIFT) | (kinds == LOAD_DRIFT)
        sd = np.where(drifts, variant.drift * fit.error_v / 1e-3, variant.corrections)
        self.shared_sd = np.concatenate([SHARED_SD, sd])
        self.drifts = len(SHARED_SD) + np.flatnonzero(drifts)

    def whiten(self, columns: Array) -> Array:
        scaled = columns / self.sd_v[:, None]
        scaled[1:] -= self.memory[1:, None] * scaled[:-1]
        return scaled / np.sqrt(1 - self.memory**2)[:, None]

    def misfit(self, simulated: Simulated) -> Array:
        return self.whiten((simulated.voltage_v - self.measured_v)[:, None])[:, 0]

    def doubts(self, values: Values) -> tuple[Array, Array]:
        """The own values' distances from their prior, and the weight of each."""
        doubts = self.rows @ values.own.ravel() - self.targets
        if self.fit.guide is not None:  # heavy tails keep a knee, or a recovery after a pause
            return doubts, 1 / (1 + self.is_stock * doubts**2 / DEGREES)
        return doubts, np.where(self.is_stock & (doubts > 0), GAIN_SHARE**-2, 1.0)

    def cost(self, values: Values, simulated: Simulated) -> float:
        doubts, weights = self.doubts(values)
        own = weights * doubts**2
        if self.fit.guide is not None:
            own = np.where(self.is_stock, DEGREES * np.log1p(doubts**2 / DEGREES), own)
        data = (DEGREES + 1) * np.log1p(self.misfit(simulated) ** 2 / DEGREES).sum()
        return 0.5 * float(data + own.sum() + ((values.shared / self.shared_sd) ** 2).sum())

    def quadratic(
        self, values: Values, simulated: Simulated, is_lenient: bool = False
    ) -> "Quadratic":
        misfit, ends = self.misfit(simulated), self.fit.batch.ends[:, 1]
        root = np.sqrt((DEGREES + 1) / (DEGREES + misfit**2))[:, None]
        own, shared = (root * self.whiten(each) for each in (simulated.by_own, simulated.by_shared))
        both = np.hstack([own, shared, root * misfit[:, None]])
        blocks, n = np.array([own[a:b].T @ both[a:b] for a, b in pairwise(ends)]), own.shape[1]
        doubts, weights = self.doubts(values)
        weighted = self.rows.T * (1.0 if is_lenient else weights)
        index = np.arange(len(blocks) + 1)
        own_own = sparse.bsr_array((blocks[:, :, :n], index[:-1], index)) + weighted @ self.rows
        blocks = blocks.reshape(-1, both.shape[1])
        precision = self.shared_sd[: shared.shape[1]] ** -2.0
        return Quadratic(
            own_own.tocoo(), blocks[:, n:-1], shared.T @ shared + np.diag(precision),
            blocks[:, -1] + weighted @ doubts,
            shared.T @ both[:, -1] + precision * values.shared[: len(precision)],
        )  # fmt: skip


@dataclass(frozen=True)
class Quadratic:
    own_own: sparse.coo_array  # banded, since the prior ties each cycle to its neighbours alone
    own_shared: Array
    shared_shared: Array
    own_gradient: Array
    shared_gradient: Array

    def step(self, own_damping: Array, shared_damping: Array) -> tuple[Array, Array]:
        rows, columns = self.own_own.coords
        band = np.zeros(((rows - columns).max() + 1, len(self.own_gradient)))
        lower = rows >= columns
        band[(rows - columns)[lower], columns[lower]] = self.own_own.data[lower]
        band[0] += own_damping
        solved = linalg.solveh_banded(
            band, np.column_stack([self.own_shared, self.own_gradient]), lower=True
        )
        reduced = self.shared_shared + np.diag(shared_damping) - self.own_shared.T @ solved[:, :-1]
        shared = np.linalg.solve(reduced, self.own_shared.T @ solved[:, -1] - self.shared_gradient)
        return -solved[:, -1] - solved[:, :-1] @ shared, shared

    def dense(self) -> Array:
        return np.block(
            [[self.own_own.toarray(), self.own_shared], [self.own_shared.T, self.shared_shared]]
        )


def life_sd(model: Model, variant: Variant) -> Array:
    """How far each own value may move over a life."""
    sd = np.full(model.n_own, LIFE_SD)
    sd[START], sd[LOSS_V] = np.inf, 0.05
    sd[KINETICS : DIFFUSION + 2] = variant.rates * np.array([0.3, 0.7, 0.2, 0.4])
    sd[SIZES + 2 :] = 2 * LIFE_SD
    sd[SIZES:] *= np.array(variant.losses)[model.side_of]
    return sd


def _own_prior(fit: Fit) -> tuple[sparse.csr_array, Array, Array]:
    """Rows and targets of standard normal doubts, and which of them are a stock's changes."""
    model, age, n = fit.model, fit.batch.age, len(fit.batch.age)
    spans = np.maximum(np.diff(age), 1e-5)
    changes = (
        sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
        if n > 1
        else sparse.csr_array((0, 1))
    )
    is_stock = (np.arange(model.n_own) == LITHIUM) | (np.arange(model.n_own) >= SIZES)
    walk = sparse.kron(
        sparse.diags_array(spans**-0.5) @ changes, np.diag(1 / life_sd(model, fit.variant))
    )
    if fit.guide is not None:
        rows = sparse.vstack(
            [
                walk / DETAIL_SHARE,
                sparse.kron(
                    sparse.eye_array(n), np.diag(0.5 / life_sd(model, fit.variant)) / n**0.5
                ),
            ]
        ).tocsr()
        jumps = np.append(
            np.tile(np.arange(model.n_own) == LITHIUM, n - 1), np.zeros(n * model.n_own, bool)
        )
        return rows, rows @ fit.guide.ravel(), jumps
    # At first: typical rates, and a typical balance, whatever the cell's size.
    first, usual = np.eye(model.n_own), np.zeros(model.n_own)
    usual[LITHIUM], usual[SIZES:] = np.log(0.92 * model.by_side[1].sum()), np.log(model.sizes)
    first[LITHIUM, SIZES + 1] = first[SIZES, SIZES + 1] = -1.0
    first[SIZES + 2 + np.arange(len(model.sides) - 2), SIZES + model.side_of[2:]] = -1.0
    first /= np.array(
        [np.inf, 0.12, 0.05, 1.5, 1.5, 1.5, 1.5, 0.25, 2.0, *[0.8] * (len(model.sides) - 2)]
    )[:, None]
    parts = [walk, sparse.kron(sparse.eye_array(1, n), first)]
    if n > 2:
        bends = changes.tocsr()[: n - 2, : n - 1] @ sparse.diags_array(1 / spans) @ changes
        bend_sd = BEND_SD / LIFE_SD * life_sd(model, fit.variant)
        parts.append(
            sparse.kron(
                sparse.diags_array(((spans[1:] + spans[:-1]) / 2) ** -0.5) @ bends,
                np.diag(1 / bend_sd),
            )
        )
    rows = sparse.vstack(parts).tocsr()
    targets, marks = np.zeros(rows.shape[0]), np.zeros(rows.shape[0], bool)
    targets[walk.shape[0] : walk.shape[0] + model.n_own], marks[: walk.shape[0]] = (
        first @ usual,
        np.tile(is_stock, n - 1),
    )
    return rows, targets, marks


def improve(fit: Fit, n_iterations: int) -> Fit:
    model, problem, values, with_shared = fit.model, Problem(fit), fit.values, fit.guide is None
    simulated = fit.simulated or model.simulate(values, fit.batch, with_shared)
    if not (np.isfinite(simulated.by_own).all() and np.isfinite(simulated.by_shared).all()):
        return replace(fit, simulated=simulated, cost=np.inf)
    cost, damping, n_small = problem.cost(values, simulated), 1.0, 0
    # Steps are damped in proportion to how far each value can move before the model bends.
    reach = np.full(model.n_own, 0.02)
    reach[KINETICS:SIZES], reach[SIZES + 2 :] = 0.3, 0.1
    own_stiffness = np.tile(reach**-2.0, len(values.own))
    shared_stiffness = np.append(
        np.full(len(SHARED_SD), 0.3**-2), problem.shared_sd[len(SHARED_SD) :] ** -2.0
    )
    shared_stiffness, quadratic = shared_stiffness[: model.n_shared * with_shared], None
    for _ in range(n_iterations):
        quadratic = quadratic or problem.quadratic(values, simulated)
        own, shared = quadratic.step(damping * own_stiffness, damping * shared_stiffness)
        tried = Values(
            values.own + own.reshape(values.own.shape),
            values.shared + (shared if with_shared else 0),
        )
        expected = 0.5 * (
            damping * (own**2 @ own_stiffness + shared**2 @ shared_stiffness)
            - own @ quadratic.own_gradient
            - shared @ quadratic.shared_gradient
        )
        with np.errstate(all="ignore"):
            new = model.simulate(tried, fit.batch, with_shared)
            fall = (
                cost - problem.cost(tried, new)
                if np.isfinite(new.by_own).all() and np.isfinite(new.by_shared).all()
                else -np.inf
            )
        if fall > 0:
            values, simulated, cost, quadratic = tried, new, cost - fall, None
        damping *= (
            0.25
            if fall > 0.6 * expected
            else 0.7
            if fall > 0.25 * expected
            else 2
            if fall > 0
            else 6
        )
        n_small = (
            n_small + 1
            if max(fall, expected if fall <= 0 else 0) < CONVERGED * len(values.own) ** 0.5
            else 0
        )
        if n_small == 2:
            break
    return replace(fit, values=values, simulated=simulated, cost=cost, has_converged=n_small == 2)


def rescaled(fit: Fit) -> Fit:
    """With the error's size from the residuals. A cycle far off the others counts for little."""
    problem, batch = Problem(replace(fit, error_v=1.0, badness=1.0)), fit.batch
    assert fit.simulated is not None
    # Its level, not its roughness: smooth error is what moves the modes.
    level = np.abs(fit.residual_v) / problem.shape
    sizes_v = (
        1.25
        * np.bincount(batch.cycle, np.maximum(level, np.abs(problem.misfit(fit.simulated))))
        / np.bincount(batch.cycle)
    )
    error_v = (
        fit.error_v
        if fit.guide is not None
        else max(float(np.quantile(sizes_v, 0.5, method="lower")), LEAST_ERROR_V)
    )
    return replace(fit, error_v=error_v, badness=np.maximum(sizes_v / (1.5 * error_v), 1.0) ** 2)


def converge(fit: Fit, rounds: tuple[int, ...]) -> Fit:
    for number, n_iterations in enumerate(rounds):
        fit = improve(rescaled(fit) if number else fit, n_iterations)
    return fit


def sample(fit: Fit, drift: float, n: int, rng: np.random.Generator) -> Array:
    """Own values [n, cycles, values] around the fit.

    Its curvature gives the doubt if the model were right. To that is added how far the fit would
    move if the model's error drifted over life by `drift` times what is left unexplained.
    """
    problem = Problem(fit)
    assert fit.simulated is not None
    curvature = problem.quadratic(fit.values, fit.simulated, is_lenient=True).dense()
    scale = 1 / np.sqrt(curvature.diagonal() + 1e-12)
    upper = linalg.cholesky(curvature * np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
    moves = linalg.solve_triangular(upper, rng.standard_normal((len(scale), n)))
    at = fit.values.own.size + problem.drifts
    pulls = curvature[:, at].copy()
    pulls[at, np.arange(len(at))] -= problem.shared_sd[problem.drifts] ** -2.0
    drifted = drift * fit.error_v / 1e-3 * rng.standard_normal((len(at), n))
    moves += linalg.cho_solve((upper, False), scale[:, None] * (pulls @ drifted))
    return fit.values.own + (scale[:, None] * moves)[: fit.values.own.size].T.reshape(
        n, *fit.values.own.shape
    )
