"""Evaluate a stored estimator on fresh draws, and write its metrics and figures."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_json
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.outside import Trust
from batfit_lab.base.settings import Count, Seed, Settings
from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.fresh import noisy_test_draws, simulate_test_draws
from batfit_lab.evaluation import metrics
from batfit_lab.evaluation.comparison import Baseline, Evaluation
from batfit_lab.evaluation.testing import Testing
from batfit_lab.evaluation.windows import window_errors
from batfit_lab.inference import export, storage
from batfit_lab.inference.estimator import Surrogate
from batfit_lab.inference.refinement import check_refinable
from batfit_lab.reports import calibration_plots, drawing, piece_plots


class Options(Settings):
    estimator: str
    surrogate: str | None
    trust: Trust = ()
    mcmc: Path | None
    n_test: Annotated[int, Field(ge=2, le=10**6)]
    refine: bool
    n_refined: Count
    arviz: bool
    seed: Seed


def evaluate(config: dict[str, Any]) -> dict[str, Any]:
    options, testing = Options.pick(config), Testing.pick(config)
    out, model = (
        output_folder(config, ["metrics.json"]),
        storage.load(options.estimator, trust=options.trust),
    )
    if isinstance(model, Surrogate):
        clean = simulate_test_draws(model.task, options.n_test, options.seed)
        found = metrics.surrogate_metrics(model, clean.curves, clean.theta)
        write_json(out / "metrics.json", found)
        return found
    if options.arviz:
        export.import_arviz()
    if options.refine:
        check_refinable(model.task)
    surrogate = storage.load_surrogate(options.surrogate) if options.surrogate else None
    if surrogate is not None and surrogate.task.simulation_key() != model.task.simulation_key():
        raise InputError(
            "The surrogate was trained for another task. Train one with the same data=."
        )
    baseline = Baseline.read(options.mcmc, model.task) if options.mcmc else None
    test = noisy_test_draws(model.task, options.n_test, options.seed)
    evaluation = Evaluation(model, surrogate, testing, options.seed)
    samples = evaluation.network(test)
    if options.refine:
        evaluation.refined(test[: options.n_refined])
    if baseline is not None:
        evaluation.beside(baseline, options.refine)
    export.write_samples(
        out / "samples.npz", samples, model.names, truth=test.theta[: len(samples)]
    )
    if options.arviz:
        export.write_arviz(out / "samples.nc", samples, model.names)
    figures = calibration_plots.of_evaluation(evaluation)
    if isinstance(model.task, AnyTask):
        errors = window_errors(model, options.n_test, options.seed)
        evaluation.found["windows"] = errors.describe()
        figures["error_by_window"] = piece_plots.error_by_window(errors)
        figures["error_by_rate"] = piece_plots.error_by_rate(errors)
    drawing.save_all(figures, out)
    write_json(out / "metrics.json", evaluation.found)
    return evaluation.found
