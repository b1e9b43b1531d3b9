"""How much each of some rival fits of the same cycles counts.

    ln weight = ln(prior odds of its electrodes) - independent_errors * score

The score is the negative log posterior for each point. Rivals differ in their smooth misfit, which
has few features however many points there are, so the score is multiplied by a small number.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from batfit_lab.base.arrays import Array
from batfit_lab.diagnosis.fit.optimiser import Fit
from batfit_lab.diagnosis.fit.settings import RivalSettings


def tapered(settings: RivalSettings, log_odds: Array) -> Array:
    """Weights that add up to 1. Slight ones are 0, and no rival comes or goes by a jump."""
    weights = softmax(np.nan_to_num(log_odds, nan=np.finfo(float).min))
    weights = (weights - settings.least_weight * weights.max()).clip(0)
    return weights / weights.sum()


def log_odds_of(fits: Sequence[Fit], prior_odds: Sequence[float]) -> Array:
    """[fits]: each one's, up to a constant. A minimum that several starts found counts once."""
    settings = fits[0].problem.settings.rivals
    losses = np.array([each.last_losses for each in fits])
    nearness = np.exp(-(((losses[:, None] - losses) / settings.same_loss) ** 2).sum(axis=2) / 2)
    own = np.log(prior_odds) - settings.independent_errors * np.array([each.score for each in fits])
    # Of the fits near it, a far worse one takes nothing from it, and an equal one takes half.
    as_good = np.exp(np.nan_to_num(own - own[:, None]).clip(max=0))
    return own - np.log((nearness * as_good).sum(axis=1))


def log_odds_of_past(fit: Fit, scores: Array | float) -> Array:
    """[cycles]: of fits of pieces that differ in what came before them, from their scores.

    A fit all but ignores a piece's first point, but that is what shows its past.
    """
    settings, first_v = fit.problem.settings, fit.residual_v[fit.problem.batch.edges[:-1]]
    of_first_point = np.abs(first_v) / settings.track.first_point_v
    return -settings.rivals.independent_errors * scores - of_first_point
