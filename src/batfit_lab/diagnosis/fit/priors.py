"""What is believed of a life's states before its voltages are seen.

The prior is a list of distances d = (Σ coefficient * value - target), each in its own sd and of
at most three values. With age running from 0 to 1 over a life, they say that

    a first cycle is like a usual cell     d = (value - usual) / usual_sd
    a value walks                          d = Δvalue / (life_sd √Δage)
    and so does its slope                  d = Δslope / (bend_sd √Δage)

None depends on how many cycles were logged. Each d follows Student's t, so that a knee or a
sudden loss is kept if the data insist on it. The shared values are standard normals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.parameters import StateValue, column

DEGREES = 12.0
LEAST_SPAN = 1e-5  # of age, between two cycles
USUAL_SERIES_V = 0.02


@dataclass(frozen=True)
class Prior:
    """Every array has a row for each distance."""

    places: Array  # [distances, 3], in the flattened states
    coefficients: Array  # [distances, 3]
    targets: Array
    gain_stiffness: Array  # multiplies a distance that is positive
    shares: Array  # multiplies its cost

    @classmethod
    def of(
        cls,
        places: Sequence[Array],
        coefficients: Sequence[Array],
        targets: Array | float = 0.0,
        gain_stiffness: Array | float = 1.0,
        shares: Array | float = 1.0,
    ) -> "Prior":
        """From up to three places with their coefficients, all of which broadcast together."""
        n_spare = 3 - len(places)
        given: tuple[Any, ...] = (*places, *[places[0]] * n_spare, *coefficients, *[0.0] * n_spare)
        table = np.reshape(np.broadcast_arrays(*given, targets, gain_stiffness, shares), (9, -1))
        table = table[:, table[3] != 0]  # a value that is free has no distance
        return cls(table[:3].T.astype(int), table[3:6].T, *table[6:])

    @classmethod
    def joined(cls, parts: Sequence["Prior"]) -> "Prior":
        return cls(*(np.concatenate([vars(p)[each.name] for p in parts]) for each in fields(cls)))

    def distances(self, states: Array) -> Array:
        return (self.coefficients * states.ravel()[self.places]).sum(axis=1) - self.targets

    def cost(self, states: Array) -> float:
        distances = self.distances(states)
        stiffened = np.where(distances > 0, self.gain_stiffness, 1.0) * distances
        return float((DEGREES + 1) / 2 * self.shares @ np.log1p(stiffened**2 / DEGREES))

    def weights(self, states: Array) -> Array:
        """The cost's slope against each distance, over that distance."""
        distances = self.distances(states)
        stiffness = np.where(distances > 0, self.gain_stiffness, 1.0) ** 2
        return self.shares * stiffness * (DEGREES + 1) / (DEGREES + stiffness * distances**2)

    def gradient(self, states: Array, weights: Array) -> Array:
        pulls = self.coefficients * (weights * self.distances(states))[:, None]
        return np.bincount(self.places.ravel(), pulls.ravel(), states.size)

    def curvature(self, weights: Array, shape: tuple[int, int]) -> Array:
        """The lower band of Σ weight c cᵀ, as LAPACK keeps it: [below the diagonal, column]."""
        rows, columns = self.places[:, :, None], self.places[:, None, :]
        products = self.coefficients[:, :, None] * (weights[:, None] * self.coefficients)[:, None]
        is_lower = rows >= columns
        entries = ((rows - columns) * shape[1] + columns)[is_lower]
        return np.bincount(entries, products[is_lower], shape[0] * shape[1]).reshape(shape)


def life_prior(
    table: tuple[StateValue, ...], ages: Array, shares: Array, first: int = 0, lived: float = 1.0
) -> Prior:
    """Of one life's cycles, which lie from `first` on among the problem's.

    Its stocks change by the share `lived` of what they do over a whole life.
    """
    places = (first + np.arange(len(ages)))[:, None] * len(table) + np.arange(len(table))
    life_sd, bend_sd = column(table, "life_sd"), column(table, "bend_sd")
    spans = np.maximum(np.diff(ages), LEAST_SPAN)[:, None]
    per_change = 1 / (life_sd * np.where(at.is_stock(len(table)), lived, 1.0) * np.sqrt(spans))
    stiffness = np.nan_to_num(life_sd / column(table, "gain_sd"), nan=1.0)
    walk = Prior.of([places[1:], places[:-1]], [per_change, -per_change], gain_stiffness=stiffness)
    per_bend = 1 / (bend_sd * np.sqrt((spans[1:] + spans[:-1]) / 2))
    later, earlier = per_bend / spans[1:], per_bend / spans[:-1]
    bends = Prior.of([places[2:], places[1:-1], places[:-2]], [later, -later - earlier, earlier])
    alone = Prior.of([places], [1 / column(table, "cycle_sd")], shares=shares[:, None])
    return Prior.joined([walk, bends, alone])


def usual_prior(table: tuple[StateValue, ...], sides: Array, first: int = 0) -> Prior:
    """Of a cell's first cycle: usual rates, and a usual balance whatever the cell's size."""
    own, per_sd = np.arange(len(table)), 1 / column(table, "usual_sd")
    against = own.copy()
    against[[at.LITHIUM, at.ANODE]] = at.CATHODE
    against[at.SIZES + 2 :] = at.SIZES + sides[2:]
    targets = per_sd * np.where(own == at.SERIES_V, USUAL_SERIES_V, 0.0)
    offset = first * len(table)
    return Prior.of([offset + own, offset + against], [per_sd, -per_sd * (against != own)], targets)


def near_prior(state: Array, sd: Array, first: int = 0) -> Prior:
    """Of a cycle that is known to lie within `sd` of this state."""
    return Prior.of([first * len(state) + np.arange(len(state))], [1 / sd], state / sd)
