"""batfit-lab evaluate: metrics, calibration and error maps on simulated curves."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import Field

from batfit_lab import console
from batfit_lab.analysis import drawing, metrics
from batfit_lab.analysis.evaluation import Baseline, Evaluation
from batfit_lab.analysis.testing import Testing
from batfit_lab.cli.config import load_config
from batfit_lab.cli.outputs import output_folder
from batfit_lab.data.fresh import noisy_test_draws, simulate_test_draws
from batfit_lab.errors import InputError
from batfit_lab.files import write_json
from batfit_lab.inference import export, storage
from batfit_lab.inference.estimator import Surrogate
from batfit_lab.settings import Count, Seed, Settings


class Options(Settings):
    estimator: str
    surrogate: str | None
    mcmc: Path | None
    n_test: Annotated[int, Field(ge=2, le=10**6)]
    refine: bool
    n_refined: Count
    arviz: bool
    seed: Seed


def main(words: Sequence[str]) -> None:
    config = load_config("evaluate", words)
    options, testing = Options.pick(config), Testing.pick(config)
    out, model = output_folder(config, ["metrics.json"]), storage.load(options.estimator)
    if isinstance(model, Surrogate):
        clean = simulate_test_draws(model.task, options.n_test, options.seed)
        found = metrics.surrogate_metrics(model, clean.curves, clean.theta)
        write_json(out / "metrics.json", found)
        console.say(f"Surrogate: {metrics.headline(found)}. See {out}")
        return
    if options.arviz:
        export.import_arviz()
    surrogate = storage.load_surrogate(options.surrogate) if options.surrogate else None
    if surrogate is not None and surrogate.task.simulation_key() != model.task.simulation_key():
        raise InputError(
            "The surrogate was trained for another task. Train one with the same data=."
        )
    baseline = Baseline.read(options.mcmc, model.task) if options.mcmc else None
    test = noisy_test_draws(model.task, options.n_test, options.seed)
    evaluation = Evaluation(model, surrogate, testing, options.seed)
    samples = evaluation.network(test)
    console.say(f"Network: {metrics.headline(evaluation.found)}.")
    if options.refine:
        evaluation.refined(test[: options.n_refined])
        refined = evaluation.found["refined"]
        console.say(
            f"Refined: {metrics.headline(refined)}; {refined['converged_share']:.0%} converged."
        )
    if baseline is not None:
        evaluation.beside(baseline, options.refine)
        for name, each in evaluation.found["comparison"].items():
            console.say(f"On MCMC's curves, {name}: {metrics.headline(each)}.")
    export.write_samples(
        out / "samples.npz", samples, model.names, truth=test.theta[: len(samples)]
    )
    if options.arviz:
        export.write_arviz(out / "samples.nc", samples, model.names)
    drawing.save_all(evaluation.figures, out)
    write_json(out / "metrics.json", evaluation.found)
    console.say(f"The metrics and figures are in {out}")
