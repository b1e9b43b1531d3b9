"""The posterior to expect if a life were diagnosed again with one more measurement.

Near a fit, that is a Kalman update. With J the whitened sensitivities of the new points along the
directions of noise, those shrink to a square root of C = (I + JᵀJ)⁻¹. A direction of drift, which
moves the fit by d, then moves it by

    d + C Jᵀ (e − J_d),

where e is the drift's own error at the new points, and J_d what d does to them. So a test far from
the usual rate or temperature brings an error of its own. What no residual would show, such as one
loss that passes for another, stays as it is: no test narrows a band without end.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.corrections import OWN_TABLE, Corrections, Kind, X
from batfit_lab.cells.protocol import build_protocol
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import NUDGE_FOR_BANDS, Jacobian
from batfit_lab.celltypes.parameters import Values
from batfit_lab.celltypes.scales import Scales, scales_for
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.log import Log
from batfit_lab.design.cycler_tests import CyclerTest
from batfit_lab.diagnosis.fit.errors import Errors
from batfit_lab.diagnosis.fit.settings import ErrorSettings
from batfit_lab.diagnosis.history.records import PACE, Batch, Record, prepare
from batfit_lab.diagnosis.posterior import laplace
from batfit_lab.diagnosis.posterior.laplace import Source
from batfit_lab.diagnosis.posterior.posterior import Posterior, Rival
from batfit_lab.diagnosis.posterior.unmodelled import BUILT_IN_LEVEL_V
from batfit_lab.diagnosis.what_if import WhatIf

NOISES = (Source.TYPE_NOISE, Source.CELL_NOISE)
OWN_VALUES = {at.START: 0.1, at.SLOWNESS: at.STATE[at.SLOWNESS].cycle_sd}  # a test's, and their sd
# A fit leaves so many times its usual error in a cycle of a new protocol. That cycle then counts
# for less, and the error that all the cycles share rises. It is set on the lives of `designs.py`.
NEW_PROTOCOL_ERROR = 2.5
USUAL_CURVATURE = 0.5  # the mean of `Errors.curvatures` over such a cycle
TABLE_ROWS, TABLE_NOISE_V = spread(len(X), 42)[1:-1], 0.002  # at which a half-cell is compared
EMPTY = -1.0  # a test begins where a discharge has left the cell


def as_logged(rival: Rival, test: CyclerTest) -> Record | None:
    """The test of its last cycle's cell, as the fit would be given it. None if it cannot be run."""
    design = rival.cell_type.template.design
    what_if = WhatIf(build_protocol({"steps": test.steps}, design), test.temperature_k, 0.0, False)
    curves = what_if.of_best_fit(replace(rival, states=rival.states[-1:]))
    if not curves.ok.all() or curves.current_a is None:
        return None
    ends_s = curves.t_end_s[0]
    time_s = (curves.time_s[0] + (np.cumsum(ends_s) - ends_s)[:, None]).ravel()
    log = Log("", time_s, curves.current_a.ravel(), curves.voltage_v.ravel(), np.ones(len(time_s)))
    cycle = WholeCycle(log, 1, slice(0, len(time_s)), EMPTY, follows_on=True)
    return prepare(cycle, "", 1.0, design.capacity_ah)


def mixing_by_test(
    rival: Rival, age: float, mean_error_v: float, record: Record, temperature_k: float
) -> Array:
    """[directions, directions]: for `CovarianceRoot.mixed`, after a test in its last cycle."""
    cell_type, root, facts = rival.type_in_rig, rival.root, rival.cell_type.facts
    model, settings, batch = cell_type.model, ErrorSettings(), Batch([record])
    states = rival.states[-1:].copy()
    states[:, at.SLOWNESS] = 0.0
    states[:, at.START] = cell_type.start_at(states, rival.range_v[0], EMPTY)
    course = record.course._replace(temperature_k=0 * record.course.time_s + temperature_k)
    plan = course._replace(is_chambers=True).plan(model.capacity_ah, PACE)
    values = Values(states, cell_type.shared)
    voltage_v = model.jacobian(
        values, [plan], np.array([EMPTY]), with_shared=True, nudge=NUDGE_FOR_BANDS
    )[0]
    # One direction alone counts as a poor fit whatever it leaves. With a whole cycle it would not.
    repeats = settings.repeats_at(mean_error_v) if facts.is_one_way else facts.repeats
    own_error_v = facts.error_v * np.hypot(1, [NEW_PROTOCOL_ERROR / settings.odd_cycle])
    errors = Errors(settings, batch, np.ones(1), own_error_v, 0.0, repeats)
    voltage_v = laplace.off_walls(model, errors, Jacobian(*map(np.nan_to_num, voltage_v)))

    of_states = root.states[-1].copy()
    of_states[list(OWN_VALUES)] = 0.0
    moved_v = voltage_v.by_state @ of_states + voltage_v.by_shared @ root.shared
    usual_c_rate = facts.usual_c_rate or facts.largest_c_rate
    conditions = laplace.as_conditions(
        np.array([age]),
        np.abs(record.points.c_rate).mean(keepdims=True),
        usual_c_rate,
        np.array([temperature_k - model.template.design.temperature_k]),
    )
    level_v = mean_error_v / np.hypot(settings.at_rest, settings.per_c_rate * usual_c_rate)
    is_drift = np.flatnonzero(root.sources == Source.DRIFT)
    drifts_v = laplace.drifts_v(model, errors, states, level_v, conditions)[:, : len(is_drift)]
    moved_v[:, is_drift] -= facts.widening * cell_type.scales.drift * drifts_v
    own_v = voltage_v.by_state[:, list(OWN_VALUES)] * list(OWN_VALUES.values())
    weight = np.sqrt(USUAL_CURVATURE / repeats)
    mixing = _kalman(rival, weight * errors.whiten(moved_v), weight * errors.whiten(own_v))
    mixing[:, np.isin(root.sources, NOISES)] *= NEW_PROTOCOL_ERROR ** (
        1 / settings.cycles_in_a_life
    )
    return mixing * _rescaling(rival, scales_for(cell_type.has_tables, repeats, is_one_way=False))


def with_half_cells(posterior: Posterior) -> Posterior:
    """If both electrodes' potentials had been measured, and were as the best fit has them."""
    rival = posterior.rivals[0]
    cell_type, model = rival.cell_type, rival.cell_type.model
    whitened = []
    for m in np.flatnonzero(cell_type.facts.is_built_in):
        potential_v = cell_type.template.tables.surface[m, :, 0]
        table_errors_v = _potential_shapes_v(Corrections.of(potential_v, OWN_TABLE), potential_v)
        covariance = table_errors_v @ table_errors_v.T + TABLE_NOISE_V**2 * np.eye(len(TABLE_ROWS))
        of_terms = rival.root.shared[model.edges[m] : model.edges[m + 1]]
        moved_v = _potential_shapes_v(model.corrections[m], potential_v) @ of_terms
        whitened.append(
            linalg.solve_triangular(np.linalg.cholesky(covariance), moved_v, lower=True)
        )
    moved, facts = np.vstack(whitened), cell_type.facts
    repeats = ErrorSettings().repeats_at(facts.error_v) if facts.is_one_way else facts.repeats
    scales = scales_for(len(model.sides) == 2, repeats, facts.is_one_way)
    mixing = _kalman(rival, moved, moved[:, :0]) * _rescaling(rival, scales)
    level_v = np.hypot(cell_type.scales.level_v, BUILT_IN_LEVEL_V * facts.is_built_in[0])
    mixing[:, rival.root.sources == Source.LEVEL] *= scales.level_v / level_v
    return mixed(replace(posterior, rivals=(replace(rival, weight=1.0),)), [mixing])


def mixed(posterior: Posterior, mixings: list[Array]) -> Posterior:
    rivals = (
        replace(rival, root=rival.root.mixed(each), full_v_root=rival.full_v_root @ each)
        for rival, each in zip(posterior.rivals, mixings, strict=True)
    )
    return replace(posterior, rivals=tuple(rivals))


def _kalman(rival: Rival, moved: Array, own: Array) -> Array:
    """From whitened points: how each direction moves them, and each value that is theirs alone."""
    sources, cell_type = rival.root.sources, rival.cell_type
    noises, drifts = (
        np.flatnonzero(np.isin(sources, NOISES)),
        np.flatnonzero(sources == Source.DRIFT),
    )
    scale, n = cell_type.facts.widening * cell_type.scales.noise, len(noises)
    jacobian = np.hstack([moved[:, noises] / scale, own])
    covariance = np.linalg.inv(np.eye(jacobian.shape[1]) + jacobian.T @ jacobian)
    variances, axes = np.linalg.eigh(covariance[:n, :n])
    mixing = np.eye(len(sources))
    # The symmetric root changes each direction least, so draws before and after are alike.
    mixing[np.ix_(noises, noises)] = axes * np.sqrt(variances.clip(0)) @ axes.T
    mixing[np.ix_(noises, drifts)] = -covariance[:n] @ jacobian.T @ moved[:, drifts] / scale
    return mixing


def _rescaling(rival: Rival, after: Scales) -> Array:
    """[directions]: from its type's scales to these."""
    before, sources = rival.cell_type.scales, rival.root.sources
    factors = np.ones(len(sources))
    for name in ("drift", "lithium_share", "material_share"):
        factors[sources == Source[name.upper()]] = getattr(after, name) / getattr(before, name)
    return factors


def _potential_shapes_v(corrections: Corrections, potential_v: Array) -> Array:
    """[TABLE_ROWS, terms]: how each coefficient moves the potential."""
    by_logit_v = np.gradient(potential_v, X) * X * (1 - X)
    kinds = corrections.kinds[:, None]
    per_shape = (kinds == Kind.POTENTIAL) + (kinds == Kind.WARP) * by_logit_v
    return (corrections.shapes * per_shape).T[TABLE_ROWS]
