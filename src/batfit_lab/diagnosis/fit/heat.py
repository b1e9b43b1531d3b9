"""A cell's heat capacity, cooling and entropy, from the temperature that was logged on it.

Where there is a probe, the voltage is fitted at the logged temperature, and so the fitted cell's
losses are known at every row. The energy balance of `solvers/heat.py` is then a regression:

    probe = surroundings + first rise · exp(-t / τ) + lag(losses - I T dU/dT) / cooling

The lag is that of the cell, τ = heat capacity / cooling, and then that of the probe on its skin.
All is linear but for those three, so only they are searched for. The cell's one temperature is
thus its skin's: a warmer core goes into the activation energies.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Heat
from batfit_lab.celltypes.model import Model
from batfit_lab.celltypes.parameters import HEAT_SD, Values
from batfit_lab.diagnosis.fit.settings import HeatSettings
from batfit_lab.diagnosis.history.records import PACE, Course, Record
from batfit_lab.solvers import replay
from batfit_lab.solvers.heat import lagged

ENTROPY_X = np.linspace(0, 1, 26)
N_RESIZINGS = 2
MOST_SD = 8.0  # which only keeps the search finite


class Learnt(NamedTuple):
    heat: Heat
    normals: Array  # [2]: its heat capacity and cooling, as shared values of the given model
    root: Array  # [2, 2]: of the covariance of the logarithms of its heat capacity and cooling
    surroundings_k: Array  # [cycles with a probe]
    error_k: float  # the mean that is left


@dataclass(frozen=True)
class _Cycle:
    """One cycle's terms of the regression. Every array has a row for each of its course's."""

    course: Course
    heats_w: Array  # [rows, 1 + shapes]: the known heat, and that of each shape of the entropy
    per_sd_k: Array

    def rises_k(self, heat: Heat, probe_lag_s: float) -> tuple[Array, Array]:
        """What the probe shows of each heat; and of the surroundings, and of the first rise."""
        time_s, cell_lag_s = self.course.time_s, heat.capacity_j_k / heat.cooling_w_k
        in_cell_k = lagged(time_s, self.heats_w / heat.cooling_w_k, cell_lag_s)
        own = np.column_stack([np.ones(len(time_s)), np.exp(-time_s / cell_lag_s)])
        return lagged(time_s, in_cell_k, probe_lag_s), own


def learn(
    settings: HeatSettings,
    model: Model,
    values: Values,
    records: Sequence[Record],
    *,
    with_entropy: bool,
) -> Learnt | None:
    """None if the cell is isothermal, or none of these cycles has a probe.

    Args:
        values: with a state for each record.
        with_entropy: whether that is learnt too. Otherwise it stays the model's.
    """
    usual = model.template.design.heat
    rows = [k for k, each in enumerate(records) if each.course.has_probe]
    if usual is None or not rows:
        return None
    shapes_v_k = _entropy_shapes_v_k(settings)[: None if with_entropy else 0]
    probed = Values(values.states[rows], values.shared), [records[k] for k in rows]
    cycles = _cycles(settings, model, usual, shapes_v_k, *probed)
    found, scale = _searched(settings, cycles, usual, np.zeros(len(HEAT_SD) + 1)), 1.0
    # A steady rig leaves far less than the errors first expected, and a loose probe far more.
    for _ in range(N_RESIZINGS):
        left = np.linalg.norm(found.errors) / np.sqrt(settings.independent_errors * len(cycles))
        factor = max(settings.error_margin * left, settings.least_scale / scale)
        scale, cycles = scale * factor, [replace(c, per_sd_k=c.per_sd_k / factor) for c in cycles]
        found = _searched(settings, cycles, usual, found.normals)
    of_entropy, of_cycles = np.split(found.linear, [len(shapes_v_k)])
    heat = found.heat
    if with_entropy:
        heat = _with_entropy(heat, np.tensordot(of_entropy, shapes_v_k, 1), cycles)
    return Learnt(
        heat,
        found.normals[: len(HEAT_SD)],
        np.linalg.cholesky(found.covariance + settings.least_sd**2 * np.eye(len(HEAT_SD))),
        np.array([each.course.temperature_k.min() for each in cycles]) + of_cycles[::2],
        float(np.abs(found.errors).sum() / sum(each.per_sd_k.sum() for each in cycles)),
    )


class _Found(NamedTuple):
    heat: Heat
    normals: Array  # of the heat capacity, the cooling and the probe's lag
    covariance: Array  # of the first two's logarithms
    linear: Array  # as `_linear_part` gives them
    errors: Array  # [rows], in sd


def _searched(
    settings: HeatSettings, cycles: Sequence[_Cycle], usual: Heat, first: Array
) -> _Found:
    sd = np.append(HEAT_SD, settings.probe_lag_sd)

    def solved(normals: Array) -> tuple[Heat, Array, Array]:
        capacity, cooling, lag = np.exp(sd * normals)
        heat = usual.scaled(capacity, cooling)
        return heat, *_linear_part(settings, cycles, heat, settings.probe_lag_s * lag)

    best = least_squares(lambda z: np.append(solved(z)[2], z), first, bounds=(-MOST_SD, MOST_SD))
    heat, linear, residuals = solved(best.x)
    covariance = np.outer(sd, sd) * np.linalg.inv(best.jac.T @ best.jac)
    return _Found(heat, best.x, covariance[:-1, :-1], linear, residuals[: -len(linear)])


def _with_entropy(heat: Heat, more_v_k: Array, cycles: Sequence[_Cycle]) -> Heat:
    """The potentials were fitted at the logged temperatures, so there it must shift them least."""
    anode_v_k, cathode_v_k = (heat.entropy_v_k(ENTROPY_X) + more_v_k).round(7).tolist()
    changes = {
        "anode_entropy_v_k": tuple(anode_v_k),
        "cathode_entropy_v_k": tuple(cathode_v_k),
        "reference_k": float(np.mean([each.course.temperature_k.mean() for each in cycles])),
    }
    return heat.model_copy(update=changes)


def _linear_part(
    settings: HeatSettings, cycles: Sequence[_Cycle], heat: Heat, probe_lag_s: float
) -> tuple[Array, Array]:
    """The entropy's coefficients and then each cycle's two values; and the residuals in sd."""
    by_heats, own = zip(*(each.rises_k(heat, probe_lag_s) for each in cycles), strict=True)
    known_k, by_entropy = np.split(np.vstack(by_heats), [1], axis=1)
    logged_k = [each.course.temperature_k - each.course.temperature_k.min() for each in cycles]
    own_sd_k = [settings.least_error_k + settings.own_share * each.max() for each in logged_k]
    per_sd_k = np.concatenate([each.per_sd_k for each in cycles])
    matrix = np.vstack(
        [
            per_sd_k[:, None] * np.hstack([by_entropy, block_diag(*own)]),
            np.diag(np.append(np.ones(by_entropy.shape[1]), 1 / np.repeat(own_sd_k, 2))),
        ]
    )
    wanted = np.pad(per_sd_k * (np.concatenate(logged_k) - known_k[:, 0]), (0, matrix.shape[1]))
    linear = np.linalg.solve(matrix.T @ matrix, matrix.T @ wanted)
    return linear, matrix @ linear - wanted


def _cycles(
    settings: HeatSettings,
    model: Model,
    usual: Heat,
    shapes_v_k: Array,
    values: Values,
    records: Sequence[Record],
) -> list[_Cycle]:
    courses = [r.course._replace(points=np.arange(len(r.course.time_s))) for r in records]
    plans = [each.plan(model.capacity_ah, PACE) for each in courses]
    came_from, led_in = np.array([(r.came_from, r.led_in) for r in records]).T
    traces = model.replay(values, plans, came_from, led_in, replay.ALL_CHANNELS).traces
    ends = np.cumsum([len(each.time_s) for each in courses])
    entropies_v_k, found = [usual.entropy_v_k(ENTROPY_X), *shapes_v_k], []
    by_cycle = np.split(np.nan_to_num(traces), ends[:-1], axis=1)
    for course, own in zip(courses, by_cycle, strict=True):
        cell_v_k = [
            np.interp(own[replay.CATHODE_X], ENTROPY_X, cathode)
            - np.interp(own[replay.ANODE_X], ENTROPY_X, anode)
            for anode, cathode in entropies_v_k
        ]
        heats_w = (course.current_a * course.temperature_k)[:, None] * np.column_stack(cell_v_k)
        heats_w[:, 0] += own[replay.LOSS_W]
        found.append(_Cycle(course, heats_w, _per_sd_k(settings, course)))
    return found


def _per_sd_k(settings: HeatSettings, course: Course) -> Array:
    """[rows]: each counts half by its time and half by its charge."""
    spans_s = np.gradient(course.time_s)
    passed = spans_s * np.abs(course.current_a)
    shares = (spans_s / spans_s.sum() + passed / (passed.sum() or 1.0)) / 2
    sd_k = np.hypot(settings.least_error_k, settings.error_share * np.ptp(course.temperature_k))
    return np.sqrt(settings.independent_errors * shares) / sd_k


def _entropy_shapes_v_k(settings: HeatSettings) -> Array:
    """[shapes, (anode, cathode), ENTROPY_X]: smooth bumps, whose coefficients are normals."""
    found = []
    for side, width in enumerate(settings.entropy_widths):
        bumps = np.exp(-(((ENTROPY_X - np.arange(0, 1 + width, width)[:, None]) / width) ** 2))
        bumps *= settings.entropy_sd_v_k / np.linalg.norm(bumps, axis=0)
        found.append(bumps[:, None] * np.eye(2)[side][:, None])
    return np.concatenate(found)
