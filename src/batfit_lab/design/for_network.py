"""The protocol from which a network would read some factors best, in a given time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, unknown_name
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.cells.protocol import build_protocol, is_chain, starts_charged
from batfit_lab.data.generation import check_prior_is_viable
from batfit_lab.data.task import Task
from batfit_lab.design import steps
from batfit_lab.design.expected_error import expected_errors
from batfit_lab.design.optimiser import Budget, Family, between, search
from batfit_lab.solvers.options import Physics

Description = dict[str, Any]  # of a protocol, as its YAML file has it
SEARCH, N_SEARCH_DRAWS = Budget(generations=6, size=12), 32
N_FINALISTS, N_FINAL_DRAWS = 3, 512  # of each family, which are judged again on more draws
SLOWEST_SHARE = 0.05  # of the fastest rate
SHORTEST_SHARE = 1 / 60  # of the longest step's time, so that a step may be a pulse
OTHER_FACTORS = 0.1  # their weight against the targets: of equal protocols, the one that keeps them
# A draw that has no curve drops out of training, which changes the prior.
LOST_DRAW = 10.0  # so 1 % of them counts as a tenth more error
# The steps of each family: 1 goes the way of the task's own first step, -1 back, and 0 is a rest.
PATTERNS = {
    "stages": (1, 1, 1, 0),
    "pulse and rests": (1, 0, 1, 0, 1),
    "there and back": (1, 0, 1, 0, -1),
}


class Judged(NamedTuple):
    description: Description
    task: Task
    errors: Array  # [d]: the mean to expect, as a share of each factor's prior
    usable_share: float  # of the prior's draws


def own_hours(task: Task) -> float:
    """The longest that the task's own protocol takes."""
    return float(check_prior_is_viable(task).curves.t_end_s.sum(axis=1).max() / 3600)


@dataclass(frozen=True)
class ProtocolDesign:
    task: Task
    targets: Sequence[str]
    hours: float
    max_c_rate: float
    seed: int = 0
    threads: int = 1

    def __post_init__(self) -> None:
        if not self.task.factors_fix_curves:
            raise InputError("protocol=any has no protocol to design. Leave it out.")
        for name in self.targets:
            if name not in self.task.prior.names:
                raise unknown_name("target", name, self.task.prior.names)

    def own(self) -> Judged:
        return self._judged({}, self.task, N_FINAL_DRAWS)

    def best(self) -> Judged:
        def cost(description: Description) -> float:
            task = self._with(description)
            if task.physics_name == "p2d":  # the search needs no more, and is far faster
                zones = replace(task.simulator, physics=Physics.parse({"name": "zones"}))
                task = replace(task, simulator=zones)
            return self._cost(self._judged(description, task, N_SEARCH_DRAWS))

        budget = SEARCH._replace(threads=self.threads if self.task.is_thread_safe else 1)
        finalists = [
            self._judged(each, self._with(each), N_FINAL_DRAWS)
            for family in self._families()
            for each in search(family, cost, budget, self.seed)[:N_FINALISTS]
        ]
        return min(finalists, key=self._cost)

    def _with(self, description: Description) -> Task:
        simulator = self.task.simulator
        protocol = build_protocol(description, simulator.cell.design)
        error = self.task.noise.model_error
        if error is not None and error.steps:
            raise InputError("This task's noise is for its own steps. Add noise=measured.")
        return replace(self.task, simulator=replace(simulator, protocol=protocol))

    def _judged(self, description: Description, task: Task, n_draws: int) -> Judged:
        threads = self.threads if n_draws == N_FINAL_DRAWS else 1
        errors, has_curve = expected_errors(task, n_draws, self.seed, threads)
        return Judged(description, task, errors.mean(axis=0), float(has_curve.mean()))

    def _cost(self, judged: Judged) -> float:
        is_target = np.isin(self.task.prior.names, self.targets)
        of_all = OTHER_FACTORS * np.log(judged.errors).mean()
        lost = LOST_DRAW * (1 - judged.usable_share)
        return float(np.log(judged.errors[is_target]).mean() + of_all + lost)

    def _families(self) -> list[Family[Description]]:
        protocol = self.task.simulator.protocol
        if len(protocol) > 1 and not is_chain(protocol):  # each has factors for its own start
            return [Family("each from rest", self._from_rest, [0.5] * 2 * len(protocol))]
        return [
            Family(
                name,
                lambda *shares, own=pattern: self._chain(own, shares),
                [0.7] * (len(pattern) + np.count_nonzero(pattern)),
            )
            for name, pattern in PATTERNS.items()
        ]

    def _times_s(self, shares: Sequence[float]) -> Array:
        lengths = np.array([between(SHORTEST_SHARE, 1, each) for each in shares])
        return 3600 * self.hours * lengths / lengths.sum()

    def _current_a(self, share: float) -> float:
        most_a = self.max_c_rate * self.task.simulator.cell.design.rated_a
        return most_a * between(SLOWEST_SHARE, 1, share)

    @cached_property
    def _limits_v(self) -> tuple[float, float]:
        """The task's own cut-offs. Where it has none, its cell's voltage at rest at that end."""
        cell, loaded = (
            self.task.simulator.cell,
            [s for s in self.task.simulator.protocol if s.current_a],
        )
        sides, particles = zip(*cell.design.materials, strict=True)

        def limit_v(way: int, name: str) -> float:
            contents = np.array([getattr(each, name) for each in particles])
            rest_v = Equilibrium.of(cell.tables, sides, way).voltage_v(contents)
            own_v = [way * s.cutoff_v for s in loaded if s.cutoff_v and s.is_charge == (way > 0)]
            return way * max(own_v, default=way * round(float(rest_v), 2))

        return limit_v(-1, "x_discharged"), limit_v(1, "x_charged")

    def _chain(self, pattern: Sequence[int], shares: Sequence[float]) -> Description:
        """A share for each step's time, and then one for each current."""
        own, rates = self.task.simulator.protocol, iter(shares[len(pattern) :])
        first_way, limits_v = -1 if starts_charged(own, own[0]) else 1, self._limits_v
        sentences = [
            steps.current(way * self._current_a(next(rates)), seconds, limits_v[int(way > 0)])
            if way
            else steps.rest(seconds)
            for way, seconds in zip(
                first_way * np.array(pattern), self._times_s(shares[: len(pattern)]), strict=True
            )
        ]
        return {"steps": sentences}

    def _from_rest(self, *shares: float) -> Description:
        own = self.task.simulator.protocol
        pairs = zip(self._times_s(shares[: len(own)]), shares[len(own) :], strict=True)
        return {
            step.name: {
                "direction": "charge" if step.is_charge else "discharge",
                "current_a": steps.as_written_a(self._current_a(rate)),
                "cutoff_v": step.cutoff_v,
                "time_limit_s": max(int(seconds), 1),
            }
            for step, (seconds, rate) in zip(own, pairs, strict=True)
        }
