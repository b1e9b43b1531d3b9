"""All that the cells of one make share, and the uncertainty about it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import Field

from batfit_lab.base.arrays import Array
from batfit_lab.base.settings import Settings, added
from batfit_lab.cells.baking import with_factors
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.chemistries import COUNTED_FROM_V, KEPT_LITHIUM
from batfit_lab.cells.corrections import X
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.cells.factors import AMOUNT
from batfit_lab.cells.inventories import inventories
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Model
from batfit_lab.celltypes.scales import BLEND_FELT_SHARE, Scales, scales_for

RESISTANCE = "r_series_ohm_cm2"
LAYERED_V = 0.3  # a cathode that falls by more over the middle of its range is a layered oxide
LEAST_KEPT = 0.05  # a layered oxide's table that starts higher than 4.3 V counts what it keeps


class Facts(Settings):
    """A type's words and single numbers."""

    electrodes: tuple[str, str]
    is_built_in: tuple[bool, bool]
    rivals: tuple[str, ...] = ()  # other electrodes that fit about as well
    objection: str = ""  # why these electrodes cannot be the cell's, if so
    has_converged: bool
    voltage_range_v: tuple[float, float]
    largest_c_rate: float
    usual_c_rate: float | None = None  # the mean along a usual cycle's curve
    temperature_range_k: tuple[float, float]
    life_root_cycles: float  # the √cycles that count as an age of 1
    error_v: float  # what the fit left unexplained, as `fit/errors.py` measures it
    # Where a type was stored without its rivals: their spread at an age of 1, in each mode.
    rival_sd: dict[str, float] = Field(default_factory=dict)
    notes: tuple[str, ...] = ()
    weight: float = added(1.0)  # among its type's fits
    repeats: float = added(3.0)  # as in `fit/errors.py`
    is_one_way: bool = added(False)  # whether it was learnt from charges, or discharges, alone
    widening: float = added(1.0)  # of its bands, where it failed a check on its own life


@dataclass(frozen=True, eq=False)
class CellType:
    """The best fit of a type, which holds the others that count as its `rivals`."""

    facts: Facts
    model: Model
    shared: Array
    fresh: Array  # the mean state of its cells' first cycles
    # Square roots of the covariance of the shared values and, below them, of the fresh state: from
    # the data's noise, and from an error that drifts. `posterior/laplace.py` makes them.
    noise_root: Array
    drift_root: Array
    rivals: tuple["CellType", ...] = ()
    origin: "CellType | None" = None  # the type of which it is a copy, updated for one life

    def __str__(self) -> str:
        return " | ".join(self.facts.electrodes)

    @property
    def fits(self) -> tuple["CellType", ...]:
        """Itself and its rivals. Their weights add up to 1."""
        return (self, *self.rivals)

    @property
    def has_tables(self) -> bool:
        """A blend's tables do not say how it changes branch, so it counts as having none."""
        return len(self.model.sides) == 2 and not any(self.facts.is_built_in)

    @property
    def scales(self) -> Scales:
        is_blend = len(self.model.sides) > 2
        found = scales_for(self.has_tables, self.facts.repeats, self.facts.is_one_way)
        return found._replace(felt_share=BLEND_FELT_SHARE) if is_blend else found

    @property
    def covariance_root(self) -> Array:
        """[shared and state values, directions]: of this fit, as wide as a life's bands take it."""
        roots = self.scales.noise * self.noise_root, self.scales.drift * self.drift_root
        return self.facts.widening * np.hstack(roots)

    def widened(self, widening: float) -> "CellType":
        facts = self.facts.model_copy(update={"widening": widening})
        return replace(self, facts=facts, rivals=tuple(r.widened(widening) for r in self.rivals))

    def on(self, threads: int) -> "CellType":
        rivals = tuple(each.on(threads) for each in self.rivals)
        return replace(self, model=replace(self.model, threads=threads), rivals=rivals)

    def like(self, other: "CellType", states: Array) -> Array:
        """The states [n, values] of another fit, as this one's.

        Each has lost the same since it was fresh, and starts at the same state of charge.
        """
        if other is self:
            return states.copy()
        changes = states - other.fresh
        if len(self.fresh) != len(other.fresh):  # one is a blend, whose materials then go together
            sizes = np.log(
                other.model.electrodes_ah(states) / other.model.electrodes_ah(other.fresh)
            )
            changes = np.hstack([changes[:, : at.SIZES], sizes[:, self.model.sides]])
        found = self.fresh + changes
        empty, full = other.window(states, other.facts.voltage_range_v)
        charged = (states[:, at.START] - empty) / (full - empty)
        empty, full = self.window(found, self.facts.voltage_range_v)
        found[:, at.START] = empty + charged * (full - empty)
        return found

    def moved(self, shared: Array) -> "CellType":
        return replace(self, shared=self.shared + shared)

    @cached_property
    def template(self) -> Cell:
        """The cell that the states are factors of."""
        return self.model.cell(self.shared)

    def cell(self, state: Array, range_v: tuple[float, float] | None = None) -> Cell:
        """In this state. It is empty and full at these voltages, by default the type's."""
        factors = self.model.factors(state[None], self.shared)
        own = {
            name: float(np.ravel(value)[0]) for name, value in factors.items() if name != "li_a0"
        }
        return with_factors(self.template, own, range_v or self.facts.voltage_range_v)

    @cached_property
    def ageing_factors(self) -> dict[str, int]:
        """Those by which a cell may differ from the fresh one, with their places in a state."""
        materials = enumerate(self.model.template.design.materials, at.SIZES)
        return {
            "lithium": at.LITHIUM,
            **{AMOUNT + (each.name or side[0]): place for place, (side, each) in materials},
            "i0_a": at.I0_A,
            "i0_c": at.I0_C,
            "ds_a": at.DS_A,
            "ds_c": at.DS_C,
            "transport": at.TRANSPORT,
            RESISTANCE: at.SERIES_V,
        }

    def states(self, factors: Mapping[str, Array]) -> Array:
        """[..., values]: of the fresh cell with these ageing factors."""
        states = np.tile(self.fresh, (*np.shape(next(iter(factors.values()))), 1))
        states[..., at.SLOWNESS] = 0.0
        for name, values in factors.items():
            if name == RESISTANCE:  # which is all of it, and no factor of the fresh cell's
                states[..., at.SERIES_V] = self.model.series_v(values)
            else:
                states[..., self.ageing_factors[name]] += np.log(values)
        return states

    def factors(self, states: Array) -> dict[str, Array]:
        """The inverse of `states`."""
        ratios = np.exp(states - self.fresh)
        found = {name: ratios[..., place] for name, place in self.ageing_factors.items()}
        return found | {RESISTANCE: self.model.series_ohm_cm2(states[..., at.SERIES_V])}

    def window(self, states: Array, range_v: tuple[float, float]) -> Array:
        """[(empty, full), cycles]: the `start` of a cell that rests at these voltages."""
        return np.array([self.start_at(states, *end) for end in zip(range_v, (-1, 1), strict=True)])

    def start_at(self, states: Array, voltage_v: float, came_from: float) -> Array:
        """[cycles]: that of one which rests at this voltage, after a charge (1) or a discharge."""
        model, cell, sizes_ah = self.model, self.template, self.model.sizes_ah(states).T
        rest = Equilibrium.of(cell.tables, [side for side, _ in cell.design.materials], came_from)
        x = rest.at_voltage(sizes_ah, model.lithium_ah(states), voltage_v)
        return (x * sizes_ah)[rest.is_anode].sum(axis=0) / model.capacity_ah

    def inventories_ah(self, states: Array) -> dict[str, Array]:
        """What each mode is a loss of, for states [..., values]."""
        model = self.model
        lithium_ah, sizes_ah = model.lithium_ah(states), np.moveaxis(model.sizes_ah(states), -1, 0)
        found = inventories(model.template.design, lithium_ah, list(sizes_ah))
        return found | {"lli_total": lithium_ah + self._unlisted_share * found["lam_pe"]}

    @cached_property
    def _unlisted_share(self) -> float:
        """Of the cathode: the lithium that a layered oxide keeps beyond the end of its table."""
        top_x = X[(self.model.template.tables.surface[1, :, 0] <= COUNTED_FROM_V).argmax()]
        is_short = self.model.cathode_fall_v > LAYERED_V and top_x < LEAST_KEPT
        return float((KEPT_LITHIUM - top_x) / (1 - KEPT_LITHIUM)) if is_short else 0.0
