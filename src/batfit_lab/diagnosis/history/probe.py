"""Whether a logged temperature is the cell's or its chamber's. A heading seldom says.

A probe on the cell follows the load. So the temperature within each cycle is regressed on the heat
that any cell would make, I² and I, through a few time constants. A chamber's drifts or swings by
itself, and the air in it takes up only a slight share of the cell's rise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.cell import Heat
from batfit_lab.diagnosis.history.records import PACE, Course, Record
from batfit_lab.solvers.heat import lagged

N_COMPARED = 12  # cycles
TIME_CONSTANTS_S = (30.0, 100.0, 300.0, 1000.0, 3000.0)
LEAST_EXPLAINED = 0.4  # of the temperature's variance
USUAL_LOSS_V = 0.1  # at 1C
# Of the rise of a usual cell of its size. A temperature that swings by the second is the best guess
# of the cell's whatever moves it, as where a short log catches the cell cooling down.
LEAST_RISE, LEAST_SWING = 0.08, 0.6


def with_chambers_told(records: Sequence[Record], capacity_ah: float) -> list[Record]:
    """One file's records, marked if their temperature is the surroundings'."""
    courses = [records[k].course for k in spread(len(records), N_COMPARED)]
    if not any(each.has_probe for each in courses) or follows_the_load(courses, capacity_ah):
        return list(records)
    marked = [each.course._replace(is_chambers=True) for each in records]
    pairs = zip(records, marked, strict=True)
    return [replace(r, course=course, plan=course.plan(capacity_ah, PACE)) for r, course in pairs]


def follows_the_load(courses: Sequence[Course], capacity_ah: float) -> bool:
    usual = Heat.usual(capacity_ah, 298.15)
    logged_k = np.concatenate([c.temperature_k - c.temperature_k.mean() for c in courses])

    def rises_k(time_constant_s: float) -> Array:
        """[rows, 2]: a usual cell's from its losses, and the shape of an entropic one."""
        found = []
        for each in courses:
            loss_w = USUAL_LOSS_V * each.current_a**2 / capacity_ah
            heats = np.column_stack([loss_w / usual.cooling_w_k, each.current_a])
            rises = lagged(each.time_s, heats, time_constant_s)
            found.append(rises - rises.mean(axis=0))
        return np.vstack(found)

    explained_k = max(
        (each @ np.linalg.lstsq(each, logged_k)[0] for each in map(rises_k, TIME_CONSTANTS_S)),
        key=np.var,
    )
    usual_k = rises_k(usual.capacity_j_k / usual.cooling_w_k)[:, 0]
    is_explained = explained_k.var() > LEAST_EXPLAINED * logged_k.var()
    return bool(logged_k.std() > (LEAST_RISE if is_explained else LEAST_SWING) * usual_k.std())
