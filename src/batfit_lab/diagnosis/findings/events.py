"""Changes between two cycles that are the test's doing, and not the cell's.

A cell can lose any one thing suddenly. But it cannot gain material, lose the same share of
everything at once, or move its whole voltage, and it does not become fresh again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis.findings.verdicts import Objection, Verdict
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.part import Part

SIDE = 3  # cycles on either side, which must agree that the change lasts
TREND_CYCLES = 7
SIGNIFICANT = 7.0  # times the usual scatter between cycles
# And times any other lasting step: a cell that recovers after every long rest steps often.
ONE_OF_A_KIND = 2.5
LEAST_GAIN, LEAST_OFFSET_V = 0.01, 0.005
ALIKE_GAINS = 0.4  # of the step: how far each inventory's may be from it
LEAST_RENEWAL = 0.03  # of the lithium
NOT_RENEWED = 0.15  # of its step: the most that a renewed inventory may still lack
ALIKE_RATE, ALIKE_SWING, ALIKE_K = 0.15, 0.15, 3.0  # or else the protocol changed there
# A current that changes by less is left to the fit. Between nearer voltages, a timed step
# would pass more with more current too.
LEAST_SCALE, WHOLE_SWING_V = 0.05, 0.5
ALIKE_ENDS_V = (0.1, 0.03)  # the lowest voltage is on a steep end, and so moves more
# How far each cycle on its own may stray from the fitted life: most values by this share of
# their reach, the inventories by more, and the voltage's offset by this much.
STRAYING, INVENTORY_STRAYING, OFFSET_SD_V = 0.2, 2.5, 0.02


@dataclass(frozen=True)
class Event:
    rows: slice  # of the cycles that cannot be believed
    objection: Objection


def find_other_scale(history: History) -> Event | None:
    """The current and the capacity leap by one ratio, between the same voltages.

    A cell gives less at a higher current, not more. So this needs no fit, and is found in the
    shortest life. The fewer cycles are taken to be the wrong ones.
    """
    sound = np.flatnonzero(history.is_sound)
    records = [history.records[k] for k in sound]
    ends_v = np.array([(r.points.voltage_v.min(), r.points.voltage_v.max()) for r in records])
    gains = np.diff(np.log(history.c_rates[sound] + 1e-9))
    leaps = np.diff(np.log([each.capacity_ah for each in records]))
    is_gain = (np.abs(gains) > LEAST_SCALE) & (np.abs(leaps - gains) < ALIKE_GAINS * np.abs(gains))
    is_gain &= (np.abs(np.diff(ends_v, axis=0)) < ALIKE_ENDS_V).all(axis=1)
    is_gain &= np.diff(ends_v)[1:, 0] > WHOLE_SWING_V
    # Some labs set the current anew by each check-up's capacity. Then every step is such a one.
    if is_gain.all() or is_gain.sum() not in (1, 2):
        return None
    if np.abs(leaps[is_gain]).min() < ONE_OF_A_KIND * np.median(np.abs(leaps[~is_gain])):
        return None
    first, *back = sound[1:][is_gain].tolist()
    gain, rows = gains[is_gain][0], slice(first, *back or [None])
    if back and abs(gains[is_gain].sum()) > ALIKE_GAINS * abs(gain):
        rows = slice(first, None)
    elif not back and 2 * first < len(history.records):
        gain, rows = -gain, slice(0, first)
    reason = f"its current's gain or scale seems {np.exp(gain):.3g} times that of the other cycles"
    return Event(rows, Objection(Verdict.INSTRUMENT, f"{reason}: correct it, or leave it out"))


def find_event(cell_type: CellType, whole: Part, fit: Fit) -> Event | None:
    """The first one, if there is any."""
    sound = np.flatnonzero(whole.history.is_typical)
    if len(sound) < 2 * SIDE + 1 or fit.jacobian is None:
        return None
    states, offsets_v = (each[sound] for each in _each_cycle_alone(fit))
    inventories_ah, ages = cell_type.inventories_ah(states), whole.history.cycles_old[sound]
    modes = ["lli_total", "lam_ne", *([] if cell_type.model.has_flat_cathode else ["lam_pe"])]
    logs = np.log([inventories_ah[mode] for mode in modes])
    steps, notable = map(np.array, zip(*(_steps(each, ages) for each in logs), strict=True))
    offset_steps_v, notable_offset_v = _steps(offsets_v, ages)
    gain = steps[0]  # the lithium's is the best known
    is_gain = np.abs(gain) > max(LEAST_GAIN, notable[0])
    is_gain &= (np.abs(steps - gain) < ALIKE_GAINS * np.abs(gain)).all(axis=0)
    is_offset = np.abs(offset_steps_v) > max(LEAST_OFFSET_V, notable_offset_v)
    # A rest brings some lithium back too, but no material.
    is_renewed = gain > max(LEAST_RENEWAL, notable[0])
    still_lost = logs[:, :1] - logs[:, :-1] - steps
    is_renewed &= (still_lost < np.maximum(LEAST_GAIN, NOT_RENEWED * steps)).all(axis=0)
    for k in np.flatnonzero(is_gain | is_offset | is_renewed):
        if not _is_one_protocol(whole, sound[max(k + 1 - SIDE, 0) : k + 1 + SIDE]):
            continue
        cycle, remedy = whole.records[sound[k + 1]].number, "diagnose the two parts apart"
        if is_renewed[k] and not (is_gain[k] and gain[k] < 2 * LEAST_RENEWAL):
            verdict, what = Verdict.OTHER_CELL, "the channel seems to hold a fresher cell"
        elif is_gain[k]:
            verdict, what = Verdict.INSTRUMENT, f"the current's gain seems {gain[k]:+.1%} off"
        else:
            verdict = Verdict.INSTRUMENT
            what = f"the voltage has an offset of about {1e3 * offset_steps_v[k]:+.0f} mV"
        return Event(
            slice(int(sound[k + 1]), None),
            Objection(verdict, f"from cycle {cycle} on, {what}: {remedy}"),
        )
    return None


def _each_cycle_alone(fit: Fit) -> tuple[Array, Array]:
    """Its state, free of its neighbours, and the offset in volts that it would then have."""
    assert fit.jacobian is not None
    errors, batch = fit.problem.errors, fit.problem.batch
    straying = STRAYING * at.column(fit.problem.model.state_table, "reach")
    straying[[at.START, at.LITHIUM, at.ANODE, at.CATHODE]] *= INVENTORY_STRAYING / STRAYING
    precision = np.diag(np.append(straying, OFFSET_SD_V) ** -2)
    jacobian = errors.whiten(np.column_stack([fit.jacobian.by_state, np.ones(len(fit.residual_v))]))
    pairs = zip(batch.split(jacobian), batch.split(errors.whiten(fit.residual_v)), strict=True)
    steps = np.array([-np.linalg.solve(own.T @ own + precision, own.T @ r) for own, r in pairs])
    return fit.values.states + steps[:, :-1], steps[:, -1]


def _steps(series: Array, cycles_old: Array) -> tuple[Array, float]:
    """[cycles - 1]: the lasting change after each cycle beyond the trend, and what is notable."""
    spans = np.diff(cycles_old)
    trend = spans * median_filter(np.diff(series) / spans, TREND_CYCLES, mode="mirror")
    jumps = np.diff(series) - trend
    level = np.append(0.0, np.cumsum(jumps))
    medians = np.median(np.lib.stride_tricks.sliding_window_view(level, SIDE), axis=1)
    lasting = np.pad(medians[SIDE:] - medians[:-SIDE], SIDE - 1)
    steps = np.where(
        jumps * lasting > 0, np.sign(jumps) * np.minimum(abs(jumps), abs(lasting)), 0.0
    )
    scatter, second_largest = np.quantile(np.abs(jumps), 0.68), np.sort(np.abs(steps))[-2]
    return steps, float(max(SIGNIFICANT * scatter, ONE_OF_A_KIND * second_largest))


def _is_one_protocol(whole: Part, rows: Array) -> bool:
    history = whole.history
    swings = [np.ptp(history.records[k].points.charge) for k in rows]
    return bool(
        np.ptp(np.log(history.c_rates[rows] + 1e-9)) < ALIKE_RATE
        and np.ptp(np.log(swings)) < 2 * ALIKE_SWING
        and np.ptp(history.temperatures_k[rows]) < ALIKE_K
    )
