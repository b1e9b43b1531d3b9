"""batfit-lab preview: whether a prior covers the user's curves, before any training."""

from collections.abc import Sequence
from pathlib import Path

from batfit_lab.base import console
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.previewing import preview


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("preview", words)
    found = preview(config, files)
    covered = found["covered"]
    console.say(f"{found['n_simulated']:,} of {config['n_draws']:,} prior draws have a curve.")
    console.say(f"The prior covers {covered.sum():,} of your {len(covered):,} cycle(s).")
    if not covered.all():
        console.say(f"{found['remedy']}: a trained estimator would flag the others.")
    console.say(f"See {Path(config['out']) / 'preview.png'}")
