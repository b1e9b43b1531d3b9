"""A piece as it would be if it had been cut out of a longer step.

The model starts at rest. A log may start in mid-charge, with gradients in the particles that take
a quarter of an hour to build, and a fit would put their absence down to the electrodes' sizes.
Nothing in such a log says which it was, so it is fitted both ways.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.diagnosis.history.records import PACE, Course, Record

MOST_LEAD_S, MOST_LEAD = 1800.0, 0.25  # the second in capacities
# A past that began at the voltage's very limit would keep the fit from moving the start that way.
OF_ROOM, LEAST_ROOM = 0.6, 1e-3


def led_in(cell_type: CellType, records: Sequence[Record], states: Array) -> list[Record]:
    """Each that may be cut, after a stretch of its first current. `states` may be rough."""
    empty, full = cell_type.window(states, cell_type.facts.voltage_range_v)
    is_charge = np.array([each.course.current_a[0] > 0 for each in records])
    rooms = np.where(is_charge, states[:, at.START] - empty, full - states[:, at.START])
    return [
        _led_in(record, room, cell_type.model.capacity_ah) if record.may_be_cut else record
        for record, room in zip(records, np.fmax(rooms, LEAST_ROOM), strict=True)
    ]


def _led_in(record: Record, room: float, capacity_ah: float) -> Record:
    logged, c_rate = record.course, record.course.current_a[0] / capacity_ah
    lead_s = min(MOST_LEAD_S, 3600 * min(MOST_LEAD, OF_ROOM * room) / abs(c_rate))
    course = Course(
        np.append(0.0, logged.time_s + lead_s),
        np.append(logged.current_a[0], logged.current_a),
        np.append(logged.temperature_k[0], logged.temperature_k),
        logged.points + 1,
        logged.is_chambers,
    )
    plan, passed = course.plan(capacity_ah, PACE), c_rate * lead_s / 3600
    return replace(record, course=course, plan=plan, came_from=np.sign(c_rate), led_in=passed)
