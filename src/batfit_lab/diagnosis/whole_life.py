"""One cell's whole life through its type: its states, posterior, verdicts and task."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis.amortised import task_file
from batfit_lab.diagnosis.findings.checks import Checks, check
from batfit_lab.diagnosis.findings.events import Event, find_event, find_other_scale
from batfit_lab.diagnosis.findings.findings import Baseline
from batfit_lab.diagnosis.findings.judging import judge
from batfit_lab.diagnosis.findings.results import Evidence, LifeFit, assemble
from batfit_lab.diagnosis.findings.verdicts import Verdict
from batfit_lab.diagnosis.fit import track
from batfit_lab.diagnosis.fit.search import Electrodes
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.fit.track import Tracked
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.records import Batch
from batfit_lab.diagnosis.posterior import update
from batfit_lab.diagnosis.posterior.calibrate import calibrate
from batfit_lab.diagnosis.posterior.of_life import life_posterior
from batfit_lab.diagnosis.quantities import plating

NOTED_NOVELTY = 1.2  # a widening of the bands that is worth a note


class Followed(NamedTuple):
    tracked: Tracked
    event: Event | None  # a change in the test itself, after which no cycle is believed


def through_type(
    settings: FitSettings, cell_type: CellType, history: History, may_have_taught: bool = False
) -> Followed:
    """Through a type that was learnt elsewhere, or from several cells of which this may be one."""

    def tracked(own: History) -> Tracked:
        own_type, guide = update.for_life(settings, cell_type, own)
        found = Tracked(own_type, guide, *track.track(settings, own_type, guide))
        if not may_have_taught and own_type is cell_type:
            return found
        taught_rows = np.union1d(own.studied(), own.studied(settings.search.cycles_of_each))
        return replace(found, taught_rows=taught_rows)

    return _up_to_any_event(history, tracked)


def alone(settings: FitSettings, history: History, given: Electrodes) -> Followed:
    """Through a type of its own."""

    def tracked(own: History) -> Tracked:
        cell_type, guide = calibrate(settings, [own], given)
        whole, fit = track.track(settings, cell_type, guide)
        return Tracked(cell_type, guide, whole, fit, has_own_type=True)

    return _up_to_any_event(history, tracked)


def _up_to_any_event(history: History, tracked: Callable[[History], Tracked]) -> Followed:
    """If the test itself changed on the way, all is done without the cycles that it spoilt."""
    if event := find_other_scale(history):
        return Followed(tracked(history.disbelieving(event.rows, event.objection.reason)), event)
    found = tracked(history)
    if event := find_event(found.cell_type, found.whole, found.fit):
        found = tracked(history.disbelieving(event.rows, event.objection.reason))
    return Followed(found, event)


def read_life(followed: Followed, baseline: Baseline, seed: int = 0) -> LifeFit:
    """All that is reported and kept of it. The seed is of the draws that give its bands."""
    tracked, event = followed
    cell_type, whole, fit = tracked.cell_type, tracked.whole, tracked.fit
    history, states = whole.history, fit.values.states
    traces, verdicts = judge(cell_type, whole, fit, event)
    usable = (verdicts["verdict"] == Verdict.OK).to_numpy()
    among, checks = (usable, check(tracked)) if usable.any() else (None, Checks.none())
    if tracked.has_own_type:  # so that its other cells, and its networks, are as unsure
        cell_type = cell_type.widened(checks.widening)
    settings, other_past = fit.problem.settings, tracked.guide.other_past
    found = life_posterior(settings, cell_type, whole, states, among, other_past, checks.widening)

    def is_informed(_: str, first: int | None) -> Array:
        return np.ones(len(states), bool) if first is None else ~history.is_unanchored(first)

    lowest_v = [plating.at_lowest(each, Batch(found.studied.records)) for each in found.anode_v]
    evidence = Evidence(history, found.posterior, traces, verdicts, lowest_v, is_informed)
    life = assemble(evidence, baseline, seed)
    notes = life.findings.notes + [
        f"Its voltages, rates or temperatures go beyond its type's, so the bands are "
        f"{found.novelty:.1f} times as wide."
    ] * (found.novelty > NOTED_NOVELTY)
    usual_errors_mv = 1e3 * np.array([np.median(abs(t.fitted_v - t.measured_v)) for t in traces])
    task = task_file.plan_task(cell_type, history, states, usable, life.task_state, usual_errors_mv)
    findings = replace(life.findings, notes=notes)
    if usable.any():
        findings = replace(findings, checks=checks.table, checked=checks.in_words)
    return replace(life, findings=findings, task=task)
