"""What a test may be aimed at, in one cycle of a life: a mode, the resistance, the margin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import unknown_name
from batfit_lab.celltypes.model import NUDGE_FOR_BANDS, Jacobian
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.history.records import PACE
from batfit_lab.diagnosis.posterior.draws import BAND, Draws
from batfit_lab.diagnosis.posterior.posterior import FRESH, Posterior, Quantity, Rival
from batfit_lab.diagnosis.quantities.modes import Modes, modes_in
from batfit_lab.diagnosis.quantities.resistance import log_resistance
from batfit_lab.solvers import replay

RESISTANCE, MARGIN = "resistance_ohm", "lowest_anode_v"
WORDS = {"resistance": RESISTANCE, "plating": MARGIN}  # that may be typed for those columns


@dataclass(frozen=True)
class Target:
    life: LifeFit
    column: str  # of results.csv
    row: int

    @classmethod
    def named(cls, life: LifeFit, name: str, row: int) -> "Target":
        modes = modes_in(life.findings.results)
        if (column := WORDS.get(name, name)) not in (*modes, *WORDS.values()):
            raise unknown_name("target", name, [*modes, *WORDS])
        return cls(life, column, row)

    @cached_property
    def rows(self) -> Array:
        """Of the life: the first cycle, the target's, and the last, after which a test is run."""
        findings = self.life.findings
        return np.unique([findings.first or 0, self.row, max(findings.ends[1], self.row)])

    @cached_property
    def posterior(self) -> Posterior:
        """Of those cycles alone."""
        return self.life.posterior.at_cycles(self.rows)

    @property
    def _places(self) -> tuple[int, int | None]:
        """Among those: its own, and the one that a mode is measured from."""
        first = self.life.findings.first
        since = None if first is None else int(np.searchsorted(self.rows, first))
        return int(np.searchsorted(self.rows, self.row)), since

    @property
    def width_now(self) -> float:
        row = self.life.findings.results.iloc[self.row]
        return float(row[f"{self.column}_high"] - row[f"{self.column}_low"])

    def width(self, posterior: Posterior) -> float:
        """Of its band, had the diagnosis found this in place of `self.posterior`."""
        return self.width_now * self._drawn_width(posterior) / self._drawn_width_now

    @cached_property
    def _drawn_width_now(self) -> float:
        return max(self._drawn_width(self.posterior), np.finfo(float).tiny)

    def _drawn_width(self, posterior: Posterior) -> float:
        (place, since), draws = self._places, Draws(posterior)
        if self.column in WORDS.values():
            drawn = draws.of(self._quantity(posterior), np.array([place]))
            drawn = np.exp(drawn) if self.column == RESISTANCE else drawn
        else:
            drawn = Modes(posterior, since).drawn(self.column, draws, np.array([place]))
        return float(np.ptp(np.quantile(drawn, BAND)))

    @cached_property
    def moves(self) -> Array:
        """[directions]: how it moves along each of the leading rival's. A search needs no more."""
        (place, since), root = self._places, self._quantity(self.posterior).roots[0]
        if self.column in WORDS.values():
            return root[place]
        return root[place] - root[FRESH if since is None else since]

    def _quantity(self, posterior: Posterior) -> Quantity:
        if self.column == RESISTANCE:
            return log_resistance(posterior)
        if self.column == MARGIN:
            lowest_v = self._lowest_anode_v[: len(posterior.rivals)]
            return posterior.of_own_cycle(lowest_v[0].value, lowest_v)
        return Modes(posterior, None).logarithms[self.column]

    @cached_property
    def _lowest_anode_v(self) -> list[Jacobian]:
        """For each rival: under the current of the nearest cycle whose trace was kept."""
        trace = min(self.life.findings.traces, key=lambda each: abs(each.row - self.row))
        current_a = (
            3600 * np.diff(trace.charge_ah) / np.diff(trace.time_s).clip(np.finfo(float).eps)
        )
        time_s, current_a = np.repeat(trace.time_s, 2)[1:-1], np.repeat(current_a, 2)
        came_from = -np.sign(current_a[np.abs(current_a).cumsum().astype(bool).argmax()])

        def of_rival(rival: Rival) -> Jacobian:
            own, states = rival.type_in_rig, rival.states[[self._places[0]]]
            plan = replay.plan_steps(time_s, current_a, 0 * time_s, own.model.capacity_ah, PACE)
            plan[:, replay.SURROUNDINGS_K] = rival.surroundings_k
            values = Values(states, own.shared)
            anode_v = own.model.jacobian(
                values, [plan], np.array([came_from]), with_shared=True, nudge=NUDGE_FOR_BANDS
            )[1]
            lowest = np.full(len(self.rows), np.nanargmin(anode_v.value))
            return Jacobian(*(each[lowest] for each in anode_v))

        return [of_rival(each) for each in self.posterior.rivals]
