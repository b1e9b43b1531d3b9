"""The PE that the curves allow, at each noise, and from their leading principal components alone.

The simulator is linearised at each draw, and the prior is taken as a Gaussian of its own variance.
So these are estimates, not bounds.
"""

import numpy as np
from baselines import TASKS
from common import record_part

from batfit_lab.data.building import build_task
from batfit_lab.data.support import as_features
from batfit_lab.studies.config import load_config

N_DRAWS, N_LINEARISED = 20_000, 2000
NUDGE = 1e-3  # of the prior's width
COMPONENTS = (48, 96, 160, 257)
NOISES = {"paper": 1, "paper_x4": 4, "paper_x8": 8}


def expected_pe(slopes_in_sd: np.ndarray) -> float:
    """From slopes [draws, features, factors]. A uniform prior's variance is 1/12."""
    precision = slopes_in_sd.mT @ slopes_in_sd + 12 * np.eye(slopes_in_sd.shape[-1])
    sd = np.sqrt(np.linalg.inv(precision).diagonal(axis1=1, axis2=2))
    return 100 * np.sqrt(2 / np.pi) * sd.mean()


for name in TASKS:
    task = build_task(load_config("simulate", [f"data=comparison_{name}"]))
    theta = task.prior.sample(N_DRAWS, np.random.default_rng(0))
    clean, some = as_features(task.simulate(theta)), theta[:N_LINEARISED]
    axes = np.linalg.eigh(np.cov(clean[np.isfinite(clean).all(axis=1)].T))[1][:, ::-1]
    rises = [
        as_features(task.simulate(some + nudge)) - as_features(task.simulate(some - nudge))
        for nudge in np.diag(NUDGE * task.prior.width)
    ]
    slopes = np.stack(rises, axis=2) / (2 * NUDGE * task.noise.white_sd_v)
    slopes = axes.T @ slopes[np.isfinite(slopes).all(axis=(1, 2))]
    results = {
        noise: {k: expected_pe(slopes[:, :k] / times) for k in COMPONENTS}
        for noise, times in NOISES.items()
    }
    record_part("information", name, results)
