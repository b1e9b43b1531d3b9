"""The starts of a multi-start as they go on: which lead, which have met, and which still count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.families import FAMILIES
from batfit_lab.diagnosis.fit import weighing
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.settings import Stage
from batfit_lab.diagnosis.fit.templates import Template


@dataclass(frozen=True)
class Candidate:
    """One start's electrodes, and where its fit has got to."""

    template: Template
    fit: Fit
    searched_score: float = np.nan  # on the few cycles of the search, once it has left those

    @property
    def n_materials(self) -> int:
        return len(self.template.model.sides)

    def has_met(self, other: "Candidate") -> bool:
        """Whether the two have come to the same cell, which has lost the same."""
        if self.template.names != other.template.names:
            return False
        settings = self.fit.problem.settings.search
        sizes_apart = np.abs(np.log(self.fit.ends_ah / other.fit.ends_ah)).max()
        losses_apart = np.abs(self.fit.last_losses - other.fit.last_losses).max()
        kinetics_apart = abs(self.fit.kinetic_balance - other.fit.kinetic_balance)
        return bool(
            sizes_apart < settings.same_inventory
            and losses_apart < settings.same_loss
            and kinetics_apart < settings.same_kinetics
        )


def ranked(candidates: Sequence[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda each: each.fit.score)


def after_stage(candidates: Sequence[Candidate], stage: Stage) -> list[Candidate]:
    """Each fitted through that stage, the best first."""
    return ranked([replace(each, fit=minimise(each.fit, stage)) for each in candidates])


def going_on(candidates: Sequence[Candidate], most: float = np.inf) -> list[Candidate]:
    """Of ranked ones: the best few that differ, and the best of each kind of anode.

    A blend has more to bend, and so may lead or lag at first whatever the cell is.
    """
    best = candidates[0].fit
    worst_score = best.score + best.problem.settings.search.hopeless_score
    distinct = [c for k, c in enumerate(candidates) if not any(map(c.has_met, candidates[:k]))]
    kinds = [each.n_materials for each in distinct]

    def goes_on(place: int) -> bool:
        leads_its_kind = kinds.index(kinds[place]) == place
        is_hopeful = distinct[place].fit.score <= worst_score and (place < most or leads_its_kind)
        return is_hopeful or place == kinds.index(min(kinds))

    return [each for place, each in enumerate(distinct) if goes_on(place)]


def weights(candidates: Sequence[Candidate]) -> Array:
    """[candidates]: by how well each fits, and by how usual its electrodes are."""
    settings = candidates[0].fit.problem.settings.rivals
    fewest = min(each.n_materials for each in candidates)

    def prior_odds(candidate: Candidate) -> float:
        family = FAMILIES.get(candidate.template.names[1])
        of_anode = settings.silicon_odds if candidate.n_materials > fewest else 1.0
        return of_anode * (family.share if family else 1.0)

    fits = [each.fit for each in candidates]
    return weighing.tapered(settings, weighing.log_odds_of(fits, [*map(prior_odds, candidates)]))


def counting(candidates: Sequence[Candidate], with_plainest: bool = False) -> list[Candidate]:
    """Those that have any weight. A few cycles may not be enough to rule out plain graphite."""
    plainest = min(candidates, key=lambda each: each.n_materials) if with_plainest else None
    pairs = zip(candidates, weights(candidates), strict=True)
    return [each for each, weight in pairs if weight or each is plainest]
