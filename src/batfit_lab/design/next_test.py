"""The tests that would narrow a band most, and what to tell the user of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.design import expected
from batfit_lab.design.cycler_tests import CyclerTest, CyclerTests
from batfit_lab.design.limits import Limits
from batfit_lab.design.optimiser import Budget, search
from batfit_lab.design.targets import MARGIN, RESISTANCE, Target
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.history.records import Record
from batfit_lab.diagnosis.posterior.posterior import Posterior

USUAL_HOURS, HOURS_RANGE = 24.0, (0.25, 2000.0)
SEARCH, NO_SEARCH = Budget(generations=3, size=8), Budget(generations=0, size=8)
HELPS_BELOW = 0.9  # of the present width
TIME_COST = 0.01  # in the logarithm of a width, for all of the hours: of equals the shorter wins
COLUMNS = ("test", "steps", "temperature_k", "hours", "width_now", "width_after", "helps")


@dataclass(frozen=True)
class Planner:
    """Tests on a life's last cell. What each would do to the posterior serves every target."""

    life: LifeFit
    limits: Limits
    hours: float = USUAL_HOURS
    _records: dict[str, Record | None] = field(default_factory=dict)
    _mixings: dict[tuple[str, int], Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.life.posterior.are_apart:
            raise InputError("A network read these pieces apart. Diagnose the log to plan a test.")
        if not HOURS_RANGE[0] <= self.hours <= HOURS_RANGE[1]:
            raise InputError(
                "hours must lie between {:g} and {:g}. Give those.".format(*HOURS_RANGE)
            )

    @cached_property
    def _last(self) -> Posterior:
        """Of the last cell, over the window that a test may use."""
        last = self.life.posterior.at_cycle(self.life.findings.ends[1])
        rivals = (replace(each, range_v=self.limits.voltage_range_v) for each in last.rivals)
        return replace(last, rivals=tuple(rivals))

    @cached_property
    def tests(self) -> CyclerTests:
        best = self._last.rivals[0]
        window = best.cell_type.window(best.states, best.range_v)
        return CyclerTests(
            self.limits, best.cell_type.model.capacity_ah * np.ptp(window), self.hours
        )

    def _record(self, test: CyclerTest) -> Record | None:
        if str(test) not in self._records:
            self._records[str(test)] = expected.as_logged(self._last.rivals[0], test)
        return self._records[str(test)]

    def _mixing(self, test: CyclerTest, place: int) -> Array:
        """For the rival in that place."""
        if (key := (str(test), place)) not in self._mixings:
            error_v = 1e-3 * float(self.life.findings.results["voltage_mae_mv"].median())
            record, last = self._record(test), self._last
            assert record is not None
            self._mixings[key] = expected.mixing_by_test(
                last.rivals[place], last.ages[0], error_v, record, test.temperature_k
            )
        return self._mixings[key]

    def hours_of(self, test: CyclerTest) -> float:
        """NaN if the fitted cell cannot run it."""
        record = self._record(test)
        return np.nan if record is None else record.course.time_s[-1] / 3600

    def width_after(self, target: Target, test: CyclerTest) -> float:
        mixings = [self._mixing(test, place) for place in range(len(self._last.rivals))]
        return target.width(expected.mixed(target.posterior, mixings))

    def ranked(self, target: Target, budget: Budget, seed: int = 0) -> pd.DataFrame:
        """The best of each family, the narrowest first. `attrs["advice"]` says it in words."""

        def cost(test: CyclerTest) -> float:
            if np.isnan(hours := self.hours_of(test)):
                return np.inf
            sd = np.linalg.norm(target.moves @ self._mixing(test, 0))
            return np.log(sd + np.finfo(float).tiny) + TIME_COST * hours / self.hours

        rows, now = [], target.width_now
        for family in self.tests.families():
            for test in search(family, cost, budget, seed)[:1]:
                after = self.width_after(target, test)
                rows.append(
                    (family.name, *test, self.hours_of(test), now, after, after < HELPS_BELOW * now)
                )
        table = pd.DataFrame(rows, columns=COLUMNS).sort_values("width_after", kind="stable")
        with_tables = np.nan
        if any(self.life.cell_type.facts.is_built_in):
            with_tables = min(target.width(expected.with_half_cells(target.posterior)), now)
        table = table.assign(width_with_half_cells=with_tables).reset_index(drop=True)
        table.attrs["advice"] = _in_words(target, table, with_tables, self.hours)
        return table


def unit_of(column: str) -> tuple[float, str]:
    """In which its band is shown: the size of one, and its name."""
    return {MARGIN: (1e-3, "mV"), RESISTANCE: (1e-3, "mΩ")}.get(column, (0.01, "points"))


def in_units(column: str, width: float) -> str:
    size, unit = unit_of(column)
    return f"{width / size:.{0 if width / size >= 10 else 1}f} {unit}"


def _in_words(target: Target, table: pd.DataFrame, with_tables: float, hours: float) -> str:
    """Sentences, of which the last has no full stop."""
    column, now = target.column, target.width_now
    cycle = target.life.findings.results["cycle"].iloc[target.row]
    band = f"its band in cycle {cycle}, of {in_units(column, now)}"
    said = [f"No test within {hours:g} h would narrow {band}, by a tenth"]
    if table["helps"].any():
        best = table.iloc[0]
        test = f"{best['test']}, {best['hours']:.3g} h at {best['temperature_k'] - 273.15:.0f} °C"
        said = [f"A test ({test}) would narrow {band}, to {in_units(column, best['width_after'])}"]
    if with_tables < HELPS_BELOW * now:
        said.append(f"Half-cell curves would make it about {in_units(column, with_tables)}")
    elif not table["helps"].any():
        said[0] += ", and nor would half-cell curves" * bool(np.isfinite(with_tables))
        said += ["Only a reference electrode would"] * (column == MARGIN)
    return ". ".join(said)
