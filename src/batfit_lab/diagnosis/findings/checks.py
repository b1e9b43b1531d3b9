"""A diagnosis tests itself: it hides some cycles, predicts their capacities, and compares."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array, spread
from batfit_lab.diagnosis.findings.missed import missed_capacities
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.track import Tracked
from batfit_lab.diagnosis.history import hiding
from batfit_lab.diagnosis.history.history import OTHER_K, History
from batfit_lab.diagnosis.history.records import DISCHARGE
from batfit_lab.diagnosis.posterior.draws import Band, Draws
from batfit_lab.diagnosis.posterior.held_out import held_out
from batfit_lab.diagnosis.quantities.predicted import Run, excess_capacities

COLUMNS = (
    "file", "cycle", "kind", "c_rate", "temperature_k", "measured_ah", "predicted_ah",
    "predicted_ah_low", "predicted_ah_high", "error", "held",
)  # fmt: skip
CHECK_UP, OTHER_RATE, OTHER_TEMPERATURE = "check-up", "other rate", "other temperature"
REPEATABLE = 0.002  # of the capacity: the sd by which a cell's own like cycles differ
MUST_HOLD = 0.9  # of the checks. A 95 % band misses some, and one odd cycle says little.
NOTED_WIDENING = 1.05
NO_CHECK = (
    "The fit could not test itself: no check-up, and no cycle at another rate or temperature, "
    "could be hidden from it."
)


@dataclass(frozen=True)
class Checks:
    table: pd.DataFrame  # a row for each prediction, with COLUMNS
    widening: float = 1.0  # by which the bands would have held the measurements

    @classmethod
    def none(cls) -> "Checks":
        return cls(pd.DataFrame(columns=COLUMNS))

    @property
    def in_words(self) -> str:
        if not (n := len(self.table)):
            return NO_CHECK
        n_slow = (self.table["kind"] == CHECK_UP).sum()
        counts = {"check-up{}": n_slow, "cycle{} at another rate or temperature": n - n_slow}
        what = " and ".join(
            f"{k} hidden {kind.format('s' * int(k > 1))}" for kind, k in counts.items() if k
        )
        errors, n_held = 100 * self.table["error"].abs(), self.table["held"].sum()
        text = (
            f"The fit predicted the capacity of {what} within {errors.mean():.1f} %"
            + f" on average, and {errors.max():.1f} % at worst" * (n > 1)
            + f". Its bands held {n_held} of {n}"
        )
        is_widened = self.widening >= NOTED_WIDENING
        return text + f", so all bands are now {self.widening:.1f} times as wide" * is_widened + "."


def check(tracked: Tracked) -> Checks:
    """Of all the cycles that the life can do without."""
    history, capacity_ah = tracked.whole.history, tracked.cell_type.model.capacity_ah
    hidden = hiding.to_hide(history, tracked.taught_rows)
    runs = {row: run for row in hidden if (run := Run.of(history.records[row], capacity_ah))}
    if not history.is_one_way:  # a charge alone is then the half of a cycle
        runs = {row: run for row, run in runs.items() if run.direction == DISCHARGE}
    if not runs:
        return Checks.none()
    rows = np.array(list(runs))[spread(len(runs), hiding.MAX_PREDICTED)]
    posterior, seen = held_out(tracked, hidden, rows)
    by_rival = [excess_capacities(each, [runs[row] for row in rows]) for each in posterior.rivals]
    excess, draws = posterior.of_own_cycle(by_rival[0].value, by_rival), Draws(posterior)
    own_error = np.hypot(_usually_missed(seen), REPEATABLE) * draws.unseen[0]
    band = draws.band(
        lambda evaluate, places: evaluate(excess, places),
        lambda places: draws.of(excess, places) + own_error,
    )
    # A cell that cannot run a hidden cycle at all has missed all of its capacity.
    measured = np.array([history.records[row].capacity_ah for row in rows]) / capacity_ah
    band = Band(*(np.where(np.isfinite(band.value), each, -measured) for each in band))
    return Checks(_table(history, rows, band, capacity_ah), _widening(band))


def _usually_missed(fit: Fit) -> float:
    """In capacities, of the cycles that were seen. No draw of the values would mend that."""
    batch = fit.problem.batch
    voltage_v = fit.problem.model.replay(fit.values, *batch.courses).traces[0]
    return float(np.nanmedian(np.abs(missed_capacities(fit, batch.split(voltage_v)))))


def _widening(excess: Band) -> float:
    """By which the bands of most predictions would take in their measurements."""
    reach = np.where(excess.value > 0, excess.value - excess.low, excess.high - excess.value)
    return max(float(np.quantile(np.abs(excess.value) / reach.clip(REPEATABLE), MUST_HOLD)), 1.0)


def _table(history: History, rows: Array, excess: Band, capacity_ah: float) -> pd.DataFrame:
    logged = history.table().iloc[rows].reset_index(drop=True)
    measured_ah, temperatures_k = logged["capacity_ah"].to_numpy(), history.temperatures_k[rows]
    is_warmer_or_colder = np.abs(temperatures_k - np.median(history.temperatures_k)) >= OTHER_K
    kinds = np.where(history.is_slow[rows], CHECK_UP, OTHER_RATE)
    predicted = excess.columns("predicted_ah")
    return logged.assign(
        kind=np.where(is_warmer_or_colder, OTHER_TEMPERATURE, kinds).astype(object),
        c_rate=history.c_rates[rows],
        temperature_k=temperatures_k,
        measured_ah=measured_ah,
        **{name: measured_ah + capacity_ah * each for name, each in predicted.items()},
        error=capacity_ah * excess.value / measured_ah,
        held=(excess.low <= 0) & (excess.high >= 0),
    )[list(COLUMNS)]
