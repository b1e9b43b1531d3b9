"""One cell's whole life through its type: its states, bands and verdicts."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis import (
    advice,
    task_file,
    track,
)
from batfit_lab.diagnosis.bands import Bands
from batfit_lab.diagnosis.calibrate import Electrodes, calibrate, is_stranger
from batfit_lab.diagnosis.events import Event, find_event
from batfit_lab.diagnosis.findings import Baseline, Trace
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.records import Batch
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.results import LifeFit, assemble
from batfit_lab.diagnosis.study import Part
from batfit_lab.diagnosis.track import Guide
from batfit_lab.diagnosis.verdicts import Objection, Verdict, judged
from batfit_lab.solvers import replay

MAX_FIT_MV = 25.0
UNLIKE_OTHERS, LEAST_UNLIKE_MV = 5.0, 8.0  # times the error of the cycles around it
N_NEIGHBOURS = 5
EMPTY_EARLY = 0.04  # of the capacity
MAX_LEAP = 0.03  # of the lithium, from the cycles on both sides
NOTED_NOVELTY = 0.2
STILL_MOVING = Objection(Verdict.UNCONVERGED, "the fit was still moving when it was stopped")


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
    usable = (checks["verdict"] == Verdict.OK).to_numpy()
    bands = Bands.of(cell_type, tracked.whole, states, usable if usable.any() else None)
    life = assemble(bands, traces, checks, baseline)
    notes = life.findings.notes + [
        f"Its voltages, rates or temperatures go beyond its type's, so the bands are "
        f"{bands.novelty:.1f} times as wide."
    ] * (bands.novelty > 1 + NOTED_NOVELTY)
    why = advice.for_unresolved(bands, life.findings.results)
    usual_errors_mv = 1e3 * np.array([np.median(abs(t.fitted_v - t.measured_v)) for t in traces])
    task = task_file.plan_task(cell_type, history, states, usable, life.task_state, usual_errors_mv)
    return replace(life, findings=replace(life.findings, notes=notes, advice=why), task=task)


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


def _replayed(cell_type: CellType, whole: Part, values: Values) -> tuple[list[Trace], Array]:
    """Each cycle as `replay` runs it, in finer steps than the fit's, and whether it stays valid."""
    model, records = cell_type.model, whole.records
    plans = [each.course.plan(model.capacity_ah, replay.EXACT) for each in records]
    batch = Batch(records)
    _, came_from, led_in = batch.courses
    found = model.replay(values, plans, came_from, led_in)
    own = np.split(found.traces, batch.edges[1:-1], axis=1)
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
