"""A piece as it would be if it had been cut out of a longer step.

The model starts at rest. A log may start in mid-charge, with gradients in the particles that take
a quarter of an hour to build, and a fit would put their absence down to the electrodes' sizes.
Nothing in such a log says which it was, so it is fitted both ways.
"""

from dataclasses import replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Model
from batfit_lab.diagnosis.fit.records import PACE, Course, Record

MOST_LEAD_S, MOST_LEAD = 1800.0, 0.25  # the second in capacities
# A past that began at an electrode's very end would keep the fit from moving the start that way.
OF_ROOM, LEAST_ROOM = 0.6, 1e-3


def led_in(model: Model, record: Record, state: Array) -> Record:
    """After a stretch of its first row's current. `state` need only be near the truth."""
    if not record.may_be_cut:
        return record
    logged, capacity_ah = record.course, model.capacity_ah
    c_rate = logged.current_a[0] / capacity_ah
    fullest = min(model.electrodes_ah(state)[0], model.lithium_ah(state)) / capacity_ah
    room = max(state[at.START] if c_rate > 0 else fullest - state[at.START], LEAST_ROOM)
    lead_s = min(MOST_LEAD_S, 3600 * min(MOST_LEAD, OF_ROOM * room) / abs(c_rate))
    course = Course(
        np.append(0.0, logged.time_s + lead_s),
        np.append(logged.current_a[0], logged.current_a),
        np.append(logged.temperature_k[0], logged.temperature_k),
        logged.points + 1,
    )
    plan, passed = course.plan(capacity_ah, PACE), c_rate * lead_s / 3600
    return replace(record, course=course, plan=plan, came_from=np.sign(c_rate), led_in=passed)
