"""One cell's measured fade: how old it was in each cycle, when it reached a level, and its knee."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array, spread
from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.history.measured import health_of

Age = Literal["cycles", "throughput", "time", "health"]
CLOCKS = {"cycles": "cycle", "throughput": "throughput_ah", "time": "time_h"}
N_NEIGHBOURS = 5  # one odd cycle does not end a life
LEAST_FOR_KNEE, LEAST_BESIDE_KNEE, N_KNEES_TRIED = 8, 3, 60  # cycles
# After a knee the capacity falls this many times as fast as it did before, which costs at least so
# much health, and so many times the scatter of the cycles.
STEEPER, LEAST_KNEE_LOSS, CLEAR_OF_SCATTER = 2.5, 0.03, 5.0


def level_column(clock: str, level: float) -> str:
    """As in cycle_at_80."""
    return f"{clock}_at_{100 * level:g}"


@dataclass(frozen=True)
class Fading:
    cell: Findings
    nominal_ah: float | None = None  # that health is a share of. By default the first capacity.

    @cached_property
    def clocks(self) -> pd.DataFrame:
        """Each cycle's age by CLOCKS. Those that the log leaves out count as their neighbours."""
        results = self.cell.results
        steps = np.diff(results["cycle"])
        steps = np.where(steps < 0, 1, steps)  # where the numbers start again, in another file
        capacity_ah = results["capacity_ah"].to_numpy()
        logged_ah, whole_ah = np.diff(results["throughput_ah"]), capacity_ah[1:] + capacity_ah[:-1]
        # A log of check-ups holds little of the charge that its cell has passed.
        passed_ah = np.where(steps > 1, np.maximum(logged_ah, steps * whole_ah), logged_ah)
        return pd.DataFrame(
            {
                "cycle": np.append(results["cycle"].iloc[0], steps).cumsum(),
                "throughput_ah": np.append(results["throughput_ah"].iloc[0], passed_ah).cumsum(),
                "time_h": results["time_h"].to_numpy(),
            }
        )

    @cached_property
    def usual(self) -> pd.DataFrame:
        """The whole cycles of its usual protocol from its first on, with their ages and health."""
        rows = self.cell.usual
        rows = rows[rows >= min(self.cell.first or 0, rows.max(initial=0))]
        capacity_ah = self.cell.results["capacity_ah"].to_numpy()[rows]
        health = health_of(capacity_ah, self.nominal_ah)
        steady = median_filter(health, N_NEIGHBOURS, mode="nearest")
        return self.clocks.iloc[rows].assign(capacity_ah=capacity_ah, health=health, steady=steady)

    @property
    def has_aged(self) -> bool:
        """Whether it has two cycles to compare."""
        return len(self.usual) > 1

    def reach(self, age: Age) -> float:
        """How old it got. In health, that is what it lost."""
        if age == "health":
            return 1 - self.usual["steady"].min()
        return self.usual[CLOCKS[age]].iloc[-1]

    def place(self, age: Age, reached: float) -> float:
        """The row, between whole ones, at which it first had that `reach`. NaN if it never did."""
        ages = 1 - self.usual["steady"] if age == "health" else self.usual[CLOCKS[age]]
        beyond = np.flatnonzero(ages.to_numpy() >= reached - 1e-9)
        if not beyond.size:
            return np.nan
        pair = ages.iloc[max(beyond[0] - 1, 0) : beyond[0] + 1]
        if pair.index.size == 1:
            return float(pair.index[0])
        cycle = np.interp(reached, pair, self.clocks["cycle"][pair.index])
        between = self.clocks["cycle"].loc[pair.index[0] : pair.index[1]]
        return float(np.interp(cycle, between, between.index))

    def at(self, place: float, values: pd.Series) -> float:
        """Of values at some rows, on a straight line over the cycles. NaN beyond the last."""
        if not place <= values.index.max():
            return np.nan
        cycles = self.clocks["cycle"]
        cycle = np.interp(place, cycles.index, cycles)
        return float(np.interp(cycle, cycles[values.index], values))

    def end_of_life(self, level: float) -> dict[str, float]:
        """Its age when its health first fell to this level. Nothing is forecast."""
        began_above = self.has_aged and self.usual["steady"].iloc[0] > level
        place = self.place("health", 1 - level) if began_above else np.nan
        ages = {level_column(c, level): self.at(place, self.clocks[c]) for c in CLOCKS.values()}
        return ages | {level_column("cycle", level): np.round(ages[level_column("cycle", level)])}

    def knee(self) -> dict[str, float]:
        row = _knee(self.usual["cycle"].to_numpy(float), self.usual["health"].to_numpy())
        names = (*CLOCKS.values(), "health")
        return {f"knee_{n}": np.nan if row is None else self.usual[n].iloc[row] for n in names}


def _knee(cycle: Array, health: Array) -> int | None:
    """The corner of the broken line that fits best, if the fade is far faster after it.

    A term in √cycles takes up the fast early fade, which would otherwise draw the corner to itself.
    """
    if len(cycle) < LEAST_FOR_KNEE or not np.ptp(cycle) or np.isnan(health).any():
        return None
    age = (cycle - cycle[0]) / np.ptp(cycle)
    tried = LEAST_BESIDE_KNEE + spread(len(age) - 2 * LEAST_BESIDE_KNEE + 1, N_KNEES_TRIED)

    def fitted(row: int) -> Array:
        terms = np.column_stack([age**0, np.sqrt(age), age, (age - age[row]).clip(0)])
        return terms @ np.linalg.lstsq(terms, health)[0]

    row = min(tried, key=lambda each: np.var(health - fitted(each)))
    line = fitted(row)
    halfway, at_knee = np.interp([age[row] / 2, age[row]], age, line)
    before = max((halfway - at_knee) / (age[row] / 2 or np.inf), 0.0)
    lost_after, at_former_pace = at_knee - line[-1], before * (1 - age[row])
    least_loss = max(LEAST_KNEE_LOSS, CLEAR_OF_SCATTER * np.median(np.abs(health - line)))
    is_knee = lost_after > STEEPER * at_former_pace and lost_after - at_former_pace > least_loss
    return int(row) if is_knee else None
