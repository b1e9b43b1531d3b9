"""What a training run reports of its network: metrics on held-out draws."""

from typing import Any

from batfit_lab.base.settings import Count, Settings
from batfit_lab.data.noisy import TEST_STREAM, VAL_STREAM
from batfit_lab.data.store import Split
from batfit_lab.evaluation import metrics
from batfit_lab.inference.estimator import Estimator, Surrogate

# The default number of curves whose samples go back through the physics for VE.
VE_CURVES = {"spm": 1000, "spme": 200, "zones": 100, "p2d": 40, "custom": 4}
SELECTION_CURVES = 4000


class Testing(Settings):
    n_samples: Count = 500
    ve_curves: Count | None = None

    def n_ve_curves(self, estimator: Estimator) -> int:
        task = estimator.task
        usual = 1 if task.simulator.solver.name == "ida" else VE_CURVES[task.physics_name]
        return self.ve_curves or usual


def assess(
    model: Estimator | Surrogate, val: Split, test: Split, settings: Testing, seed: int
) -> tuple[dict[str, Any], metrics.Scores | None]:
    """Keys that start with `val_` come from validation draws, and may be used for choosing."""
    val = val[:SELECTION_CURVES]
    if isinstance(model, Surrogate):
        val_mae_mv = metrics.surrogate_metrics(model, val.curves, val.theta)["mae_mv"]
        found = metrics.surrogate_metrics(model, test.curves, test.theta)
        return found | {"val_mae_mv": val_mae_mv, "val_score": val_mae_mv}, None

    noisy = model.task.observe(val.curves, seed, VAL_STREAM)
    scores = metrics.score_estimator(model, noisy, val.theta, settings.n_samples, seed)
    on_val = metrics.parameter_metrics(scores, model.names)
    noisy = model.task.observe(test.curves, seed, TEST_STREAM)
    scores = metrics.score_estimator(model, noisy, test.theta, settings.n_samples, seed)
    some = noisy[: settings.n_ve_curves(model)]
    samples = model.draw(some, metrics.PHYSICS_SAMPLES, seed)
    found = {
        **metrics.parameter_metrics(scores, model.names),
        **metrics.physics_voltage_error(model.task, some, samples),
        "val_pe": on_val["pe"],
        "val_ce": on_val["ce"],
        "val_pe_by_factor": on_val["pe_by_factor"],
        "val_score": on_val["pe"] + on_val["ce"],
    }
    return found, scores
