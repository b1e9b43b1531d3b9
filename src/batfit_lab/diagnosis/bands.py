"""From a life's doubts to the band of each quantity, in every cycle.

A quantity's variance is the sum of its squared moves under the doubts of `doubt.py`, of the rival
fits' spread, and of two terms for ageing that the model does not know of:

    sd² = (noise · moves)² + (drift · moves)² + (rivals · age)² + (share · loss)² + least² · age

The five settings come from `experiments/bands.py`, which fits them to random lives of known truth.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Slopes
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis import doubt, plating, prediction
from batfit_lab.diagnosis.ageing import CELL_SD, MAX_RESOLVED_SD, MOST_GAIN, Z_95, Loss
from batfit_lab.diagnosis.doubt import Moves
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.records import Batch
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.study import Part
from batfit_lab.diagnosis.track import posed

NUDGE = 1e-5
KEPT_SD = 0.5  # relative, of the lithium that a cathode keeps: no voltage shows it
OWN_DRIFT = 0.5  # of the drift and the least width: cells that are used differently age so
# Beyond what its type was calibrated on, a life's doubts double with each of these:
BEYOND_V, BEYOND_C_RATE, BEYOND_K = 0.2, 1.0, 15.0


@dataclass(frozen=True)
class Settings:
    noise: float
    drift: float
    rivals: float
    share: float
    least: float

    def of_moves(self, kinds: Array) -> Array:
        return np.where(kinds == doubt.DRIFT, self.drift, self.noise)


WITH_TABLES = Settings(noise=1.07, drift=4.0, rivals=1.52, share=0.002, least=0.0005)
WITHOUT_TABLES = Settings(noise=1.91, drift=3.71, rivals=0.87, share=0.057, least=0.0048)


def settings_for(cell_type: CellType) -> Settings:
    """A blend's tables do not say how it changes branch, so it counts as having none."""
    is_blend = len(cell_type.model.sides) > 2
    return WITHOUT_TABLES if is_blend or any(cell_type.facts.is_built_in) else WITH_TABLES


@dataclass(frozen=True)
class Terms:
    """Of a logarithm in every cycle, before the settings scale them."""

    moves: Array  # [cycles, doubts]
    kinds: Array  # [doubts]
    rivals: Array
    loss: Array
    age: Array

    def parts(self) -> Array:
        """[settings, cycles], in the order of `Settings`."""
        is_drift = self.kinds == doubt.DRIFT
        noise, drift = (np.linalg.norm(self.moves[:, own], axis=1) for own in (~is_drift, is_drift))
        return np.array([noise, drift, self.rivals, np.abs(self.loss), np.sqrt(self.age)])


@dataclass(frozen=True)
class Bands:
    cell_type: CellType
    whole: Part
    states: Array  # [cycles, values]
    studied: Part
    moves: Moves
    lowest_anode_v: Slopes  # with a point for each studied cycle

    @classmethod
    def of(cls, cell_type: CellType, whole: Part, states: Array, among: Array | None) -> "Bands":
        studied = replace(whole, rows=whole.history.studied(among=among), expects_little=False)
        problem = posed(cell_type, studied, shared_freedom=1.0)
        values, batch = Values(states[studied.rows], cell_type.shared), problem.batch
        voltage_v, anode_v = cell_type.model.slopes(values, *batch.courses, with_shared=True)
        residual_v = problem.as_residuals(voltage_v).value
        problem = replace(problem, errors=problem.errors.resized(residual_v))
        changes = doubt.conditions(studied, cell_type.model, cell_type.facts.usual_c_rate)
        moves = doubt.life_moves(cell_type, Fit(problem, values, residual_v), voltage_v, changes)
        return cls(cell_type, whole, states, studied, moves, plating.at_lowest(anode_v, batch))

    @property
    def history(self) -> History:
        return self.whole.history

    @property
    def studied_rows(self) -> Array:
        return self.studied.rows

    def to_every_cycle(self, rows: Array, values: Array) -> Array:
        return replace(self.whole, rows=rows).interpolated(values, self.whole.ages)

    @cached_property
    def novelty(self) -> float:
        """1 for a life within what its type has seen, and more beyond that."""
        facts, history = self.cell_type.facts, self.whole.history
        (low_v, high_v), (cold_k, hot_k) = facts.voltage_range_v, facts.temperature_range_k
        largest_c = Batch(self.studied.records).top_c_rate
        beyond = [
            max(low_v - history.voltage_range_v[0], history.voltage_range_v[1] - high_v) / BEYOND_V,
            (largest_c - facts.largest_c_rate) / BEYOND_C_RATE,
            max(cold_k - history.temperatures_k.min(), history.temperatures_k.max() - hot_k)
            / BEYOND_K,
        ]
        return 1.0 + float(np.clip(beyond, 0, None).sum())

    def sd(self, terms: Terms) -> Array:
        scales = np.array(list(vars(settings_for(self.cell_type)).values()))
        return self.novelty * np.linalg.norm(scales[:, None] * terms.parts(), axis=0)

    def scaled_moves(self) -> Array:
        """[studied cycles, state and shared values, doubts]: of one sd each, by the settings."""
        moves = self.moves
        scales = self.novelty * settings_for(self.cell_type).of_moves(moves.kinds)
        shared = np.broadcast_to(moves.shared, (len(moves.states), *moves.shared.shape))
        return (scales * np.concatenate([moves.states, shared], axis=1)).astype(np.float32)

    def _stock_moves(self, mode: str, states: Array, moves: Array) -> Array:
        """Of its logarithm [..., doubts], from states [..., values] and their moves."""
        moved = states[..., None, :] + NUDGE * np.swapaxes(moves, -1, -2)
        stocks_ah = self.cell_type.stocks_ah
        return (stocks_ah(moved)[mode] / stocks_ah(states)[mode][..., None] - 1) / NUDGE

    def terms(self, mode: str, first: int | None) -> Terms:
        """Of the share of a stock that is left, since cycle `first` or the type's fresh cell."""
        cell_type, ages = self.cell_type, self.whole.ages
        moves = self._stock_moves(mode, self.states[self.studied.rows], self.moves.states)
        moves, stock_ah = (
            self.studied.interpolated(moves, ages),
            cell_type.stocks_ah(self.states)[mode],
        )
        if first is None:
            moves = moves - self._stock_moves(mode, cell_type.fresh, self.moves.fresh)
            loss = np.log(cell_type.stocks_ah(cell_type.fresh)[mode] / stock_ah)
            ages = np.ones(len(ages))  # how old it was when the log began is not known
        else:
            moves, loss = moves - moves[first], np.log(stock_ah[first] / stock_ah)
            ages = np.abs(ages - ages[first])
        rival_sd = cell_type.facts.rival_sd.get(mode.removesuffix("_total"), 0.0)
        return Terms(moves, self.moves.kinds, rival_sd * ages, loss, ages)

    def loss(self, mode: str, first: int | None) -> Loss:
        terms = self.terms(mode, first)
        left, log_sd = np.exp(-terms.loss), self.sd(terms)
        if first is None:
            log_sd = np.hypot(log_sd, CELL_SD)
        if mode == "lli_total":
            log_sd = np.hypot(log_sd, KEPT_SD * (terms.loss - self.terms("lli", first).loss))
        lost, sd = 1 - left, left * log_sd
        low, high = lost - Z_95 * sd, np.minimum(lost + Z_95 * sd, 1.0)
        if mode.startswith("lam"):
            low = np.maximum(low, np.minimum(lost, 0.0) - MOST_GAIN)
        resolved = sd <= MAX_RESOLVED_SD
        if first is not None and len(lost) > 1:  # nothing, against nothing that is known
            resolved &= ~self.whole.history.is_unanchored(first)
            resolved[first] = resolved.sum() > resolved[first]
        stock_ah = self.cell_type.stocks_ah(self.states[0])[mode] / left[0]
        found = Loss(lost, sd, low, high, resolved, float(stock_ah))
        is_flat = mode == "lam_pe" and self.cell_type.has_flat_cathode
        return found.of_flat_cathode(terms.age) if is_flat else found

    def own_sd(self, mode: str, first: int | None) -> Array:
        """The part of a loss's sd that does not cancel against another cell of the type."""
        terms = self.terms(mode, first)
        kept = np.select([terms.kinds == doubt.CELL, terms.kinds == doubt.DRIFT], [1.0, OWN_DRIFT])
        none = np.zeros(len(terms.age))
        own = Terms(terms.moves * kept, terms.kinds, none, none, OWN_DRIFT**2 * terms.age)
        return np.exp(-terms.loss) * self.sd(own)

    def resistance_log_sd(self) -> Array:
        studied = self.states[self.studied.rows]
        return self._level_sd(prediction.resistance_slopes(self.cell_type, studied))

    def lowest_anode_sd_v(self) -> Array:
        return self._level_sd(self.lowest_anode_v)

    def _level_sd(self, slopes: Slopes) -> Array:
        """[cycles]: of a quantity itself, from its slopes with a point for each studied cycle."""
        moves = np.einsum("cv,cvd->cd", slopes.by_state, self.moves.states)
        moves = self.studied.interpolated(
            moves + slopes.by_shared @ self.moves.shared, self.whole.ages
        )
        return self.sd(Terms(moves, self.moves.kinds, *np.zeros((3, len(moves)))))
