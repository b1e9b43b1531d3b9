"""From a life's states and their doubts to its table and story, whether by a fit or a network."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.equilibrium import electrode_potentials_v
from batfit_lab.cells.stocks import MAIN_MODES
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis import ageing, fade, findings, plating, prediction
from batfit_lab.diagnosis.ageing import Z_95, Loss
from batfit_lab.diagnosis.findings import WINDOW_X, Baseline, Findings, Trace, Window
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.verdicts import Verdict

RESISTANCE_SD = 0.03  # of its logarithm, at least: a pulse is quicker than what most logs show
MAX_RESISTANCE_SD = 0.25
SLOW_POINTS, MAX_LISTED = 52, 20
MAX_EXPLAINED = 40  # cycles whose fade is split by cause, which takes 16 simulations of each


class Doubts(Protocol):
    """A life's states, and how well they are known. Arrays are over its cycles."""

    @property
    def cell_type(self) -> CellType: ...
    @property
    def history(self) -> History: ...
    @property
    def states(self) -> Array: ...
    @property
    def studied_rows(self) -> Array:
        """Those that `scaled_moves` is of."""

    def loss(self, mode: str, first: int | None) -> Loss: ...
    def own_sd(self, mode: str, first: int | None) -> Array: ...
    def resistance_log_sd(self) -> Array: ...
    def lowest_anode_sd_v(self) -> Array: ...
    def scaled_moves(self) -> Array:
        """[studied cycles, state and shared values, doubts]: of one sd each."""

    def to_every_cycle(self, rows: Array, values: Array) -> Array:
        """From what was too dear to compute for more than these rows."""


@dataclass(frozen=True)
class LifeFit:
    findings: Findings
    cell_type: CellType
    task: dict[str, Any] | str  # as `task_file.plan_task` gives it
    states: Array  # [cycles, values]
    slow_voltage_v: Array  # [cycles, SLOW_POINTS], over equal shares of `slow_capacity_ah`
    studied_rows: Array
    studied_moves: Array  # [studied cycles, values + shared values, doubts], as the bands take them

    def moves_at(self, row: int) -> Array:
        place = np.interp(row, self.studied_rows, np.arange(len(self.studied_rows)))
        before, after = self.studied_moves[[int(place), int(np.ceil(place))]]
        return before + place % 1 * (after - before)

    @property
    def task_state(self) -> Array:
        return _task_state(self.cell_type, self.states, self.findings.first)


def _task_state(cell_type: CellType, states: Array, first: int | None) -> Array:
    """A task's cell is the one that losses are measured from."""
    return cell_type.fresh if first is None else states[first]


def assemble(
    doubts: Doubts, traces: list[Trace], checks: pd.DataFrame, baseline: Baseline
) -> LifeFit:
    """`checks` holds each cycle's error, verdict and reason."""
    cell_type, history, states = doubts.cell_type, doubts.history, doubts.states
    usable, logged = (checks["verdict"] == Verdict.OK).to_numpy(), history.table()
    numbers = logged["cycle"].to_numpy()
    first = findings.first_row(history.name, numbers, usable, baseline.first_cycle)
    since = None if baseline.from_type else first
    trusted, fresh = (
        usable & (since is None or usable[first]),
        _task_state(cell_type, states, since),
    )
    lost = {mode: doubts.loss(mode, since) for mode in cell_type.stocks_ah(fresh)}
    range_v = _slow_range_v(cell_type, history)
    slow_ah, slow_v = prediction.discharges(cell_type, np.vstack([states, fresh]), range_v)
    columns = [
        logged,
        ageing.mode_table(lost, trusted),
        pd.DataFrame({f"{mode}_own_sd": doubts.own_sd(mode, since) for mode in MAIN_MODES}),
        checks.assign(first_cycle=np.nan if since is None else numbers[first]),
        pd.DataFrame({"slow_capacity_ah": slow_ah[:-1], "soh": slow_ah[:-1] / slow_ah[-1]}),
        _resistance(doubts, fresh, usable),
        plating.margins(cell_type, traces, doubts.lowest_anode_sd_v(), usable),
    ]
    results = pd.concat(columns, axis=1)
    ends = findings.comparable_ends(results, traces, since, history.temperatures_k)
    windows = [w for row in dict.fromkeys(ends) for w in _windows(cell_type, history, states, row)]
    notes = _notes(cell_type, history, lost["lli"].first_ah)
    life = LifeFit(
        Findings(history.name, results, since, ends, traces, windows, notes),
        cell_type,
        "it was read by an estimator, and not diagnosed.",
        states,
        slow_v[:-1, spread(slow_v.shape[1], SLOW_POINTS)],
        doubts.studied_rows,
        doubts.scaled_moves(),
    )
    return replace(life, findings=_explained(life, doubts, range_v)) if trusted.any() else life


def _explained(life: LifeFit, doubts: Doubts, range_v: tuple[float, float]) -> Findings:
    """With why the cell fades, and how fast it may be charged."""
    cell_type, found, fresh = life.cell_type, life.findings, life.task_state
    last, c_rate = found.ends[1], doubts.history.discharge_c_rate
    some = life.studied_rows[spread(len(life.studied_rows), MAX_EXPLAINED)]
    rows = np.union1d(some, [last, found.first or last])
    parts_ah = fade.fade_ah(cell_type, fresh, life.states[rows], range_v, c_rate)
    parts_ah = doubts.to_every_cycle(rows, parts_ah)
    results = found.results.assign(
        **{f"fade_{name}_ah": parts_ah[:, k] for k, name in enumerate(fade.CAUSES)}
    )
    is_aged = any(results[f"{mode}_low"][last] > 0 for mode in MAIN_MODES)
    limits = [fade.limits(cell_type, each, range_v) for each in (fresh, life.states[last])]
    story = [
        fade.cause_in_words(parts_ah[last], cell_type.model.capacity_ah, c_rate)
        * (is_aged and results["lli_status"][last] == "resolved"),
        fade.limits_in_words(*limits),
        plating.margin_in_words(results),
    ]

    def charge_limit(row: int) -> dict[str, Any]:
        c_rates = plating.safe_c_rates(cell_type, life.states[row], life.moves_at(row), range_v)
        curve = {"soc": plating.CHARGES.round(3).tolist(), "c_rate": c_rates.round(3).tolist()}
        return {"cycle": int(results["cycle"][row]), **curve}

    charge_limits = [charge_limit(row) for row in dict.fromkeys(found.ends)]
    return replace(found, results=results, story=story, charge_limits=charge_limits)


def _slow_range_v(cell_type: CellType, history: History) -> tuple[float, float]:
    """A log of partial cycles is judged by its type's window."""
    own_v, known_v = history.voltage_range_v, cell_type.facts.voltage_range_v
    return min(own_v[0], known_v[0]), max(own_v[1], known_v[1])


def _resistance(doubts: Doubts, fresh: Array, usable: Array) -> pd.DataFrame:
    both_ohm = prediction.resistances_ohm(doubts.cell_type, np.vstack([doubts.states, fresh]))
    ohm, log_sd = both_ohm[:-1], np.hypot(doubts.resistance_log_sd(), RESISTANCE_SD)
    return pd.DataFrame(
        {
            "resistance_ohm": ohm,
            "resistance_ohm_low": ohm * np.exp(-Z_95 * log_sd),
            "resistance_ohm_high": ohm * np.exp(Z_95 * log_sd),
            "resistance_ohm_status": ageing.status(usable, log_sd <= MAX_RESISTANCE_SD),
            "resistance_growth": ohm / both_ohm[-1] - 1,
        }
    )


def _windows(cell_type: CellType, history: History, states: Array, row: int) -> list[Window]:
    model, state, record = cell_type.model, states[row], history.records[row]
    anode_ah = model.capacity_ah * (state[at.START] + record.points.charge.min())
    return Window.pair(
        record.number,
        electrode_potentials_v(cell_type.template, model.sizes_ah(state), 0, WINDOW_X),
        model.electrodes_ah(state),
        np.array([anode_ah, model.lithium_ah(state) - anode_ah]),
        model.capacity_ah * np.ptp(record.points.charge),
    )


def _notes(cell_type: CellType, history: History, lithium_ah: float) -> list[str]:
    facts, (low_v, high_v) = cell_type.facts, _slow_range_v(cell_type, history)
    counted = (
        "down to the cathode's 4.3 V"
        if facts.is_built_in[1]
        else "as the cathode's table counts it"
    )
    notes = [f"Electrodes: {cell_type}.", *facts.notes]
    if facts.rivals:
        notes[0] += f" The bands also allow for {' and '.join(facts.rivals)}, about as good a fit."
    if history.left_out:
        listed = ", ".join(f"{number} of {file}" for file, number in history.left_out[:MAX_LISTED])
        notes.append(
            f"{len(history.left_out)} cycle(s) have too few rows, and are left out: {listed}."
        )
    return [
        *notes,
        f"LLI is a share of {lithium_ah:.4g} Ah of lithium, {counted}. lli_total counts all of it.",
        f"The slow capacity is from {high_v:g} to {low_v:g} V at {history.capacity_ah / 20:.3g} A. "
        "The resistance is over 10 s at 1C, half charged.",
    ]
