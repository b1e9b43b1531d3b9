"""One cell's measured life: its cycles in order of age, and what they show without a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter, uniform_filter1d

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cyclers.cycles import TURN_SHARE, WholeCycle
from batfit_lab.cyclers.log import elapsed
from batfit_lab.diagnosis.history.measured import measure
from batfit_lab.diagnosis.history.records import CHARGE, DISCHARGE, Record

N_STUDIED, N_SLOW, MIN_STUDIED = 9, 4, 4  # cycles that the shared values are learnt from
MAX_STUDIED_STEPS = 6000  # of the solver, which limits how many drive cycles are studied
LATE_BIAS = 0.8  # below 1, studied cycles lie closer together late in life than √cycles would
SLOW_SHARE, ALIKE_RATE = 0.3, 0.2  # of the usual current
LEAST_C_RATE = 0.01
SPENT_SHARE, AT_LIMIT_V = 0.6, 0.15  # of the capacity; how near a whole cycle comes to each limit
OTHER_RATE, OTHER_K = 1.8, 8.0  # a ratio, and a difference, that make another protocol
SAME_ENDS_V = (0.3, 0.05)  # the lowest voltage is on a steep end, and so moves more
# A discharge starts as its neighbours do within the first. Its first voltage is under load, so over
# a life that may sink by the second as the resistance grows.
SAME_START_V, SAGGED_START_V = 0.05, 0.15
SMOOTHED_SHARE = 0.05  # of a life's cycles
ANCHORING_CYCLES = 2  # earlier ones of its protocol, against which a cycle shows its ageing
LIFE_CYCLES, LIFE_FADE, LEAST_LIVED = 40, 0.08, 0.05  # either of the first two may be a whole life
FRAGMENT_SHARE, N_NEIGHBOURS = 0.4, 5  # of the charge that so many cycles around it pass
ODD_SHARE = 0.1  # likewise: a cycle that differs by more was cut short, or began elsewhere
SPARE_CYCLES = 4  # times as many as are studied: a life with more can do without its odd ones
KNEE_FADE = 1.5  # in the capacity's logarithm, for each unit of age
KEPT_UP = 0.8  # the quantile of the currents along a step that counts as its rate
NEAR_REST_C_RATE = 0.13


@dataclass(frozen=True)
class History:
    name: str
    cycles: list[WholeCycle]
    records: list[Record]  # one for each cycle
    capacity_ah: float
    voltage_range_v: tuple[float, float]
    temperature_k: float  # of its usual surroundings
    left_out: list[tuple[str, int]]  # the file and number of each cycle with too few rows

    @cached_property
    def root_cycles(self) -> Array:
        """[cycles]: since the first. Ageing is about as fast against this early as late."""
        return np.sqrt(self.cycles_old) - np.sqrt(self.cycles_old[0])

    @cached_property
    def cycles_old(self) -> Array:
        return np.array([each.cycles_old for each in self.records])

    @cached_property
    def temperatures_k(self) -> Array:
        """[cycles]: each one's mean, where it was logged."""
        return np.array([r.course.temperature_k.mean() or self.temperature_k for r in self.records])

    @cached_property
    def c_rates(self) -> Array:
        """[cycles]: each one's mean, along its curve."""
        return np.array([np.abs(each.points.c_rate).mean() for each in self.records])

    @cached_property
    def discharge_c_rate(self) -> float:
        """The usual one, or that of the charges if there is none."""
        c_rate = np.concatenate([self.records[k].points.c_rate for k in self.studied()])
        discharging = -c_rate[c_rate < -LEAST_C_RATE]
        usual = np.median(discharging if discharging.size else np.abs(c_rate))
        return max(float(f"{usual:.2g}"), LEAST_C_RATE)

    @cached_property
    def fastest_charge_c_rate(self) -> float:
        """0 if it has no charges."""
        return max(self._kept_up_c_rates(CHARGE), default=0.0)

    @cached_property
    def has_slow_cycle(self) -> bool:
        """One that shows about all of the capacity that there is."""
        c_rates = self._kept_up_c_rates(DISCHARGE) or self._kept_up_c_rates(CHARGE)
        return min(c_rates, default=np.inf) < NEAR_REST_C_RATE

    def _kept_up_c_rates(self, direction: float) -> list[float]:
        """Of each sound cycle that goes farther that way than a pulse would."""
        moves = ((r.points, r.points.longest_move(direction)) for r in self.records if not r.fault)
        return [
            float(np.quantile(direction * points.c_rate[rows], KEPT_UP))
            for points, rows in moves
            if rows.size and np.ptp(points.charge[rows]) > TURN_SHARE * np.ptp(points.charge)
        ]

    @cached_property
    def has_charges(self) -> bool:
        return self._ever_goes(1.0)

    @property
    def is_one_way(self) -> bool:
        """Whether it holds charges alone, or discharges alone."""
        return not (self.has_charges and self._ever_goes(-1.0))

    @cached_property
    def starts_at_top(self) -> Array:
        """[cycles]: whether it is from a log of discharges alone, and starts as they do."""
        first_v = np.array([each.points.voltage_v[0] for each in self.records])
        around_v = median_filter(first_v, min(N_NEIGHBOURS, len(first_v)), mode="nearest")
        is_usual = (np.abs(first_v - around_v) < SAME_START_V) & (not self.has_charges)
        return is_usual & (first_v > self.voltage_range_v[1] - SAGGED_START_V)

    def _ever_goes(self, direction: float) -> bool:
        """Farther than a pulse would."""
        charges = (direction * each.points.charge for each in self.records)
        return any((q - np.minimum.accumulate(q)).max() > TURN_SHARE * np.ptp(q) for q in charges)

    @cached_property
    def is_sound(self) -> Array:
        return np.array([not each.fault for each in self.records])

    @cached_property
    def is_typical(self) -> Array:
        """[cycles]: sound, and not at the very end of a life, where a cell fails in other ways.

        Such cycles are fitted too, but would teach a type things that are true of no other.
        """
        (low_v, high_v), points = self.voltage_range_v, [each.points for each in self.records]
        is_spent = np.array(
            [
                np.ptp(each.voltage_v) > high_v - low_v - 2 * AT_LIMIT_V
                and np.ptp(each.charge) < SPENT_SHARE
                for each in points
            ]
        )
        is_spent &= self._steepest_from < len(points)  # one that merely faded far has not failed
        has_failed = _among_neighbours(is_spent | ~self.is_sound)
        is_at_end = np.logical_and.accumulate(has_failed[::-1])[::-1]
        is_typical = self.is_sound & ~is_at_end
        return is_typical if is_typical.sum() >= MIN_STUDIED else self.is_sound

    @cached_property
    def is_instructive(self) -> Array:
        """[cycles]: typical, and no fragment, as where a log ends. Any state would fit that."""
        found = self.is_typical & (self.passed_shares >= FRAGMENT_SHARE)
        return found if found.any() else self.is_typical

    @cached_property
    def passed_shares(self) -> Array:
        """[cycles]: the charge that each passes, over that of the cycles around it."""
        passed = np.array([np.abs(np.diff(each.points.charge)).sum() for each in self.records])
        return passed / _among_neighbours(passed).clip(np.finfo(float).eps)

    @cached_property
    def follows_on(self) -> Array:
        """[cycles]: whether all the charge since the last one's start was logged."""
        is_next = [
            later.follows_on
            and later.log is earlier.log
            and later.rows.start == earlier.rows.stop
            and later.number - earlier.number <= 1
            for earlier, later in pairwise(self.cycles)
        ]
        return np.append(False, np.array(is_next, bool) & self.is_sound[:-1])

    @cached_property
    def log_fade(self) -> Array:
        """[cycles]: the logarithm of the measured capacity, from 0 in the first.

        It moves only from a cycle to a next one of the same protocol, so a check-up is no step.
        """
        ends_v = np.array(
            [(r.points.voltage_v.min(), r.points.voltage_v.max()) for r in self.records]
        )
        is_same = (np.abs(np.diff(ends_v, axis=0)) < SAME_ENDS_V).all(axis=1)
        is_same &= np.abs(np.diff(np.log(self.c_rates + LEAST_C_RATE))) < ALIKE_RATE
        is_same &= np.abs(np.diff(self.temperatures_k)) < OTHER_K
        changes = np.diff(np.log([each.capacity_ah for each in self.records]))
        return np.append(0.0, np.cumsum(np.where(is_same, changes, 0.0)))

    @cached_property
    def lasting_fade(self) -> Array:
        """[cycles]: the loss in `log_fade` that does not come back, smoothed over a long life."""
        n_smoothed = 1 + 2 * int(SMOOTHED_SHARE * len(self.records) / 2)
        steady = median_filter(-self.log_fade, n_smoothed, mode="nearest")
        lasting = np.minimum.accumulate(steady[::-1])[::-1]
        return uniform_filter1d(lasting, n_smoothed, mode="nearest")

    @cached_property
    def knee_row(self) -> int:
        """The first cycle of the life's later half from which it fades far faster than is usual."""
        has_cycles_to_spare = len(self.records) >= SPARE_CYCLES * N_STUDIED
        return self._steepest_from if has_cycles_to_spare else len(self.records)

    @cached_property
    def _steepest_from(self) -> int:
        ages = self.root_cycles / (self.root_cycles[-1] or 1.0)
        # Of the fade that a usual pace would not have reached, the most is still to come there.
        ahead = self.lasting_fade - KNEE_FADE * ages
        return int(max(ahead.argmin() + 1, len(ahead) // 2))

    @cached_property
    def is_slow(self) -> Array:
        """[cycles]: a check-up among faster cycles."""
        return self.c_rates < SLOW_SHARE * np.quantile(self.c_rates, 0.5, method="lower")

    def is_like(self, row: int) -> Array:
        """[cycles]: at about this one's rate and temperature."""
        log_rates, kelvin = np.log(self.c_rates + LEAST_C_RATE), self.temperatures_k
        is_rate_alike = np.abs(log_rates - log_rates[row]) < np.log(OTHER_RATE)
        return is_rate_alike & (np.abs(kelvin - kelvin[row]) < OTHER_K)

    def is_unanchored(self, first: int) -> Array:
        """[cycles]: whose rate or temperature is new, and after which `first`'s never comes again.

        Nothing then tells the model's error under that protocol from a loss since `first`.
        """
        found = np.zeros(len(self.records), bool)
        for row in range(np.flatnonzero(self.is_like(first))[-1] + 1, len(found)):
            found[row] = self.is_like(row)[:row].sum() < ANCHORING_CYCLES
        return found

    @cached_property
    def lived_share(self) -> float:
        """Of a life. A few cycles are less than one, unless like ones among them show a fade."""
        by_count = np.ptp(self.cycles_old) / LIFE_CYCLES
        if by_count >= 1:
            return 1.0
        capacity_ah = np.array([each.capacity_ah for each in self.records])
        fades = [1 - capacity_ah[self.is_like(k)].min() / ah for k, ah in enumerate(capacity_ah)]
        return float(np.clip(max(by_count, max(fades) / LIFE_FADE), LEAST_LIVED, 1.0))

    def disbelieving(self, rows: slice, why: str) -> "History":
        """With these cycles left out of what is learnt."""
        records = list(self.records)
        records[rows] = [replace(each, fault=why) for each in records[rows]]
        return replace(self, records=records)

    def only(self, rows: Array) -> "History":
        """As if no other cycle had been logged."""
        cycles, records = ([each[k] for k in rows] for each in (self.cycles, self.records))
        return replace(self, cycles=cycles, records=records)

    def table(self) -> pd.DataFrame:
        """What the log itself says of each cycle."""
        return pd.DataFrame(
            {
                "file": [each.file for each in self.records],
                "cycle": [each.number for each in self.records],
                **elapsed([(each.log, each.rows.start) for each in self.cycles]),
                "capacity_ah": [each.capacity_ah for each in self.records],
            }
        )

    def measured(self, nominal_ah: float | None) -> pd.DataFrame:
        files = [each.file for each in self.records]
        return measure(self.cycles, files, self.capacity_ah, nominal_ah)

    def studied(self, most: int = N_STUDIED, among: Array | None = None) -> Array:
        """A few cycles across the life, with some of the slow ones if it has any.

        A type is learnt before any knee, where the model still holds. `among` lifts that.
        """
        sound = np.flatnonzero(self.is_instructive if among is None else among)
        n_steps = np.median([len(self.records[k].plan) for k in sound])
        n = int(np.clip(MAX_STUDIED_STEPS // n_steps, min(MIN_STUDIED, most), most))
        if len(sound) <= n:
            return sound
        is_kept = (np.abs(self.passed_shares - 1) < ODD_SHARE)[sound] | self.is_slow[sound]
        is_kept &= (sound < self.knee_row) | (among is not None)
        is_kept[0] = True  # which losses are measured from
        if is_kept.sum() > SPARE_CYCLES * n:
            sound = sound[is_kept]
        ages, rates = self.root_cycles[sound], self.c_rates[sound]
        wanted = ages[0] + np.ptp(ages) * np.linspace(0, 1, n) ** LATE_BIAS
        chosen = {*sound[np.abs(ages - wanted[:, None]).argmin(axis=1)], sound[0], sound[-1]}
        usual_rate, slow = np.quantile(rates, 0.5, method="lower"), sound[self.is_slow[sound]]
        if slow.size:  # beside an ordinary cycle of the same age, a slow one shows what rate does
            slow = slow[spread(len(slow), max(N_SLOW * most // N_STUDIED, 2))]
            usual = sound[np.abs(rates / usual_rate - 1) < ALIKE_RATE]
            chosen |= {*slow, *usual[np.abs(usual - slow[[0, -1], None]).argmin(axis=1)]}
        return np.array(sorted(chosen))


def _among_neighbours(values: Array) -> Array:
    """[cycles]: the median over the cycles around each."""
    return median_filter(values, min(N_NEIGHBOURS, len(values)), mode="mirror")
