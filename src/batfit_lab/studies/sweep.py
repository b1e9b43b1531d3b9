"""`train -m sweep=NAME`: hand a study's missing trials to Hydra's launcher, then sum it up."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.override_parser.overrides_parser import OverridesParser

from batfit_lab.base import console
from batfit_lab.base.errors import InputError, unknown_name
from batfit_lab.base.files import write_csv, write_json, write_text
from batfit_lab.base.settings import Count, Settings
from batfit_lab.evaluation.scaling import scaling_study, scores_by_size
from batfit_lab.reports import drawing, sweep_plots
from batfit_lab.studies import summary
from batfit_lab.studies.config import quoted, translate
from batfit_lab.studies.definition import Interval, Sweep, as_overrides, read_sweep
from batfit_lab.studies.journal import Journal, trial_folder
from batfit_lab.studies.launching import compose_job, launch, values_of
from batfit_lab.studies.naming import INCIDENTAL, is_among, key_of
from batfit_lab.studies.run import Plan


class Options(Settings):
    sweep: str
    parallel: Count
    n_trials: Count | None
    retry_failed: bool
    objective: str | None


def run_sweep(sweeper: Any, arguments: Sequence[str]) -> None:
    options = Options.parse(sweeper.settings, "hydra.sweeper")
    sweep = read_sweep(options.sweep)
    given = options.model_dump(include={"n_trials", "objective"}, exclude_none=True)
    sweep = Sweep.parse(sweep.model_dump() | given, "sweep")
    shared = _shared_overrides(sweep, arguments)
    first = _check_first_trial(sweeper, sweep, shared)
    sweep = _with_fractions(sweeper, sweep, shared)
    meaningful = [each for each in shared if not is_among(each, INCIDENTAL)]  # the rest may change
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
        if parsed.is_sweep_override() or key_of(word) in map(key_of, sweep.search):
            raise InputError(
                f"'{word}' clashes with the sweep's search. Edit a copy of its file instead."
            )
    given = set(map(key_of, arguments))
    return [
        *(e for e in translate(as_overrides(sweep.fixed)) if key_of(e) not in given),
        *arguments,
    ]


def _check_first_trial(sweeper: Any, sweep: Sweep, shared: list[str]) -> dict[str, Any]:
    """A misspelt option is refused at once. A bad value among good ones only fails its trial."""
    faults = []
    for end in (0, -1):
        values = _values_at(sweeper, shared, _corner(sweep, end))
        try:
            plan = Plan.of(values)
            plan.options.logger.check()
            if sweep.objective not in (known := plan.recipe.objectives(plan.task)):
                raise unknown_name("objective", sweep.objective, known)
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
    return values_of(compose_job(sweeper, [*shared, *translate(as_overrides(point))]))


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
    out, trials, objective = journal.folder, journal.study.trials, journal.sweep.objective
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
        "history": sweep_plots.history([t.intermediate_values for t in trials], table, objective),
        "settings": sweep_plots.score_by_setting(table, journal.sweep.search, objective),
    }
    if journal.sweep.report == "scaling" and "pe" in table:
        scores = scores_by_size(table)
        found = scaling_study(scores)
        figures["scaling"] = sweep_plots.scaling(scores, found)
        write_json(out / "scaling.json", found)
    drawing.save_all(figures, out)
    console.say(
        f"\nTrials: {counts}. The best is {folder.name}, with {objective} {best.value:.4g}: "
        f"{' '.join(as_overrides(best.params))}\nSee {out / 'trials.csv'}"
    )
