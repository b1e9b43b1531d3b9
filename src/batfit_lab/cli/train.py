"""batfit-lab train, and train.py: one run, a multirun or a sweep, through Hydra."""

import logging
import os
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from batfit_lab.base.errors import InputError
from batfit_lab.studies.config import CONF, hydra_errors, quoted, resolve, translate


class _Refused(BaseException):
    """Carries bad input past Hydra, which would head it with a list of all overrides."""


def job(config: DictConfig) -> None:
    """What each Hydra job runs."""
    from batfit_lab.studies.run import as_begun, run

    values = resolve(config)
    is_alone = HydraConfig.get().mode == RunMode.RUN
    out = Path(HydraConfig.get().runtime.output_dir)
    if (number := values.pop("trial")) is None:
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


def main(words: Sequence[str]) -> None:
    flags_first = sorted(translate(words), key=lambda word: "=" in word or word.startswith("~"))
    arguments = [_as_sweeper(word, words) for word in flags_first]
    program, sys.argv = sys.argv, ["train.py", *(part for each in arguments for part in each)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let errors through, to be reported like all others
    root = logging.getLogger()
    level, handlers = root.level, root.handlers[:]
    try:
        with hydra_errors():
            hydra.main(str(CONF), "train", version_base="1.3")(job)()
    except _Refused as refusal:
        raise refusal.args[0] from None
    finally:
        sys.argv, root.handlers = program, handlers  # Hydra takes both over
        root.setLevel(level)


def _as_sweeper(word: str, words: Sequence[str]) -> list[str]:
    """`sweep=NAME` chooses our Hydra sweeper, and by default a folder that a rerun finds."""
    if not word.startswith("sweep="):
        return [word]
    if not {"-m", "--multirun"} & set(words):
        raise InputError(f"A sweep is a multirun. Add -m, as in: python train.py -m {word}")
    name = word.removeprefix("sweep=")
    overrides = ["hydra/sweeper=study", f"hydra.sweeper.sweep={quoted(name)}"]
    if not any(each.startswith("out=") for each in words):
        overrides.append(f"out={quoted(Path('outputs/sweeps') / Path(name).stem)}")
    return overrides
