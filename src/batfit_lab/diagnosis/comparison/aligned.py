"""The cells of a diagnosis, each at the place in its life where they are all equally old."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array, interpolated
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.comparison.fading import Age, Fading
from batfit_lab.diagnosis.findings.verdicts import USABLE
from batfit_lab.diagnosis.history.labels import Label
from batfit_lab.diagnosis.posterior.draws import N_DRAWS, Draws, change
from batfit_lab.diagnosis.quantities.modes import Modes
from batfit_lab.diagnosis.quantities.resistance import log_resistance

FITTED = (*MAIN_MODES, "resistance_growth")
STOPPED_EARLY = 0.5  # of its replicates' usual age: such a cell does not hold the others back


def with_further(table: pd.DataFrame, further: pd.DataFrame) -> pd.DataFrame:
    """A user's column that is named as one of ours gets `_given` after its name."""
    return table.join(further.rename(columns=lambda name: name + "_given" * (name in table)))


@dataclass(frozen=True)
class Aligned:
    fadings: Sequence[Fading]
    labels: Sequence[Label]
    age: Age

    @cached_property
    def conditions(self) -> pd.Series:
        """Of each cell. One that was given none is a condition of its own."""
        return pd.Series([each.condition or each.name for each in self.labels])

    @cached_property
    def further(self) -> pd.DataFrame:
        """The user's own columns of each cell."""
        return pd.DataFrame([dict(each.more) for each in self.labels]).fillna("")

    @property
    def has_conditions(self) -> bool:
        """Whether the user named more than one."""
        return self.conditions.nunique() > 1 and any(each.condition for each in self.labels)

    @cached_property
    def groupings(self) -> dict[str, list[str]]:
        """Each way to group the cells, with each cell's group. The first is the default."""
        found = {"condition": self.conditions.tolist()} if self.has_conditions else {}
        found |= {n: c.tolist() for n, c in self.further.items() if 1 < c.nunique() < len(c)}
        return found | {"cell": [each.name for each in self.labels]}

    @cached_property
    def reached(self) -> float:
        """The age that the cells are compared at."""
        reaches = pd.Series([f.reach(self.age) if f.has_aged else np.nan for f in self.fadings])
        usual = reaches.groupby(self.conditions).transform("median")
        return float(reaches[reaches >= STOPPED_EARLY * usual].min())

    @cached_property
    def places(self) -> list[float]:
        """A row of each cell, between whole ones. A lone cycle is compared as it is."""
        return [
            each.place(self.age, self.reached) if each.has_aged else float(each.cell.ends[1])
            for each in self.fadings
        ]

    def trusted(self, number: int) -> pd.DataFrame:
        results = self.fadings[number].cell.results
        return results[results["verdict"].isin(USABLE)]

    def fitted(self, column: str) -> Array:
        """[cells]: a column of the results, between the two trusted cycles around the place."""
        return np.array(
            [
                fading.at(place, self.trusted(k).get(column, pd.Series()).dropna())
                for k, (fading, place) in enumerate(zip(self.fadings, self.places, strict=True))
            ]
        )

    def measured(self, column: str) -> Array:
        """[cells]: a column of `Fading.usual`."""
        pairs = zip(self.fadings, self.places, strict=True)
        return np.array([fading.at(place, fading.usual[column]) for fading, place in pairs])

    def drawn(self, draws: Iterable[Draws]) -> dict[str, Array]:
        """Each of FITTED as [cells, draws], from each cell's. Cells with no fit share nothing."""
        shape, rng = (len(self.fadings), N_DRAWS), np.random.default_rng(0)
        found = {
            name: self.fitted(name)[:, None]
            + self.fitted(f"{name}_sd")[:, None] * rng.standard_normal(shape)
            for name in FITTED
        }
        for k, (fading, own) in enumerate(zip(self.fadings, draws, strict=False)):
            rows, place, first = self.trusted(k).index.to_numpy(), self.places[k], fading.cell.first
            if not place <= rows.max(initial=-1):
                continue
            after = np.searchsorted(rows, place, side="right")
            around, modes = rows[max(after - 1, 0) : after + 1], Modes(own.posterior, first)
            by_row = {mode: modes.drawn(mode, own, around) for mode in MAIN_MODES}
            log_growth = change(own.of, around, log_resistance(own.posterior), first)
            cycles = fading.clocks["cycle"]
            wanted, known = np.array([fading.at(place, cycles)]), cycles[around].to_numpy()
            for name, each in (by_row | {"resistance_growth": np.expm1(log_growth)}).items():
                found[name][k] = interpolated(wanted, known, each)[0]
        return found
