"""batfit-lab evaluate: metrics, calibration and error maps on simulated curves."""

from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.evaluation.metrics import headline
from batfit_lab.studies.config import load_config
from batfit_lab.studies.evaluating import evaluate


def main(words: Sequence[str]) -> None:
    config = load_config("evaluate", words)
    found = evaluate(config)
    console.say(f"{'Surrogate' if 'mae_mv' in found else 'Network'}: {headline(found)}.")
    if refined := found.get("refined"):
        console.say(f"Refined: {headline(refined)}; {refined['converged_share']:.0%} converged.")
    for name, each in found.get("comparison", {}).items():
        console.say(f"On MCMC's curves, {name}: {headline(each)}.")
    if "windows" in found:
        console.say("For what to measure, see figures/error_by_window.png and error_by_rate.png.")
    console.say(f"The results are in {config['out']}")
