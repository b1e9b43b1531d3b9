"""From an ensemble of fits to each mode's value and band, in every cycle."""

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.chemistries import CHEMISTRIES
from batfit_lab.diagnosis import ageing
from batfit_lab.diagnosis.ageing import Loss
from batfit_lab.diagnosis.ensemble import Ensemble, along
from batfit_lab.diagnosis.fitting import LIFE_SD, sample
from batfit_lab.diagnosis.model import LITHIUM, SIZES, Model

N_SAMPLES = 100  # from each fit
# Of the model's error over life, in units of what the fit leaves unexplained. Potentials that
# are not the cell's own hide more error in the values that are fitted.
DRIFT, BUILT_IN_DRIFT = 1.5, 2.5
CYCLE_SD = 0.002  # of a loss, for each mV of unexplained error: what differs from cycle to cycle
# A layered oxide keeps this much more lithium, as a share of its counted capacity. With a
# built-in cathode the band also reaches the LLI of those who count it.
KEPT_LITHIUM, KEPT_SHARE = (0.25, 0.55), 0.1
GAIN_DOUBT = 0.25
# Cycles that stop short of the anode's steep, empty end place it by its faint steps alone, so it
# can slide unnoticed. The sd of a loss over a life, once this share of the anode is never seen:
UNSEEN_SHARE, UNSEEN_SD, UNSEEN_CATHODE_SD = 0.25, 0.1, 0.04
FLAT_LOSS = (-0.02, 0.35)  # all that is known of a flat electrode's loss over a life


def stocks_of(model: Model, own: Array) -> dict[str, Array]:
    """In capacities, for own values [..., values]."""
    sizes = np.moveaxis(np.exp(own[..., SIZES:]), -1, 0)
    return ageing.stocks(model.cell.design, np.exp(own[..., LITHIUM]), list(sizes))


def losses(ensemble: Ensemble, own: Array, ages: Array, first: int, seed: int) -> dict[str, Loss]:
    """`own` are the main fit's values in every cycle. Each other fit shifts them."""
    main, rng = ensemble.main, np.random.default_rng(seed)
    fits = [main, *ensemble.seconds, *ensemble.variants, *ensemble.rivals.values()]
    studied_ages = main.batch.age
    found, at_studied = stocks_of(main.model, own), stocks_of(main.model, main.values.own)
    drift = BUILT_IN_DRIFT if any(ensemble.candidate.is_built_in) else DRIFT
    sampled = [
        _counted(ensemble, fit.model, sample(fit, drift, N_SAMPLES, rng), rng) for fit in fits
    ]
    starts, variants = (
        stocks_of(main.model, np.array([fit.values.own for fit in (main, *others)]))
        for others in (ensemble.seconds, ensemble.variants)
    )
    weights = ensemble.start_weights
    apart = np.abs(ages - ages[first])[:, None]
    blindness = (ages - ages[first]) * min(ensemble.unseen_anode / UNSEEN_SHARE, 1.0)
    results = {}
    for mode, stock in found.items():

        def lost(others: Array, mode: str = mode, stock: Array = stock) -> Array:
            """[cycles, n] from stocks [n, studied cycles]."""
            ratio = along(studied_ages, np.log(np.maximum(others, 1e-3) / at_studied[mode]).T, ages)
            moved = stock[:, None] * np.exp(ratio.clip(-3, 3))
            return 1 - moved / moved[first]

        samples = lost(np.concatenate([each[mode] for each in sampled if mode in each]))
        noise = CYCLE_SD * (1e3 * main.error_v) ** 0.5 * rng.standard_normal(samples.shape[1])
        noises = np.outer(np.arange(len(ages)) != first, noise)
        unseen_sd = UNSEEN_CATHODE_SD if mode == "lam_pe" else UNSEEN_SD
        samples += noises + np.outer(blindness, rng.normal(0, unseen_sd, samples.shape[1]))
        # Good starts all count, although only the best of them was varied.
        by_start = lost(starts[mode])
        best = np.median(lost(variants[mode]), axis=1) - by_start[:, 0] + by_start @ weights
        # A gain is more often the model's error than real, so its band reaches past zero.
        doubted = rng.random(samples.shape[1]) < GAIN_DOUBT
        samples -= np.outer(np.minimum(best, 0) * (ages > ages[first]), 1.2 * doubted)
        prior_sd = LIFE_SD * np.sqrt(np.maximum(apart[:, 0], 0.05))
        learnt = samples.std(axis=1) <= ageing.MAX_PRIOR_SHARE * prior_sd
        if mode == "lam_pe" and ensemble.is_flat[1]:
            unknown = np.outer(ages - ages[first], rng.uniform(*FLAT_LOSS, samples.shape[1]))
            samples = np.where(rng.random(samples.shape[1]) < 0.8, unknown + noises, samples)
            learnt[:] = False
        learnt[first] = learnt.sum() > learnt[first] or len(ages) == 1
        results[mode] = Loss.of(samples, learnt, float(stock[first]) * main.model.capacity_ah, best)
    return results


def _counted(
    ensemble: Ensemble, model: Model, own: Array, rng: np.random.Generator
) -> dict[str, Array]:
    found, name = stocks_of(model, own), ensemble.candidate.names[1].lower()
    if ensemble.candidate.is_built_in[1] and CHEMISTRIES[name].is_layered:
        kept = rng.uniform(*KEPT_LITHIUM, (len(own), 1)) * (rng.random((len(own), 1)) < KEPT_SHARE)
        found["lli"] = (
            found["lli"] + kept * (1 - model.cell.design.cathode.x_uncounted) * found["lam_pe"]
        )
    return found
