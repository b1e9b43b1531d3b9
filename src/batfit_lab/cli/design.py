"""batfit-lab design: the next test, the fastest charge, or a protocol for a network."""

from collections.abc import Sequence

from batfit_lab.base.errors import InputError
from batfit_lab.studies.config import TASK_GROUPS, load_config
from batfit_lab.studies.designing import design
from batfit_lab.studies.naming import is_among


def main(words: Sequence[str]) -> None:
    config = load_config("design", words)
    of_task = [word for word in words if is_among(word, ("data", "regime", *TASK_GROUPS))]
    if config["life"] and of_task:
        raise InputError(f"{of_task[0]} is for a network's protocol. With life=, leave it out.")
    design(config)
