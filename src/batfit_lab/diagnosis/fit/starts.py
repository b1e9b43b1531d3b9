"""What is believed of where a cycle starts. Left free, a lone discharge's start takes up the fade.

    after an unbroken log    d = (start - last start - the charge counted since) / sd
    after a like start       d = (the cathode's content - that at the last start) / sd

The second is for discharges. A charger leaves the cathode equally empty whatever the cell's age,
since the anode is flat there. A charge from empty starts on a steep end, which places it.

A flat cathode is tied so at the end of every full charge. There it runs empty within a few rows,
which are too steep to count for much, and yet they are all that shows its lithium.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Model
from batfit_lab.diagnosis.fit.distances import Distances
from batfit_lab.diagnosis.fit.settings import PriorSettings
from batfit_lab.diagnosis.history.part import Part

LEAST_SLOPE_V = 0.01  # per capacity: keeps a plateau's sd finite


def counted(
    settings: PriorSettings, model: Model, part: Part, shares: Array, first: int = 0
) -> Distances:
    """Of one life's cycles that follow on in an unbroken log. Each counts as much as its data."""
    history, earlier = part.history, [each.points.charge for each in part.records[:-1]]
    net, passed = np.reshape([(q[-1], np.abs(np.diff(q)).sum()) for q in earlier], (-1, 2)).T
    sudden_fade = np.diff(history.log_fade[part.rows])
    sd = np.hypot(np.hypot(settings.counting_sd * passed, settings.least_start_sd), sudden_fade)
    per_sd = (history.follows_on[part.rows[1:]] & (np.diff(part.rows) == 1)) / sd
    places = (first + np.arange(len(part.rows))) * len(model.state_table) + at.START
    return Distances.of(
        [places[1:], places[:-1]],
        [per_sd, -per_sd],
        settings.degrees,
        per_sd * net,
        shares=shares[1:],
    )


@dataclass(frozen=True)
class LikeStarts:
    """Ties between neighbouring cycles, where a charger has left the cathode of both."""

    model: Model
    charged: Array  # [cycles]: the capacities that each has passed by then
    per_sd: Array  # [cycles - 1]; 0 where there is no tie
    degrees: float

    @classmethod
    def of(
        cls, settings: PriorSettings, model: Model, parts: Sequence[Part]
    ) -> "LikeStarts | None":
        """None if no two cycles are tied. One life's last is never tied to the next one's first."""
        ties = [_ties(settings, model, each) for each in parts]
        per_sd = np.concatenate([np.append(own, 0.0) for _, own in ties])[:-1]
        charged = np.concatenate([own for own, _ in ties])
        return cls(model, charged, per_sd, settings.degrees) if per_sd.any() else None

    def near(self, states: Array) -> Distances:
        """Linearised at these states."""
        model, n_values = self.model, states.shape[1]
        lithium_ah, cathode_ah = model.lithium_ah(states), model.electrodes_ah(states)[:, 1]
        anode_ah = model.capacity_ah * (states[:, at.START] + self.charged)
        content = (lithium_ah - anode_ah) / cathode_ah
        values = [at.START, at.LITHIUM, at.CATHODE]
        jacobian = np.array([-model.capacity_ah / cathode_ah, lithium_ah / cathode_ah, -content])
        intercept = content - (jacobian * states[:, values].T).sum(axis=0)
        places = np.add.outer(values, n_values * np.arange(len(states)))
        return Distances.of(
            [*places[:, 1:], *places[:, :-1]],
            [*(self.per_sd * jacobian[:, 1:]), *(-self.per_sd * jacobian[:, :-1])],
            self.degrees,
            targets=-self.per_sd * np.diff(intercept),
        )


def are_cut_below(settings: PriorSettings, part: Part, full_v: float) -> bool:
    """Whether a life never comes near full. No charger then left its cells alike."""
    history = part.history
    under_load_v = settings.resistance_growth_v * history.discharge_c_rate
    return history.voltage_range_v[1] + under_load_v < full_v - settings.near_full_v


def _ties(settings: PriorSettings, model: Model, part: Part) -> tuple[Array, Array]:
    """`charged` and `per_sd` of one life."""
    ends = [each.points.top_of_wall() if model.has_flat_cathode else None for each in part.records]
    if sum(end is not None for end in ends) < 2:
        return np.zeros(len(ends)), _per_sd(settings, part)
    charged, c_rate = np.array(
        [
            (np.nan, np.nan) if end is None else (r.points.charge[end], r.points.c_rate[end])
            for r, end in zip(part.records, ends, strict=True)
        ]
    ).T
    by_rate = settings.top_per_c_rate * np.diff(c_rate)
    sd = np.hypot(settings.same_top_sd * np.sqrt(part.spans), by_rate)
    return np.nan_to_num(charged), np.nan_to_num(1 / np.hypot(sd, settings.counting_sd))


def _per_sd(settings: PriorSettings, part: Part) -> Array:
    """Two starts may differ by what their first voltages and capacities do, beyond usual ageing."""
    firsts = [
        (r.points.voltage_v[0], r.points.c_rate[0], r.points.slope_v[0]) for r in part.records
    ]
    (first_v, c_rate, slope_v), root_spans = np.array(firsts).T, np.sqrt(part.spans)
    by_resistance_v = settings.resistance_growth_v * np.abs(c_rate[1:]) * root_spans
    slope_v = np.minimum(slope_v[1:], slope_v[:-1]).clip(LEAST_SLOPE_V, settings.start_slope_v)
    by_voltage = (np.abs(np.diff(first_v)) - by_resistance_v).clip(0) / slope_v
    capacities = np.array([each.capacity_ah for each in part.records]) / part.history.capacity_ah
    by_capacity = (np.abs(np.diff(capacities)) - settings.usual_fade * root_spans).clip(0)
    sd = np.sqrt((settings.same_start_sd * root_spans) ** 2 + by_voltage**2 + by_capacity**2)
    is_discharge = np.array([each.opens_with_discharge for each in part.records])
    return (is_discharge[1:] & is_discharge[:-1]) / sd
