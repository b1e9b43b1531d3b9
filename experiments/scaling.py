"""How many simulations 6, 16 and 27 factors need, and whether more steps would do as well."""

import json

from common import batfit, keep_figure, metrics_of, record, sweep

from batfit_lab.studies.definition import as_overrides, read_sweep

SWEEP, CONTROL_DRAWS = "scaling_seeds", 60_000


def with_twice_the_steps(data: str) -> dict[str, float]:
    fixed = read_sweep(SWEEP).fixed
    longer = {"model.steps": 2 * fixed[f"+steps_for.n{CONTROL_DRAWS}"]}
    words = as_overrides(fixed | longer | {"data": data, "data.use_train": CONTROL_DRAWS})
    found = metrics_of(batfit("train", f"scaling_longer_{data}", *words))
    return {key: found[key] for key in ("pe", "ce", "val_loss", "steps")}


out = sweep(SWEEP)
keep_figure(out / "figures" / "scaling.png", "scaling")
controls = {data: with_twice_the_steps(data) for data in ("p2d_6", "p2d_27")}
record("scaling", json.loads((out / "scaling.json").read_text()) | {"twice_the_steps": controls})
