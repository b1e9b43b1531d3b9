"""A piece of use as a network reads it best: on a grid, and with a few numbers for the whole.

Its voltage, less a usual loss under load, is first turned into a `level` from 0 to 1: the share of
all training points that lie lower. That is a rough state of charge, so it rises about as the
charge does. What it does besides is the electrodes' fine steps, which are then of unit size.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from batfit_lab.data.observed import Observed
from batfit_lab.solvers.compiled import N_POINTS

N_BINS, N_LEVELS = 64, 256
BY_VOLTS = 0.15  # of the level, so that it still moves where few training points lie
JUMP_C, USUAL_LOSS_V, SETTLED = 0.2, 0.06, 1.3  # a settled loss is so much more than a jump's
SWING = 0.8  # in capacities: the charge that takes a cell of middle age through every level
GRID = (-0.15, 0.95)  # the state of charge at its ends, in capacities
SPARSE_BIN, SPARSE_REST = 0.02, 0.1  # a bin that holds this little counts half
RESTING_C, REST_WEIGHT = 0.01, 0.3
USUAL_RISE_K, STILL_RISE = 10.0, 1e-4  # the second is a share of the first
NEAR_ENDS = [0, 1, 3, -4, -2, -1]  # the points that the summary has


class PathFeatures(nn.Module):
    loss_v: Tensor  # at 1C
    range_v: Tensor  # [2]: of the table of levels
    levels: Tensor
    near_ends: Tensor
    sparse: Tensor

    def __init__(self, capacity_ah: float, reads_warming: bool) -> None:
        super().__init__()
        self.capacity_ah, self.reads_warming = capacity_ah, reads_warming
        self.register_buffer("loss_v", torch.tensor([USUAL_LOSS_V]))
        self.register_buffer("range_v", torch.tensor([2.0, 5.0]))
        self.register_buffer("levels", torch.linspace(0, 1, N_LEVELS))
        # As buffers, since a GPU waits for every list that is copied to it.
        self.register_buffer("near_ends", torch.tensor(NEAR_ENDS) % N_POINTS, persistent=False)
        sparse = torch.tensor([[SPARSE_BIN], [SPARSE_BIN], [SPARSE_REST]])
        self.register_buffer("sparse", sparse, persistent=False)

    def fit(self, observed: Observed) -> None:
        c_rate, voltage_v = observed.current_a / self.capacity_ah, observed.voltage_v
        if (is_jump := c_rate.diff().abs() > JUMP_C).any():
            self.loss_v[:] = SETTLED * (voltage_v.diff() / c_rate.diff())[is_jump].median()
        rest_v = (voltage_v - self.loss_v * c_rate).flatten().sort().values
        self.range_v = rest_v[[len(rest_v) // 10_000, -1 - len(rest_v) // 10_000]]
        evenly, (low_v, high_v) = torch.linspace(0, 1, N_LEVELS), self.range_v
        below = torch.searchsorted(rest_v, torch.lerp(low_v, high_v, evenly)) / len(rest_v)
        self.levels = torch.lerp(below, evenly, BY_VOLTS)

    def _scaled(self, observed: Observed) -> tuple[Tensor, Tensor, Tensor]:
        """The C-rate, the charge in capacities, and the level: each [n, points]."""
        c_rate = observed.current_a[:, 0] / self.capacity_ah
        rest_v, (low_v, high_v) = observed.voltage_v[:, 0] - self.loss_v * c_rate, self.range_v
        place = ((rest_v - low_v) / (high_v - low_v)).nan_to_num().clamp(0, 0.99999) * (
            N_LEVELS - 1
        )
        row = place.long()
        level = torch.lerp(self.levels[row], self.levels[row + 1], place - row)
        return c_rate, observed.charge_ah[:, 0] / self.capacity_ah, level

    def forward(self, observed: Observed, grid: str) -> tuple[Tensor, Tensor]:
        """[n, channels, N_BINS] and [n, features]."""
        scaled, time_s = self._scaled(observed), observed.time_s[:, 0]
        summary, temperature_k = self._summary(observed, *scaled), observed.temperature_k[:, 0]
        along = scaled[0][:, None]  # what the grid keeps beside the level: [n, channels, points]
        if self.reads_warming:
            rise = (temperature_k - temperature_k[:, :1]) / USUAL_RISE_K
            along = torch.cat([along, rise[:, None]], dim=1)
            # Only a temperature that stands quite still was not logged on the cell.
            has_probe = (rise.abs().amax(dim=1) > STILL_RISE).to(rise.dtype)
            of_rise = [rise.mean(dim=1), rise[:, -1], *rise.aminmax(dim=1), has_probe]
            summary = torch.cat([summary, torch.stack(of_rise, dim=1)], dim=1)
        if grid == "charge":
            return _by_charge(time_s, along, self.sparse, *scaled), summary
        return _by_place(along, *scaled[1:]), summary

    def _summary(self, observed: Observed, c_rate: Tensor, charge: Tensor, level: Tensor) -> Tensor:
        voltage_v, passed, changes = observed.voltage_v[:, 0], charge.diff(), c_rate.diff()
        # The loss that its own changes of current show, or the usual one if it has few.
        evidence, prior_weight = (changes**2).sum(dim=1), JUMP_C**2 / 10
        loss_v = ((voltage_v.diff() * changes).sum(dim=1) + prior_weight * self.loss_v) / (
            evidence + prior_weight
        )
        singles = [
            *charge.aminmax(dim=1),
            charge[:, -1],
            *voltage_v.aminmax(dim=1),
            passed.abs().sum(dim=1),
            observed.time_s[:, 0, -1].clamp(min=1).log(),
            observed.temperature_k[:, 0, 0],
            torch.asinh(loss_v / self.loss_v),
            (evidence + prior_weight).log(),
        ]
        at_ends = [each.index_select(1, self.near_ends) for each in (level, voltage_v, c_rate)]
        return torch.cat([*at_ends, torch.stack(singles, dim=1)], dim=1)


def _by_place(along: Tensor, charge: Tensor, level: Tensor) -> Tensor:
    """Along the path as it was logged."""
    means = avg_pool1d(
        torch.cat([along, torch.stack([charge, level], dim=1)], dim=1), N_POINTS // N_BINS
    )
    *_, passed, risen = means.diff().unbind(dim=1)
    slope = SWING * risen * passed / (passed**2 + 1e-6)
    return torch.cat([2 * means, pad(torch.asinh(2 * (slope - 1)), (0, 1))[:, None]], dim=1)


def _by_charge(time_s: Tensor, along: Tensor, sparse: Tensor, *scaled: Tensor) -> Tensor:
    """Against the state of charge, with the charging, discharging and resting points apart.

    So a step of the anode falls in about the same bins, whatever the window and the protocol.
    """
    c_rate, charge, level = ((each[:, 1:] + each[:, :-1]) / 2 for each in scaled)
    passed = scaled[1].diff()
    start = ((SWING * level - charge) * passed.abs()).sum(dim=1) / (passed.abs().sum(dim=1) + 1e-9)
    lowest, highest = charge.aminmax(dim=1)
    charged = charge + start.maximum(GRID[0] - lowest).minimum(GRID[1] - highest)[:, None]
    above = level - charged / SWING
    resting = REST_WEIGHT * time_s.diff() / (time_s[:, -1:] + 1) / (1 + (c_rate / RESTING_C) ** 4)
    weights = torch.stack([passed.clamp(min=0), -passed.clamp(max=0), resting], dim=1)
    under_load = weights[:, None, :2] * (along[..., 1:] + along[..., :-1])[:, :, None] / 2
    sums = _shared_out(
        (charged - GRID[0]) / (GRID[1] - GRID[0]),
        torch.cat([weights, weights * above[:, None], under_load.flatten(1, 2)], dim=1),
    )
    held, above_sums, along_sums = sums.split([3, 3, 2 * along.shape[1]], dim=1)
    softened = held + sparse
    is_held = (held / softened)[:, :2]
    slopes = N_BINS * (above_sums / (held + 1e-5))[:, :2].diff()
    slopes = torch.asinh(2 * slopes) * is_held[..., 1:] * is_held[..., :-1]
    means = [10 * above_sums / softened, along_sums / softened[:, :2].repeat(1, along.shape[1], 1)]
    return torch.cat([held.clamp(max=2), *means, pad(slopes, (0, 1))], dim=1)


def _shared_out(place: Tensor, values: Tensor) -> Tensor:
    """values [n, channels, points] at places [n, points] from 0 to 1, between the nearest bins."""
    place = place.nan_to_num().clamp(0, 0.99999) * (N_BINS - 1)
    below = place.long()
    upper, rows = values * (place - below)[:, None], below[:, None].expand_as(values)
    empty = values.new_zeros(*values.shape[:2], N_BINS - 1)
    in_lower, in_upper = (empty.scatter_add(2, rows, each) for each in (values - upper, upper))
    return N_BINS * (pad(in_lower, (0, 1)) + pad(in_upper, (1, 0)))
