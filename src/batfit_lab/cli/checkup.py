"""batfit-lab checkup: reference LLI and LAM from slow curves."""

from collections.abc import Sequence
from pathlib import Path

from batfit_lab.base import console
from batfit_lab.cli.printing import show_modes, warn_of_verdicts
from batfit_lab.studies.checkups import check_up
from batfit_lab.studies.config import load_config_and_files


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("checkup", words)
    table = check_up(config, files)
    show_modes(table, len(table))
    warn_of_verdicts(table)
    file = Path(config["out"]) / "checkup.csv"
    console.say(f"To overlay these on a diagnosis, give infer reference={file}")
