"""The task of `protocol=any`: cells of one type, in any state and under random use.

Each draw's type is from the posterior that `diagnose` reports: one of its rivals, moved at random.
That posterior is a linear one, and its values cancel each other only over small moves. So each draw
runs twice, as the rival is and a little way along the move, and the change is scaled up.
"""

import hashlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import describe_type, type_arrays
from batfit_lab.data.random_use import AnyUse, RandomUse, Ranges, Use
from batfit_lab.data.support import Domain, WithinRanges
from batfit_lab.data.task import Task
from batfit_lab.solvers import paths
from batfit_lab.solvers.compiled import N_POINTS, Outcome
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.paths import N_CHANNELS, Paths
from batfit_lab.solvers.port import LANES
from batfit_lab.solvers.simulator import default_threads

if TYPE_CHECKING:
    import torch

    from batfit_lab.data.observed import Observer
    from batfit_lab.data.windows import WindowSampler

MOVED_SHARE = 0.07  # of the way out. Any less, and the solver's own error would be scaled up too.
DRAWS_OF_A_TYPE = 4 * LANES  # which share its tables. The draws in the solver's lanes share a use.
PROBED_CHANCE = 0.7  # the others show the temperature of their surroundings alone
USUAL_RISE_K = 10.0  # by which the cells of a training set warm at their faster rates
LEAST_PASSED = 0.05  # of the capacity, in each leg
MOST_PASSED, RANGE_SLACK, SLACK_V, SLACK_K = 3.5, 1.15, 0.03, 1.0  # what still counts as inside
# A current is judged by the charge that it passes, since a lone pulse or a hold's tail says little.
RATE_QUANTILES = (0.7, 0.9)  # that must be above the slowest rate, and below the fastest


@dataclass(frozen=True, eq=False)
class AnyTask(Task):
    """Its simulator holds the type's fresh cell. Its factors are those of that cell."""

    cell_type: CellType
    use: AnyUse

    reads = "pieces"
    values_name = "paths"
    largest_value = 1e9  # as times are among them
    encoders = ("path",)
    factors_fix_curves = False  # they do not say where a piece starts, or how it is used

    @property
    def step_titles(self) -> list[str]:
        return ["a piece"]

    @property
    def n_obs(self) -> int:
        return 1

    @property
    def values_shape(self) -> tuple[int, int]:
        return N_CHANNELS, 2 * N_POINTS

    @property
    def warms(self) -> bool:
        """Whether its cells do. A network then reads their temperature along a piece."""
        return self.cell_type.model.warms

    @cached_property
    def ranges(self) -> Ranges:
        return self.use.ranges(self.cell_type.facts)

    @property
    def in_words(self) -> str:
        return str(self.ranges)

    def as_curves(self, t_end_s: Array, values: Array, outcome: Array | None = None) -> Paths:
        return Paths(values, outcome)

    def states(self, theta: Array) -> Array:
        """[..., values]: theta as the fit has it, but for where the piece starts."""
        return self.cell_type.states(self.prior.columns(np.asarray(theta, float)))

    def simulate(
        self, theta: Array, threads: int | None = None, grid_end_s: Array | None = None
    ) -> Paths:
        return self.simulate_use(theta, RandomUse.draw, threads)

    def simulate_use(
        self, theta: Array, choose: Callable[[RandomUse], Use], threads: int | None = None
    ) -> Paths:
        """Two legs of each draw, end to end. The same theta always get the same use."""
        states = self.states(np.clip(theta, self.prior.low, self.prior.high))

        def some(first: int) -> Array:
            rows = slice(first, first + DRAWS_OF_A_TYPE)
            seed = hashlib.sha256(np.float32(theta[first]).tobytes()).digest()
            rng = np.random.default_rng(int.from_bytes(seed[:8]))
            return self._of_one_type(states[rows], choose, rng)

        with ThreadPoolExecutor(threads or default_threads()) as pool:
            values = np.concatenate(list(pool.map(some, range(0, len(theta), DRAWS_OF_A_TYPE))))
        has_path = np.isfinite(values).all(axis=(1, 2))[:, None]
        outcome = np.where(has_path, Outcome.CUTOFF, Outcome.STARTS_PAST_CUTOFF).astype(np.int8)
        return Paths(values, outcome)

    def _of_one_type(
        self,
        states: Array,
        choose: Callable[[RandomUse], Use],
        rng: np.random.Generator,
    ) -> Array:
        fits = self.cell_type.fits
        own = fits[rng.choice(len(fits), p=[each.facts.weight for each in fits])]
        model, states = own.model, own.like(self.cell_type, states)
        empty, full = own.window(states, own.facts.voltage_range_v)
        uses = [choose(RandomUse(self.ranges, model.capacity_ah, rng)) for _ in states[::LANES]]
        charged, came_from = np.repeat([each[:2] for each in uses], LANES, axis=0)[: len(states)].T
        states[:, at.START] = empty + charged * (full - empty)
        root = own.covariance_root
        move = MOVED_SHARE * root @ rng.standard_normal(root.shape[1])
        move[at.OF_HEAT] = 0.0  # which is far from linear, so both runs take all of another move
        moved = own.moved(move[: model.n_shared])
        heat_factors, is_probed = self._rigs(len(states), rng)

        def run(cell_type: CellType, states: Array) -> list[Curves]:
            draws = model.draws(cell_type.template, states, cell_type.shared, came_from)
            draws["heat_capacity_j_k"] *= heat_factors[:, 0]
            draws["cooling_w_k"] *= heat_factors[:, 1]
            return [
                replace(
                    self.simulator, cell=cell_type.template, protocol=tuple(chain(*use.legs))
                ).run_draws(draws[k * LANES : (k + 1) * LANES], use.temperature_k)
                for k, use in enumerate(uses)
            ]

        runs = zip(run(own, states), run(moved, states + move[model.n_shared :]), strict=True)
        found = [self._legs(_scaled_up(*pair), use) for pair, use in zip(runs, uses, strict=True)]
        values, surroundings_k = np.concatenate(found), [each.temperature_k for each in uses]
        unlogged_k = np.repeat(surroundings_k, LANES)[: len(states), None]
        values[~is_probed, paths.TEMPERATURE_K] = unlogged_k[~is_probed]
        return values

    def _rigs(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Factors [n, 2] of the heat capacity and the cooling, and whether each has a probe."""
        if not self.warms:
            return np.ones((n, 2)), np.zeros(n, bool)
        return np.exp(at.HEAT_SD * rng.standard_normal((n, 2))), rng.random(n) < PROBED_CHANCE

    def _legs(self, curves: Curves, use: Use) -> Array:
        """[n, channels, 512]. A draw that failed, or of which a leg hardly ran, is NaN."""
        assert curves.current_a is not None
        assert curves.temperature_k is not None
        edges = np.cumsum([len(each) for each in use.legs])
        found = np.empty((len(curves), N_CHANNELS, 2, N_POINTS), np.float32)
        for row, leg in np.ndindex(len(curves), 2):
            steps = row, slice(*edges[leg : leg + 2])
            found[row, :, leg] = paths.end_to_end(
                curves.t_end_s[steps],
                curves.current_a[steps],
                curves.voltage_v[steps],
                curves.temperature_k[steps],
            )
        passed_ah = np.ptp(found[:, paths.CHARGE_AH], axis=-1).min(axis=-1)
        found[~(passed_ah > LEAST_PASSED * self.cell_type.model.capacity_ah)] = np.nan
        for counted in (paths.TIME_S, paths.CHARGE_AH):
            found[:, counted, 1] += found[:, counted, 0, -1:]
        return found.reshape(len(curves), *self.values_shape)

    def as_observed(self, curves: Curves) -> Paths:
        """A draw's steps are joined into one piece, by default at the type's own temperature."""
        if isinstance(curves, Paths):
            return curves
        if curves.current_a is None:
            raise InputError("This estimator reads the current too. Give Curves(..., current_a=).")
        temperature_k = curves.temperature_k if self.warms else None
        if temperature_k is None:
            temperature_k = np.full_like(curves.voltage_v, self.simulator.cell.design.temperature_k)
        rows = zip(curves.t_end_s, curves.current_a, curves.voltage_v, temperature_k, strict=True)
        return Paths(np.array([paths.end_to_end(*each) for each in rows]))

    def checked(self, curves: Curves) -> Paths:
        return self.as_observed(curves)

    def observer(self) -> "Observer":
        from batfit_lab.data.observed import PieceObserver

        return PieceObserver()

    def noise_sampler(self, device: "torch.device | str" = "cpu") -> "WindowSampler":
        from batfit_lab.data.windows import WindowSampler

        return WindowSampler(self.noise, self.cell_type.model.capacity_ah, device)

    def domain_of(self, clean: Curves, *keys: int) -> Domain:
        return WithinRanges(self.beyond_ranges)

    def stored_domain(self, arrays: Mapping[str, Array]) -> Domain:
        return WithinRanges(self.beyond_ranges)

    def beyond_ranges(self, pieces: Curves) -> list[str]:
        """For each piece, how it lies outside what was trained on, or nothing."""
        return [self._beyond_ranges(each) for each in pieces.values]

    def _beyond_ranges(self, values: Array) -> str:
        (slow, fast), (cold_k, hot_k), (low_v, high_v) = self.ranges
        capacity_ah, voltage_v = self.cell_type.model.capacity_ah, values[paths.VOLTAGE_V]
        c_rates = np.sort(np.abs(values[paths.CURRENT_A])) / capacity_ah
        brisk, top = c_rates[(np.array(RATE_QUANTILES) * len(c_rates)).astype(int)]
        passed = np.abs(np.diff(values[paths.CHARGE_AH])).sum() / capacity_ah
        kelvin = values[paths.TEMPERATURE_K].min()
        # A piece may begin well into a step, when its cell is already warm.
        hot_k += USUAL_RISE_K * (np.ptp(values[paths.TEMPERATURE_K]) > 0)
        # A discharge's last row may be logged well down its steep end.
        lowest_v = np.partition(voltage_v, 2)[2]
        faults = {
            f"it runs at {top:.2g}C": top > RANGE_SLACK * fast or RANGE_SLACK * brisk < slow,
            f"it is at {kelvin - 273.15:.0f} °C": not cold_k - SLACK_K < kelvin < hot_k + SLACK_K,
            f"it reaches {voltage_v.max():.2f} V": voltage_v.max() > high_v + SLACK_V,
            f"it falls to {voltage_v.min():.2f} V": lowest_v < low_v - SLACK_V,
            f"it passes {passed:.2g} capacities": not LEAST_PASSED < passed < MOST_PASSED,
        }
        found = " and ".join(text for text, is_so in faults.items() if is_so)
        return found and f"{found}, and the estimator is for {self.ranges}"

    def describe(self) -> dict[str, Any]:
        own = {"protocol": {"name": "any", **self.ranges._asdict()}}
        return super().describe() | own | {"cell_type": describe_type(self.cell_type)}

    def simulated_part(self) -> dict[str, Any]:
        described = super().simulated_part()
        del described["cell_type"]["names"]  # which only say how its arrays are laid out
        return described

    def simulated_tables(self) -> Mapping[str, Array]:
        return type_arrays(self.cell_type, as_fitted=True)

    def tables(self) -> Mapping[str, Array]:
        return {**type_arrays(self.cell_type), **self.prior.tables()}


def _scaled_up(own: Curves, moved: Curves) -> Curves:
    """A step that ends in another way once the type is moved is left as it was."""
    assert own.outcome is not None
    has_failed = (own.outcome > Outcome.STARTS_PAST_CUTOFF) | (
        own.outcome == Outcome.IMPOSSIBLE_CELL
    )
    has_run = (own.outcome <= Outcome.TIME_LIMIT) & ~has_failed.any(axis=1, keepdims=True)
    is_alike = has_run & (own.outcome == moved.outcome)

    def scaled(name: str) -> Array:
        values, change = getattr(own, name), getattr(moved, name) - getattr(own, name)
        change[~is_alike] = 0.0
        return values + change / MOVED_SHARE

    with np.errstate(all="ignore"):  # what did not run is NaN
        t_end_s = np.where(has_run, scaled("t_end_s"), 0.0)
        curves = {name: scaled(name) for name in ("voltage_v", "current_a", "temperature_k")}
        return Curves(t_end_s, outcome=None, anode_v=None, **curves)
