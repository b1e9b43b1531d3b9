"""What is believed of a life's states before its voltages are fitted.

With age running from 0 to 1 over a life, these are the distances of `distances.py`:

    a first cycle is like a usual cell     d = (value - usual) / usual_sd
    a value walks                          d = (Δvalue - its usual change) / (life_sd √Δage)
    and so does its slope                  d = Δslope / (bend_sd √Δage)

None depends on how many cycles were logged. Their heavy tails keep a knee or a sudden loss, if
the data insist on it. Lithium is the exception: a fit could trade a leap in it for a leap in where
the cycle starts. So its bends are Gaussian, and sharp only where the measured capacity's are.

`starts.py` adds where each cycle starts. The shared values are standard normals.
"""

from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Model
from batfit_lab.celltypes.parameters import column
from batfit_lab.diagnosis.fit.distances import GAUSSIAN, Distances
from batfit_lab.diagnosis.fit.settings import PriorSettings
from batfit_lab.diagnosis.fit.starts import LikeStarts
from batfit_lab.diagnosis.history.part import Part

ONE_SIDED = 1e3  # a distance that is this much softer on one side costs nothing there


@dataclass(frozen=True)
class Prior:
    """All that is believed of a problem's states."""

    linear: Distances
    like_starts: LikeStarts | None = None

    def near(self, states: Array) -> list[Distances]:
        """As distances that are exact at these states, and linear around them."""
        ties = [self.like_starts.near(states)] if self.like_starts else []
        return [self.linear, *ties]

    def cost(self, states: Array) -> float:
        return sum(each.cost(states) for each in self.near(states))


def life_sds(settings: PriorSettings, model: Model) -> Array:
    """[values]: of each one's change over a whole life."""
    found = column(model.state_table, "life_sd")
    found[at.CATHODE] *= settings.flat_cathode_share if model.has_flat_cathode else 1.0
    return found


def over_life(settings: PriorSettings, model: Model, part: Part, first: int = 0) -> Distances:
    """How one life's states change. Its cycles lie from `first` on among the problem's."""
    table, spans = model.state_table, part.spans[:, None]
    places = (first + np.arange(len(part.rows)))[:, None] * len(table) + np.arange(len(table))
    life_sd, bend_sd = life_sds(settings, model), column(table, "bend_sd")
    gain_stiffness = np.nan_to_num(column(table, "life_sd") / column(table, "gain_sd"), nan=1.0)
    life_sd[at.is_inventory(len(table))] *= part.lived_share
    per_change = 1 / (life_sd * np.sqrt(spans))
    usual_change = -np.outer(spans / (spans.sum() or 1.0), _usual_losses(settings, model, part))
    steps = [places[1:], places[:-1]]
    walk = Distances.of(
        steps, [per_change, -per_change], settings.degrees, usual_change * per_change
    )
    # What more it costs to gain, as a distance that is all but free on its other side.
    per_gain = per_change * np.sqrt(gain_stiffness**2 - 1) / ONE_SIDED
    gains = Distances.of(steps, [per_gain, -per_gain], settings.degrees, 0.0, ONE_SIDED)

    is_lithium = np.arange(len(table)) == at.LITHIUM
    capacity_bends = np.diff(np.diff(part.history.log_fade[part.rows])[:, None] / spans, axis=0)
    per_bend = 1 / np.hypot(
        bend_sd * np.sqrt((spans[1:] + spans[:-1]) / 2),
        is_lithium * settings.bend_per_capacity_bend * capacity_bends,
    )
    later, earlier = per_bend / spans[1:], per_bend / spans[:-1]
    bends = Distances.of(
        [places[2:], places[1:-1], places[:-2]],
        [later, -later - earlier, earlier],
        np.where(is_lithium, GAUSSIAN, settings.degrees),
    )
    return Distances.joined([walk, gains, bends])


def _usual_losses(settings: PriorSettings, model: Model, part: Part) -> Array:
    """[values]: the fall in each one's logarithm over these cycles, to go with their fade."""
    found, fade = np.zeros(len(model.state_table)), np.ptp(part.history.lasting_fade[part.rows])
    found[at.SIZES :] = settings.material_per_fade * fade
    found[at.CATHODE] *= not model.has_flat_cathode
    return found


def each_cycle(settings: PriorSettings, model: Model, shares: Array) -> Distances:
    """Of the values that are no part of ageing. A cycle's prior counts as much as its data."""
    table = model.state_table
    places = np.arange(len(shares) * len(table)).reshape(len(shares), -1)
    per_sd = 1 / column(table, "cycle_sd")
    return Distances.of([places], [per_sd], settings.degrees, shares=shares[:, None])


def usual_cell(settings: PriorSettings, model: Model, first: int = 0) -> Distances:
    """Of a cell's first cycle: usual rates, and a usual balance whatever the cell's size."""
    table = model.state_table
    own, per_sd = np.arange(len(table)), 1 / column(table, "usual_sd")
    against = own.copy()
    against[[at.LITHIUM, at.ANODE]] = at.CATHODE
    against[at.SIZES + 2 :] = at.SIZES + model.sides[2:]
    is_lithium, offset = own == at.LITHIUM, first * len(table)
    return Distances.of(
        [offset + own, offset + against],
        [per_sd, -per_sd * (against != own)],
        degrees=np.where(is_lithium | (own == at.ANODE), GAUSSIAN, settings.degrees),
        targets=per_sd * np.where(own == at.SERIES_V, settings.usual_series_v, 0.0),
        gain_stiffness=np.where(
            is_lithium, table[at.LITHIUM].usual_sd / settings.most_lithium_sd, 1
        ),
    )


def like_fresh(settings: PriorSettings, model: Model, fresh: Array, first: int = 0) -> Distances:
    """Of a cell's first cycle, which is near to the fresh state of its type."""
    return near_state(settings, fresh, settings.from_fresh * life_sds(settings, model), first)


def near_state(settings: PriorSettings, states: Array, sd: Array, first: int = 0) -> Distances:
    """Of a problem's cycles from `first` on, which are known to lie within `sd` of these states."""
    places = first * states.shape[-1] + np.arange(states.size).reshape(states.shape)
    return Distances.of([places], [1 / sd], settings.degrees, states / sd)
