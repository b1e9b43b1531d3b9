"""Some cycles of one life, on its scale of age."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from batfit_lab.base.arrays import Array, interpolated
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.history.records import Record

LEAST_SPAN = 1e-5  # of age, between two cycles
FASTEST_USUAL_FADE = 0.7  # in the capacity's logarithm, for each unit of age


@dataclass(frozen=True)
class Part:
    """Age is in √cycles. It runs from 0 to 1 over the life, or over its type's if shorter."""

    history: History
    rows: Array  # among the history's cycles
    life_root_cycles: float  # the √cycles that count as an age of 1
    # A fit expects few cycles to lose little. Its bands do not count on that, since the cell may
    # have aged unlogged.
    expects_little: bool = True
    # Past a knee a cell ages as fast as it fades. A type is not learnt so: that much freedom in the
    # last cycles would give its fit many minima.
    follows_fade: bool = False

    @classmethod
    def of(cls, history: History, rows: Array, life_root_cycles: float = np.inf) -> "Part":
        """A life that is shorter than its type's may yet have been a whole one."""
        return cls(history, rows, max(min(history.root_cycles[-1], life_root_cycles), 1e-9))

    @cached_property
    def whole(self) -> "Part":
        """All of the life's cycles, on the same scale of age."""
        return replace(self, rows=np.arange(len(self.history.records)), follows_fade=True)

    @cached_property
    def records(self) -> list[Record]:
        return [self.history.records[k] for k in self.rows]

    @cached_property
    def ages(self) -> Array:
        return self.history.root_cycles[self.rows] / self.life_root_cycles

    @cached_property
    def spans(self) -> Array:
        """[cycles - 1]: of age, from each to the next."""
        spans = np.diff(self.ages).clip(LEAST_SPAN)
        if not self.follows_fade:
            return spans
        return np.maximum(spans, np.diff(self.history.lasting_fade[self.rows]) / FASTEST_USUAL_FADE)

    @property
    def lived_share(self) -> float:
        """How much of a whole life's losses are expected of it."""
        return self.history.lived_share if self.expects_little else 1.0

    def interpolated(self, values: Array, ages: Array) -> Array:
        """From values [these cycles, ...] to other ages, on straight lines."""
        return interpolated(ages, self.ages, values)
