"""batfit-lab mcmc: NUTS through a surrogate, on simulated or measured curves."""

from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.evaluation.metrics import headline
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.sampling import sample_baseline


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("mcmc", words)
    found, out = sample_baseline(config, files), config["out"]
    if "pe" in found:
        console.say(f"MCMC: {headline(found)}, of which {found['converged_share']:.0%} converged.")
    console.say(
        f"Medians: R-hat {found['r_hat_median']:.2f}, "
        f"effective size {found['effective_size_median']:.0f}, "
        f"sigma {found['sigma_mv_median']:.2f} mV. Divergences: {found['divergences']}. See {out}"
    )
