"""Loss of lithium and of active material, from joint samples of a cycle and of a first one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.factors import capacity_ah, lithium_ah, quantities
from batfit_lab.cells.protocol import has_both_directions
from batfit_lab.data.task import Task

MODES = {
    "lli": "LLI",
    "lli_dis": "LLI from discharge",
    "lli_ch": "LLI from charge",
    "lam_pe": "LAM, cathode",
    "lam_ne": "LAM, anode",
}
MAIN_MODES = ("lli", "lam_pe", "lam_ne")  # every table of results has their columns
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

    def columns(self, mode: str) -> dict[str, Array]:
        return {
            mode: self.mean,
            f"{mode}_sd": self.sd,
            f"{mode}_low": self.low,
            f"{mode}_high": self.high,
            f"{mode}_status": np.where(self.resolved, "resolved", "unresolved").astype(object),
        }


def stocks_ah(task: Task, theta: Array) -> dict[str, Array]:
    """What each mode is a loss of, for theta [..., d]. Modes that the prior fixes are left out."""
    design, protocol = task.simulator.cell.design, task.simulator.protocol
    factors = task.prior.columns(np.asarray(theta, dtype=float))
    by_direction = {
        step.is_charge: quantities(design, factors, protocol, step) for step in protocol
    }
    main = by_direction[min(by_direction)]
    stocks = {"lli": lithium_ah(main)}
    if has_both_directions(protocol):
        stocks |= {"lli_dis": stocks["lli"], "lli_ch": lithium_ah(by_direction[True])}
    for mode, factor, side in (("lam_pe", "eps_am_c", "cathode"), ("lam_ne", "eps_am_a", "anode")):
        if factor in factors:
            stocks[mode] = capacity_ah(main, side)
    return {mode: stock for mode, stock in stocks.items() if np.ndim(stock)}


def loss(stock: Array, first: int, prior_sd: float = np.inf) -> Loss:
    """From samples [cycles, n] of a stock. Cycles are inferred apart, so samples pair freely."""
    lost = 1 - stock / np.roll(stock[first], 1)
    learnt = stock.std(axis=1) <= MAX_PRIOR_SHARE * prior_sd
    resolved = (lost.std(axis=1) <= MAX_RESOLVED_SD) & learnt & learnt[first]
    lost[first] = 0.0
    low, high = np.quantile(lost, [0.025, 0.975], axis=1)
    return Loss(lost.mean(axis=1), lost.std(axis=1), low, high, resolved)


def losses(task: Task, samples: Array, first: int) -> Mapping[str, Loss]:
    """For samples [cycles, n, d] of one cell."""
    in_prior = stocks_ah(task, task.prior.sample(4096, np.random.default_rng(0)))
    pieces = [stocks_ah(task, samples[k : k + 256]) for k in range(0, len(samples), 256)]
    return {
        mode: loss(np.concatenate([piece[mode] for piece in pieces]), first, float(stock.std()))
        for mode, stock in in_prior.items()
    }
