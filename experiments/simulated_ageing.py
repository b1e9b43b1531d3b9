"""Simulated two-curve lives with known truth, with and without the lithium-conserving prior.

Each cell differs from the estimator's model in factors that the prior lacks, and each curve
carries the smooth error of noise=measured besides.
"""

import numpy as np
import xcel_lives
from common import FIGURES, REGIME, batfit, record

import batfit_lab as bl
from batfit_lab.diagnosis.amortised import sampled_modes
from batfit_lab.diagnosis.quantities import modes
from batfit_lab.reports import drawing

N_CELLS, N_CYCLES = 40, 30
UNMODELLED = {"ds_a": 0.3, "kappa": 0.15, "de": 0.15, "t_plus": 0.05}  # sd of the logarithm
MODES = {"lli_dis": drawing.BLUE, "lli_ch": drawing.GREEN, "lam_pe": drawing.RED}
SIZES = () if REGIME else ("regime=quick", "data.n_train=40000", "model.steps=4000")
SETTINGS = ("data=xcel", "noise=measured", *SIZES)

figure, axes = drawing.grid(2, 3, (3.7, 2.7), sharex=True, sharey="col")
results = {}
for (both, apart, lam), prior in zip(axes, ("dim8", "li_conserving"), strict=True):
    estimator = bl.load(batfit("train", f"ageing_{prior}", *SETTINGS, f"prior={prior}"))
    task, rng = estimator.task, np.random.default_rng(1)
    theta = xcel_lives.ageing_factors(task, N_CYCLES)
    truth = xcel_lives.true_modes(task, theta)
    held, errors, gaps = {m: [] for m in MODES}, {m: [] for m in MODES}, []
    for cell in range(N_CELLS):
        other = {name: np.exp(sd * rng.standard_normal()) for name, sd in UNMODELLED.items()}
        curves = task.observe(task.simulator.run(task.prior.columns(theta) | other), 1, cell)
        losses = sampled_modes.losses(task, estimator.draw(curves, 1000, cell), 0)
        gaps.append(np.abs(losses["lli_ch"].mean - losses["lli_dis"].mean)[1:])
        for mode in MODES:
            held[mode].append(truth[mode].between(losses[mode].low, losses[mode].high)[1:])
            errors[mode].append(np.abs(losses[mode].mean - truth[mode])[1:])
    results[prior] = {
        "band_holds_truth_percent": {mode: 100 * np.mean(each) for mode, each in held.items()},
        "mean_error_points": {mode: 100 * np.mean(each) for mode, each in errors.items()},
        "lli_ch_less_lli_dis_points": {"mean": 100 * np.mean(gaps), "largest": 100 * np.max(gaps)},
    }
    for axis, (mode, colour) in zip((both, both, lam), MODES.items(), strict=True):
        lost = losses[mode]
        axis.fill_between(
            truth["cycle"], 100 * lost.low, 100 * lost.high, color=colour, alpha=0.2, lw=0
        )
        axis.plot(truth["cycle"], 100 * lost.mean, color=colour, label=modes.MODES[mode])
        axis.plot(
            truth["cycle"],
            100 * truth[mode],
            "k--",
            lw=1,
            label=None if mode == "lli_dis" else "truth",
        )
        axis.legend(frameon=False, fontsize=8)
    apart.plot(truth["cycle"], 100 * (losses["lli_ch"].mean - losses["lli_dis"].mean), "k.-")
    both.set_ylabel(f"prior={prior}\n%")
    apart.set_ylabel("LLI_ch − LLI_dis, points")
figure.supxlabel("cycle of one simulated cell", fontsize=10)
record("simulated_ageing", results)
drawing.save(figure, FIGURES / "simulated_ageing.png")
