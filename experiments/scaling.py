"""How many simulations 6, 16 and 27 factors need."""

import json

from common import keep_figure, record, sweep

out = sweep("scaling_seeds")
record("scaling", json.loads((out / "scaling.json").read_text()))
keep_figure(out / "figures" / "scaling.png", "scaling")
