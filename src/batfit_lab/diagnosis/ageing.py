"""The ageing modes: each is the share of a stock that has gone since a first cycle."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.cells.factors import AMOUNT, FACTORS, quantities
from batfit_lab.cells.protocol import has_both_directions
from batfit_lab.cells.stocks import LAM, MAIN_MODES, stocks
from batfit_lab.data.task import Task

MODES = {
    "lli": "LLI",
    "lli_dis": "LLI from discharge",
    "lli_ch": "LLI from charge",
    "lli_total": "LLI of all the lithium",
    "lam_pe": "LAM, cathode",
    "lam_ne": "LAM, anode",
}
Z_95 = 1.96
CELL_SD = 0.005  # of a stock, between the fresh cells of a type
MOST_GAIN = 0.01  # lost material stays lost, so its band reaches no farther below zero
FLAT_LOSS = 0.35  # the most that a flat cathode loses over a life; nothing more is known of it
MAX_RESOLVED_SD = 0.05  # a 95 % band of ±10 points
MAX_PRIOR_SHARE = 0.7  # a posterior that keeps more of the prior's spread has learnt too little


@dataclass(frozen=True)
class Loss:
    """A mode over cycles, as a fraction of the first cycle's stock. low to high holds 95 %."""

    mean: Array
    sd: Array
    low: Array
    high: Array
    resolved: Array
    first_ah: float  # that stock

    @classmethod
    def of(cls, lost: Array, learnt: Any, first_ah: float) -> "Loss":
        """From samples [cycles, n]."""
        best, sd = lost.mean(axis=1), lost.std(axis=1)
        low, high = np.quantile(lost, [0.025, 0.975], axis=1)
        return cls(
            best,
            sd,
            np.minimum(low, best),
            np.maximum(high, best),
            (sd <= MAX_RESOLVED_SD) & learnt,
            first_ah,
        )

    def of_flat_cathode(self, age: Array | float) -> "Loss":
        """Unresolved, and open to whatever a cathode may have lost by that share of its life."""
        low, high = np.minimum(self.low, -MOST_GAIN * age), np.maximum(self.high, FLAT_LOSS * age)
        sd, resolved = (high - low) / (2 * Z_95), np.zeros(len(low), bool)
        return replace(self, sd=sd, low=low, high=high, resolved=resolved)

    def columns(self, mode: str, trusted: Array) -> dict[str, Array]:
        return {
            mode: self.mean,
            f"{mode}_sd": self.sd,
            f"{mode}_low": self.low,
            f"{mode}_high": self.high,
            f"{mode}_status": status(trusted, self.resolved),
            f"{mode}_ah": self.mean * self.first_ah,
        }


def status(trusted: Array, resolved: Array) -> Array:
    return np.where(trusted, np.where(resolved, "resolved", "unresolved"), "untrusted").astype(
        object
    )


def mode_table(found: Mapping[str, Loss], trusted: Array) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for mode in dict.fromkeys([*MODES, *found]):
        if mode in found:
            columns |= found[mode].columns(mode, trusted)
        elif mode in MAIN_MODES:
            columns |= {f"{mode}{end}": np.nan for end in ("", "_sd", "_low", "_high", "_ah")}
            columns[f"{mode}_status"] = "fixed"
    return pd.DataFrame(columns, index=range(len(trusted)))


def modes_in(results: pd.DataFrame) -> dict[str, str]:
    """The modes that a table has values for, with their titles."""
    names = [name.removesuffix("_status") for name in results if name.endswith("_status")]
    return {
        mode: MODES.get(mode, f"LAM, {mode.removeprefix('lam_')}")
        for mode in names
        if mode.startswith("lam_") or mode in ("lli", "lli_ch")
        if results[mode].notna().any()
    }


def stocks_ah(task: Task, theta: Array) -> dict[str, Array]:
    """For theta [..., d]. Modes that the prior fixes are left out."""
    design, protocol = task.simulator.cell.design, task.simulator.protocol
    factors = task.prior.columns(np.asarray(theta, dtype=float))
    by_direction = {}
    for step in protocol:
        values = quantities(design, factors, protocol, step)
        capacities_ah = [each.capacity_ah for each in values["materials"]]
        by_direction[step.is_charge] = stocks(design, values["lithium_ah"], capacities_ah)
    found = by_direction[min(by_direction)]
    if has_both_directions(protocol):
        found |= {"lli_dis": found["lli"], "lli_ch": by_direction[True]["lli"]}
    for side, mode in LAM.items():
        own = [side[0], *(each.name for each in getattr(design, side).blend)]
        if not any(AMOUNT + name in factors for name in own):
            del found[mode]
    return {mode: stock for mode, stock in found.items() if np.ndim(stock)}


def loss(stock: Array, first: int | None, prior_sd: float = np.inf, fresh: float = 1.0) -> Loss:
    """From samples [cycles, n] of a stock, since cycle `first`, or else since it was `fresh`.

    Cycles are inferred apart, so their samples pair freely.
    """
    learnt = stock.std(axis=1) <= MAX_PRIOR_SHARE * prior_sd
    if first is None:
        return Loss.of(1 - stock / fresh, learnt, fresh)
    lost = 1 - stock / np.roll(stock[first], 1)
    learnt &= learnt[first] & (lost[first].std() <= MAX_RESOLVED_SD)
    lost[first] = 0.0
    return Loss.of(lost, learnt, float(stock[first].mean()))


def losses(task: Task, samples: Array, first: int | None) -> Mapping[str, Loss]:
    """For samples [cycles, n, d] of one cell. With no `first`, since the task's own cell."""
    fresh = stocks_ah(
        task, np.array([[0.0 if FACTORS[n].additive else 1.0 for n in task.prior.names]])
    )
    in_prior = stocks_ah(task, task.prior.sample(4096, np.random.default_rng(0)))
    pieces = [stocks_ah(task, samples[k : k + 256]) for k in range(0, len(samples), 256)]
    return {
        mode: loss(np.concatenate([p[mode] for p in pieces]), first, stock.std(), fresh[mode][0])
        for mode, stock in in_prior.items()
    }
