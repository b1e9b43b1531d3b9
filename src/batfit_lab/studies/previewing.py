"""Whether a prior covers the user's curves, before any training."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.cyclers.finding import find_cycles
from batfit_lab.cyclers.matching import as_curves
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.data.generation import check_prior_is_viable
from batfit_lab.data.task import build_task
from batfit_lab.inference.support import Support
from batfit_lab.reports import cell_plots, drawing


class Options(Settings):
    n_draws: Annotated[int, Field(ge=500, le=10**6)]
    seed: Seed


def preview(config: dict[str, Any], files: list[Path]) -> dict[str, Any]:
    options, task = Options.pick(config), build_task(config)
    out = output_folder(config, ["preview.png"], files)
    found = find_cycles(files, config, task.simulator)
    measured = task.as_observed(
        as_curves([cycle for each in found.values() for cycle in each.cycles])
    )
    check_prior_is_viable(task)
    simulated = noisy_test_draws(task, options.n_draws, options.seed).curves
    covered = Support.fit(simulated).novelty(measured) <= 1
    figure = cell_plots.prior_reach(simulated, measured, covered, task.simulator.protocol)
    drawing.save(figure, out / "preview.png")
    return {"n_simulated": len(simulated), "covered": covered}
