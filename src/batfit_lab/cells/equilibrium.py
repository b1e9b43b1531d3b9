"""A cell at rest: how its lithium shares itself out among its materials."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.tables import Tables

BISECTIONS = 40
EDGE = 1e-6  # a draw must start strictly inside its materials' range


@dataclass(frozen=True)
class Equilibrium:
    """Capacities are [materials, ...], and stoichiometries come back in the same shape."""

    potentials_v: Array  # [materials, x]
    is_anode: Array  # [materials]

    @classmethod
    def of(cls, tables: Tables, sides: Sequence[str], charged: float) -> "Equilibrium":
        """`charged` is 1 after a charge, -1 after a discharge, and 0 between the branches."""
        is_anode = np.array(sides) == "anode"
        potentials_v = tables.surface[: len(sides), :, 0]
        if tables.hysteresis_v.size:
            potentials_v = potentials_v + branches(sides, charged)[:, None] * tables.hysteresis_v
        return cls(potentials_v, is_anode)

    @cached_property
    def _rising(self) -> Array:
        # The small slope gives a plateau one stoichiometry for each potential.
        return np.maximum.accumulate(-self.potentials_v, axis=1) + 1e-6 * self._grid

    @cached_property
    def _grid(self) -> Array:
        return np.linspace(0, 1, self.potentials_v.shape[1])

    def content(self, anode_v: Any, cathode_v: Any) -> Array:
        at_v = np.broadcast_arrays(cathode_v, anode_v)
        x = [
            np.interp(-at_v[int(is_anode)], rising, self._grid)
            for is_anode, rising in zip(self.is_anode, self._rising, strict=True)
        ]
        return np.clip(x, EDGE, 1 - EDGE)

    def voltage_v(self, x: Array) -> Any:
        anode_v, cathode_v = (np.interp(x[k], self._grid, self.potentials_v[k]) for k in (0, 1))
        return cathode_v - anode_v

    def at_voltage(self, capacities_ah: Array, lithium_ah: Any, voltage_v: Any) -> Array:
        def held_ah(anode_v: Array) -> Array:
            return (capacities_ah * self.content(anode_v, anode_v + voltage_v)).sum(axis=0)

        anode_v = self._bisect(held_ah, lithium_ah + 0 * capacities_ah[0])
        return self.content(anode_v, anode_v + voltage_v)

    def holding(self, capacities_ah: Array, anode_ah: Any, cathode_ah: Any) -> Array:
        """With this much lithium in each electrode. Too little or much puts x outside 0 to 1."""
        x = np.zeros(np.shape(capacities_ah))
        for first, wanted_ah in enumerate((anode_ah, cathode_ah)):
            own = np.flatnonzero(self.is_anode == self.is_anode[first])

            def contents(at_v: Array, own: Array = own) -> Array:
                each = [np.interp(-at_v, self._rising[m], self._grid) for m in own]
                return np.clip(each, EDGE, 1 - EDGE)

            def held_ah(at_v: Array, own: Array = own) -> Array:
                return (capacities_ah[own] * contents(at_v, own)).sum(axis=0)

            if len(own) > 1:
                x[own] = contents(self._bisect(held_ah, wanted_ah + 0 * capacities_ah[0]))
            x[first] += (wanted_ah - (capacities_ah * x)[own].sum(axis=0)) / capacities_ah[first]
        return x

    @staticmethod
    def _bisect(held_ah: Any, wanted_ah: Array) -> Array:
        low_v, high_v = np.full(np.shape(wanted_ah), -2.0), np.full(np.shape(wanted_ah), 6.0)
        for _ in range(BISECTIONS):
            middle_v = (low_v + high_v) / 2
            is_fuller = held_ah(middle_v) > wanted_ah
            low_v, high_v = (
                np.where(is_fuller, middle_v, low_v),
                np.where(is_fuller, high_v, middle_v),
            )
        return (low_v + high_v) / 2


def branches(sides: Sequence[str], charged: float) -> Array:
    """Each material's place between lithiation (-1) and delithiation (1)."""
    return charged * np.where(np.array(sides) == "anode", -1.0, 1.0)


def electrode_potentials_v(cell: Cell, capacities_ah: Array, charged: float, x: Array) -> Array:
    """[(anode, cathode), x]: at rest, against the share of the whole electrode that is full."""
    rest = Equilibrium.of(cell.tables, [side for side, _ in cell.design.materials], charged)
    found = []
    for own in (rest.is_anode, ~rest.is_anode):
        levels_v = np.sort(rest.potentials_v[own].ravel())[::-1]
        held_ah = capacities_ah[own] @ rest.content(levels_v, levels_v)[own]
        found.append(np.interp(x, held_ah / capacities_ah[own].sum(), levels_v))
    return np.array(found)
