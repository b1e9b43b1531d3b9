"""Flow matching beside the flow and the CNPE, at equal training time, over three seeds.

`pace` times a short run of each, and needs an idle machine. `runs` then gives each the steps that
fit the budget at that pace, so that its schedule ends in time.
"""

import json

import pandas as pd
from common import CHOSEN, RESULTS, RUNS, batfit, keep_figure, metrics_of, record_part

BUDGET_S, PACING_STEPS, SEEDS = 75, 500, range(3)
MODELS = {
    "flow": ("model=flow",),
    "flow_matching": ("model=flow", "model/head=flow_matching"),
    "cnpe": ("model=cnpe",),
}
TESTING = ("data.n_val=1000", "data.n_test=2000", "test.n_samples=200", "test.ve_curves=200")


def pace() -> dict[str, float]:
    """Steps in a second, once the first round has warmed up."""
    found = {}
    for name, words in MODELS.items():
        run = batfit("train", f"heads_pace_{name}", *words, *TESTING, f"model.steps={PACING_STEPS}")
        logged = pd.read_csv(next(run.glob("logs/*/metrics.csv")))["examples_per_s"].dropna()
        found[name] = logged[len(logged) // 2 :].median() / metrics_of(run)["batch_size"]
    return found


def runs() -> dict[str, object]:
    steps_per_s = json.loads((RESULTS / "heads.json").read_text())["pace"]
    folders = [
        batfit(
            "train", f"heads_{name}_{seed}", *words, *TESTING, f"seed={seed}",
            f"model.steps={round(BUDGET_S * steps_per_s[name], -1):.0f}",
        )
        for name, words in MODELS.items()
        for seed in SEEDS
    ]  # fmt: skip
    out = batfit("compare", "heads", *folders, done="seeds.csv")
    keep_figure(out / "comparison.png", "heads")
    table = pd.read_csv(RUNS / "heads" / "seeds.csv").set_axis(list(MODELS))
    return table.filter(regex=r"^(model\.steps|pe|ce|ve_mv)").to_dict("index")


for part in CHOSEN or ("pace", "runs"):
    record_part("heads", part, {"pace": pace, "runs": runs}[part]())
