"""A measured cycle, made ready to fit: the current to replay, and the points to compare at."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from batfit_lab.base.arrays import Array
from batfit_lab.cyclers.cycles import WholeCycle
from batfit_lab.cyclers.gaps import describe_gap
from batfit_lab.diagnosis.history.switches import JUMP_C, SETTLING_S, Rows, with_switches
from batfit_lab.solvers import replay

PACE = replay.Pace(first_s=3.0, growth=0.8, share=0.02)
STEADY_SHARE = 0.05  # a larger change of current between two rows is a jump
MOSTLY_SWITCHES = 0.2  # of the rows: such a log has too few settled ones to keep to those
MIN_POINTS, MAX_POINTS = 8, 400
# Points are spaced along the curve, whose length counts the capacities passed, and these:
LENGTH_PER_V, STILL_V = 0.3, 1e-5  # of a voltage that moves by more than this from row to row
LENGTH_PER_C_RATE = 0.05  # of a current that changes smoothly, as in a hold
LENGTH_PER_RELAXATION, RELAXATION_S = 0.03, 20.0  # for each e-fold of a rest's time, after this
SPACING = 0.02  # a whole discharge is about 1.5 long
LEAST_DISCHARGE = 0.3  # of the charge: with less, the cycle's capacity is that of its charge
OPENING_SHARE = 0.1  # of a cycle's swing
BLIP_SHARE = 0.02  # of the points
LEAST_LOAD = 0.1  # of a cycle's usual current: a sensor reads a trickle in a rest
STEEP_V = 0.5  # per capacity: only on such a slope does a voltage say where a step ends
WALL_V = 4.0  # likewise: a layered oxide ends its charge on a third of this
CHARGE, DISCHARGE = 1.0, -1.0
LEAST_MOVE = 1e-4  # of the capacity, over which a slope is taken


@dataclass(frozen=True)
class Points:
    """Where the model is compared with the measurement. Every array is [points]."""

    time_s: Array
    c_rate: Array
    voltage_v: Array
    charge: Array  # in capacities, from the cycle's start
    along: Array  # the place along the curve, by which errors are correlated
    slope_v: Array  # the size of the voltage's slope against `charge`

    def __len__(self) -> int:
        return len(self.time_s)

    def longest_move(self, direction: float) -> Array:
        """The points under load of the longest charge, or discharge."""
        charge = direction * self.charge
        end = int((charge - np.minimum.accumulate(charge)).argmax())
        rows = np.arange(charge[: end + 1].argmin(), end + 1)
        c_rates = direction * self.c_rate[rows]
        return rows[c_rates > max(LEAST_LOAD * np.median(c_rates), 0.0)]

    def up_to_a_steep_end(self, direction: float) -> Array:
        """As `longest_move`. There are none if that ends on a plateau."""
        rows = self.longest_move(direction)
        return rows if len(rows) > 1 and self.slope_v[rows[-1]] > STEEP_V else rows[:0]

    def top_of_wall(self) -> int | None:
        """The last point of a charge that ends as steeply as only an emptied cathode makes it."""
        rows = self.longest_move(CHARGE)
        return int(rows[-1]) if len(rows) > 1 and self.slope_v[rows[-1]] > WALL_V else None


class Course(NamedTuple):
    """What was done to the cell, as `replay` takes it. A temperature of 0 was not logged."""

    time_s: Array
    current_a: Array
    temperature_k: Array
    points: Array  # which of these rows are compared
    is_chambers: bool = False  # whether the temperature is the surroundings', and not the cell's

    @property
    def has_probe(self) -> bool:
        """Whether the cell's own temperature was logged."""
        return bool(self.temperature_k.any()) and not self.is_chambers

    @property
    def surroundings_k(self) -> float:
        """Roughly, before any fit: a cell comes nearest to them when it is coolest."""
        return float(self.temperature_k.mean() if self.is_chambers else self.temperature_k.min())

    def between(self, first: int, last: int) -> "Course":
        """From one of its points to another. From the first, it keeps what came before that."""
        rows = slice(self.points[first] if first else 0, self.points[last] + 1)
        return self._replace(
            time_s=self.time_s[rows],
            current_a=self.current_a[rows],
            temperature_k=self.temperature_k[rows],
            points=self.points[first : last + 1] - rows.start,
        )

    def carried_on(self, farther_ah: Array) -> "Course":
        """At its last current, with a further point where it has passed each of these charges."""
        later_s = self.time_s[-1] + 3600 * farther_ah / abs(self.current_a[-1])
        return self._replace(
            time_s=np.append(self.time_s, later_s),
            current_a=np.pad(self.current_a, (0, len(later_s)), mode="edge"),
            temperature_k=np.pad(self.temperature_k, (0, len(later_s)), mode="edge"),
            points=np.append(self.points, len(self.time_s) + np.arange(len(later_s))),
        )

    def plan(self, capacity_ah: float, pace: replay.Pace) -> Array:
        plan = replay.plan_steps(self.time_s, self.current_a, self.temperature_k, capacity_ah, pace)
        numbers = np.full(len(self.time_s) + 1, -1.0)  # the last stands for the steps between rows
        numbers[self.points] = np.arange(len(self.points))
        plan[:, replay.POINT] = numbers[plan[:, replay.POINT].astype(int)]
        if self.is_chambers:
            plan[:, replay.SURROUNDINGS_K], plan[:, replay.LOGGED_K] = plan[:, replay.LOGGED_K], 0.0
        return plan


@dataclass(frozen=True)
class Record:
    file: str
    number: int
    cycles_old: float  # its number, counted on across files
    course: Course
    plan: Array
    points: Points
    came_from: float  # 1 after a charge, -1 after a discharge
    capacity_ah: float  # its largest discharge, or its charge if it has none
    fault: str  # why its charge is not known, if so
    may_be_cut: bool  # whether the log leaves open that its first step began earlier
    led_in: float = 0.0  # the capacities that `course` passes before the log's first row

    @property
    def opens_with_discharge(self) -> bool:
        """Whether the charge first moves far by falling. A pulse before that does not count."""
        charge = self.points.charge
        return bool(charge[(np.abs(charge) >= OPENING_SHARE * np.ptp(charge)).argmax()] < 0)


@dataclass(frozen=True)
class Batch:
    """Records end to end."""

    records: Sequence[Record]

    def __len__(self) -> int:
        return len(self.records)

    @cached_property
    def points(self) -> Points:
        names = [each.name for each in fields(Points)]
        return Points(*(np.concatenate([vars(r.points)[n] for r in self.records]) for n in names))

    @cached_property
    def edges(self) -> Array:
        """[records + 1]: where each record's points begin, and the last one's end."""
        return np.cumsum([0, *(len(each.points) for each in self.records)])

    @cached_property
    def cycle(self) -> Array:
        """[points]: the record of each."""
        return np.repeat(np.arange(len(self)), np.diff(self.edges))

    @cached_property
    def courses(self) -> tuple[list[Array], Array, Array]:
        """The plans, and each cell's past, as a `Model` takes them."""
        came_from, led_in = np.array([(r.came_from, r.led_in) for r in self.records]).T
        return [r.plan for r in self.records], came_from, led_in

    @property
    def top_c_rate(self) -> float:
        """But for a blip as the cycler switches."""
        return float(np.quantile(np.abs(self.points.c_rate), 1 - BLIP_SHARE))

    def split(self, values: Array) -> list[Array]:
        return np.split(values, self.edges[1:-1])

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.edges[:-1])

    def means(self, values: Array) -> Array:
        return self.sums(values) / np.diff(self.edges)


def prepare(cycle: WholeCycle, file: str, cycles_old: float, capacity_ah: float) -> Record | None:
    """None if too little of it was logged."""
    rows = with_switches(cycle, capacity_ah)
    time_s, c_rate = rows.time_s, rows.c_rate
    charge = np.append(0.0, np.cumsum(np.diff(time_s) * (c_rate[1:] + c_rate[:-1]) / 2 / 3600))
    least_jump_c = np.maximum(JUMP_C, STEADY_SHARE * np.abs(c_rate[1:]))
    is_jump = np.append(True, np.abs(np.diff(c_rate)) > least_jump_c)
    is_switch = is_jump & np.append(True, np.diff(time_s) < SETTLING_S)
    since_s = time_s - np.maximum.accumulate(np.where(is_switch, time_s, 0))
    is_settled = (since_s >= SETTLING_S) | (is_switch.mean() > MOSTLY_SWITCHES)
    usable = np.flatnonzero(np.isfinite(rows.voltage_v) & is_settled)
    if len(usable) < MIN_POINTS:
        return None
    along = _length(rows, charge, usable, is_jump, is_switch, since_s)
    spacing = max(SPACING, along[-1] / MAX_POINTS)
    firsts = np.unique(along[usable] // spacing, return_index=True)[1]
    at = np.union1d(usable[firsts], usable[-1:])
    kept = np.union1d(at, np.flatnonzero(is_jump | np.append(is_jump[1:], True)))
    current_a = capacity_ah * _conserving(time_s[kept], c_rate[kept], charge[kept])
    course = Course(time_s[kept], current_a, rows.temperature_k[kept], np.searchsorted(kept, at))
    slope_v = _slope_v(charge[at], rows.voltage_v[at], c_rate[at])
    discharge, swing = (np.maximum.accumulate(charge) - charge).max(), np.ptp(charge)
    return Record(
        file,
        cycle.number,
        cycles_old,
        course,
        course.plan(capacity_ah, PACE),
        Points(time_s[at], c_rate[at], rows.voltage_v[at], charge[at], along[at], slope_v),
        cycle.came_from,
        capacity_ah * (discharge if discharge > LEAST_DISCHARGE * swing else swing),
        describe_gap(cycle.log, cycle.rows),
        may_be_cut=not cycle.follows_on and abs(c_rate[0]) > JUMP_C,
    )


def _length(
    rows: Rows, charge: Array, usable: Array, is_jump: Array, is_switch: Array, since_s: Array
) -> Array:
    """[rows]: the length of the curve so far."""
    filled_v = np.interp(np.arange(len(charge)), usable, rows.voltage_v[usable])
    # Noise would add to the length of a densely logged curve.
    smooth_v = uniform_filter1d(filled_v, 1 + 2 * (len(filled_v) // 1000), mode="nearest")
    is_calm = (since_s[:-1] >= SETTLING_S) & ~is_jump[1:]
    is_resting = np.abs(rows.c_rate[1:]) < JUMP_C
    relaxation = np.diff(np.log1p(since_s / RELAXATION_S)).clip(0)
    lengths = (
        np.abs(np.diff(charge))
        + LENGTH_PER_V * (np.abs(np.diff(smooth_v)) - STILL_V).clip(0) * is_calm
        + LENGTH_PER_RELAXATION * relaxation * is_resting
        + LENGTH_PER_C_RATE * np.abs(np.diff(rows.c_rate)) * ~is_switch[1:]
    )
    return np.append(0.0, np.cumsum(lengths))


def _conserving(time_s: Array, c_rate: Array, charge: Array) -> Array:
    """The kept rows' currents, nudged so that lines between them pass the logged charge."""
    steps_s = np.diff(time_s)
    spans_s = np.pad(steps_s, 1)
    for _ in range(3):
        missed = np.pad(3600 * np.diff(charge) - steps_s * (c_rate[1:] + c_rate[:-1]) / 2, 1)
        c_rate = c_rate + (missed[1:] + missed[:-1]) / np.maximum(spans_s[1:] + spans_s[:-1], 1e-9)
    return c_rate


def _slope_v(charge: Array, voltage_v: Array, c_rate: Array) -> Array:
    """Where the current is steady. A rest or a drive cycle takes that at the nearest charge."""
    is_steady = np.abs(np.diff(c_rate)) < STEADY_SHARE * np.abs(c_rate[1:])
    steady = np.flatnonzero(is_steady & (np.abs(np.diff(charge)) > LEAST_MOVE))
    if len(steady) < 3:
        return np.ones(len(charge))
    slopes_v = np.abs(np.diff(voltage_v)[steady] / np.diff(charge)[steady])
    apart = np.abs(charge[:, None] - (charge[steady] + charge[steady + 1]) / 2)
    apart += LEAST_MOVE * np.abs(np.arange(len(charge))[:, None] - steady - 0.5)  # breaks ties
    return slopes_v[apart.argmin(axis=1)]
