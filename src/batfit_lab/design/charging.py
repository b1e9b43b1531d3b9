"""The fastest charge of an aged cell, in a few stages, that its posterior keeps within limits.

The search runs each candidate on a few draws, and takes their mean and sd for the quantile. The
best one's currents are then scaled together, until just enough of many draws hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.design import steps
from batfit_lab.design.optimiser import Budget, Family, between, search
from batfit_lab.diagnosis.posterior.draws import Draws
from batfit_lab.diagnosis.posterior.posterior import Posterior
from batfit_lab.diagnosis.what_if import Lanes, WhatIf
from batfit_lab.solvers.curves import Curves

N_STAGES = 4
# 95 % of the posterior is to hold. So many draws show that, if this share of them does.
N_DRAWS, HELD_SHARE = 400, 0.965
N_SEARCH_DRAWS, SEARCH = 24, Budget(generations=8, size=14)
SLOWEST_FIRST, SLOWEST_NEXT = 0.15, 0.35  # of the fastest current; of the stage before
SCALE_RANGE, N_HALVINGS = (0.05, 1.6), 7  # of the final scale, which is then known to 3 %
# Each limit, and about how far halving the current moves the cell back from it.
LIMITS = {"anode": 0.03, "voltage": 0.06, "temperature": 4.0}  # in V, V and K
ALIKE_CURRENT = 0.03  # stages that differ by less are joined
IN_WORDS = {
    "anode": "the anode's potential",
    "voltage": "the cell's voltage",
    "temperature": "the cell's temperature",
    "rate": "the fastest rate that was measured",
}


class Stage(NamedTuple):
    current_a: float
    charge_ah: float

    @property
    def seconds(self) -> float:
        return 3600 * self.charge_ah / self.current_a


@dataclass(frozen=True, repr=False)
class Charge:
    """From `aged.fastest_charge`. Printed, it says all of this."""

    steps: list[str]  # sentences in A and V, which PyBaMM runs too
    minutes: float
    limit: str  # that binds: anode, voltage, temperature or rate
    curves: Curves  # of draws from the posterior, under those steps
    asked: str

    def __repr__(self) -> str:
        lowest_mv = 1e3 * np.nanquantile(np.asarray(self.curves.anode_v).min(axis=(1, 2)), 0.05)
        return "\n".join(
            [
                f"{self.asked} takes {self.minutes:.1f} minutes:",
                *(f"  {each}" for each in self.steps),
                f"It is limited by {IN_WORDS[self.limit]}. In 95 % of the posterior the anode "
                f"stays above {lowest_mv:.0f} mV.",
                "That is a model's margin, and no guarantee of safety.",
            ]
        )


@dataclass(frozen=True)
class ChargeDesign:
    posterior: Posterior  # of one cycle
    start: float
    end: float
    surroundings_k: float
    most_a: float
    most_v: float
    most_k: float
    seed: int = 0
    threads: int = 1

    def fastest(self) -> Charge:
        stages, limit = self._at_full_rate, "rate"
        if not self.holds_at_full_rate:
            family = Family(
                "stages", self._stages, [0.7] + [0.75] * (N_STAGES - 1) + [0.5] * N_STAGES
            )
            found = search(family, self._cost, SEARCH._replace(threads=self.threads), self.seed)
            stages, limit = self._scaled_to_the_limit(found[0] if found else stages)
        curves = self._run(stages, self._many)
        asked = (
            f"From {self.start:.0%} to {self.end:.0%} at {self.surroundings_k - 273.15:.0f} °C, "
            "the fastest charge"
        )
        sentences = [steps.current(each.current_a, each.seconds, self.most_v) for each in stages]
        return Charge(
            sentences, sum(int(each.seconds) for each in stages) / 60, limit, curves, asked
        )

    def steady_a(self) -> float:
        """The fastest single current that keeps within the limits."""
        return self._scaled_to_the_limit(self._at_full_rate)[0][0].current_a

    @cached_property
    def holds_at_full_rate(self) -> bool:
        return self._holds(self._at_full_rate)

    @property
    def _at_full_rate(self) -> list[Stage]:
        return _joined([Stage(self.most_a, self._charge_ah)])

    @cached_property
    def _charge_ah(self) -> float:
        best = self.posterior.rivals[0]
        window = np.ptp(best.cell_type.window(best.states, best.range_v))
        return float((self.end - self.start) * window * best.cell_type.model.capacity_ah)

    def _stages(self, *shares: float) -> list[Stage]:
        """The first current, how each falls from the last, and each one's part of the charge."""
        first, *falls = shares[:N_STAGES]
        ratios = [between(SLOWEST_FIRST, 1, first), *(between(SLOWEST_NEXT, 1, f) for f in falls)]
        parts = np.array([between(1, 10, each) for each in shares[N_STAGES:]])
        return list(
            map(Stage, self.most_a * np.cumprod(ratios), self._charge_ah * parts / parts.sum())
        )

    def _what_if(self, stages: Sequence[Stage]) -> WhatIf:
        """With no cut-off, so that a voltage which passes its limit shows by how much."""
        sentences = [steps.current(each.current_a, each.seconds, None) for each in stages]
        protocol = build_protocol({"steps": sentences}, self.posterior.cell_type.template.design)
        return WhatIf(protocol, self.surroundings_k, self.start, is_isothermal=False)

    def _lanes(self, n: int) -> list[Lanes]:
        any_charge = self._what_if(self._at_full_rate)
        return list(any_charge.lanes(Draws(self.posterior, n, self.seed)))

    @cached_property
    def _few(self) -> list[Lanes]:
        return self._lanes(N_SEARCH_DRAWS)

    @cached_property
    def _many(self) -> list[Lanes]:
        return self._lanes(N_DRAWS)

    def _run(self, stages: Sequence[Stage], lanes: list[Lanes]) -> Curves:
        return self._what_if(stages).of_lanes(lanes)

    def _beyond(self, curves: Curves) -> Array:
        """[limits, draws, points]: how far past each, in halvings of the current."""
        past = (
            -np.asarray(curves.anode_v),
            curves.voltage_v - self.most_v,
            np.asarray(curves.temperature_k) - self.most_k,
        )
        return np.array(
            [
                p.reshape(len(curves), -1) / size
                for p, size in zip(past, LIMITS.values(), strict=True)
            ]
        )

    def _cost(self, stages: list[Stage]) -> float:
        """The time's logarithm, and what it would add to slow down until the limits hold."""
        beyond = self._beyond(self._run(stages, self._few))
        worst = (beyond.mean(axis=1) + ndtri(HELD_SHARE) * beyond.std(axis=1)).max()
        return np.log(sum(each.seconds for each in stages)) + np.log(2) * np.maximum(worst, 0)

    def _fails(self, stages: Sequence[Stage]) -> Array:
        """[limits, draws]. A draw that cannot run the charge has filled its anode."""
        beyond = self._beyond(self._run(stages, self._many)).max(axis=2)
        return np.vstack([~(beyond[0] <= 0), beyond[1:] > 0])

    def _holds(self, stages: Sequence[Stage]) -> bool:
        return bool(self._fails(stages).any(axis=0).mean() <= 1 - HELD_SHARE)

    def _scaled_to_the_limit(self, stages: list[Stage]) -> tuple[list[Stage], str]:
        """And the limit that most draws pass, when it is a little faster."""

        def scaled(share: float) -> list[Stage]:
            scale = between(*SCALE_RANGE, share)
            own = [Stage(min(scale * s.current_a, self.most_a), s.charge_ah) for s in stages]
            return _joined(own)

        low, high = 0.0, 1.0
        for _ in range(N_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self._holds(scaled(middle)) else (low, middle)
        limit = list(LIMITS)[self._fails(scaled(high)).sum(axis=1).argmax()]
        if low == 0:
            raise InputError(
                f"No charge to {self.end:.0%} keeps {IN_WORDS[limit]} within its limit in 95 % of "
                "the posterior, however slow it is. Lower end=, or change temperature_k=."
            )
        return scaled(low), limit


def _joined(stages: list[Stage]) -> list[Stage]:
    """Neighbours of about one current become one stage, at the lower. Currents are as written."""
    joined = stages[:1]
    for stage in stages[1:]:
        if stage.current_a > (1 - ALIKE_CURRENT) * joined[-1].current_a:
            joined[-1] = Stage(stage.current_a, joined[-1].charge_ah + stage.charge_ah)
        else:
            joined.append(stage)
    return [Stage(steps.as_written_a(each.current_a), each.charge_ah) for each in joined]
