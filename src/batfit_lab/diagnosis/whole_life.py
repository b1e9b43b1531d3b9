"""One cell's whole life through its type: its states, bands, verdicts and table of results."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.equilibrium import electrode_potentials_v
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis import (
    advice,
    ageing,
    fade,
    findings,
    plating,
    prediction,
    task_file,
    track,
)
from batfit_lab.diagnosis.bands import Z_95, Bands
from batfit_lab.diagnosis.calibrate import Electrodes, calibrate, is_stranger
from batfit_lab.diagnosis.events import Event, find_event
from batfit_lab.diagnosis.findings import WINDOW_X, Baseline, Findings, Trace, Window
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.study import Part
from batfit_lab.diagnosis.track import Guide
from batfit_lab.diagnosis.verdicts import Objection, Verdict, judged
from batfit_lab.solvers import replay

MAX_FIT_MV = 25.0
UNLIKE_OTHERS, LEAST_UNLIKE_MV = 5.0, 8.0  # times the error of the cycles around it
N_NEIGHBOURS = 5
EMPTY_EARLY = 0.04  # of the capacity
MAX_LEAP = 0.03  # of the lithium, from the cycles on both sides
RESISTANCE_SD = 0.03  # of its logarithm, at least: a pulse is quicker than what most logs show
MAX_RESISTANCE_SD = 0.25
SLOW_POINTS = 52
NOTED_NOVELTY, MAX_LISTED = 0.2, 20
STILL_MOVING = Objection(Verdict.UNCONVERGED, "the fit was still moving when it was stopped")


@dataclass(frozen=True)
class LifeFit:
    findings: Findings
    cell_type: CellType
    task: dict[str, Any] | str  # as `task_file.plan_task` gives it
    states: Array  # [cycles, values]
    slow_voltage_v: Array  # [cycles, SLOW_POINTS], over equal shares of `slow_capacity_ah`
    studied_rows: Array
    studied_moves: Array  # [studied cycles, values + shared values, doubts], as the bands take them

    @property
    def task_state(self) -> Array:
        return _task_state(self.cell_type, self.states, self.findings.first)


def _task_state(cell_type: CellType, states: Array, first: int | None) -> Array:
    """A task's cell is the one that losses are measured from."""
    return cell_type.fresh if first is None else states[first]


@dataclass(frozen=True)
class Tracked:
    cell_type: CellType
    whole: Part
    fit: Fit
    event: Event | None


def through_type(cell_type: CellType, history: History, guide: Guide | None = None) -> Tracked:
    whole, fit = track.track(cell_type, history, guide)
    if event := find_event(cell_type, whole, fit):
        whole, fit = track.track(cell_type, history.doubting(event.row, event.objection.reason))
    return Tracked(cell_type, whole, fit, event)


def alone(history: History, given: Electrodes, threads: int) -> Tracked:
    """Through a type of its own, which is learnt from what came before any event."""

    def calibrated(history: History) -> tuple[CellType, Part, Fit]:
        found = calibrate([history], given, threads)
        return found.cell_type, *track.track(found.cell_type, history, found.guides[history.name])

    found = calibrated(history)
    if event := find_event(*found):
        found = calibrated(history.doubting(event.row, event.objection.reason))
    return Tracked(*found, event)


def read_life(tracked: Tracked, baseline: Baseline) -> LifeFit:
    cell_type, history, states = tracked.cell_type, tracked.whole.history, tracked.fit.values.states
    traces, checks = _judged(tracked)
    usable, logged = (checks["verdict"] == Verdict.OK).to_numpy(), history.table()
    first = findings.first_row(
        history.name, logged["cycle"].to_numpy(), usable, baseline.first_cycle
    )
    since = None if baseline.from_type else first
    trusted, fresh = (
        usable & (since is None or usable[first]),
        _task_state(cell_type, states, since),
    )
    bands = Bands.of(cell_type, tracked.whole, states, usable if usable.any() else None)
    lost = {mode: bands.loss(mode, since) for mode in cell_type.stocks_ah(fresh)}
    range_v = _slow_range_v(cell_type, history)
    slow_ah, slow_v = prediction.discharges(cell_type, np.vstack([states, fresh]), range_v)
    columns = [
        logged,
        ageing.mode_table(lost, trusted),
        pd.DataFrame({f"{mode}_own_sd": bands.own_sd(mode, since) for mode in ageing.MAIN_MODES}),
        checks.assign(first_cycle=np.nan if since is None else logged["cycle"][first]),
        pd.DataFrame({"slow_capacity_ah": slow_ah[:-1], "soh": slow_ah[:-1] / slow_ah[-1]}),
        _resistance(bands, fresh, usable),
        plating.margins(bands, traces, usable),
    ]
    results = pd.concat(columns, axis=1)
    ends = findings.comparable_ends(results, traces, since, history.temperatures_k)
    windows = [w for row in dict.fromkeys(ends) for w in _windows(cell_type, history, states, row)]
    notes = _notes(cell_type, history, lost["lli"].first_ah, bands.novelty)
    why = advice.for_unresolved(bands, lost, usable)
    found = Findings(history.name, results, since, ends, traces, windows, notes, why)
    return LifeFit(
        _explained(found, bands, fresh, range_v) if trusted.any() else found,
        cell_type,
        task_file.plan_task(cell_type, history, states, usable, fresh),
        states,
        slow_v[:-1, spread(slow_v.shape[1], SLOW_POINTS)],
        bands.studied.rows,
        bands.scaled_moves(),
    )


def _explained(
    found: Findings, bands: Bands, fresh: Array, range_v: tuple[float, float]
) -> Findings:
    """With why the cell fades, and how fast it may be charged."""
    cell_type, last, results = bands.cell_type, found.ends[1], found.results
    rows = np.union1d(bands.studied.rows, [last, found.first or last])
    sampled, c_rate = replace(bands.whole, rows=rows), bands.whole.history.discharge_c_rate
    parts_ah = fade.fade_ah(cell_type, fresh, bands.states[rows], range_v, c_rate)
    parts_ah = sampled.interpolated(parts_ah, bands.whole.ages)
    results = results.assign(
        **{f"fade_{name}_ah": parts_ah[:, k] for k, name in enumerate(fade.CAUSES)}
    )
    is_aged = any(results[f"{mode}_low"][last] > 0 for mode in ageing.MAIN_MODES)
    story = [
        fade.cause_in_words(parts_ah[last], cell_type.model.capacity_ah, c_rate) * is_aged,
        fade.limits_in_words(
            *(fade.limits(cell_type, s, range_v) for s in (fresh, bands.states[last]))
        ),
        plating.margin_in_words(results),
    ]
    charge_limits = [
        {"cycle": int(results["cycle"][row]), "soc": plating.CHARGES.round(3).tolist()}
        | {"c_rate": plating.safe_c_rates(bands, row, range_v).round(3).tolist()}
        for row in dict.fromkeys(found.ends)
    ]
    return replace(found, results=results, story=story, charge_limits=charge_limits)


def _judged(tracked: Tracked) -> tuple[list[Trace], pd.DataFrame]:
    fit, event = tracked.fit, tracked.event
    traces, is_in_range = _replayed(tracked.cell_type, tracked.whole, fit.values)
    errors_mv, lithium = (
        np.array([t.mean_error_mv for t in traces]),
        fit.values.states[:, at.LITHIUM],
    )
    to_life = _objections_to_life(tracked.cell_type, fit)
    to_cycles = _objections_to_cycles(tracked.whole.history, errors_mv, is_in_range, lithium)
    if STILL_MOVING not in to_life:
        for row in np.flatnonzero(fit.is_moving):
            to_cycles[row].append(STILL_MOVING)
    if event is not None:
        to_cycles[event.row :] = [[event.objection]] * (len(traces) - event.row)
    verdicts, reasons = zip(*(judged(to_life + own) for own in to_cycles), strict=True)
    return traces, pd.DataFrame(
        {"voltage_mae_mv": errors_mv, "verdict": verdicts, "reason": reasons}
    )


def _slow_range_v(cell_type: CellType, history: History) -> tuple[float, float]:
    """A log of partial cycles is judged by its type's window."""
    own_v, known_v = history.voltage_range_v, cell_type.facts.voltage_range_v
    return min(own_v[0], known_v[0]), max(own_v[1], known_v[1])


def _replayed(cell_type: CellType, whole: Part, values: Values) -> tuple[list[Trace], Array]:
    """Each cycle as `replay` runs it, in finer steps than the fit's, and whether it stays valid."""
    model, records = cell_type.model, whole.records
    plans = [each.course.plan(model.capacity_ah, replay.EXACT) for each in records]
    found = model.replay(values, plans, np.array([each.came_from for each in records]))
    edges = np.cumsum([len(each.points) for each in records])
    own = np.split(found.traces, edges[:-1], axis=1)
    traces = [
        Trace(row, points.time_s, points.charge * model.capacity_ah, points.voltage_v, *own[row])
        for row, points in enumerate(each.points for each in records)
    ]
    pairs = zip(records, found.n_valid, strict=True)
    return traces, np.array([_stays_in_range(each.points.charge, n) for each, n in pairs])


def _stays_in_range(charge: Array, n_valid: int) -> bool:
    """A cell that runs empty just before the measured one did has only met its cut-off early."""
    return n_valid == len(charge) or (n_valid > 0 and charge[n_valid] - charge.min() < EMPTY_EARLY)


def _objections_to_life(cell_type: CellType, fit: Fit) -> list[Objection]:
    error_v = fit.problem.errors.usual_v(fit.residual_v)
    if cell_type.facts.objection:
        return [Objection(Verdict.WRONG_CHEMISTRY, cell_type.facts.objection)]
    if is_stranger(cell_type, error_v):
        times = error_v / cell_type.facts.error_v
        reason = f"it fits {times:.0f} times worse than its type's own cells: diagnose it alone"
        return [Objection(Verdict.OTHER_CELL, reason)]
    return [] if cell_type.facts.has_converged else [STILL_MOVING]


def _objections_to_cycles(
    history: History, errors_mv: Array, is_in_range: Array, lithium: Array
) -> list[list[Objection]]:
    usual_mv = median_filter(errors_mv, min(N_NEIGHBOURS, len(errors_mv)), mode="mirror")
    limits_mv = np.clip(UNLIKE_OTHERS * usual_mv, LEAST_UNLIKE_MV, MAX_FIT_MV)
    sides, leaps = np.array([lithium[:-2], lithium[2:]]), np.zeros(len(lithium))
    leaps[1:-1] = np.maximum(lithium[1:-1] - sides.max(axis=0), sides.min(axis=0) - lithium[1:-1])

    def objections(k: int) -> list[Objection]:
        if fault := history.records[k].fault:
            return [Objection(Verdict.GAP, f"it has {fault}")]
        if not errors_mv[k] <= limits_mv[k]:
            reason = f"the fit is {errors_mv[k]:.1f} mV off, and those around it {usual_mv[k]:.1f}"
        elif not is_in_range[k]:
            reason = "the fitted cell runs an electrode or its electrolyte out of range"
        elif leaps[k] > MAX_LEAP:
            reason = f"its lithium is {leaps[k]:.0%} from that of the cycles on both sides"
        else:
            return []
        return [Objection(Verdict.POOR_FIT, reason)]

    return [objections(k) for k in range(len(errors_mv))]


def _resistance(bands: Bands, fresh: Array, usable: Array) -> pd.DataFrame:
    cell_type = bands.cell_type
    *own_ohm, fresh_ohm = prediction.resistances_ohm(cell_type, np.vstack([bands.states, fresh]))
    ohm, slopes = (
        np.array(own_ohm),
        prediction.resistance_slopes(cell_type, bands.states[bands.studied.rows]),
    )
    log_sd = np.hypot(bands.level_sd(slopes), RESISTANCE_SD)
    return pd.DataFrame(
        {
            "resistance_ohm": ohm,
            "resistance_ohm_low": ohm * np.exp(-Z_95 * log_sd),
            "resistance_ohm_high": ohm * np.exp(Z_95 * log_sd),
            "resistance_ohm_status": ageing.status(usable, log_sd <= MAX_RESISTANCE_SD),
            "resistance_growth": ohm / fresh_ohm - 1,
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


def _notes(cell_type: CellType, history: History, lithium_ah: float, novelty: float) -> list[str]:
    facts, (low_v, high_v) = cell_type.facts, _slow_range_v(cell_type, history)
    counted = (
        "down to the cathode's 4.3 V"
        if facts.is_built_in[1]
        else "as the cathode's table counts it"
    )
    notes = [f"Electrodes: {cell_type}.", *facts.notes]
    if facts.rivals:
        notes[0] += f" The bands also allow for {' and '.join(facts.rivals)}, about as good a fit."
    if novelty > 1 + NOTED_NOVELTY:
        notes.append(
            f"Its voltages, rates or temperatures go beyond its type's, so the bands are "
            f"{novelty:.1f} times as wide."
        )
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
