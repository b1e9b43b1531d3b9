"""batfit-lab train, and train.py: one run, a multirun or a sweep, through Hydra."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from batfit_lab.base.cluster import is_first_rank, place_among_ranks, srun_tasks
from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import targets_in
from batfit_lab.studies.config import CONF, hydra_errors, quoted, resolve, translate
from batfit_lab.studies.naming import labelled, swept_among, varied
from batfit_lab.studies.rerun import with_saved_config


class _Refused(BaseException):
    """Carries bad input past Hydra, which would head it with a list of all overrides."""


def job(config: DictConfig) -> None:
    """What each Hydra job runs."""
    from batfit_lab.studies.run import as_begun, run

    values, number = labelled(resolve(config), HydraConfig.get()), config.trial
    is_alone = HydraConfig.get().mode == RunMode.RUN
    out = Path(HydraConfig.get().runtime.output_dir)
    if number is None:
        try:
            if is_alone and "basic_launcher" not in str(HydraConfig.get().launcher._target_):
                raise InputError(
                    "A launcher takes only multiruns, so this would train here. Add -m."
                )
            run(values, out)
        except (InputError, OSError) as error:
            if is_alone:
                raise _Refused(error) from None
            raise
    else:
        from batfit_lab.studies.trial import run_trial

        run_trial(partial(run, as_begun(values, out), out), out, number)


def train(*words: object) -> Any:
    """Do what `python train.py` does for one run, and return its estimator.

    Args:
        words: those of the command.

    Example:
        >>> estimator = bl.train("model=cnpe_dual", "data=xcel", "out=outputs/published")
    """
    from batfit_lab.inference.storage import load

    if {"-m", "--multirun"} & set(words):
        raise InputError("train returns one estimator. For a multirun, use the command, or a loop.")
    finished: list[tuple[Path, list[str]]] = []

    def job_and_note(config: DictConfig) -> None:
        job(config)
        out = Path(HydraConfig.get().runtime.output_dir)
        finished.append((out, targets_in(resolve(config))))

    main([str(word) for word in words], job_and_note)
    return load(finished[0][0], trust=finished[0][1]) if finished and is_first_rank() else None


def main(words: Sequence[str], task: Callable[[DictConfig], None] = job) -> None:
    if place_among_ranks()[1] > srun_tasks():
        raise InputError(
            "Under mpiexec, every rank would train alone into the same folder. Run train without "
            "it, with trainer.devices=N or under srun. Only `simulate` needs MPI."
        )
    overrides = translate(with_saved_config(words))
    with hydra_errors():
        overrides += [varied(swept)] if (swept := swept_among(overrides)) else []
    flags_first = sorted(overrides, key=lambda word: "=" in word or word.startswith("~"))
    arguments = [_as_sweeper(word, words) for word in flags_first]
    program, sys.argv = sys.argv, ["train.py", *(part for each in arguments for part in each)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let errors through, to be reported like all others
    root = logging.getLogger()
    level, handlers = root.level, root.handlers[:]
    try:
        with hydra_errors():
            hydra.main(str(CONF), "train", version_base="1.3")(task)()
    except _Refused as refusal:
        raise refusal.args[0] from None
    finally:
        sys.argv, root.handlers = program, handlers  # Hydra takes both over
        root.setLevel(level)


def _as_sweeper(word: str, words: Sequence[str]) -> list[str]:
    """`sweep=NAME` chooses our Hydra sweeper, and by default a folder that a rerun finds."""
    if word.startswith("objective="):
        if not any(each.startswith("sweep=") for each in words):
            raise InputError("objective= is for a sweep. Add -m sweep=NAME, or leave it out.")
        return [f"hydra.sweeper.{word}"]
    if not word.startswith("sweep="):
        return [word]
    if not {"-m", "--multirun"} & set(words):
        raise InputError(f"A sweep is a multirun. Add -m, as in: python train.py -m {word}")
    name = word.removeprefix("sweep=")
    overrides = ["hydra/sweeper=study", f"hydra.sweeper.sweep={quoted(name)}"]
    if not any(each.startswith("out=") for each in words):
        overrides.append(f"out={quoted(Path('outputs/sweeps') / Path(name).stem)}")
    return overrides
