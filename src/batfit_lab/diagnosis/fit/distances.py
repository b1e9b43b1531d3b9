"""The form that every belief about states takes: distances from what is expected.

    d = Σ coefficient * value - target,    cost = (ν + 1) / 2 · ln(1 + d² / ν)

Each d is in its own sd, involves a few values of neighbouring cycles, and follows Student's t
with ν degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array

GAUSSIAN = 1e6  # degrees of freedom
LEAST_WIDTH = 3  # values in a distance, so that those of a walk and of its bends can be joined


@dataclass(frozen=True)
class Distances:
    """Every array has a row for each distance."""

    places: Array  # [distances, values in each], in the flattened states
    coefficients: Array  # likewise
    targets: Array
    degrees: Array
    gain_stiffness: Array  # multiplies a distance that is positive
    shares: Array  # multiplies its cost

    @classmethod
    def of(
        cls,
        places: Sequence[Array],
        coefficients: Sequence[Array | float],
        degrees: Array | float,
        targets: Array | float = 0.0,
        gain_stiffness: Array | float = 1.0,
        shares: Array | float = 1.0,
    ) -> "Distances":
        """From some places with their coefficients. All the arguments broadcast together.

        A distance whose first coefficient is 0, as that of a value with no prior, is left out.
        """
        width = max(len(places), LEAST_WIDTH)
        n_spare = width - len(places)
        given: tuple[Any, ...] = (*places, *[places[0]] * n_spare, *coefficients, *[0.0] * n_spare)
        given += (targets, degrees, gain_stiffness, shares)
        table = np.reshape(np.broadcast_arrays(*given), (len(given), -1))
        table = table[:, table[width] != 0]
        return cls(table[:width].T.astype(int), table[width : 2 * width].T, *table[2 * width :])

    @classmethod
    def joined(cls, parts: Sequence["Distances"]) -> "Distances":
        return cls(*(np.concatenate([vars(p)[each.name] for p in parts]) for each in fields(cls)))

    def at(self, states: Array) -> Array:
        return (self.coefficients * states.ravel()[self.places]).sum(axis=1) - self.targets

    def cost(self, states: Array) -> float:
        distances = self.at(states)
        stiffened = np.where(distances > 0, self.gain_stiffness, 1.0) * distances
        return float(self.shares * (self.degrees + 1) / 2 @ np.log1p(stiffened**2 / self.degrees))

    def weights(self, states: Array) -> Array:
        """The cost's derivative by each distance, over that distance."""
        distances, degrees = self.at(states), self.degrees
        stiffness = np.where(distances > 0, self.gain_stiffness, 1.0) ** 2
        return self.shares * stiffness * (degrees + 1) / (degrees + stiffness * distances**2)

    def gradient(self, states: Array, weights: Array) -> Array:
        pulls = self.coefficients * (weights * self.at(states))[:, None]
        return np.bincount(self.places.ravel(), pulls.ravel(), states.size)

    def curvature(self, weights: Array, shape: tuple[int, int]) -> Array:
        """The lower band of Σ weight c cᵀ, as LAPACK keeps it: [below the diagonal, column]."""
        rows, columns = self.places[:, :, None], self.places[:, None, :]
        products = self.coefficients[:, :, None] * (weights[:, None] * self.coefficients)[:, None]
        is_lower = rows >= columns
        entries = ((rows - columns) * shape[1] + columns)[is_lower]
        return np.bincount(entries, products[is_lower], shape[0] * shape[1]).reshape(shape)
