"""The runs of the published comparison, which several studies read."""

from pathlib import Path
from typing import Any

from common import CHOSEN, batfit

# A task costs most of a core hour, so a study may be given one: `comparison.py charge`.
TASKS = tuple(CHOSEN) or ("discharge", "charge")
NUTS_BUDGET = ("chains=4", "warm_up=200", "kept=400", "max_tree_depth=6")
SHOWN = (
    "pe",
    "pe_interval",
    "pe_s",
    "ce",
    "ce_interval",
    "ve_mv",
    "ve_median_mv",
    "ve_surrogate_mv",
    "n_curves",
    "converged_share",
)


def network(model: str, task: str, regime: str = "", noise: str = "paper") -> Path:
    """Of the study's own regime, unless one is named."""
    name = "_".join(filter(None, (model, task, regime, noise * (noise != "paper"))))
    words = (f"model={model}", f"data=comparison_{task}", f"noise={noise}")
    return batfit("train", name, *words, *[f"regime={regime}"] * bool(regime))


def nuts(task: str, noise: str = "paper", n_curves: int = 20) -> Path:
    words = (f"surrogate={network('surrogate', task)}", f"noise={noise}", f"n_curves={n_curves}")
    return batfit("mcmc", f"nuts_{task}_{noise}", *words, "seed=1", *NUTS_BUDGET)


def evaluation(model: str, task: str) -> Path:
    """On draws that no choice of settings has seen."""
    return batfit(
        "evaluate", f"evaluate_{model}_{task}", f"estimator={network(model, task)}", "seed=1",
        f"surrogate={network('surrogate', task)}", f"mcmc={nuts(task)}",
        f"refine={model == 'flow'}",
    )  # fmt: skip


def brief(found: dict[str, Any], *more: str) -> dict[str, Any]:
    return {key: found[key] for key in (*SHOWN, *more) if key in found}
