"""A first guess, from the potentials and one resistance: cheap enough for every chemistry.

    V = U_cathode(y) - U_anode(x) + offset + loss * C-rate,

where x and y follow the charge passed, and run ahead of it in proportion to the C-rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.corrections import X
from batfit_lab.cells.equilibrium import electrode_potentials_v
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.model import Model
from batfit_lab.diagnosis.history.records import Points, Record

# A guess: each electrode's lithium at the cycle's lowest charge and the logarithm of its size,
# in capacities; the loss at 1C; how far the surfaces run ahead at 1C; the offset.
ANODE_HOLDS, CATHODE_HOLDS, ANODE_SIZE, CATHODE_SIZE, LOSS_V, LEAD, OFFSET_V = range(7)
USUAL_LOSS_V, LOSS_SD_V, MOST_LOSS_V = 0.06, 0.1, 0.3
OTHER_LOSSES_V = 0.05  # what the template's kinetics and electrolyte take of the loss
USUAL_LEAD, LEAD_SD = 0.02, 0.02
RATIO_SD, LITHIUM_SD = 0.15, 0.08  # of the anode's size and the lithium, over the cathode's size
FULLEST_ANODE, OVERFULL_SD = 0.9, 0.005  # cells are built with anode to spare
# From one studied cycle to the next: the sd of each value's change.
CHANGE_SD = np.array([np.inf, np.inf, 0.02, 0.02, 0.03, 0.01, 1e-3])
ERROR_V, ERROR_PER_C_V, ERROR_IN_CHARGE = 0.01, 0.01, 0.01
WALL_V = 20.0  # per unit of x beyond 0 or 1
N_POINTS, N_CANDIDATES, N_STARTS = 50, 2304, 3
N_FOLLOWED = 256  # candidates in turn that choose their followers alike
WIDE_CYCLE = 0.85  # of the widest: the first such cycle anchors the others
LITHIUM_LOSSES = (0.0, 0.04, 0.1, 0.2, 0.35)  # that are tried from one studied cycle to the next
NUDGE = 2e-3  # across several rows of the tables, so that derivatives change smoothly
REACHED_V = 2.345e-3  # off every logger's grid, so that no rounding decides
_spread = cache(spread)
# A fit finds the anode's steep end from the inside, and hardly ever from beyond it.
LEAST_HELD, FAST_ANODE = 0.015, 1.0


@dataclass(frozen=True)
class Balance:
    potentials_v: Array  # [(after discharge, after charge), (anode, cathode), X]
    usual_ratio: float  # the logarithm of the anode's size over the cathode's
    usual_lithium: float  # over the cathode's size
    offset_sd_v: float
    firmness: float = 1.0  # how much more than usual the guess is held to that balance

    @classmethod
    def of(cls, model: Model, state: Array, shared: Array, offset_sd_v: float = 1e-3) -> "Balance":
        cell, sizes_ah = model.cell(shared), model.sizes_ah(state)
        anode_ah, cathode_ah = model.electrodes_ah(state)
        potentials_v = np.array([electrode_potentials_v(cell, sizes_ah, way, X) for way in (-1, 1)])
        lithium = float(model.lithium_ah(state) / cathode_ah)
        return cls(potentials_v, float(np.log(anode_ah / cathode_ah)), lithium, offset_sd_v)

    def error_v(self, guess: Array, points: Points, n_points: int = N_POINTS) -> Array:
        """[..., n_points], from guesses [..., 7]."""
        rows, guess = _spread(len(points), n_points), guess[..., None]
        c_rate = points.c_rate[rows]
        moved = points.charge[rows] - points.charge.min() + guess[..., LEAD, :] * c_rate
        total_v = guess[..., OFFSET_V, :] + guess[..., LOSS_V, :] * c_rate
        for side, sign in enumerate((1, -1)):
            x = (guess[..., side, :] + sign * moved) * np.exp(-guess[..., ANODE_SIZE + side, :])
            inside = np.fmin(np.fmax(x, 0.0), 1 - 1e-9)
            row = (inside * (len(X) - 1)).astype(int)
            share = inside * (len(X) - 1) - row
            table, place = (
                self.potentials_v[:, side].ravel(),
                row + len(X) * (c_rate > 0),
            )
            potential_v = table[place] + share * (table[place + 1] - table[place])
            total_v = total_v - sign * (potential_v - WALL_V * (x - inside))
        return total_v - points.voltage_v[rows]

    def _distances(self, guess: Array, points: Points, earlier: Array | None) -> Array:
        """[..., n]: from the measurement and from what is usual, each in its sd."""
        sd_v = np.hypot(
            ERROR_V + ERROR_PER_C_V * np.abs(points.c_rate), ERROR_IN_CHARGE * points.slope_v
        )
        misfit = self.error_v(guess, points) / sd_v[_spread(len(points), N_POINTS)]
        misfit = 2 * np.arcsinh(misfit / 2)  # heavy tails
        if earlier is not None:
            return np.concatenate([misfit, (guess - earlier) / CHANGE_SD], axis=-1)
        anode, cathode = np.exp(guess[..., ANODE_SIZE]), np.exp(guess[..., CATHODE_SIZE])
        lithium = (guess[..., ANODE_HOLDS] + guess[..., CATHODE_HOLDS]) / cathode
        fullest = (guess[..., ANODE_HOLDS] + np.ptp(points.charge)) / anode
        unusual = [
            (np.log(anode / cathode) - self.usual_ratio) / RATIO_SD * self.firmness,
            (lithium - self.usual_lithium) / LITHIUM_SD * self.firmness,
            (fullest - FULLEST_ANODE).clip(0) / OVERFULL_SD,
            (guess[..., LOSS_V] - USUAL_LOSS_V) / LOSS_SD_V,
            (guess[..., LEAD] - USUAL_LEAD) / LEAD_SD,
            guess[..., OFFSET_V] / self.offset_sd_v,
        ]
        return np.concatenate([misfit, np.stack(unusual, axis=-1)], axis=-1)

    def _best(
        self, points: Points, guesses: Array, n_starts: int, earlier: Array | None = None
    ) -> list[tuple[float, Array]]:
        """The likeliest of these guesses, each improved, with its cost. The best comes first."""

        def distances(guess: Array) -> Array:
            return self._distances(guess, points, earlier)

        def jacobian(guess: Array) -> Array:
            ahead, behind = distances(
                guess + NUDGE * np.array([[[1]], [[-1]]]) * np.eye(len(guess))
            )
            return (ahead - behind).T / (2 * NUDGE)

        starts = guesses[(distances(guesses) ** 2).sum(axis=1).argsort()[:n_starts]]
        with np.errstate(all="ignore"):
            fits = [
                least_squares(
                    distances, each, jacobian, method="lm", x_scale=1.0, ftol=1e-5, max_nfev=60
                )
                for each in starts
            ]
        return sorted(((fit.cost, fit.x) for fit in fits), key=lambda pair: pair[0])

    def search(self, points: Points, n_starts: int = N_STARTS) -> tuple[float, Array]:
        """The cost and the guess, from many windows that meet the highest and lowest voltage."""
        unit = qmc.Halton(5, scramble=False).random(N_CANDIDATES).T
        loss_v = MOST_LOSS_V * unit[4] ** 2
        voltage_v = points.voltage_v  # in a hold, noise would choose the highest point
        reached = voltage_v < voltage_v.min() + REACHED_V, voltage_v > voltage_v.max() - REACHED_V
        ends = [each.argmax() for each in reached]
        # At each end, one electrode's content is drawn, and the other's follows, or is drawn too.
        follows = np.unravel_index(np.arange(N_CANDIDATES) // N_FOLLOWED % 9, (3, 3))
        (x0, y0), (x1, y1) = (
            self._meeting(points, end, drawn, loss_v, follower)
            for end, drawn, follower in zip(ends, (unit[:2], unit[2:4]), follows, strict=True)
        )
        moved = points.charge[ends] - points.charge.min() + USUAL_LEAD * points.c_rate[ends]
        sizes = max(abs(moved[1] - moved[0]), LEAST_HELD) / np.clip([x1 - x0, y0 - y1], 0.01, 1)
        holds = np.array([x0 * sizes[0] - moved[0], y0 * sizes[1] + moved[0]])
        guesses = np.column_stack(
            [*holds, *np.log(sizes), loss_v, 0 * loss_v + USUAL_LEAD, 0 * loss_v]
        )
        return self._best(points, guesses, n_starts)[0]

    def _meeting(
        self, points: Points, at: int, drawn: Array, loss_v: Array, follower: Array
    ) -> Array:
        """Contents [(anode, cathode), n] that give this point's voltage, if one is a follower."""
        anode_v, cathode_v = self.potentials_v[int(points.c_rate[at] > 0)]
        (x, y), rest_v = drawn, points.voltage_v[at] - loss_v * points.c_rate[at]
        following_x = np.interp(rest_v - np.interp(y, X, cathode_v), -anode_v, X)
        following_y = np.interp(-rest_v - np.interp(x, X, anode_v), -cathode_v, X)
        return np.where(follower == [[0], [1]], [following_x, following_y], drawn)

    def follow(self, points: Points, earlier: Array) -> Array:
        """Another cycle of the cell, from the guess of one near it."""
        guesses = np.tile(earlier, (len(LITHIUM_LOSSES), 1))
        guesses[:, CATHODE_HOLDS] -= LITHIUM_LOSSES
        placed = np.array([self.placed(points, each) for each in guesses])
        return self._best(points, placed, 1, earlier)[0][1]

    def placed(self, points: Points, guess: Array) -> Array:
        """With the same lithium and sizes, moved along the window to suit this cycle."""
        into_anode = np.array([1, -1, 0, 0, 0, 0, 0]) * np.exp(guess[CATHODE_SIZE])
        for reach, n_tried in ((0.8, 81), (0.02, 21)):
            tried = guess + np.outer(np.linspace(-reach, reach, n_tried), into_anode)
            guess = tried[np.abs(self.error_v(tried, points, N_POINTS // 2)).mean(axis=1).argmin()]
        return guess


def anchor_of(records: Sequence[Record]) -> int:
    widths = np.array([np.ptp(each.points.charge) for each in records])
    return int((widths >= WIDE_CYCLE * widths.max()).argmax())


def guess_states(
    model: Model, balance: Balance, records: Sequence[Record], anchored: Array
) -> Array:
    """[cycles, values] of one life, outwards from the guess of its anchor."""
    anchor = anchor_of(records)
    guesses = {anchor: anchored}
    for k in (*range(anchor + 1, len(records)), *range(anchor - 1, -1, -1)):
        guesses[k] = balance.follow(records[k].points, guesses[k - 1 if k > anchor else k + 1])
    return np.array([_as_state(model, guesses[k], each) for k, each in enumerate(records)])


def as_guess(model: Model, state: Array) -> Array:
    """With all of the lithium in the cathode, for `Balance.placed` to move."""
    lithium = model.lithium_ah(state) / model.capacity_ah
    sizes = model.electrodes_ah(state) / model.capacity_ah
    loss_v = max(state[at.SERIES_V], 0.0) + OTHER_LOSSES_V
    return np.array([0.0, lithium, *np.log(sizes), loss_v, USUAL_LEAD, 0.0])


def placed_starts(
    model: Model, balance: Balance, records: Sequence[Record], states: Array
) -> Array:
    """[cycles]: the `start` that suits each cycle, given the rest of its state."""
    starts = []
    for record, state in zip(records, states, strict=True):
        guess = balance.placed(record.points, as_guess(model, state))
        starts.append(guess[ANODE_HOLDS] - record.points.charge.min())
    return np.array(starts)


def _as_state(model: Model, guess: Array, record: Record) -> Array:
    state = np.zeros(len(model.state_table))
    lithium_ah = model.capacity_ah * max(guess[ANODE_HOLDS] + guess[CATHODE_HOLDS], 0.05)
    electrodes_ah = model.capacity_ah * np.exp(guess[[ANODE_SIZE, CATHODE_SIZE]])
    state[at.LITHIUM] = np.log(lithium_ah / model.lithium_ah(state))
    state[at.SIZES :] = np.log(electrodes_ah / model.electrodes_ah(state))[model.sides]
    state[at.START] = max(guess[ANODE_HOLDS], LEAST_HELD) - record.points.charge.min()
    state[at.DS_A] = FAST_ANODE
    state[at.SERIES_V] = max(guess[LOSS_V] - OTHER_LOSSES_V, 0.0)
    return state


def guess_shared(model: Model, anchored: Array) -> Array:
    """The guess's offset, shared between the two electrodes' levels by their variances."""
    shared, levels_v = (
        np.zeros(model.n_shared),
        [each.shapes[0, 0] for each in model.corrections[:2]],
    )
    pulls = np.array([-1, 1]) * levels_v / np.sum(np.square(levels_v))
    shared[model.edges[:2]] = pulls * anchored[OFFSET_V]
    return shared
