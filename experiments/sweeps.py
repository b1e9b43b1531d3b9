"""The two-core sweeps and the scaling study."""

import json

from common import HERE, batfit, keep_figure, record

from batfit_lab.base.files import write_text

for name in ("cnpe_small", "surrogate_small", "scaling"):
    out = batfit("train", name, "-m", f"sweep={name}", done="best.yaml")
    write_text(HERE / "results" / f"{name}_trials.csv", (out / "trials.csv").read_text())
record("scaling", json.loads((out / "scaling.json").read_text()))
keep_figure(out / "figures" / "scaling.png", "scaling")
