"""batfit-lab export: one cycle's fitted cell as a BPX file."""

from collections.abc import Sequence
from pathlib import Path

from batfit_lab.base import console
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Settings
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.loading import load_life


class Options(Settings):
    cycle: int | None = None
    file: str | None = None
    out: Path


def main(words: Sequence[str]) -> None:
    config, folders = load_config_and_files("export", words)
    options = Options.pick(config)
    if len(folders) != 1:
        raise InputError(
            "Give one folder that diagnose wrote, as in: export outputs/life cycle=400"
        )
    exported = load_life(folders[0]).cell(options.cycle, options.file).to_bpx(options.out)
    console.say(f"Wrote {exported.path}. {exported}")
