"""PE and CE at each validation, so that dashboards and callbacks can follow them."""

from typing import Any

import numpy as np
from lightning import Callback, Trainer

from batfit_lab.evaluation.metrics import Scores, coverage_error
from batfit_lab.models.posterior import PosteriorNetwork

# Few enough to cost under a twentieth of a quick training. metrics.json has finer figures.
N_CURVES, N_SAMPLES = 400, 64


class ValidationScores(Callback):
    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        if batch_idx > 0 or not isinstance(network := module.network, PosteriorNetwork):
            return
        t_end_s, voltage_v, truth = (each[:N_CURVES] for each in batch)
        drawn = network.draw(t_end_s, voltage_v, N_SAMPLES).nan_to_num()
        samples, theta = (network.theta(each.cpu().double().numpy()) for each in (drawn, truth))
        scores = Scores.of(samples, theta, network.prior, np.random.default_rng(0))
        errors, ce = (
            100 * np.abs(scores.error).mean(axis=0),
            coverage_error(100 * scores.covered.mean(axis=1)),
        )
        found = {"val_pe": errors.mean(), "val_ce": ce, "val_score": errors.mean() + ce}
        found |= {f"val_pe/{n}": each for n, each in zip(network.prior.names, errors, strict=True)}
        module.log_dict({k: float(v) for k, v in found.items()}, sync_dist=True, batch_size=1)
