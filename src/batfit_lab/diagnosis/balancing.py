"""A first guess, from the potentials and one resistance: cheap enough for every chemistry."""

from dataclasses import dataclass

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.diagnosis.records import Record

# Each electrode's content at the cycle's lowest charge, the logarithms of their capacities, the
# overpotential at 1C in V, and how far the surfaces run ahead at 1C.
ANODE_X, CATHODE_X, ANODE_SIZE, CATHODE_SIZE, LOSS_V, LEAD = range(6)
GRID = np.linspace(0, 1, 1025)
WALL_V = 20.0
MOST_ANODE_X = 0.94
N_POINTS, N_CANDIDATES, N_STARTS, N_ITERATIONS = 60, 600, 16, 20


@dataclass(frozen=True)
class Balance:
    potentials_v: Array  # [(after discharge, after charge), (anode, cathode), GRID]
    usual_ratio: float  # the logarithm of the anode's capacity over the cathode's

    @classmethod
    def of(cls, cell: Cell, capacities: Array) -> "Balance":
        sides = [side for side, _ in cell.design.materials]
        levels_v, curves = np.linspace(5, -0.2, 10_000), []
        for charged in (-1, 1):
            rest = Equilibrium.of(cell.tables, sides, charged)
            held = capacities[:, None] * rest.content(levels_v, levels_v)
            for own in (rest.is_anode, ~rest.is_anode):
                share = held[own].sum(axis=0) / capacities[own].sum()
                curves.append(np.interp(GRID.clip(2e-4, 1 - 2e-4), share, levels_v))
        ratio = capacities[rest.is_anode].sum() / capacities[~rest.is_anode].sum()
        return cls(np.reshape(curves, (2, 2, -1)), float(np.log(ratio)))

    def voltage_v(self, values: Array, record: Record, points: Array) -> Array:
        """From values [..., 6]."""
        c_rate, values = record.c_rate[points], values[..., None]
        moved = record.charge[points] - record.charge.min() + values[..., LEAD, :] * c_rate
        total_v = values[..., LOSS_V, :] * c_rate
        for side, sign in enumerate((1, -1)):
            x = values[..., side, :] + sign * moved * np.exp(-values[..., ANODE_SIZE + side, :])
            place = np.nan_to_num(x).clip(0, 1 - 1e-9) * (len(GRID) - 1)
            row, table = place.astype(int), self.potentials_v[:, side]
            low_v, high_v = (table[(c_rate > 0).astype(int), row + k] for k in (0, 1))
            total_v = total_v - sign * (
                low_v + (place - row) * (high_v - low_v) - WALL_V * (x - x.clip(0, 1))
            )
        return total_v

    def fit(
        self, record: Record, starts: Array, earlier: Array | None = None
    ) -> tuple[Array, Array]:
        """From each start [n, 6], side by side. Returns the values and costs, the best first."""
        points = spread(len(record.charge), N_POINTS)
        scale_v = np.hypot(0.01 + 0.01 * np.abs(record.c_rate), 0.01 * record.slope_v)[points]

        def residuals(values: Array) -> Array:
            misfit = (self.voltage_v(values, record, points) - record.voltage_v[points]) / scale_v
            misfit = np.sign(misfit) * np.sqrt(4 * np.log1p(misfit**2 / 4))
            return np.concatenate([misfit, self._doubts(values, record, earlier)], axis=-1)

        values, damping = starts.copy(), np.full(len(starts), 1e-2)
        nudges = np.vstack([np.zeros(6), 1e-4 * np.eye(6)])[:, None]
        found = residuals(values + nudges)
        for _ in range(N_ITERATIONS):
            slopes = np.moveaxis(found[1:] - found[0], 0, 1) / 1e-4
            curvature = slopes @ slopes.mT
            curvature += damping[:, None, None] * curvature * np.eye(6) + 1e-3 * np.eye(6)
            tried = values - np.linalg.solve(curvature, slopes @ found[0][..., None])[..., 0].clip(
                -0.3, 0.3
            )
            new = residuals(tried + nudges)
            better = (new[0] ** 2).sum(axis=1) < (found[0] ** 2).sum(axis=1)
            values[better], found[:, better] = tried[better], new[:, better]
            damping *= np.where(better, 0.2, 8.0)
        costs = (found[0] ** 2).sum(axis=1)
        return values[costs.argsort()], np.sort(costs)

    def _doubts(self, values: Array, record: Record, earlier: Array | None) -> Array:
        ratio = values[..., ANODE_SIZE] - values[..., CATHODE_SIZE]
        lithium = values[..., ANODE_X] * np.exp(ratio) + values[..., CATHODE_X]
        doubts = [(values[..., LEAD] - 0.02) / 0.02, np.minimum(values[..., LOSS_V], 0) / 0.002]
        if earlier is None:
            doubts += [
                (ratio - self.usual_ratio) / 0.15,
                (lithium - 0.92) / 0.08,
                (values[..., LOSS_V] - 0.06) / 0.1,
            ]
            # Cells are built with anode to spare.
            fullest = values[..., ANODE_X] + np.ptp(record.charge) * np.exp(
                -values[..., ANODE_SIZE]
            )
            doubts.append(np.maximum(fullest - MOST_ANODE_X, 0) / 0.005)
        else:
            doubts += [(values[..., k] - earlier[k]) / 0.02 for k in (ANODE_SIZE, CATHODE_SIZE)]
            doubts.append((values[..., LOSS_V] - earlier[LOSS_V]) / 0.03)
        return np.stack(doubts, axis=-1)

    def search(self, record: Record) -> tuple[Array, Array]:
        """From the best of many random balances."""
        low, high = np.array([0, 0.5, 0.45, 0, 0.02, 0.02]), np.array([0.15, 1, 1, 0.6, 0.1, 0.02])
        values = np.random.default_rng(0).uniform(low, high, (N_CANDIDATES, 6))
        values[::3, :4] = np.random.default_rng(1).random((len(values[::3]), 4))  # partial cycles
        values[:, [0, 2]], values[:, [3, 1]] = (
            np.sort(values[:, [0, 2]]),
            np.sort(values[:, [3, 1]]),
        )
        windows = np.abs(values[:, 2:4] - values[:, :2]) + 1e-3  # so far, contents at the top
        values[:, 2:4] = np.log(np.ptp(record.charge) / windows)
        points = spread(len(record.charge), N_POINTS // 2)
        misfit = np.abs(self.voltage_v(values, record, points) - record.voltage_v[points]).mean(
            axis=1
        )
        misfit += 0.003 * np.abs(self._doubts(values, record, None)).sum(axis=1)
        return self.fit(record, values[misfit.argsort()[:N_STARTS]])

    def follow(self, record: Record, earlier: Array) -> Array:
        """Another cycle of the cell, from an earlier one's values."""
        starts = np.tile(earlier, (12, 1))
        starts[:, CATHODE_X] -= np.tile([0, 0.04, 0.12], 4)
        deeper = np.repeat([0, 0.05, 0.25, -0.25], 3)
        starts[:, ANODE_X] += deeper * np.exp(-earlier[ANODE_SIZE])
        starts[:, CATHODE_X] -= deeper * np.exp(-earlier[CATHODE_SIZE])
        return self.fit(record, starts, earlier)[0][0]

    def placed(self, record: Record, values: Array) -> Array:
        """With the same lithium and capacities, moved along the window to suit this cycle."""
        points, tried = spread(len(record.charge), N_POINTS // 2), values[None]
        for shifts in (np.linspace(-1, 1, 101), np.linspace(-0.02, 0.02, 21)):
            tried = tried + np.outer(
                shifts, [np.exp(-values[ANODE_SIZE]), -np.exp(-values[CATHODE_SIZE]), 0, 0, 0, 0]
            )
            misfit = np.abs(self.voltage_v(tried, record, points) - record.voltage_v[points]).mean(
                axis=1
            )
            tried = tried[[misfit.argmin()]]
        return tried[0]


def spread(n: int, most: int) -> Array:
    """Up to `most` of n places, evenly, with the first and the last."""
    return np.unique(np.linspace(0, n - 1, most).round().astype(int))
