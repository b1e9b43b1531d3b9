"""The prior of `prior=custom`: any continuous torch distribution over the factors.

Each factor is mapped to the unit interval by its own marginal CDF, from a table of quantiles. So a
network's coordinates each have a standard normal prior, though they may be correlated. The table
is stored with the estimator, whose map then stays as it was trained.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pydantic import Field
from scipy.special import ndtr
from torch.distributions import Distribution, Independent

from batfit_lab.base.arrays import Array
from batfit_lab.base.outside import Outside, in_brief
from batfit_lab.data.prior import Prior, Range

TABLE = "prior_quantiles"
TABLE_DRAWS = 400_000
# The table ends at 3.7 sd, beyond which a tenth of a per mille lies: 40 of those draws.
LEVELS = ndtr(np.linspace(-3.7, 3.7, 129))
UNITS = (LEVELS - LEVELS[0]) / (LEVELS[-1] - LEVELS[0])


class PriorSettings(Outside):
    factors: list[str] = Field(min_length=1)  # in the order of the distribution's values


class OutsidePrior(Prior):
    """It is cut to the box in which its table ends."""

    def __init__(self, description: Mapping[str, Any], tables: Mapping[str, Array]) -> None:
        self.settings = PriorSettings.parse(description, "prior")
        self.distribution: Any = self._distribution()
        if TABLE in tables:
            self.quantiles = tables[TABLE]  # [levels, factors]
        else:
            self.quantiles = np.quantile(self._draw(TABLE_DRAWS, 0), LEVELS, axis=0)
        if not (np.diff(self.quantiles, axis=0) > 0).all():
            raise self.settings.breach("prior", "be continuous", "repeated or infinite values")
        ends = zip(self.settings.factors, self.quantiles[0], self.quantiles[-1], strict=True)
        super().__init__({name: Range(low=low, high=high) for name, low, high in ends})

    def _distribution(self) -> Distribution:
        settings, d = self.settings, len(self.settings.factors)
        if len(set(settings.factors)) < d:
            raise settings.breach("prior", "have each of its factors once", str(settings.factors))
        own = settings.find()
        takes_tensors = inspect.isclass(own) and own.__module__.startswith("torch.")
        lists = {key: each for key, each in settings.options.items() if isinstance(each, list)}
        tensors = {key: torch.tensor(each).double() for key, each in lists.items() if takes_tensors}
        found = settings.make(offered=None, **tensors)
        if not isinstance(found, Distribution):
            raise settings.breach("prior", "return a torch Distribution", in_brief(found))
        if (shape := [*found.batch_shape, *found.event_shape]) != [d]:
            raise settings.breach("prior", f"draw {d} values, as prior.factors has", str(shape))
        return Independent(found, 1) if found.batch_shape else found

    def _draw(self, n: int, seed: int) -> Array:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self.distribution.sample((n,)).double().numpy()

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        theta = self._draw(2 * n + len(LEVELS), int(rng.integers(2**63)))
        theta = theta[((theta > self.low) & (theta < self.high)).all(axis=1)]
        if len(theta) < n:
            duty = "be the one that the estimator was trained on"
            raise self.settings.breach("prior", duty, "it draws outside the stored ranges")
        return theta[:n]

    def from_unit(self, unit: Array) -> Array:
        columns = zip(np.moveaxis(unit, -1, 0), self.quantiles.T, strict=True)
        return np.stack([np.interp(each, UNITS, table) for each, table in columns], axis=-1)

    def to_unit(self, theta: Array) -> Array:
        columns = zip(np.moveaxis(theta, -1, 0), self.quantiles.T, strict=True)
        return np.stack([np.interp(each, table, UNITS) for each, table in columns], axis=-1)

    def log_jacobian(self, theta: Array) -> Array:
        log_slopes = np.log(np.diff(UNITS)[:, None] / np.diff(self.quantiles, axis=0))
        total = np.zeros(theta.shape[:-1])
        for k, table in enumerate(self.quantiles.T):
            total += log_slopes[np.searchsorted(table[1:-1], theta[..., k]), k]
        return total

    def log_density_unit(self, unit: Array) -> Array:
        theta, log_density = self.from_unit(unit), np.full(unit.shape[:-1], -np.inf)
        values = torch.tensor(theta, dtype=self.distribution.sample().dtype)
        allowed = self.distribution.support.check(values).reshape(len(values), -1).all(dim=1)
        if allowed.any():
            log_density[allowed.numpy()] = self.distribution.log_prob(values[allowed]).numpy()
        return log_density - self.log_jacobian(theta)

    def describe(self) -> dict[str, Any]:
        return self.settings.model_dump(mode="json")

    def identity(self) -> dict[str, Any]:
        return self.describe() | {"source": self.settings.source_digest()}

    def tables(self) -> dict[str, Array]:
        return {TABLE: self.quantiles}
