"""A type, updated by one life that was cycled far colder or warmer than those it was learnt from.

Such a life shows what the others could not: how each rate depends on temperature, and what the
model lacks there. So it is read through a copy of the type, whose posterior is the prior of a fit
to that life. Nothing flows back. Fitted together with its sisters, a cold cell bends the anode's
steep end, and so moves their losses by ten points.
"""

from dataclasses import replace

import numpy as np

from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis.fit import track
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.fit.track import Guide
from batfit_lab.diagnosis.history.history import MIN_STUDIED, History
from batfit_lab.diagnosis.posterior import laplace


def for_life(
    settings: FitSettings, cell_type: CellType, history: History
) -> tuple[CellType, Guide]:
    """The type that this life is read through, and the states of its studied cycles."""
    guide = track.first_guide(settings, cell_type, history)
    if not _goes_beyond(settings, cell_type, history):
        return cell_type, guide
    fits = [_refitted(settings, own, cell_type, guide) for own in cell_type.fits]
    if track.is_outlier(cell_type, fits[0]):  # so it is more than the temperature that differs
        return cell_type, guide
    best, *rivals = (_updated(*pair, history) for pair in zip(cell_type.fits, fits, strict=True))
    updated = replace(best, rivals=tuple(rivals), origin=cell_type.origin or cell_type)
    return updated, replace(guide, states=fits[0].values.states)


def _goes_beyond(settings: FitSettings, cell_type: CellType, history: History) -> bool:
    """A few cycles would bend a type to hide their losses, and one without heat lacks values."""
    (cold_k, hot_k), own_k = cell_type.facts.temperature_range_k, history.temperature_k
    is_logged = any(each.course.temperature_k.any() for each in history.records)
    can_teach = history.is_instructive.sum() >= MIN_STUDIED and cell_type.model.warms
    return is_logged and can_teach and max(cold_k - own_k, own_k - hot_k) > settings.track.other_k


def _refitted(settings: FitSettings, own: CellType, leader: CellType, guide: Guide) -> Fit:
    fit = track.through_rival(settings, own, leader, guide.part, guide.states)
    root = settings.track.looser * own.covariance_root[: own.model.n_shared]
    known_type = own.shared, np.linalg.inv(root @ root.T)
    problem = replace(fit.problem, is_type_fixed=False, known_type=known_type)
    fit = replace(fit, problem=problem, damping=np.inf)
    for stage in settings.track.updating:
        fit = minimise(fit, stage)
    return fit


def _updated(own: CellType, fit: Fit, history: History) -> CellType:
    """Its fresh state follows the shared values as it did in the calibration."""
    of_shared, of_fresh = np.split(own.noise_root, [own.model.n_shared])
    following = of_fresh @ np.linalg.inv(of_shared)
    root = laplace.shared_root(fit)
    cold_k, hot_k = own.facts.temperature_range_k
    facts = {
        "temperature_range_k": (
            min(cold_k, history.temperature_k),
            max(hot_k, float(history.temperatures_k.max())),
        ),
        "error_v": max(own.facts.error_v, fit.error_v),
        "notes": (
            *own.facts.notes,
            f"Its type was updated by its own cycles, at {history.temperature_k - 273.15:.0f} °C. "
            "That moves no other cell.",
        ),
    }
    return replace(
        own,
        facts=own.facts.model_copy(update=facts),
        shared=fit.values.shared,
        fresh=own.fresh + following @ (fit.values.shared - own.shared),
        noise_root=np.vstack([root, following @ root]),
    )
