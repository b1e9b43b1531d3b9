"""SHAP values of a stored estimator, on simulated or measured curves, with their figures."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from batfit_lab.base.errors import InputError, caution, unknown_name
from batfit_lab.base.files import atomic, write_json
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.outside import Trust
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.evaluation.attribution import TOLERANCE, explain
from batfit_lab.inference.estimator import Estimator
from batfit_lab.inference.sampler import Accelerator, choose_device
from batfit_lab.inference.storage import load_posterior
from batfit_lab.reports import attribution_plots, drawing
from batfit_lab.solvers.curves import Curves
from batfit_lab.studies.readings import reading_of


class Options(Settings):
    estimator: str | list[str]
    accelerator: Accelerator
    factor: str
    trust: Trust = ()
    cycle: int | None
    n_curves: Annotated[int, Field(ge=1, le=10**5)] | None
    n_background: Annotated[int, Field(ge=1, le=256)]
    seed: Seed


def write_explanation(config: dict[str, Any], files: list[Path]) -> dict[str, Any]:
    options, out = Options.pick(config), output_folder(config, ["shap.json"], files)
    estimator = load_posterior(options.estimator, options.trust).on(
        choose_device(options.accelerator)
    )
    if options.factor not in estimator.names:
        raise unknown_name("factor", options.factor, estimator.names)
    task, reading = estimator.task, reading_of(estimator.task)
    titles, n_curves = task.step_titles, options.n_curves or reading.usual_explained
    if files:
        curves = _measured(files, config, estimator, options.cycle, n_curves)
    else:
        curves = noisy_test_draws(task, n_curves, options.seed).curves
    n = options.n_background
    if reading.background_pool:
        pool = noisy_test_draws(task, reading.background_pool, options.seed + 1).curves
        found = explain(estimator, options.factor, curves, pool, n_alike=n)
    else:
        background = noisy_test_draws(task, 4 * n, options.seed + 1).curves[:n]
        found = explain(estimator, options.factor, curves, background)
    figures = {"shap_curve": attribution_plots.coloured_curve(found, curves, 0, titles)}
    if len(curves) > 1:
        figures["shap_stacked"] = attribution_plots.stacked(found, titles)
    drawing.save_all(figures, out, ["shap_*"])
    with atomic(out / "shap.npz") as scratch:
        np.savez(scratch, format_version=1, **vars(found))
    gap, allowed = np.abs(found.gap).max(), TOLERANCE * task.prior.ranges[options.factor].width
    size = np.abs(found.voltage).mean(axis=0)
    fifths = np.array([part.sum(axis=1) for part in np.array_split(size, 5, axis=1)]).T / size.sum()
    summary = {"factor": options.factor, "n_curves": len(curves), "baseline": found.baseline}
    summary |= {"largest_gap": gap, "tolerance": allowed, "share_by_step_and_fifth": fifths}
    write_json(out / "shap.json", summary)
    if not gap <= allowed:
        caution(f"The SHAP values miss their sum by over {allowed:.2g}.")
    return summary


def _measured(
    files: list[Path], config: dict[str, Any], estimator: Estimator, cycle: int | None, most: int
) -> Curves:
    curves, numbers = reading_of(estimator.task).measured(files, config)
    rows = np.flatnonzero((numbers == cycle) | (cycle is None))
    if not rows.size:
        raise InputError(f"Cycle {cycle} has no matching curve. Choose another cycle=.")
    curves = curves[rows[:most]]
    if (estimator.novelty(curves) > 1).any():
        caution("Some curves lie outside the training data. See `batfit-lab infer`.")
    return curves
