"""Evaluate a stored estimator on fresh draws, and write its metrics and figures."""

from pathlib import Path
from typing import Annotated, Any

from matplotlib.figure import Figure
from pydantic import Field

from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_json
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.outside import Trust
from batfit_lab.base.settings import Count, Seed, Settings
from batfit_lab.data.building import with_groups
from batfit_lab.data.fresh import noisy_test_draws, simulate_test_draws
from batfit_lab.data.task import Task
from batfit_lab.evaluation import metrics
from batfit_lab.evaluation.comparison import Baseline, Evaluation
from batfit_lab.evaluation.testing import Testing
from batfit_lab.inference import export, storage
from batfit_lab.inference.estimator import Estimator, Surrogate
from batfit_lab.inference.refinement import check_refinable
from batfit_lab.inference.sampler import Accelerator, choose_device
from batfit_lab.reports import calibration_plots, drawing
from batfit_lab.studies.readings import reading_of
from batfit_lab.studies.tracking import Tracking, log_evaluation

OTHER_GROUPS = ("physics", "noise")  # that the test curves may have, and the training had not
SOME_FIGURES = ("*_refined", "corner_*", "error_by_*")  # that not every evaluation draws


class Options(Settings):
    estimator: str | list[str]
    surrogate: str | None
    trust: Trust = ()
    accelerator: Accelerator
    logger: Tracking = Tracking()
    mcmc: Path | None
    n_test: Annotated[int, Field(ge=2, le=10**6)]
    refine: bool
    n_refined: Count
    arviz: bool
    seed: Seed


def evaluate(config: dict[str, Any]) -> dict[str, Any]:
    options, out = Options.pick(config), output_folder(config, ["metrics.json", "samples.npz"])
    options.logger.check()
    model = storage.load(options.estimator, trust=options.trust)
    others = {group: config[group] for group in OTHER_GROUPS if group in config}
    truth = with_groups(model.task, others) if others else model.task
    figures: dict[str, Figure] = {}
    if isinstance(model, Surrogate):
        clean = simulate_test_draws(truth, options.n_test, options.seed)
        found = metrics.surrogate_metrics(model, clean.curves, clean.theta)
    else:
        estimator = model.on(choose_device(options.accelerator))
        found, figures = _of_posterior(estimator, truth, options, Testing.pick(config), out)
    found |= {"tested_with": others} if others else {}
    paths = drawing.save_all(figures, out, SOME_FIGURES)
    write_json(out / "metrics.json", found)
    section = "_".join(["evaluate", *(config["presets"][group] for group in others)])
    log_evaluation(options.logger, _run_of(options.estimator), out, section, found, paths)
    return found


def _run_of(estimator: str | list[str]) -> Path | None:
    """The folder of its training run. An ensemble and a shipped estimator have none."""
    path = Path(estimator).expanduser() if isinstance(estimator, str) else None
    folders = (path, path.parent) if path and path.exists() else ()
    return next((each for each in folders if (each / "estimator").is_dir()), None)


def _of_posterior(
    estimator: Estimator, truth: Task, options: Options, testing: Testing, out: Path
) -> tuple[dict[str, Any], dict[str, Figure]]:
    """On the curves of `truth`. VE and refinement use the estimator's own physics."""
    if options.arviz:
        export.import_arviz()
    if options.refine:
        check_refinable(estimator.task)
    surrogate = (
        storage.load_surrogate(options.surrogate, options.trust) if options.surrogate else None
    )
    if surrogate is not None and surrogate.task.simulation_key() != estimator.task.simulation_key():
        raise InputError(
            "The surrogate was trained for another task. Train one with the same data=."
        )
    baseline = Baseline.read(options.mcmc, truth) if options.mcmc else None
    test = noisy_test_draws(truth, options.n_test, options.seed)
    evaluation = Evaluation(estimator, surrogate, testing, options.seed)
    samples = evaluation.network(test)
    if options.refine:
        evaluation.refined(test[: options.n_refined])
    if baseline is not None:
        evaluation.beside(baseline, options.refine)
    names = estimator.names
    export.write_samples(out / "samples.npz", samples, names, truth=test.theta[: len(samples)])
    (out / "samples.nc").unlink(missing_ok=True)  # an earlier evaluation's
    if options.arviz:
        export.write_arviz(out / "samples.nc", samples, names)
    more, figures = reading_of(truth).what_to_measure(estimator, options.n_test, options.seed)
    return evaluation.found | more, calibration_plots.of_evaluation(evaluation) | figures
