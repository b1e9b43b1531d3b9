"""batfit-lab explain: SHAP values of a factor's posterior mean along the curve."""

from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.explaining import write_explanation


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("explain", words)
    gap = write_explanation(config, files)["largest_gap"]
    console.say(f"The values add up to the prediction less the baseline within {gap:.2g}.")
    console.say(f"See {config['out']}")
