"""Joint draws from a posterior. Every band is a pair of quantiles of these."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.diagnosis.posterior.posterior import FRESH, Posterior, Quantity, Rival

N_DRAWS = 2000  # of a band, whose ends are then known to a sixteenth of an sd
MAX_DRAWS = 10_000
BAND = (0.025, 0.975)
ROWS_AT_ONCE = 500  # which bounds the memory
N_UNSEEN = 2
# Each is the first number of a random stream's seed.
_RIVALS, _TYPE, _CELL, _UNSEEN, _PIECE = range(5)
# Gives a quantity [rows, cases] in some rows: `Draws.of`, or `Posterior.at_best`.
Evaluate = Callable[[Quantity, Array], Array]


class Band(NamedTuple):
    """A quantity over cycles. From `low` to `high` holds 95 % of its draws."""

    value: Array
    sd: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, value: Array, drawn: Array) -> "Band":
        """From draws [cycles, n]. It always takes in its own value."""
        low, high = np.quantile(drawn, BAND, axis=1)
        return cls(value, drawn.std(axis=1), np.minimum(low, value), np.maximum(high, value))

    def columns(self, name: str) -> dict[str, Array]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def check_draws(n: object, name: str, seed: object) -> None:
    """Of the draws that a user asks for."""
    if not isinstance(n, int | np.integer) or not 1 <= n <= MAX_DRAWS:
        raise InputError(f"{name}={n!r} is not valid. Give 1 to {MAX_DRAWS:,}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed={seed!r} is not valid. Give a whole number from 0.")


@dataclass(frozen=True)
class Draws:
    """The random numbers of some draws, from which any quantity of them follows.

    Draws of one type's cells that have the same `seed` and `type_number` have the same rival and
    the same type, so what the cells share cancels in a difference.
    """

    posterior: Posterior
    n: int = N_DRAWS
    seed: int = 0
    type_number: int = 0
    cell_number: int = 0
    has_own_noise: bool = True  # or else it lacks the directions that are wholly its cell's own

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([*stream, self.type_number, self.seed])

    @cached_property
    def rival_of(self) -> Array:
        """[n]: the place of each one's rival. Each rival gets its share, to within one draw."""
        rng = self._rng(_RIVALS)
        shares = (rng.permutation(self.n) + rng.random()) / self.n
        return np.searchsorted(np.cumsum(self.posterior.weights)[:-1], shares)

    @cached_property
    def normals(self) -> Array:
        """[directions, n]: z. A rival that has fewer directions takes the first ones."""
        n_directions = max(len(each.root.sources) for each in self.posterior.rivals)
        streams = (self._rng(_TYPE), self._rng(_CELL, self.cell_number))
        of_type, of_cell = (each.standard_normal((n_directions, self.n)) for each in streams)
        for k, rival in enumerate(self.posterior.rivals):
            own, at = rival.root.own_shares[:, None], self.rival_of == k
            shared_z, own_z = of_type[: len(own), at], of_cell[: len(own), at]
            own_z *= self.has_own_noise | (own < 1)
            of_type[: len(own), at] = np.sqrt(1 - own**2) * shared_z + own * own_z
        return of_type

    @cached_property
    def unseen(self) -> Array:
        """[N_UNSEEN, n]: normals for what moves a reported number and no voltage."""
        return self._rng(_UNSEEN, self.cell_number).standard_normal((N_UNSEEN, self.n))

    def by_rival(self) -> Iterator[tuple[Rival, Array, Array]]:
        """Each rival, the places of its draws, and their normals [directions, its draws]."""
        for k, rival in enumerate(self.posterior.rivals):
            own = np.flatnonzero(self.rival_of == k)
            yield rival, own, self.normals[: len(rival.root.sources), own]

    def of(self, quantity: Quantity, rows: Array) -> Array:
        """[rows, n]: the quantity in each draw."""
        posterior, found = self.posterior, np.empty((len(rows), self.n))
        centres = posterior.at_best(quantity, rows).T
        for (_, own, z), centre, root in zip(self.by_rival(), centres, quantity.roots, strict=True):
            moved = root[rows] @ z if posterior.are_apart else posterior.at_rows(root @ z, rows)
            found[:, own] = centre[:, None] + moved
        if posterior.are_apart:  # each piece takes the same normals in an order of its own
            for place in np.flatnonzero(rows != FRESH):
                rng = self._rng(_PIECE, self.cell_number, rows[place])
                found[place] = rng.permutation(found[place])
        return found

    @property
    def batches(self) -> list[Array]:
        """The rows of all the cycles, a few hundred at a time."""
        rows = np.arange(len(self.posterior.states))
        return np.split(rows, rows[ROWS_AT_ONCE::ROWS_AT_ONCE])

    def band(
        self,
        function: Callable[[Evaluate, Array], Array],
        drawn: Callable[[Array], Array] | None = None,
    ) -> Band:
        """Over all the cycles. Its value is the weighted mean over the rivals' best fits.

        Args:
            function: gives [rows, cases] from a way to evaluate quantities, and some rows. The
                cases are the draws, or the rivals' best fits.
            drawn: gives [rows, draws] from some rows, where that is more than the function's.
        """
        posterior, drawn = self.posterior, drawn or partial(function, self.of)
        parts = [
            Band.of(function(posterior.at_best, rows) @ posterior.weights, drawn(rows))
            for rows in self.batches
        ]
        return Band(*map(np.concatenate, zip(*parts, strict=True)))


def change(evaluate: Evaluate, rows: Array, quantity: Quantity, first: int | None) -> Array:
    """[rows, cases]: the quantity less that in cycle `first`, or else in the type's fresh cell."""
    both = evaluate(quantity, np.append(rows, FRESH if first is None else first))
    return both[:-1] - both[-1]
