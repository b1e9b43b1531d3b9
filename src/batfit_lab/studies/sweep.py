"""`train -m sweep=NAME`: hand a study's missing trials to Hydra's launcher, then sum it up."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import open_dict

from batfit_lab.base import console
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_csv, write_json, write_text
from batfit_lab.base.settings import Count, Settings
from batfit_lab.evaluation.scaling import scaling_study, scores_by_size
from batfit_lab.reports import drawing, sweep_plots
from batfit_lab.studies import summary
from batfit_lab.studies.config import quoted, resolve, translate
from batfit_lab.studies.definition import Interval, Sweep, as_overrides, read_sweep
from batfit_lab.studies.journal import Journal, trial_folder
from batfit_lab.studies.launching import compose_job, launch
from batfit_lab.studies.run import Plan

# These may change when a sweep resumes, because they do not change what a trial means.
INCIDENTAL = (
    "out",
    "logger",
    "data.cache_dir",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.num_nodes",
)


class Options(Settings):
    sweep: str
    parallel: Count
    n_trials: Count | None
    retry_failed: bool


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def run_sweep(sweeper: Any, arguments: Sequence[str]) -> None:
    options = Options.parse(sweeper.settings, "hydra.sweeper")
    sweep = read_sweep(options.sweep)
    sweep = Sweep.parse(
        sweep.model_dump() | {"n_trials": options.n_trials or sweep.n_trials}, "sweep"
    )
    shared = _shared_overrides(sweep, arguments)
    first = _check_first_trial(sweeper, sweep, shared)
    sweep = _with_fractions(sweeper, sweep, shared)
    meaningful = [
        each for each in shared if not any(f"{_key(each)}.".startswith(f"{k}.") for k in INCIDENTAL)
    ]
    if first["logger"].get("name") == "wandb" and first["logger"].get("group", "") is None:
        shared.append(f"logger.group={quoted(Path(options.sweep).stem)}")
    out = Path(sweeper.config.hydra.sweep.dir).absolute()
    out.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(out / ".sweep.lock").acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another sweep is running in {out}. Wait, or choose another out=."
        ) from None
    with lock:
        journal = Journal(out, sweep, meaningful, first["seed"])
        ignored = journal.failed() if options.retry_failed or journal.all_failed else set()
        waiting = journal.interrupted()
        while batch := waiting[: options.parallel] or journal.ask(options.parallel, ignored):
            waiting = waiting[options.parallel :]
            launch(sweeper, journal, batch, shared)
            write_csv(out / "trials.csv", summary.trials_table(journal.study.trials, out))
        _sum_up(journal, meaningful)


def _shared_overrides(sweep: Sweep, arguments: Sequence[str]) -> list[str]:
    """The sweep's fixed overrides, and over them the command line's."""
    for word, parsed in zip(
        arguments, OverridesParser.create().parse_overrides(list(arguments)), strict=True
    ):
        if parsed.is_sweep_override() or _key(word) in map(_key, sweep.search):
            raise InputError(
                f"'{word}' clashes with the sweep's search. Edit a copy of its file instead."
            )
    given = set(map(_key, arguments))
    return [*(e for e in translate(as_overrides(sweep.fixed)) if _key(e) not in given), *arguments]


def _check_first_trial(sweeper: Any, sweep: Sweep, shared: list[str]) -> dict[str, Any]:
    """A misspelt option is refused at once. A bad value among good ones only fails its trial."""
    faults = []
    for end in (0, -1):
        values = _values_at(sweeper, shared, _corner(sweep, end))
        try:
            Plan.of(values).options.logger.check()
            return values
        except InputError as fault:
            faults.append(fault)
    raise faults[0]


def _corner(sweep: Sweep, end: int) -> dict[str, Any]:
    return {
        key: space[end] if isinstance(space, list) else (space.low, space.high)[end]
        for key, space in sweep.search.items()
    }


def _values_at(sweeper: Any, shared: list[str], point: dict[str, Any]) -> dict[str, Any]:
    config = compose_job(sweeper, [*shared, *translate(as_overrides(point))])
    with open_dict(config):
        del config["hydra"]
    return resolve(config)


def _with_fractions(sweeper: Any, sweep: Sweep, shared: list[str]) -> Sweep:
    """Whole ends mean whole numbers only for an option that takes no others."""
    for key, space in sweep.search.items():
        if isinstance(space, Interval) and isinstance(space.low + space.high, int):
            for end in (0, -1):
                with contextlib.suppress(InputError):
                    Plan.of(
                        _values_at(sweeper, shared, _corner(sweep, end) | {key: space.low + 0.5})
                    )
                    sweep = sweep.with_ends(key, float)
                    break
    return sweep


def _sum_up(journal: Journal, overrides: list[str]) -> None:
    out, trials = journal.folder, journal.study.trials
    table = summary.trials_table(trials, out)
    write_csv(out / "trials.csv", table)
    counts = ", ".join(f"{n} {state}" for state, n in table["state"].value_counts().items())
    if not (table["state"] == "complete").any():
        raise InputError(f"No trial finished ({counts}). The last said: {table['error'].iloc[-1]}")
    best = journal.study.best_trial
    folder = trial_folder(out, best.number)
    command = " ".join(["python train.py", *overrides, *as_overrides(best.params)])
    heading = (
        f"# Trial {best.number}, the best on validation data:\n# {' '.join(command.split())}\n"
    )
    config = folder / "config.yaml"
    write_text(out / "best.yaml", heading + (config.read_text("utf-8") if config.exists() else ""))
    figures = {
        "history": sweep_plots.history([t.intermediate_values for t in trials], table),
        "settings": sweep_plots.score_by_setting(table, journal.sweep.search),
    }
    if journal.sweep.report == "scaling" and "pe" in table:
        scores = scores_by_size(table)
        found = scaling_study(scores)
        figures["scaling"] = sweep_plots.scaling(scores, found)
        write_json(out / "scaling.json", found)
    drawing.save_all(figures, out)
    console.say(
        f"\nTrials: {counts}. The best is {folder.name}, with validation score {best.value:.4g}: "
        f"{' '.join(as_overrides(best.params))}\nSee {out / 'trials.csv'}"
    )
