"""batfit-lab preview: whether a prior covers the user's curves, before any training."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from batfit_lab import console
from batfit_lab.analysis import cell_plots, drawing
from batfit_lab.cli.config import load_config_and_files
from batfit_lab.cli.measured import find_cycles
from batfit_lab.cli.outputs import output_folder
from batfit_lab.cyclers.matching import as_curves
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.data.generation import check_prior_is_viable
from batfit_lab.data.task import build_task
from batfit_lab.inference.support import Support
from batfit_lab.settings import Seed, Settings


class Options(Settings):
    n_draws: Annotated[int, Field(ge=500, le=10**6)]
    seed: Seed


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("preview", words)
    options, task = Options.pick(config), build_task(config)
    out = output_folder(config, ["preview.png"], files)
    found = find_cycles(files, config, task.simulator)
    measured = as_curves([cycle for each in found.values() for cycle in each.cycles])
    check_prior_is_viable(task)
    simulated = noisy_test_draws(task, options.n_draws, options.seed).curves
    covered = Support.fit(simulated).novelty(measured) <= 1
    figure = cell_plots.prior_reach(simulated, measured, covered, task.simulator.protocol)
    drawing.save(figure, out / "preview.png")
    console.say(f"{len(simulated):,} of {options.n_draws:,} prior draws have a curve.")
    console.say(f"The prior covers {covered.sum():,} of your {len(covered):,} cycle(s).")
    if not covered.all():
        remedy = (
            "Check the cell, or widen the prior" if task.noise.model_error else "Use noise=measured"
        )
        console.say(f"{remedy}: a trained estimator would flag the others.")
    console.say(f"See {out / 'preview.png'}")
