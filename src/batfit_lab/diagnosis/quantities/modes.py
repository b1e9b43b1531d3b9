"""The ageing modes: each is the share of an inventory that has gone since a first cycle."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from batfit_lab.base.arrays import Array
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.diagnosis.posterior.draws import Band, Draws, Evaluate, change
from batfit_lab.diagnosis.posterior.posterior import FRESH, Posterior, Rival

MODES = {
    "lli": "LLI",
    "lli_dis": "LLI from discharge",
    "lli_ch": "LLI from charge",
    "lli_total": "LLI of all the lithium",
    "lam_pe": "Cathode LAM",
    "lam_ne": "Anode LAM",
}
NUDGE = 1e-5
KEPT_SD = 0.5  # relative, of the lithium that a cathode keeps: no voltage shows it
MOST_GAIN = 0.01  # lost material stays lost, so its band reaches no farther below zero
FLAT_LOSS = (-0.02, 0.36)  # what a flat cathode may lose over a life; nothing more is known of it
# A band tells something if it is no wider than the first, or the second and leaves out zero.
NARROW, SIZED = 0.08, 0.2
MAX_PRIOR_SHARE = 0.7  # a posterior that keeps more of the prior's spread has learnt too little


@dataclass(frozen=True)
class Loss:
    """A mode over cycles, as a fraction of the first cycle's inventory. low to high holds 95 %."""

    mean: Array
    sd: Array
    low: Array
    high: Array
    resolved: Array
    first_ah: float  # that inventory

    @classmethod
    def of(cls, band: Band, is_informed: Any, first_ah: float) -> "Loss":
        most = np.where((band.low > 0) | (band.high < 0), SIZED, NARROW)
        return cls(*band, (band.high - band.low <= most) & is_informed, first_ah)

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
        mode: MODES.get(mode, f"{mode.removeprefix('lam_').capitalize()} LAM")
        for mode in names
        if mode.startswith("lam_") or mode in ("lli", "lli_ch")
        if results[mode].notna().any()
    }


class Modes:
    """The losses of one posterior, since cycle `first` or else since its type's fresh cell."""

    def __init__(self, posterior: Posterior, first: int | None) -> None:
        self.posterior, self.first = posterior, first
        self.held_ah = posterior.cell_type.inventories_ah(posterior.with_fresh)
        self.logarithms = {
            mode: posterior.quantity(
                np.log(each), [_log_inventory(mode, r) for r in posterior.rivals], is_loss=True
            )
            for mode, each in self.held_ah.items()
        }

    def at_best(self, mode: str, evaluate: Evaluate, rows: Array) -> Array:
        """[rows, cases]: as the voltages show it."""
        return 1 - np.exp(change(evaluate, rows, self.logarithms[mode], self.first))

    def drawn(self, mode: str, draws: Draws, rows: Array) -> Array:
        """[rows, draws]: with what no voltage shows."""
        lost, (kept, flat) = self.at_best(mode, draws.of, rows), draws.unseen
        if mode == "lli_total":
            return lost + KEPT_SD * kept * (lost - self.at_best("lli", draws.of, rows))
        if not mode.startswith("lam"):
            return lost
        best = self.at_best(mode, self.posterior.at_best, rows) @ self.posterior.weights
        if self.is_hidden(mode):
            least, most = FLAT_LOSS
            lost = lost + np.outer(self._ages[rows], least + (most - least) * ndtr(flat))
        return lost.clip(np.minimum(best, 0.0)[:, None] - MOST_GAIN, 1.0)

    @cached_property
    def _ages(self) -> Array:
        """[cycles]: since the first. How old a cell was when its log began is not known."""
        ages = self.posterior.ages
        is_unknown = self.first is None or self.posterior.are_apart
        return (
            1.0 * (np.arange(len(ages)) != self.first)
            if is_unknown
            else abs(ages - ages[self.first])
        )

    def is_hidden(self, mode: str) -> bool:
        return mode == "lam_pe" and self.posterior.cell_type.model.has_flat_cathode

    def loss(self, mode: str, draws: Draws, is_informed: Array) -> Loss:
        """`is_informed` [cycles] is false where it is unresolved however narrow its band is."""
        band = draws.band(partial(self.at_best, mode), partial(self.drawn, mode, draws))
        first_ah = float(self.held_ah[mode][FRESH if self.first is None else self.first])
        found = Loss.of(band, is_informed & (not self.is_hidden(mode)), first_ah)
        if self.first is not None and len(band.value) > 1:  # nothing, against nothing that is known
            found.resolved[self.first] = np.delete(found.resolved, self.first).any()
        return found

    def own_sd(self, mode: str, draws: Draws, sister: Draws) -> Array:
        """The part of a loss's sd that does not cancel against a sister cell with the same log."""

        def apart(rows: Array) -> Array:
            return self.drawn(mode, draws, rows) - self.drawn(mode, sister, rows)

        return np.concatenate([apart(rows).std(axis=1) for rows in draws.batches]) / np.sqrt(2)


def _log_inventory(mode: str, rival: Rival) -> Jacobian:
    """A rival that lacks one of the leading fit's materials gives the loss of that whole anode."""

    def logarithm(states: Array) -> Array:
        held_ah = rival.cell_type.inventories_ah(states)
        return np.log(held_ah.get(mode, held_ah["lam_ne"]))

    states, n_values = rival.with_fresh, len(rival.cell_type.fresh)
    value, nudged = logarithm(states), logarithm(states[:, None] + NUDGE * np.eye(n_values))
    return Jacobian(value, (nudged - value[:, None]) / NUDGE, np.zeros((len(states), 0)))
