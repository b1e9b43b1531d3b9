"""One cell's whole life through its type: its states, posterior, verdicts and task."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis.amortised import task_file
from batfit_lab.diagnosis.findings import advice
from batfit_lab.diagnosis.findings.events import Event, find_event
from batfit_lab.diagnosis.findings.findings import Baseline
from batfit_lab.diagnosis.findings.judging import judge
from batfit_lab.diagnosis.findings.results import Evidence, LifeFit, assemble
from batfit_lab.diagnosis.findings.verdicts import Verdict
from batfit_lab.diagnosis.fit import track
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.search import Electrodes
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.fit.track import Guide
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.history.records import Batch
from batfit_lab.diagnosis.posterior import update
from batfit_lab.diagnosis.posterior.calibrate import calibrate
from batfit_lab.diagnosis.posterior.of_life import life_posterior
from batfit_lab.diagnosis.quantities import plating

NOTED_NOVELTY = 1.2  # a widening of the bands that is worth a note


@dataclass(frozen=True)
class Tracked:
    """Every cycle of a life, fitted through the best fit of its type."""

    cell_type: CellType
    guide: Guide
    whole: Part
    fit: Fit
    event: Event | None = None


def through_type(settings: FitSettings, cell_type: CellType, history: History) -> Tracked:
    """Through a type that was learnt elsewhere."""
    return _up_to_any_event(
        settings, history, lambda own: update.for_life(settings, cell_type, own)
    )


def alone(settings: FitSettings, history: History, given: Electrodes) -> Tracked:
    """Through a type of its own."""
    return _up_to_any_event(settings, history, lambda own: calibrate(settings, [own], given))


def _up_to_any_event(
    settings: FitSettings, history: History, begin: Callable[[History], tuple[CellType, Guide]]
) -> Tracked:
    """If the test itself changed on the way, all is done again without what came after."""

    def tracked(own: History) -> Tracked:
        cell_type, guide = begin(own)
        return Tracked(cell_type, guide, *track.track(settings, cell_type, guide))

    found = tracked(history)
    if event := find_event(found.cell_type, found.whole, found.fit):
        return replace(tracked(history.doubting(event.row, event.objection.reason)), event=event)
    return found


def read_life(tracked: Tracked, baseline: Baseline) -> LifeFit:
    """All that is reported and kept of it."""
    cell_type, whole, fit = tracked.cell_type, tracked.whole, tracked.fit
    history, states = whole.history, fit.values.states
    traces, checks = judge(cell_type, whole, fit, tracked.event)
    usable = (checks["verdict"] == Verdict.OK).to_numpy()
    among = usable if usable.any() else None
    found = life_posterior(
        fit.problem.settings, cell_type, whole, states, among, tracked.guide.other_past
    )

    def is_informed(_: str, first: int | None) -> Array:
        return np.ones(len(states), bool) if first is None else ~history.is_unanchored(first)

    lowest_v = [plating.at_lowest(each, Batch(found.studied.records)) for each in found.anode_v]
    evidence = Evidence(history, found.posterior, traces, checks, lowest_v, is_informed)
    life = assemble(evidence, baseline)
    notes = life.findings.notes + [
        f"Its voltages, rates or temperatures go beyond its type's, so the bands are "
        f"{found.novelty:.1f} times as wide."
    ] * (found.novelty > NOTED_NOVELTY)
    why = advice.for_unresolved(found.posterior, found.studied, life.findings.results)
    usual_errors_mv = 1e3 * np.array([np.median(abs(t.fitted_v - t.measured_v)) for t in traces])
    task = task_file.plan_task(cell_type, history, states, usable, life.task_state, usual_errors_mv)
    return replace(life, findings=replace(life.findings, notes=notes, advice=why), task=task)
