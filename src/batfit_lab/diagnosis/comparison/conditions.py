"""The conditions of a test matrix, ranked by how fast they age a cell, and what parts each pair."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.comparison.aligned import FITTED, Aligned, with_further
from batfit_lab.diagnosis.comparison.fading import CLOCKS, level_column
from batfit_lab.diagnosis.comparison.replicates import Replicates
from batfit_lab.diagnosis.quantities.fade import CAUSES

# The chance that conditions which are the same are called different at all, by what is measured and
# by each fitted quantity. Their sum leaves room under 5 % for scatter that is uneven.
FALSE_ALARMS_MEASURED, FALSE_ALARMS_FITTED = 0.015, 0.004
DIFFERENCES = ["a", "b", "quantity", "difference", "low", "high", "differs"]


@dataclass(frozen=True)
class Matrix:
    aligned: Aligned
    summary: pd.DataFrame  # a row for each cell
    level: float  # the health that ends a life
    drawn: Mapping[str, Array]  # as `Aligned.drawn`, without the noise that replicates average out

    @property
    def measure(self) -> str:
        """What the conditions are ranked by. Of either, the one that ages fastest has the least."""
        return "throughput_ah" if self.aligned.age == "health" else "capacity"

    @cached_property
    def is_measured(self) -> bool:
        """Cells that were all logged in scattered pieces are ranked by their fitted health."""
        return self.measure != "capacity" or not np.isnan(self.aligned.measured("health")).all()

    @cached_property
    def _quantities(self) -> dict[str, Replicates]:
        """With the cells in the order of their conditions' rank."""
        aligned, no_fit = self.aligned, np.zeros((len(self.summary), 2))
        measured = aligned.measured("health" if self.measure == "capacity" else self.measure)
        measured = measured if self.is_measured else aligned.fitted("soh")
        means = pd.Series(measured).groupby(aligned.conditions).transform("mean")
        order = np.argsort(means.to_numpy(), kind="stable")
        conditions = aligned.conditions[order].reset_index(drop=True)
        values = {name: aligned.fitted(name) for name in FITTED}
        return {self.measure: Replicates(conditions, measured[order], no_fit)} | {
            name: Replicates(conditions, each[order], self.drawn[name][order])
            for name, each in values.items()
            if np.isfinite(each).any()
        }

    @cached_property
    def conditions(self) -> pd.DataFrame:
        """A row for each, the one that ages its cells fastest first."""
        aligned = self.aligned

        def mean(values: Array | pd.Series, of_all: bool = False) -> pd.Series:
            return pd.Series(values).groupby(aligned.conditions).mean(skipna=not of_all)

        banded = pd.concat([each.means(name) for name, each in self._quantities.items()], axis=1)
        ends = [level_column(clock, self.level) for clock in CLOCKS.values()]
        agreed = aligned.further.groupby(aligned.conditions).agg(lambda c: ", ".join(c.unique()))
        table = banded.assign(
            cells=aligned.conditions.value_counts(),
            compared=self._quantities[self.measure].pooled["count"],
            at_cycle=mean(self.summary["at_cycle"]),
            capacity_ah=mean(self.summary["capacity_ah"]),
            **{f"fade_{cause}_ah": mean(aligned.fitted(f"fade_{cause}_ah")) for cause in CAUSES},
            # A mean of only those cells that got there would be too soon.
            **{name: mean(self.summary[name], of_all=True) for name in ends},
            knees=self.summary["knee_cycle"].groupby(aligned.conditions).count(),
            knee_cycle=mean(self.summary["knee_cycle"]),
        )
        table.insert(0, "rank", np.arange(1, len(table) + 1))
        return with_further(table, agreed).rename_axis("condition").reset_index()

    @cached_property
    def differences(self) -> pd.DataFrame:
        """A row for each pair and quantity. `a` is the one that is ranked as ageing faster."""
        tables = [
            each.differences(
                FALSE_ALARMS_MEASURED if name == self.measure else FALSE_ALARMS_FITTED
            ).assign(quantity=name)
            for name, each in self._quantities.items()
        ]
        by_pair = pd.concat(tables).sort_index(kind="stable")
        return by_pair[DIFFERENCES].reset_index(drop=True)
