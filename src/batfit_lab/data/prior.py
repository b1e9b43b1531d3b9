"""Priors over factors, each with a one-to-one map from a unit cube onto its support.

Networks and samplers work in that cube, which is how their samples stay inside the prior.
"""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Settings
from batfit_lab.cells.factors import lithium_ah, quantities
from batfit_lab.solvers.simulator import Simulator


class Range(Settings):
    low: float
    high: float
    scale: Literal["linear", "log"] = "linear"

    @property
    def width(self) -> float:
        return self.high - self.low

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, values: Any) -> Any:
        if isinstance(values, list | tuple) and len(values) in (2, 3):
            return dict(zip(("low", "high", "scale"), values, strict=False))
        if not isinstance(values, Mapping):
            raise ValueError("write a range as [low, high] or [low, high, log].")
        return values

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"the range [{self.low:g}, {self.high:g}] is empty. Put low < high.")
        if self.scale == "log" and self.low <= 0:
            raise ValueError("a log range cannot start at 0, or below. Raise its low end.")
        return self


class Prior:
    """Independent factors, uniform or log-uniform. Arrays have factors on the last axis."""

    conserves_lithium = False

    def __init__(self, ranges: Mapping[str, Range]) -> None:
        self.ranges = dict(ranges)
        self.names = tuple(ranges)
        self.n_free = len(ranges)
        self.low = np.array([each.low for each in ranges.values()])
        self.high = np.array([each.high for each in ranges.values()])
        self.width = self.high - self.low
        self.is_log = np.array([each.scale == "log" for each in ranges.values()])
        self._start = self._scaled(self.low)
        self._span = self._scaled(self.high) - self._start

    def _scaled(self, theta: Array) -> Array:
        scaled = np.array(theta, dtype=float)
        scaled[..., self.is_log] = np.log(scaled[..., self.is_log])
        return scaled

    def columns(self, theta: Array) -> dict[str, Array]:
        return {name: theta[..., k] for k, name in enumerate(self.names)}

    def describe(self) -> dict[str, Any]:
        """What `restore_task` takes."""
        ranges = {name: [r.low, r.high, r.scale] for name, r in self.ranges.items()}
        return {**ranges, "conserve_lithium": self.conserves_lithium}

    def identity(self) -> dict[str, Any]:
        """All that its draws hang on."""
        return self.describe()

    def tables(self) -> dict[str, Array]:
        """What an estimator stores of it, beside its description."""
        return {}

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.from_unit(rng.random((n, self.n_free)))

    def from_unit(self, unit: Array) -> Array:
        theta = self._start + unit * self._span
        theta[..., self.is_log] = np.exp(theta[..., self.is_log])
        return np.clip(theta, self.low, self.high, out=theta)

    def to_unit(self, theta: Array) -> Array:
        return (self._scaled(theta) - self._start) / self._span

    def log_jacobian(self, theta: Array) -> Array:
        """log |d unit / d theta|, over the free factors."""
        return -np.log(self._span).sum() - np.log(theta[..., self.is_log]).sum(axis=-1)

    def log_density_unit(self, unit: Array) -> Array:
        """The prior's density in the cube, up to a constant."""
        return np.zeros(unit.shape[:-1])

    @property
    def free_names(self) -> tuple[str, ...]:
        return self.names


class ConservingPrior(Prior):
    """The discharge and the charge hold the same lithium, so x0_c_ch follows from the rest.

    The imbalance is linear in the four start stoichiometries: sum(weight * factor) = 0.
    """

    conserves_lithium = True
    ADJUSTED = ("x0_c_ch", "x0_a_ch", "x0_a", "x0_c")  # in the order in which a draw tries them

    def __init__(self, ranges: Mapping[str, Range], simulator: Simulator) -> None:
        super().__init__(ranges)
        if any(name not in ranges or ranges[name].scale == "log" for name in self.ADJUSTED):
            raise InputError(
                f"conserve_lithium needs uniform ranges for {', '.join(self.ADJUSTED)}. "
                "Add them to the prior."
            )
        self._simulator = simulator
        self._at = [self.names.index(name) for name in self.ADJUSTED]
        self.n_free -= 1
        corners = np.random.default_rng(0).integers(0, 2, (4096, len(self.names)))
        least, most = self._contributions(self._weights(self.low + corners * self.width))
        if not ((least.sum(-1) < 0) & (most.sum(-1) > 0)).all():
            raise InputError(
                "In parts of this prior no start stoichiometries conserve lithium. "
                f"Widen the ranges of {', '.join(self.ADJUSTED)}."
            )

    @property
    def free_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name != self.ADJUSTED[0])

    def _weights(self, theta: Array) -> Array:
        """[..., 4]: the Ah of lithium that a unit of each adjusted factor adds to the imbalance."""
        design, protocol = self._simulator.cell.design, self._simulator.protocol
        others = self.columns(theta) | dict.fromkeys(self.ADJUSTED, 0.0)
        weights = np.empty((*theta.shape[:-1], 4))
        for k, name in enumerate(self.ADJUSTED):
            step = next(each for each in protocol if each.is_charge == name.endswith("_ch"))
            held_ah = lithium_ah(quantities(design, others | {name: 1.0}, protocol, step))
            weights[..., k] = -held_ah if step.is_charge else held_ah
        return weights

    def _contributions(self, weights: Array) -> tuple[Array, Array]:
        ends = weights * self.low[self._at], weights * self.high[self._at]
        return np.minimum(*ends), np.maximum(*ends)

    def _room(self, theta: Array, weights: Array, k: int) -> tuple[Array, Array]:
        """Start and width of factor k's range, given the later ones, if the earlier can balance."""
        least, most = self._contributions(weights)
        given = (weights * theta[..., self._at])[..., k + 1 :].sum(-1)
        ends = [-(given + rest[..., :k].sum(-1)) / weights[..., k] for rest in (least, most)]
        low, high = (
            np.clip(end, self.low[self._at[k]], self.high[self._at[k]])
            for end in (np.minimum(*ends), np.maximum(*ends))
        )
        return low, high - low

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        kept = np.empty((0, len(self.names)))
        while len(kept) < n:
            theta = super().from_unit(rng.random((n, len(self.names))))
            weights = self._weights(theta)
            imbalance = (weights * theta[:, self._at]).sum(-1)
            pending = np.ones(n, bool)
            for k, at in enumerate(self._at):
                solved = theta[:, at] - imbalance / weights[:, k]
                fits = pending & (solved >= self.low[at]) & (solved <= self.high[at])
                theta[fits, at] = solved[fits]
                pending &= ~fits
            kept = np.concatenate([kept, theta[~pending]])
        return kept[:n]

    def from_unit(self, unit: Array) -> Array:
        full = np.insert(unit, self._at[0], 0.0, axis=-1)
        theta = super().from_unit(full)
        weights = self._weights(theta)
        for k in (3, 2, 1, 0):
            low, width = self._room(theta, weights, k)
            theta[..., self._at[k]] = low + width * full[..., self._at[k]]
        return theta

    def to_unit(self, theta: Array) -> Array:
        full, weights = super().to_unit(theta), self._weights(theta)
        for k in (3, 2, 1):
            low, width = self._room(theta, weights, k)
            full[..., self._at[k]] = (theta[..., self._at[k]] - low) / np.maximum(width, 1e-300)
        return np.delete(full, self._at[0], axis=-1)

    def log_jacobian(self, theta: Array) -> Array:
        weights = self._weights(theta)
        rooms = sum(np.log(self._room(theta, weights, k)[1]) for k in (1, 2, 3))
        return super().log_jacobian(theta) + np.log(self.width[self._at]).sum() - rooms

    def log_density_unit(self, unit: Array) -> Array:
        """A point is reached by adjusting factor k from any imbalance that the earlier factors
        could not absorb. The lengths of those ranges of imbalance add up to its density.
        """
        theta = self.from_unit(unit)
        weights = self._weights(theta)
        least, most = (end - weights * theta[..., self._at] for end in self._contributions(weights))
        absorbed_low = absorbed_high = length = np.zeros(theta.shape[:-1])
        for k in range(4):
            length = length + np.maximum(most[..., k] - absorbed_high, 0)
            length = length + np.maximum(absorbed_low - least[..., k], 0)
            absorbed_low = np.minimum(absorbed_low, -most[..., k])
            absorbed_high = np.maximum(absorbed_high, -least[..., k])
        volume = np.prod([self._room(theta, weights, k)[1] for k in (1, 2, 3)], axis=0)
        # Draws that fit nowhere are rejected, so that no other term depends on the weights.
        scale = np.abs(weights[..., 0])
        return np.log(np.maximum(length / scale * volume, 1e-300))
