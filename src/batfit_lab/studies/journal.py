"""A study on disk: Optuna's append-only journal, whose lock holds on NFS, unlike SQLite's."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import optuna
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock, JournalStorage
from optuna.trial import FrozenTrial, TrialState

from batfit_lab.base.errors import InputError
from batfit_lab.studies.definition import DEFAULT_OBJECTIVE, Interval, Sweep, make_pruner

FORMAT_VERSION = 2  # version 1 minimised val_score, and pruned by val_loss
JOURNAL = "study.journal"
MAX_ATTEMPTS = 3  # a trial that kills its process this often, with no progress, has failed
LOCK_GRACE_S = 10


def _storage(folder: Path) -> JournalStorage:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    path = str(folder / JOURNAL)
    with warnings.catch_warnings(action="ignore"):
        return JournalStorage(JournalFileBackend(path, JournalFileOpenLock(path, LOCK_GRACE_S)))


def open_trial(folder: Path, number: int) -> optuna.Trial:
    """For the process that runs it."""
    storage = _storage(folder)
    study_id = storage.get_study_id_from_name("sweep")
    pruner = make_pruner(storage.get_study_user_attrs(study_id)["pruner"])
    study = optuna.load_study(study_name="sweep", storage=storage, pruner=pruner)
    return optuna.Trial(study, storage.get_trial_id_from_study_id_trial_number(study_id, number))


class Goals(NamedTuple):
    objective: str = DEFAULT_OBJECTIVE
    pruned_by: str = "val_loss"  # the objective, but in a study of version 1


def goals_of(study: optuna.Study) -> Goals:
    return Goals(**{key: each for key, each in study.user_attrs.items() if key in Goals._fields})


def trial_folder(folder: Path, number: int) -> Path:
    return folder / f"trial_{number:03d}"


def fail(trial: optuna.Trial, error: str) -> None:
    trial.set_user_attr("error", error)
    trial.study.tell(trial.number, state=TrialState.FAIL)


class Journal:
    """For the process that leads the sweep."""

    def __init__(self, folder: Path, sweep: Sweep, overrides: Sequence[str], seed: int) -> None:
        self.folder, self.sweep, self.seed = folder, sweep, seed
        _drop_torn_line(folder / JOURNAL)
        try:
            self.study = optuna.create_study(
                study_name="sweep",
                storage=_storage(folder),
                load_if_exists=True,
                direction="minimize",
            )
        except (ValueError, KeyError, TypeError, AssertionError):
            raise InputError(
                f"{folder / JOURNAL} is damaged. Delete it; finished trials are reused."
            ) from None
        stored = self.study.user_attrs
        if stored.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a newer batfit-lab. Upgrade to resume it.")
        identity = sweep.model_dump(mode="json", include={"sampler", "search"}) | {
            "overrides": sorted(overrides)
        }
        for trial in self.study.trials[:1]:  # Optuna cannot change what kind of number it draws
            for key, space in trial.distributions.items():
                if isinstance(space, IntDistribution) and isinstance(
                    sweep.search.get(key), Interval
                ):
                    self.sweep = self.sweep.with_ends(key, int)
        # If every trial failed there is nothing to mix up: the user is mending the settings.
        self.all_failed = len(self.failed()) == len(self.study.trials)
        earlier = stored["identity"] if self.study.trials else identity
        if earlier["search"] != identity["search"] or (earlier != identity and not self.all_failed):
            raise InputError(
                f"{folder} holds a sweep with another search or other settings "
                f"({' '.join(earlier['overrides'])}). Choose another out=."
            )
        goals = Goals(sweep.objective, sweep.objective)
        if not self.all_failed:  # its trials' reports can be compared only with their like
            goals = goals_of(self.study)
        if goals.objective != sweep.objective:
            raise InputError(f"{folder} holds a sweep for {goals.objective}. Choose another out=.")
        for key, value in {
            **goals._asdict(),
            "format_version": FORMAT_VERSION,
            "identity": identity,
            "pruner": sweep.pruner,
        }.items():
            if stored.get(key) != value:
                self.study.set_user_attr(key, value)

    def interrupted(self) -> list[FrozenTrial]:
        """Trials that a killed sweep left running, and that deserve another attempt."""
        for trial in self._in_state(TrialState.RUNNING):
            self._complete_params(trial)
            if trial.user_attrs.get("attempts", 0) >= MAX_ATTEMPTS:
                fail(open_trial(self.folder, trial.number), "Its process died at every attempt.")
        return self._in_state(TrialState.RUNNING)

    def _complete_params(self, frozen: FrozenTrial) -> None:
        """A kill may come between the choice of one value and the next."""
        missing = {k: d for k, d in self.sweep.distributions().items() if k not in frozen.params}
        if missing:
            trial = open_trial(self.folder, frozen.number)
            for key, space in missing.items():
                self._suggest(trial, key, space)

    @staticmethod
    def _suggest(trial: optuna.Trial, key: str, space: Any) -> None:
        if isinstance(space, CategoricalDistribution):
            trial.suggest_categorical(key, space.choices)
        else:
            suggest: Any = (
                trial.suggest_int if isinstance(space, IntDistribution) else trial.suggest_float
            )
            suggest(key, space.low, space.high, log=space.log)

    def _in_state(self, *states: TrialState) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=states)

    def failed(self) -> set[int]:
        return {trial.number for trial in self._in_state(TrialState.FAIL)}

    def ask(self, n: int, ignored: set[int]) -> list[FrozenTrial]:
        """Up to n new trials, of those still missing. `ignored` ones do not count as done."""
        started = (TrialState.RUNNING, TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)
        done = [trial for trial in self._in_state(*started) if trial.number not in ignored]
        n = min(n, self.sweep.size - len(done))
        if self.sweep.sampler == "grid":
            known = [
                *(t.params for t in done),
                *(t.system_attrs["fixed_params"] for t in self._in_state(TrialState.WAITING)),
            ]
            seen = {tuple(params[key] for key in self.sweep.search) for params in known}
            missing = [point for point in self.sweep.grid() if tuple(point.values()) not in seen]
            for point in missing[: max(n - len(known) + len(done), 0)]:
                self.study.enqueue_trial(point)
        numbers = []
        for _ in range(n):
            # Seeded by the trial's number, so that a resumed sweep does not repeat its first draws.
            seed = (self.seed + 7919 * len(self.study.get_trials(deepcopy=False))) % 2**32
            with warnings.catch_warnings(action="ignore"):
                self.study.sampler = optuna.samplers.TPESampler(
                    seed=seed, n_startup_trials=5, constant_liar=True
                )
            numbers.append(self.study.ask(self.sweep.distributions()).number)
        return [trial for trial in self._in_state(TrialState.RUNNING) if trial.number in numbers]

    def give_up(self, number: int, error: str) -> None:
        """Record a trial that ended without reporting."""
        if any(trial.number == number for trial in self._in_state(TrialState.RUNNING)):
            fail(open_trial(self.folder, number), error)


def _drop_torn_line(path: Path) -> None:
    """A kill in mid-write leaves half a line, which the next entry would be glued to."""
    if path.exists() and not (content := path.read_bytes()).endswith(b"\n"):
        with path.open("r+b") as stream:
            stream.truncate(content.rfind(b"\n") + 1)
