"""The inventories of a cell that its ageing modes are losses of: lithium, and each material."""

from collections.abc import Sequence
from typing import Any

from batfit_lab.cells.cell import Design

MAIN_MODES = ("lli", "lam_pe", "lam_ne")  # every table of results has their columns
LAM = {"cathode": "lam_pe", "anode": "lam_ne"}


def inventories(design: Design, lithium: Any, capacities: Sequence[Any]) -> dict[str, Any]:
    """What each mode is a loss of, from all the lithium and each material's capacity."""
    found = {"lli": lithium, "lam_pe": 0.0, "lam_ne": 0.0}
    for (side, particle), capacity in zip(design.materials, capacities, strict=True):
        found["lli"] = found["lli"] - getattr(design, side).x_uncounted * capacity
        found[LAM[side]] = found[LAM[side]] + capacity
        if getattr(design, side).blend:
            found[f"lam_{particle.name}"] = found.get(f"lam_{particle.name}", 0.0) + capacity
    return found
