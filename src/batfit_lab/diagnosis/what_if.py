"""Draws of one cycle's posterior, run under any steps or any current, all in the solver's lanes.

The posterior is a linear one, and its values cancel each other only over small moves. So each draw
runs twice, as its rival is and a little way towards the draw, and the change is scaled up. Heat
capacity and cooling are far from linear, and cancel nothing: both runs take all of their move.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.corrections import MaterialTables
from batfit_lab.cells.protocol import Protocol, starts_charged
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis.posterior.draws import Draws
from batfit_lab.diagnosis.posterior.posterior import Rival
from batfit_lab.solvers import paths, replay
from batfit_lab.solvers.compiled import Outcome
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.paths import Paths
from batfit_lab.solvers.simulator import Simulator

SAMPLED_SHARE = 0.02
PRECISE = Solver(chain_tolerance_v=2e-5)  # since the solver's own error is scaled up too
MOST_LONGER = 2.5  # in the logarithm of a step's duration
DRAWS_AT_ONCE = 128  # each of which has tables of its own


class Profile(NamedTuple):
    """A current that runs straight from point to point, positive on charge."""

    time_s: Array
    current_a: Array


class Solved(NamedTuple):
    """Of n draws. A profile counts as one step."""

    outcome: Array  # [n, steps]
    t_end_s: Array  # [n, steps]
    curves: Array  # [n, (voltage, current, the anode's potential, temperature), steps, points]


class Lanes(NamedTuple):
    """Some draws of one rival, ready to be run."""

    cell: Cell  # with the tables of them all
    physics: Physics
    draws: Array  # [2 n]: the rival n times, and then moved a little towards each draw
    places: Array  # [n]: among all of the draws


@dataclass(frozen=True)
class WhatIf:
    use: Protocol | Profile
    surroundings_k: float
    start: float | None  # the state of charge; by default the end that the first current leaves
    is_isothermal: bool

    def of_best_fit(self, rival: Rival) -> Curves:
        own = rival.type_in_rig
        draws = self._draw(own, rival.states[0], rival.range_v)
        return self._as_curves(self._solve(own.template, own.model.physics, draws, Solver()))

    def of_draws(self, draws: Draws) -> Curves:
        return self.of_lanes(self.lanes(draws))

    def lanes(self, draws: Draws) -> Iterator[Lanes]:
        """They serve any use that begins in the same direction, from the same start."""
        for rival, own, normals in draws.by_rival():
            for first in range(0, len(own), DRAWS_AT_ONCE):
                some = slice(first, first + DRAWS_AT_ONCE)
                yield self._of_rival(rival, own[some], normals[:, some])

    def of_lanes(self, lanes: Iterable[Lanes]) -> Curves:
        places, parts = [], []
        for cell, physics, both, own in lanes:
            found, n = self._solve(cell, physics, both.copy(), PRECISE), len(own)
            halves = Solved(*(each[:n] for each in found)), Solved(*(each[n:] for each in found))
            parts.append(_scaled_up(*halves))
            places.append(own)
        order = np.concatenate(places).argsort()
        joined = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
        return self._as_curves(Solved(*joined))

    def _of_rival(self, rival: Rival, places: Array, normals: Array) -> Lanes:
        own, (empty_v, full_v), n = rival.type_in_rig, rival.range_v, normals.shape[1]
        states = rival.states[0] + SAMPLED_SHARE * (rival.felt_root.states[0] @ normals).T
        fulls_v = full_v + SAMPLED_SHARE * rival.full_v_root @ normals
        moves = (rival.felt_root.shared @ normals).T
        heat_factors = np.exp(at.HEAT_SD * moves[:, at.OF_HEAT])
        moves[:, at.OF_HEAT] = 0.0
        types = [own.moved(SAMPLED_SHARE * each) for each in moves]
        triples = zip(types, states, fulls_v, strict=True)
        moved = np.concatenate(
            [self._draw(each, state, (empty_v, v)) for each, state, v in triples]
        )
        moved["table_rows"] += len(own.model.sides) * np.arange(1, n + 1)[:, None]
        both = np.append(np.repeat(self._draw(own, rival.states[0], rival.range_v), n), moved)
        both["heat_capacity_j_k"] *= np.tile(heat_factors[:, 0], 2)
        both["cooling_w_k"] *= np.tile(heat_factors[:, 1], 2)
        return Lanes(_with_all_tables([own, *types]), own.model.physics, both, places)

    @property
    def _came_from(self) -> float:
        """1 if the use begins with a discharge, and so after a charge; or else -1."""
        if isinstance(self.use, Profile):
            return -1.0 if self.use.current_a[(self.use.current_a != 0).argmax()] > 0 else 1.0
        return 1.0 if starts_charged(self.use, self.use[0]) else -1.0

    def _draw(self, cell_type: CellType, state: Array, range_v: tuple[float, float]) -> Array:
        """[1]: that cell at rest, where the use starts."""
        states, came_from = state[None].copy(), self._came_from
        charged = (1 + came_from) / 2 if self.start is None else self.start
        ends = zip((1 - charged, charged), range_v, (-1, 1), strict=True)
        states[:, at.START] = sum(
            share * cell_type.start_at(states, *end) for share, *end in ends if share
        )
        if charged in (0, 1):  # it got there by that way, whichever it goes on by
            came_from = 2.0 * charged - 1
        model = cell_type.model
        draws = model.draws(cell_type.template, states, cell_type.shared, np.array([came_from]))
        draws["heat_capacity_j_k"] *= not self.is_isothermal
        return draws

    def _solve(self, cell: Cell, physics: Physics, draws: Array, solver: Solver) -> Solved:
        if not isinstance(self.use, Profile):
            found = Simulator(cell, self.use, physics, solver).run_draws(draws, self.surroundings_k)
            curves = found.voltage_v, found.current_a, found.anode_v, found.temperature_k
            return Solved(np.asarray(found.outcome), found.t_end_s, np.array(curves).swapaxes(0, 1))
        (time_s, current_a), n = self.use, len(draws)
        plan = replay.plan_steps(time_s, current_a, 0 * time_s, cell.design.rated_a, replay.EXACT)
        plan[:, replay.SURROUNDINGS_K] = self.surroundings_k
        traces, n_valid = replay.replay_draws(
            cell, physics, draws, [plan], np.zeros(n, int), replay.ALL_CHANNELS
        )
        voltage_v, anode_v, temperature_k = traces[: replay.TEMPERATURE + 1].reshape(3, n, -1)
        own = np.stack([voltage_v, np.tile(current_a, (n, 1)), anode_v, temperature_k], axis=1)
        is_whole = n_valid[:, None] == len(time_s)
        return Solved(
            np.where(is_whole, Outcome.TIME_LIMIT, Outcome.STOICHIOMETRY_OUT_OF_RANGE),
            np.where(is_whole, np.ptp(time_s), np.nan),
            np.where(np.arange(len(time_s)) < n_valid[:, None, None], own, np.nan)[:, :, None],
        )

    def _as_curves(self, solved: Solved) -> Curves:
        voltage_v, current_a, anode_v, temperature_k = solved.curves.swapaxes(0, 1)
        outcome = solved.outcome.astype(np.int8)
        if not isinstance(self.use, Profile):
            return Curves(solved.t_end_s, voltage_v, outcome, current_a, anode_v, temperature_k)
        time_s, set_a = self.use.time_s - self.use.time_s[0], self.use.current_a
        channels = time_s, set_a, voltage_v, paths.charge_ah(time_s, set_a), temperature_k
        return Paths(np.concatenate(np.broadcast_arrays(*channels), axis=1), outcome, anode_v)


def _with_all_tables(types: Sequence[CellType]) -> Cell:
    """The first one's cell, with the others' materials after its own."""
    cell = types[0].template
    stacked: dict[str, Any] = {
        name: np.concatenate([getattr(each.template.tables, name) for each in types])
        for name in MaterialTables._fields
    }
    return replace(cell, tables=cell.tables._replace(**stacked))


def _scaled_up(own: Solved, moved: Solved) -> Solved:
    """The whole draws. One fails if either of its runs does."""
    with np.errstate(all="ignore"):
        longer = np.nan_to_num(np.log(moved.t_end_s / own.t_end_s))
    # A step that a little move ends far sooner or later has met another cut-off. That is no slope.
    scale = np.where(np.abs(longer) > MOST_LONGER * SAMPLED_SHARE, 1.0, 1 / SAMPLED_SHARE)
    t_end_s = np.where(np.isnan(moved.t_end_s), np.nan, own.t_end_s * np.exp(scale * longer))
    curves = own.curves + scale[:, None, :, None] * (moved.curves - own.curves)
    return Solved(np.maximum(own.outcome, moved.outcome), t_end_s, curves)
