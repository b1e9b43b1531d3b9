"""The surrogate against the SPM that it stands in for: error, and time in one run.

Use an idle machine.
"""

import timeit

import numpy as np
from baselines import TASKS, network
from common import FIGURES, record_part

import batfit_lab as bl
from batfit_lab.data.fresh import simulate_test_draws
from batfit_lab.reports import drawing

N_CURVES, N_TIMED, REPEATS = 10_000, 1000, 5
SHOWN = {"median": 0.5, "99th percentile": 0.99, "worst": 1.0}  # curves, by their mean error

figure, axes = drawing.grid(2, len(TASKS), (4.6, 2.6), sharex="col")
for task, (above, below) in zip(TASKS, axes.T, strict=True):
    surrogate = bl.load(network("surrogate", task))
    test = simulate_test_draws(surrogate.task, N_CURVES, seed=1)
    time_s, spm_v = test.curves.time_s[:, 0], test.curves.voltage_v[:, 0]
    error_mv = 1e3 * (surrogate.voltage_v(time_s, test.theta) - spm_v)
    mean_mv, theta = np.abs(error_mv).mean(axis=1), test.theta[:N_TIMED]
    actions = (
        lambda s=surrogate, t=time_s[:N_TIMED], x=theta: s.voltage_v(t, x),
        lambda s=surrogate, x=theta: s.task.simulate(x, threads=1),
    )
    surrogate_s, spm_s = (min(timeit.repeat(each, number=1, repeat=REPEATS)) for each in actions)
    results = {
        "mean_error_mv": mean_mv.mean(),
        "worst_curve_mv": mean_mv.max(),
        "points_99th_percentile_mv": np.quantile(np.abs(error_mv), 0.99),
        "surrogate_time_over_spm": surrogate_s / spm_s,
    }
    record_part("surrogate", task, results)
    for (label, share), colour in zip(SHOWN.items(), drawing.COLOURS, strict=False):
        row = mean_mv.argsort()[round(share * (len(mean_mv) - 1))]
        minutes = time_s[row] / 60
        above.plot(minutes, spm_v[row], color=colour, label=f"SPM, {label} curve")
        above.plot(minutes, spm_v[row] + 1e-3 * error_mv[row], "k:", lw=1)
        below.plot(minutes, error_mv[row], color=colour)
    above.set(title=f"{task}; dotted, the surrogate", ylabel="voltage, V")
    above.legend(frameon=False, fontsize=8)
    below.set(xlabel="time, min", ylabel="surrogate − SPM, mV")
drawing.save(figure, FIGURES / "surrogate.png")
