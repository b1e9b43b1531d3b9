"""The verdict on each cycle of a life that was fitted as a whole."""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.cyclers.balance import imbalance_in_words
from batfit_lab.diagnosis.findings.events import Event
from batfit_lab.diagnosis.findings.missed import missed_capacities
from batfit_lab.diagnosis.findings.verdicts import Objection, Verdict, judged
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.traces import Trace, as_traces
from batfit_lab.diagnosis.fit.track import is_outlier
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.posterior.window import Window
from batfit_lab.solvers import replay

MAX_FIT_MV = 18.0  # however slowly it grew: this much passes for several points of a loss
UNLIKE_OTHERS, LEAST_UNLIKE_MV = 5.0, 8.0  # times the error of the cycles around it
N_NEIGHBOURS = 5
EMPTY_EARLY = 0.04  # of the capacity
MAX_LEAP = 0.03  # of the lithium, from the cycles on both sides
MAX_MISSED = 0.03  # of the fresh capacity, between the fitted cell's and the measured one
STILL_MOVING = Objection(Verdict.UNCONVERGED, "the fit had not settled when it was stopped")


def judge(
    cell_type: CellType, whole: Part, fit: Fit, event: Event | None
) -> tuple[list[Trace], pd.DataFrame]:
    """Each cycle beside its fit, and a table of each one's error, verdict and reason."""
    history, states = whole.history, fit.values.states
    traces, is_in_range = _replayed(fit)
    errors_mv = np.array([each.mean_error_mv for each in traces])
    missed = missed_capacities(fit, [each.fitted_v for each in traces])
    window = Window.of(fit.problem.settings.priors, cell_type, whole, states)
    missed_from_full = missed + window.short_of_full(cell_type, states)
    to_life = _objections_to_life(cell_type, fit) + _objections_to_current(history, errors_mv)
    to_cycles = _objections_to_cycles(
        history, errors_mv, is_in_range, missed_from_full, states[:, at.LITHIUM]
    )
    if STILL_MOVING not in to_life:
        for row in np.flatnonzero(fit.is_moving):
            to_cycles[row].append(STILL_MOVING)
    if event is not None:
        to_cycles[event.rows] = [[event.objection]] * len(to_cycles[event.rows])
    verdicts, reasons = zip(*(judged(to_life + own) for own in to_cycles), strict=True)
    columns = {"voltage_mae_mv": errors_mv, "verdict": verdicts, "reason": reasons}
    return traces, pd.DataFrame(columns)


def _replayed(fit: Fit) -> tuple[list[Trace], Array]:
    """Each cycle as `replay` runs it, in finer steps than the fit's, and whether it stays valid."""
    model, batch = fit.problem.model, fit.problem.batch
    plans = [each.course.plan(model.capacity_ah, replay.EXACT) for each in batch.records]
    found = model.replay(fit.values, plans, *batch.courses[1:])
    traces = as_traces(batch, range(len(batch)), model.capacity_ah, *found.traces)
    pairs = zip(batch.records, found.n_valid, strict=True)
    return traces, np.array([_stays_in_range(each.points.charge, n) for each, n in pairs])


def _stays_in_range(charge: Array, n_valid: int) -> bool:
    """A cell that runs empty or full just before the measured one did has only met its cut-off."""
    if n_valid in (0, len(charge)):
        return n_valid > 0
    return bool(min(charge[n_valid] - charge.min(), charge.max() - charge[n_valid]) < EMPTY_EARLY)


def _objections_to_life(cell_type: CellType, fit: Fit) -> list[Objection]:
    if cell_type.facts.objection:
        return [Objection(Verdict.WRONG_CHEMISTRY, cell_type.facts.objection)]
    if is_outlier(cell_type, fit):
        times = fit.error_v / cell_type.facts.error_v
        reason = f"it fits {times:.0f} times worse than its type's own cells: diagnose it alone"
        return [Objection(Verdict.OTHER_CELL, reason)]
    return [] if cell_type.facts.has_converged else [STILL_MOVING]


def _objections_to_current(history: History, errors_mv: Array) -> list[Objection]:
    """Across cycles that a log leaves out, an imbalance proves nothing, but explains a poor fit."""
    error_mv, logs = np.median(errors_mv), dict.fromkeys(each.log for each in history.cycles)
    said = (imbalance_in_words(log, across_unlogged=error_mv > MAX_FIT_MV) for log in logs)
    reason = next(filter(None, said), "")
    return [Objection(Verdict.UNBALANCED, reason)] if reason else []


def _objections_to_cycles(
    history: History, errors_mv: Array, is_in_range: Array, missed: Array, lithium: Array
) -> list[list[Objection]]:
    usual_mv = median_filter(errors_mv, min(N_NEIGHBOURS, len(errors_mv)), mode="mirror")
    limits_mv = np.maximum(UNLIKE_OTHERS * usual_mv, LEAST_UNLIKE_MV)
    sides, leaps = np.array([lithium[:-2], lithium[2:]]), np.zeros(len(lithium))
    leaps[1:-1] = np.maximum(lithium[1:-1] - sides.max(axis=0), sides.min(axis=0) - lithium[1:-1])

    def objections(k: int) -> list[Objection]:
        if fault := history.records[k].fault:
            return [Objection(Verdict.GAP, f"it has {fault}")]
        if not errors_mv[k] <= MAX_FIT_MV:
            reason = f"the fit is {errors_mv[k]:.1f} mV off, and the limit is {MAX_FIT_MV:g}"
        elif errors_mv[k] > limits_mv[k]:
            reason = f"the fit is {errors_mv[k]:.1f} mV off, and those around it {usual_mv[k]:.1f}"
        elif not is_in_range[k]:
            reason = "the fitted cell runs an electrode or its electrolyte out of range"
        elif abs(missed[k]) > MAX_MISSED:
            reason = f"under its protocol, the fitted cell's capacity would be {missed[k]:+.1%} off"
        elif leaps[k] > MAX_LEAP:
            reason = f"its lithium is {leaps[k]:.0%} from that of the cycles on both sides"
        else:
            return []
        return [Objection(Verdict.POOR_FIT, reason)]

    return [objections(k) for k in range(len(errors_mv))]
