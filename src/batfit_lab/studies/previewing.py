"""Whether a prior covers the user's curves, before any training."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.building import build_task
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.data.generation import check_prior_is_viable
from batfit_lab.inference.support import Support
from batfit_lab.reports import cell_plots, drawing, piece_plots
from batfit_lab.studies.measured import measured_curves


class Options(Settings):
    n_draws: Annotated[int, Field(ge=500, le=10**6)]
    seed: Seed


def preview(config: dict[str, Any], files: list[Path]) -> dict[str, Any]:
    options, task = Options.pick(config), build_task(config)
    out = output_folder(config, ["preview.png"], files)
    measured, _ = measured_curves(files, config, task)
    check_prior_is_viable(task)
    simulated = noisy_test_draws(task, options.n_draws, options.seed).curves
    if isinstance(task, AnyTask):
        beyond = task.beyond_ranges(measured)
        covered = np.array([not each for each in beyond])
        figure = piece_plots.reach(simulated, measured, covered)
        remedy = f"Of the first, {next(filter(None, beyond), '')}. Widen protocol's ranges"
    else:
        covered = Support.fit(simulated).novelty(measured) <= 1
        figure = cell_plots.prior_reach(simulated, measured, covered, task.simulator.protocol)
        has_model_error = task.noise.model_error is not None
        remedy = "Check the cell, or widen the prior" if has_model_error else "Use noise=measured"
    drawing.save(figure, out / "preview.png")
    return {"n_simulated": len(simulated), "covered": covered, "remedy": remedy}
