"""Whether a prior covers the user's curves, before any training."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.data.building import build_task
from batfit_lab.data.fresh import simulate_test_draws
from batfit_lab.data.generation import check_prior_is_viable
from batfit_lab.data.noisy import TEST_STREAM
from batfit_lab.reports import drawing
from batfit_lab.studies.readings import reading_of


class Options(Settings):
    n_draws: Annotated[int, Field(ge=500, le=10**6)]
    seed: Seed


def preview(config: dict[str, Any], files: list[Path]) -> dict[str, Any]:
    options, task = Options.pick(config), build_task(config)
    out = output_folder(config, ["preview.png"], files)
    reading = reading_of(task)
    measured, _ = reading.measured(files, config)
    check_prior_is_viable(task)
    clean, keys = (
        simulate_test_draws(task, options.n_draws, options.seed).curves,
        (options.seed, TEST_STREAM),
    )
    covered = task.domain_of(clean, *keys).novelty(measured) <= 1
    figure, remedy = reading.reach(task.observe(clean, *keys), measured, covered)
    drawing.save(figure, out / "preview.png")
    return {"n_simulated": len(clean), "covered": covered, "remedy": remedy}
