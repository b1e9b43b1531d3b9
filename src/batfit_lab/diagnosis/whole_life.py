"""One cell's whole life, fitted with the simulator: its results, verdicts and notes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis import ageing, bands, findings
from batfit_lab.diagnosis.chemistry import Choice, Map
from batfit_lab.diagnosis.corrections import POTENTIAL
from batfit_lab.diagnosis.ensemble import Ensemble, explore, follow
from batfit_lab.diagnosis.findings import Findings, Trace, Window
from batfit_lab.diagnosis.fitting import Fit
from batfit_lab.diagnosis.history import History
from batfit_lab.diagnosis.model import LITHIUM, SHARED_SD, SIZES, START, Values
from batfit_lab.diagnosis.prediction import Prediction, predict

MAX_FIT_MV = 25.0
UNLIKE_OTHERS, LEAST_UNLIKE_MV = 5.0, 8.0  # times the error of the cycles around it
MAX_LEAP = 0.03  # of the lithium, from the cycles on both sides
MAX_CORRECTION_V = 0.02  # beyond an offset, over the window that is used
MAX_LOOSE_GAIN = 1.8
N_NEIGHBOURS = 5


@dataclass(frozen=True)
class LifeFit:
    history: History
    ensemble: Ensemble
    values: Values  # of every cycle
    prediction: Prediction
    findings: Findings


def fit_life(
    history: History, choice: Choice, first_cycle: int | None, seed: int, each: Map
) -> LifeFit:
    records = history.records
    numbers, ages = np.array([r.number for r in records]), np.array([r.age for r in records])
    findings.first_row(history.name, numbers, np.ones(len(numbers), bool), first_cycle)
    ensemble = explore(history, choice, each)
    parts, model = follow(history, ensemble.main, each), ensemble.main.model
    values = Values(
        np.concatenate([part.values.own for part in parts]), ensemble.main.values.shared
    )
    fitted_v = [
        v
        for part in parts
        for v in np.split(
            part.residual_v + part.batch.joined("voltage_v"), part.batch.ends[1:-1, 1]
        )
    ]
    traces = [
        Trace(r.time_s, r.charge * history.capacity_ah, r.voltage_v, v)
        for r, v in zip(records, fitted_v, strict=True)
    ]
    errors_mv = np.array([mean_error_mv(each) for each in traces])
    verdict, reason = _judge(history, ensemble, choice, errors_mv, values.own[:, LITHIUM])
    usable = verdict == findings.OK
    first = findings.first_row(history.name, numbers, usable, first_cycle)
    lost = bands.losses(ensemble, values.own, ages, first, seed)
    for mode, loss in lost.items():
        why = _why_unresolved(mode, history, ensemble)
        reason = np.where(
            usable & ~loss.resolved, [f"{r}; {why}" if r else why for r in reason], reason
        )
    prediction = predict(model, values, history.voltage_range_v)
    results = pd.concat(
        [
            pd.DataFrame({"file": [r.file for r in records], "cycle": numbers}),
            ageing.mode_table(lost, usable & usable[first]),
        ],
        axis=1,
    ).assign(
        first_cycle=numbers[first], voltage_mae_mv=errors_mv, verdict=verdict, reason=reason,
        capacity_ah=[r.capacity_ah for r in records], resistance_ohm=prediction.resistance_ohm,
        resistance_growth=prediction.resistance_ohm / prediction.resistance_ohm[first] - 1,
        slow_capacity_ah=prediction.slow_capacity_ah,
    )  # fmt: skip
    last = len(records) - 1 - int(usable[::-1].argmax())
    windows = [
        w
        for row in dict.fromkeys((first, last))
        for w in _windows(history, ensemble.main, values, row)
    ]
    notes = _notes(ensemble, lost["lli"].first_ah, history)
    return LifeFit(
        history,
        ensemble,
        values,
        prediction,
        Findings(history.name, results, first, traces, windows, notes),
    )


def mean_error_mv(trace: Trace) -> float:
    """Over time, since the points crowd where the curve is steep."""
    weights = np.gradient(trace.time_s) + 1e-9
    return 1e3 * float(np.average(np.abs(trace.fitted_v - trace.measured_v), weights=weights))


def _judge(
    history: History, ensemble: Ensemble, choice: Choice, errors_mv: Array, lithium: Array
) -> tuple[Array, Array]:
    verdict, reason = np.full((2, len(errors_mv)), "", object)
    verdict[:] = findings.OK
    size = min(N_NEIGHBOURS, len(errors_mv))
    usual_mv = median_filter(errors_mv, size, mode="mirror")
    leaps = np.zeros(len(lithium))
    sides = np.array([lithium[:-2], lithium[2:]])
    leaps[1:-1] = np.maximum(lithium[1:-1] - sides.max(axis=0), sides.min(axis=0) - lithium[1:-1])
    for k, record in enumerate(history.records):
        if record.fault:
            verdict[k], reason[k] = findings.GAP, f"it has {record.fault}"
        elif not errors_mv[k] <= min(MAX_FIT_MV, max(UNLIKE_OTHERS * usual_mv[k], LEAST_UNLIKE_MV)):
            verdict[k] = findings.POOR_FIT
            reason[k] = (
                f"the fit is {errors_mv[k]:.1f} mV off, "
                f"and that of the cycles around it {usual_mv[k]:.1f}"
            )
        elif leaps[k] > MAX_LEAP:
            verdict[k] = findings.POOR_FIT
            reason[k] = f"its lithium is {leaps[k]:.0%} from that of the cycles on both sides"
    remedy = "give the cell's own half-cell curves as anode= and cathode="
    correction_v = _largest_correction_v(ensemble.main)
    strict_mv, loose_mv = (
        1e3 * np.abs(fit.residual_v).mean() for fit in (ensemble.main, ensemble.loosest)
    )
    if choice.better is not None:
        whole = (
            findings.WRONG_CHEMISTRY,
            f"{choice.better} fits far better than {ensemble.candidate}: use that, or {remedy}",
        )
    elif correction_v > MAX_CORRECTION_V:
        whole = (
            findings.WRONG_CHEMISTRY,
            f"the potentials of {ensemble.candidate} had to be bent "
            f"by {1e3 * correction_v:.0f} mV: {remedy}",
        )
    elif strict_mv > max(LEAST_UNLIKE_MV, MAX_LOOSE_GAIN * loose_mv):
        whole = (
            findings.WRONG_CHEMISTRY,
            f"bending the potentials of {ensemble.candidate} takes the fit "
            f"from {strict_mv:.0f} to {loose_mv:.0f} mV: {remedy}",
        )
    elif not ensemble.has_converged:
        whole = findings.UNCONVERGED, f"the fit was still improving when it was stopped: {remedy}"
    else:
        return verdict, reason
    verdict[verdict == findings.OK], reason[reason == ""] = whole
    return verdict, reason


def _largest_correction_v(fit: Fit) -> float:
    """The spread of what was added to the cell's voltage, away from the steep ends."""
    assert fit.simulated is not None
    added_v = 0.0
    for side, sign in enumerate((-1, 1)):
        curve_v = fit.model.corrections.curves_v(side, fit.values.shared[len(SHARED_SD) :])[
            :, POTENTIAL
        ]
        added_v = added_v + sign * np.interp(
            fit.simulated.x[side], np.linspace(0, 1, len(curve_v)), curve_v
        )
    slope_v = fit.batch.joined("slope_v")
    return float(np.std(np.asarray(added_v)[slope_v <= max(1.5, np.median(slope_v))]))


def _why_unresolved(mode: str, history: History, ensemble: Ensemble) -> str:
    c_rates = [history.records[k].c_rate for k in history.studied()]
    why = "fits that are equally good disagree"
    if mode == "lam_pe" and ensemble.is_flat[1]:
        why = "the cathode's potential is flat, so its size does not show"
        cure = "A half-cell of the aged cathode"
    elif ensemble.unseen_anode > 0.05 or np.ptp(history.voltage_range_v) < 0.6:
        why, cure = "the cycles cover too little of the window", "A full cycle"
    elif not any(each.min() < 0 < each.max() for each in c_rates):
        why = "one direction alone cannot tell a smaller electrode from a slower one"
        cure = "A charge and a discharge"
    elif min(np.abs(each).max() for each in c_rates) > 0.15:
        cure = "A C/20 cycle, early and late in life,"
    else:
        cure = "The cell's own half-cell curves"
    return f"{mode} is unresolved: {why}. {cure} would settle it"


def _windows(history: History, main: Fit, values: Values, row: int) -> list[Window]:
    model, own, record = main.model, values.own[row], history.records[row]
    sizes = np.bincount(model.side_of, np.exp(own[SIZES:]))
    anode = own[START] + record.charge.min()
    lithium = {"anode": anode, "cathode": np.exp(own[LITHIUM]) - anode}
    return [
        Window.of(
            name, record.number,
            model.balance.potentials_v[:, side].mean(axis=0)
            + model.corrections.curves_v(side, values.shared[len(SHARED_SD) :])[:, POTENTIAL],
            sizes[side] * history.capacity_ah, held / sizes[side],
            np.ptp(record.charge) * history.capacity_ah,
        )
        for side, (name, held) in enumerate(lithium.items())
    ]  # fmt: skip


def _notes(ensemble: Ensemble, lithium_ah: float, history: History) -> list[str]:
    rivals = " and ".join(ensemble.rivals)
    low_v, high_v = history.voltage_range_v
    counted = "as the cathode's table counts it"
    if ensemble.candidate.is_built_in[1]:
        counted = "down to the cathode's 4.3 V; its band also reaches the share of all the lithium"
    return [
        f"Electrodes: {ensemble.candidate}."
        + f" The bands also hold {rivals}, which fit about as well." * bool(rivals),
        *ensemble.main.model.cell.notes,
        f"LLI is a share of {lithium_ah:.4g} Ah of lithium, {counted}.",
        f"The slow capacity is from {high_v:g} to {low_v:g} V at {history.capacity_ah / 20:.3g} A. "
        "The resistance is over 10 s at 1C, half charged.",
    ]
