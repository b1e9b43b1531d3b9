"""What speaks against an estimator's posterior for a cycle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.factors import any_factor
from batfit_lab.data.noise import Noise
from batfit_lab.data.noisy import VAL_STREAM
from batfit_lab.data.prior import Prior
from batfit_lab.data.task import Task
from batfit_lab.diagnosis.findings.verdicts import Objection, Verdict
from batfit_lab.matching.curves import Curve
from batfit_lab.solvers.compiled import N_POINTS
from batfit_lab.solvers.curves import Curves

EDGE_SHARE = 0.02
NETWORK_ALLOWANCE_MV = 2.0
MAX_GAP = 0.25  # of the duration, however flat the voltage
MAX_UNSEEN_GAP_SHARE = 0.1
TOO_SPARSE = "it is logged more sparsely than any training curve"


@dataclass(frozen=True)
class Evidence:
    curves: tuple[Curve, ...]
    samples: Array  # [n, d]
    novelty: float
    fit_mv: float
    converged: bool = True


def fit_limit_mv(task: Task, clean: Curves) -> float:
    """The mean error that nine in ten noisy curves stay within, and a little for the network."""
    clean = clean[np.resize(np.flatnonzero(clean.ok), 512)]
    error_v = task.observe(clean, 0, VAL_STREAM).voltage_v - clean.voltage_v
    return 1e3 * float(np.quantile(np.abs(error_v).mean(axis=(1, 2)), 0.9)) + NETWORK_ALLOWANCE_MV


def objections_to(evidence: Evidence, task: Task, limit_mv: float) -> list[Objection]:
    found = []
    if evidence.novelty > 1:
        reason = f"it lies {evidence.novelty:.1f} times as far out as training curves do"
        found.append(Objection(Verdict.OUTSIDE, reason))
    loaded = [curve for curve in evidence.curves if curve.segment.current_a]
    if any(is_too_sparse(curve.time_s, curve.voltage_v, task.noise) for curve in loaded):
        found.append(Objection(Verdict.OUTSIDE, TOO_SPARSE))
    if np.isnan(evidence.fit_mv):
        found.append(Objection(Verdict.POOR_FIT, "no posterior sample gives a curve"))
    elif evidence.fit_mv > limit_mv:
        reason = f"the fit is {evidence.fit_mv:.1f} mV off, where noise explains {limit_mv:.1f}"
        found.append(Objection(Verdict.POOR_FIT, reason))
    if not evidence.converged:
        found.append(Objection(Verdict.UNCONVERGED, "refinement did not converge"))
    return found + [
        Objection(Verdict.EDGE, each)
        for each in edges(evidence.samples, task.prior, task.prior.names)
    ]


def is_too_sparse(along: Array, voltage_v: Array, noise: Noise) -> bool:
    """Whether much of it lies in gaps that are wider, in `along` and voltage, than in training."""
    gaps, jumps_mv = np.diff(along) / along[-1], 1e3 * np.abs(np.diff(voltage_v))
    widest = 1.25 * max(noise.sparse_step_share, 2 / N_POINTS)
    tallest_mv = 1.25 * max(noise.sparse_step_mv, 4 * noise.white_mv)
    is_unseen = ((gaps > widest) & (jumps_mv > tallest_mv)) | (gaps > MAX_GAP)
    return bool(gaps[is_unseen].sum() > MAX_UNSEEN_GAP_SHARE)


def edges(samples: Array, prior: Prior, among: Sequence[str]) -> list[str]:
    middle = np.clip(np.median(samples, axis=0), prior.low, prior.high)
    reasons = []
    for name, place in zip(prior.names, Prior.to_unit(prior, middle), strict=True):
        if name not in among:
            continue
        is_physical_bound = any_factor(name).additive and prior.ranges[name].low == 0
        if place < EDGE_SHARE and not is_physical_bound:
            reasons.append(f"{name} is at the low end of its prior")
        elif place > 1 - EDGE_SHARE:
            reasons.append(f"{name} is at the high end of its prior")
    return reasons
