"""From a life that was tracked through the best fit of its type to its whole posterior."""

from dataclasses import dataclass, replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import NUDGE_FOR_BANDS, Jacobian
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit import track
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.history.records import Batch
from batfit_lab.diagnosis.posterior import laplace, unmodelled
from batfit_lab.diagnosis.posterior.posterior import Posterior, Rival
from batfit_lab.diagnosis.posterior.rig import in_its_rig
from batfit_lab.diagnosis.posterior.window import Window

# Beyond what its type was calibrated on, a life's uncertainty doubles with each of these:
BEYOND_V, BEYOND_C_RATE, BEYOND_K = 0.2, 1.0, 15.0
LOST_RIVAL = 2.0  # times the leading rival's error: such a fit has not found this life's minimum


@dataclass(frozen=True)
class LifePosterior:
    """With what else was found on the way."""

    posterior: Posterior
    studied: Part
    anode_v: list[Jacobian]  # for each rival, along the studied cycles
    novelty: float


def life_posterior(
    settings: FitSettings,
    cell_type: CellType,
    whole: Part,
    states: Array,
    among: Array | None = None,
    other_past: tuple[History, float] | None = None,
    widening: float = 1.0,
) -> LifePosterior:
    """Each of the type's fits is a rival, and each of them twice if the life's past is unknown.

    Args:
        states: [cycles, values], through the type's best fit.
        among: [cycles], those that may be studied. By default all the sound ones.
        other_past: as a `Guide` has it.
        widening: of its bands, for a check that it failed.
    """
    studied = replace(whole, rows=whole.history.studied(among=among))
    pasts = [(studied, 1.0)]
    if other_past is not None:
        history, weight = other_past
        pasts = [(studied, 1 - weight), (replace(studied, history=history), weight)]
    cases = [(own, part, own.facts.weight * w) for own in cell_type.fits for part, w in pasts]
    tracked = states[studied.rows]
    own_states = [tracked] if len(cases) == 1 else _refitted(settings, cases, tracked)
    novelty, rivals, anode_v = _novelty(cell_type, studied), [], []
    for (own, part, weight), its_states in zip(cases, own_states, strict=True):
        unexpecting = replace(part, expects_little=False)
        root, voltage_v, its_anode_v = _root(settings, own, unexpecting, its_states)
        ratios = unmodelled.reaction_ratios(voltage_v, Batch(part.records))
        root = root.scaled(novelty * max(widening, own.facts.widening))
        root = root.preceded_by(unmodelled.other_electrode_root(own, ratios))
        size_root = unmodelled.size_root(own, len(its_states))
        root = root.preceded_by(size_root.scaled(float(not whole.history.has_slow_cycle)))
        root = root.preceded_by(unmodelled.unseen_root(own, len(its_states)))
        rig, root = in_its_rig(settings.heat, own, part, its_states, root)
        window = Window.of(settings.priors, own, part, its_states)
        full_v_root = window.full_v_root(own, its_states, root.as_felt(own.scales.felt_share))
        rivals.append(Rival(own, weight, its_states, root, window.range_v, full_v_root, rig))
        anode_v.append(its_anode_v)
    posterior = Posterior(cell_type, states, whole.ages, studied.rows, tuple(rivals))
    return LifePosterior(posterior, studied, anode_v, novelty)


def _refitted(
    settings: FitSettings, cases: list[tuple[CellType, Part, float]], tracked: Array
) -> list[Array]:
    """The studied cycles alone, through every rival. The leading one too, so that they compare."""
    leader = cases[0][0]
    fits = [track.through_rival(settings, own, leader, part, tracked) for own, part, _ in cases]
    most_v = LOST_RIVAL * fits[0].error_v
    return [
        fit.values.states if fit.error_v <= most_v else own.like(leader, tracked)
        for fit, (own, _, _) in zip(fits, cases, strict=True)
    ]


def _root(
    settings: FitSettings, cell_type: CellType, studied: Part, states: Array
) -> tuple[laplace.CovarianceRoot, Jacobian, Jacobian]:
    """And the Jacobians of the voltage and of the anode's potential, which it is made from."""
    problem, values = track.posed(settings, cell_type, studied), Values(states, cell_type.shared)
    voltage_v, anode_v = cell_type.model.jacobian(
        values, *problem.batch.courses, with_shared=True, nudge=NUDGE_FOR_BANDS
    )
    residual_v = problem.as_residuals(voltage_v).value
    fit = Fit(replace(problem, errors=problem.errors.resized(residual_v)), values, residual_v)
    conditions = laplace.conditions(studied, cell_type.model, cell_type.facts.usual_c_rate)
    root = laplace.state_covariance_root(cell_type, fit, voltage_v, conditions)
    root = root.preceded_by(unmodelled.ageing_root(cell_type, states, studied.ages))
    return root, voltage_v, anode_v


def _novelty(cell_type: CellType, studied: Part) -> float:
    """1 for a life within what its type has seen, and more beyond that."""
    facts, history = cell_type.facts, studied.history
    (low_v, high_v), (cold_k, hot_k) = facts.voltage_range_v, facts.temperature_range_k
    beyond = [
        max(low_v - history.voltage_range_v[0], history.voltage_range_v[1] - high_v) / BEYOND_V,
        (Batch(studied.records).top_c_rate - facts.largest_c_rate) / BEYOND_C_RATE,
        max(cold_k - history.temperatures_k.min(), history.temperatures_k.max() - hot_k) / BEYOND_K,
    ]
    return 1.0 + float(np.clip(beyond, 0, None).sum())
