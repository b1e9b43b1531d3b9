"""What a diagnosis says of each quantity that it leaves unresolved."""

from dataclasses import replace

import numpy as np

from batfit_lab.design.limits import Limits
from batfit_lab.design.next_test import NO_SEARCH, Planner
from batfit_lab.design.targets import MARGIN, Target
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.findings.verdicts import Verdict
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.quantities.modes import modes_in

# These two are unresolved by a rule, however narrow their bands are.
NEW_PROTOCOL = (
    "At a new rate or temperature, the model's error looks like a loss. "
    "The first cycle's protocol, run again, would settle it"
)
FLAT_CATHODE = "The cathode's potential is flat, so no test of the whole cell shows its size"


def advised(life: LifeFit, history: History) -> LifeFit:
    """From one usual member of each family of tests, since a search would take too long."""
    findings, results = life.findings, life.findings.results
    planner, usable = Planner(life, Limits.of(life)), (results["verdict"] == Verdict.OK).to_numpy()
    is_anchored = ~history.is_unanchored(first := int(usable.argmax()))

    def of(column: str) -> str:
        """For the last cycle in which it is unresolved."""
        if not (is_open := (results[f"{column}_status"] == "unresolved").to_numpy()).any():
            return ""
        if column == "lam_pe" and life.cell_type.model.has_flat_cathode:
            return FLAT_CATHODE
        if column != MARGIN:
            is_open = is_open & is_anchored & (np.arange(len(usable)) != first)
        if not is_open.any():
            return NEW_PROTOCOL if not is_anchored.all() else "It needs a second cycle to compare"
        usual = np.intersect1d(rows := np.flatnonzero(is_open), findings.usual)
        target = Target(life, column, int((usual if usual.size else rows)[-1]))
        return planner.ranked(target, NO_SEARCH).attrs["advice"]

    advice = {
        mode: f"{mode} is unresolved: {said}" for mode in modes_in(results) if (said := of(mode))
    }
    story = findings.story
    if story and history.has_charges and "unresolved" in story[-1]:
        story = [*story[:-1], f"{story[-1]} {of(MARGIN)}."]
    return replace(life, findings=replace(findings, advice=advice, story=story))
