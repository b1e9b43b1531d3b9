"""batfit-lab evaluate: metrics, calibration and error maps on simulated curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from batfit_lab.base import console
from batfit_lab.evaluation.metrics import headline, is_miscalibrated
from batfit_lab.studies.config import load_config
from batfit_lab.studies.evaluating import evaluate


def main(words: Sequence[str]) -> None:
    config = load_config("evaluate", words)
    found = evaluate(config)
    console.say(f"{'Surrogate' if 'mae_mv' in found else 'Network'}: {headline(found)}.")
    if "pe" in found:
        _show_factors(found)
    if refined := found.get("refined"):
        console.say(f"Refined: {headline(refined)}; {refined['converged_share']:.0%} converged.")
    for name, each in found.get("comparison", {}).items():
        console.say(f"On MCMC's curves, {name}: {headline(each)}.")
    if "windows" in found:
        console.say("For what to measure, see figures/error_by_window.png and error_by_rate.png.")
    console.say(f"The results are in {config['out']}")


def _show_factors(found: dict[str, Any]) -> None:
    errors, held, p_values = (found[f"{key}_by_factor"] for key in ("pe", "coverage", "rank_p"))
    fails = is_miscalibrated(np.array([*p_values.values()]))
    console.table(
        ("factor", "PE, %", "2σ interval holds, % (of 95.4)", "ranks"),
        (
            (name, f"{errors[name]:.2f}", f"{held[name]:.1f}", "not flat" if has_failed else "")
            for name, has_failed in zip(errors, fails, strict=True)
        ),
    )
    console.say(f"`sample` would warn of {found['warned_share']:.1%} of these curves, each alone.")
