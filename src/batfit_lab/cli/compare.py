"""batfit-lab compare: training runs side by side."""

from collections.abc import Sequence

from batfit_lab.base.errors import InputError
from batfit_lab.base.outputs import output_folder
from batfit_lab.studies.comparing import compare
from batfit_lab.studies.config import load_config_and_files


def main(words: Sequence[str]) -> None:
    config, folders = load_config_and_files("compare", words)
    if not folders:
        raise InputError("No run was given. Name the out= folders of some, or of a multirun.")
    compare(folders, output_folder(config, ()))
