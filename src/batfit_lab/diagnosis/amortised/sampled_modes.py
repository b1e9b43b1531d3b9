"""The ageing modes from a network's samples of a task's factors, where there is no cell type."""

from collections.abc import Mapping

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.factors import AMOUNT, any_factor, quantities
from batfit_lab.cells.inventories import LAM, MAIN_MODES, inventories
from batfit_lab.cells.protocol import has_both_directions
from batfit_lab.data.task import Task
from batfit_lab.diagnosis.posterior.draws import BAND, Band
from batfit_lab.diagnosis.quantities.modes import MAX_PRIOR_SHARE, SIZED, Loss

PRIOR_SAMPLES, CYCLES_AT_ONCE = 4096, 256


def inventories_ah(task: Task, theta: Array) -> dict[str, Array]:
    """For theta [..., d]. Modes that the prior fixes are left out."""
    design, protocol = task.simulator.cell.design, task.simulator.protocol
    factors = task.cell_factors(np.asarray(theta, dtype=float))
    by_direction = {}
    for step in protocol:
        values = quantities(design, factors, protocol, step)
        capacities_ah = [each.capacity_ah for each in values["materials"]]
        by_direction[step.is_charge] = inventories(design, values["lithium_ah"], capacities_ah)
    found = by_direction[min(by_direction)]
    if has_both_directions(protocol):
        found |= {"lli_dis": found["lli"], "lli_ch": by_direction[True]["lli"]}
    for side, mode in LAM.items():
        own = [side[0], *(each.name for each in getattr(design, side).blend)]
        if not any(AMOUNT + name in factors for name in own):
            del found[mode]
    return {mode: inventory for mode, inventory in found.items() if np.ndim(inventory)}


def loss(
    inventory: Array,
    first: int | None,
    prior_sd: float = np.inf,
    fresh: float = 1.0,
    mistaken: Array | float = 0.0,
) -> Loss:
    """From samples [cycles, n] of an inventory, since cycle `first`, or else since it was `fresh`.

    Cycles are inferred apart, so their samples pair freely. `mistaken` is added to the logarithm of
    what is left in each.
    """
    learnt = inventory.std(axis=1) <= MAX_PRIOR_SHARE * prior_sd
    if first is None:
        return _from_samples(1 - np.exp(mistaken) * inventory / fresh, learnt, fresh)
    lost = 1 - np.exp(mistaken) * inventory / np.roll(inventory[first], 1)
    learnt &= learnt[first] & (np.ptp(np.quantile(lost[first], BAND)) <= SIZED)
    lost[first] = 0.0
    return _from_samples(lost, learnt, float(inventory[first].mean()))


def losses(task: Task, samples: Array, first: int | None) -> Mapping[str, Loss]:
    """For samples [cycles, n, d] of one cell. With no `first`, since the task's own cell."""
    fresh = inventories_ah(
        task, np.array([[0.0 if any_factor(n).additive else 1.0 for n in task.prior.names]])
    )
    rng = np.random.default_rng(0)
    in_prior = inventories_ah(task, task.prior.sample(PRIOR_SAMPLES, rng))
    batches = np.split(samples, range(CYCLES_AT_ONCE, len(samples), CYCLES_AT_ONCE))
    pieces = [inventories_ah(task, each) for each in batches]
    held_ah = {mode: np.concatenate([each[mode] for each in pieces]) for mode in in_prior}
    log_left = [
        np.log(each.mean(axis=1) / (fresh[mode] if first is None else each[first].mean()))
        for mode, each in held_ah.items()
        if mode in MAIN_MODES
    ]
    lost_in_all = np.sqrt(np.sum(np.square(log_left), axis=0) / len(MAIN_MODES))

    def mistaken(mode: str) -> Array:
        share = task.noise.mistaken_shares[mode.startswith("lam")]
        return share * np.outer(lost_in_all, rng.standard_normal(samples.shape[1]))

    return {
        mode: loss(each, first, in_prior[mode].std(), fresh[mode][0], mistaken(mode))
        for mode, each in held_ah.items()
    }


def _from_samples(lost: Array, learnt: Array, first_ah: float) -> Loss:
    return Loss.of(Band.of(lost.mean(axis=1), lost), learnt, first_ah)
