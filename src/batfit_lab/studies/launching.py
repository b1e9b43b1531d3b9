"""Hand a batch of trials to Hydra's launcher, and record each one that ends without a result."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from unittest.mock import patch

from hydra.core.plugins import Plugins
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from optuna.trial import FrozenTrial

from batfit_lab.base import console
from batfit_lab.base.errors import InputError
from batfit_lab.data.generation import ensure_data_set
from batfit_lab.studies.config import resolve, translate
from batfit_lab.studies.definition import as_overrides
from batfit_lab.studies.journal import Journal, trial_folder
from batfit_lab.studies.naming import varied
from batfit_lab.studies.run import Plan


def compose_job(sweeper: Any, overrides: list[str]) -> DictConfig:
    return sweeper.hydra_context.config_loader.load_sweep_config(sweeper.config, overrides)


def values_of(job: DictConfig) -> dict[str, Any]:
    with open_dict(job):
        del job["hydra"]
    return resolve(job)


def _make_data(job: DictConfig) -> None:
    """Here, so that no job holds a GPU while it simulates. A fault is the trial's to report."""
    with suppress(Exception):
        plan = Plan.of(values_of(job))
        ensure_data_set(plan.task, plan.options.data)


def launch(sweeper: Any, journal: Journal, batch: list[FrozenTrial], shared: list[str]) -> None:
    """Trials that ask for the same resources go together, as one job array."""
    groups: dict[str, dict[int, list[str]]] = {}
    for trial in batch:
        own, folder = as_overrides(trial.params), trial_folder(journal.folder, trial.number)
        console.say(f"\nTrial {trial.number} ({journal.sweep.size} in all): {' '.join(own)}")
        job = [*shared, *translate(own), f"trial={trial.number}", varied(own)]
        composed = compose_job(sweeper, job)
        resources = OmegaConf.to_yaml(composed.hydra.launcher, resolve=True)
        if "basic_launcher" not in resources:
            _make_data(composed)
        groups.setdefault(resources, {})[trial.number] = [*job, f"hydra.sweep.subdir={folder.name}"]
    for resources, jobs in groups.items():
        errors = _run(_launcher(sweeper, resources), jobs, journal)
        for number, message in zip(jobs, errors, strict=True):
            journal.give_up(number, message)


def _launcher(sweeper: Any, resources: str) -> Any:
    """Hydra's own would know the command line's options alone, and not the sweep's."""
    config = copy.deepcopy(sweeper.config)
    with read_write(config.hydra), open_dict(config.hydra):
        config.hydra.pop("launcher")
        config.hydra.launcher = OmegaConf.create(resources)
    return Plugins.instance().instantiate_launcher(
        hydra_context=sweeper.hydra_context, task_function=sweeper.task_function, config=config
    )


def _run(launcher: Any, jobs: dict[int, list[str]], journal: Journal) -> list[str]:
    """Once every job has ended, what to say of each if it has not reported."""
    with _submitted(launcher) as handles:
        try:
            returns = launcher.launch(list(jobs.values()), initial_job_idx=min(jobs))
            return [_error_of(each) for each in returns]
        except Exception as error:
            has_started = any(trial_folder(journal.folder, n).exists() for n in jobs)
            if not handles and not has_started:
                raise InputError(f"The launcher could not start a trial: {error!s:.400}") from None
            return [_error_of(each) for each in handles] or [f"{error!r:.300}"] * len(jobs)


@contextmanager
def _submitted(launcher: Any) -> Iterator[list[Any]]:
    """Collects submitit's jobs. Its launcher drops them all at the first that dies."""
    handles: list[Any] = []
    if "submitit" not in type(launcher).__module__:
        yield handles
        return
    import submitit

    submit = submitit.AutoExecutor.map_array

    def submit_and_keep(*arguments: Any) -> list[Any]:
        handles.extend(submit(*arguments))
        return handles

    with patch.object(submitit.AutoExecutor, "map_array", submit_and_keep):
        yield handles


def _error_of(job: Any) -> str:
    """Waits for a job of submitit's; Hydra's own have already ended."""
    try:
        _ = (job.results()[0] if hasattr(job, "results") else job).return_value
    except Exception as error:
        return f"{error!r:.300}"
    return "It ended without a result."
