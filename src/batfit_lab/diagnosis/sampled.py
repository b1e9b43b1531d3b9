"""The doubts of a life whose pieces were each read alone, and are known by samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis import ageing, prediction
from batfit_lab.diagnosis.ageing import CELL_SD, Loss
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.piece_fit import roots

PULSED_SAMPLES = 16  # of each piece, that are simulated for its resistance's band
FEW_SAMPLES = 1.12  # Student's t over the normal, at 95 % and for so few


@dataclass(frozen=True)
class Sampled:
    cell_type: CellType
    history: History
    states: Array  # [pieces, values]
    drawn: Array  # [pieces, samples, values]
    in_prior: Array  # [samples, values]
    anode_sd_v: Array

    @property
    def studied_rows(self) -> Array:
        return np.arange(len(self.states))

    @cached_property
    def _stocks_ah(self) -> list[dict[str, Array]]:
        states = (self.drawn, self.in_prior, self.cell_type.fresh)
        return [self.cell_type.stocks_ah(each) for each in states]

    def loss(self, mode: str, first: int | None) -> Loss:
        stock_ah, in_prior_ah, fresh_ah = (each[mode] for each in self._stocks_ah)
        if first is None:
            normals = np.random.default_rng(0).standard_normal(size=stock_ah.shape[1:])
            stock_ah = stock_ah * (1 + CELL_SD * (normals - normals.mean()))
        found = ageing.loss(stock_ah, first, float(in_prior_ah.std()), float(fresh_ah))
        is_flat = mode == "lam_pe" and self.cell_type.has_flat_cathode
        return found.of_flat_cathode(age=1.0) if is_flat else found

    def own_sd(self, mode: str, first: int | None) -> Array:
        """The samples do not say which part of it the type's other cells share."""
        return self.loss(mode, first).sd

    def resistance_log_sd(self) -> Array:
        some = self.drawn[:, :PULSED_SAMPLES].reshape(-1, self.states.shape[1])
        ohm = prediction.resistances_ohm(self.cell_type, some).reshape(len(self.states), -1)
        return FEW_SAMPLES * np.log(ohm.clip(1e-12)).std(axis=1, ddof=1)

    def lowest_anode_sd_v(self) -> Array:
        return self.anode_sd_v

    def scaled_moves(self) -> Array:
        """The type's own doubt is in the states', so the shared values do not move."""
        apart = self.drawn - self.drawn.mean(axis=1, keepdims=True)
        moves = roots(apart.mT @ apart / apart.shape[1]).astype(np.float32)
        return np.pad(moves, [(0, 0), (0, self.cell_type.model.n_shared), (0, 0)])

    def to_every_cycle(self, rows: Array, values: Array) -> Array:
        """A piece says nothing of its neighbours, so the others stay empty."""
        found = np.full((len(self.states), *values.shape[1:]), np.nan)
        found[rows] = values
        return found
