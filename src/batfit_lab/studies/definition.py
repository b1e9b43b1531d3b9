"""A sweep, as a file in `sweeps/` defines it."""

import itertools
import math
from typing import Any, Literal, Self

from optuna import distributions, pruners
from pydantic import ConfigDict, Field, model_validator

from batfit_lab.base.files import shipped_folder
from batfit_lab.base.presets import find_option, read_yaml
from batfit_lab.base.settings import Count, Settings

MAX_TRIALS = 100_000
DEFAULT_OBJECTIVE = "val_score"
Value = bool | int | float | str | None


class Interval(Settings):
    low: int | float
    high: int | float
    log: bool = False

    def distribution(self) -> distributions.BaseDistribution:
        if isinstance(self.low, int) and isinstance(self.high, int):
            return distributions.IntDistribution(self.low, self.high, log=self.log)
        return distributions.FloatDistribution(self.low, self.high, log=self.log)


def _flattened(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return f"[{','.join(str(_flattened(each)) for each in value)}]"


class Sweep(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=False)

    sampler: Literal["grid", "tpe"] = "grid"
    n_trials: Count | None = None
    pruner: Literal["none", "median"] = "none"
    objective: str = DEFAULT_OBJECTIVE  # is minimised, and followed by the pruner
    report: Literal["trials", "scaling"] = "trials"
    fixed: dict[str, Value] = Field(default_factory=dict)  # overrides for every trial
    search: dict[str, list[Value] | Interval]

    @model_validator(mode="before")
    @classmethod
    def _spell_out_lists(cls, values: Any) -> Any:
        """A value that is itself a list, such as a prior's range, becomes Hydra's text for it."""
        values = dict(values)
        if isinstance(fixed := values.get("fixed"), dict):
            values["fixed"] = {key: _flattened(value) for key, value in fixed.items()}
        if isinstance(search := values.get("search"), dict):
            values["search"] = {
                key: list(map(_flattened, space)) if isinstance(space, list) else space
                for key, space in search.items()
            }
        return values

    def with_ends(self, key: str, kind: type) -> "Sweep":
        """With that interval's ends as int or float, which says what is drawn between them."""
        space: Any = self.search[key]
        ends = Interval(low=kind(space.low), high=kind(space.high), log=space.log)
        return self.model_copy(update={"search": self.search | {key: ends}})

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if not self.search:
            raise ValueError("search is empty. Give an option and its values.")
        for key, space in self.search.items():
            if isinstance(space, list):
                if not space or len(set(space)) < len(space):
                    raise ValueError(f"list each value of {key} once.")
            elif self.sampler == "grid":
                raise ValueError(f"a grid needs a list of values for {key}. Or use sampler: tpe.")
            elif space.low >= space.high or (space.log and space.low <= 0):
                raise ValueError(f"{key} needs low < high, and low > 0 on a log scale.")
        if self.sampler == "tpe" and self.n_trials is None:
            raise ValueError("sampler tpe needs n_trials. Add it.")
        if self.size > MAX_TRIALS:
            raise ValueError(f"{self.size:,} trials are over the limit of {MAX_TRIALS:,}.")
        if self.report == "scaling" and "data.use_train" not in self.search:
            raise ValueError("report: scaling needs data.use_train in search.")
        return self

    @property
    def size(self) -> int:
        if self.sampler == "tpe":
            return self.n_trials or 0
        n_points = math.prod(map(len, self._lists().values()))
        return min(n_points, self.n_trials or n_points)

    def _lists(self) -> dict[str, list[Value]]:
        return {key: space for key, space in self.search.items() if isinstance(space, list)}

    def grid(self) -> list[dict[str, Value]]:
        points = itertools.islice(itertools.product(*self._lists().values()), self.size)
        return [dict(zip(self.search, point, strict=True)) for point in points]

    def distributions(self) -> dict[str, distributions.BaseDistribution]:
        return {
            key: distributions.CategoricalDistribution(space)
            if isinstance(space, list)
            else space.distribution()
            for key, space in self.search.items()
        }


def read_sweep(name: str) -> Sweep:
    """A shipped name, or the path of a YAML file."""
    return Sweep.parse(read_yaml(find_option(shipped_folder("sweeps"), "sweep", name)), "sweep")


def make_pruner(name: str) -> pruners.BasePruner:
    return (
        pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=3)
        if name == "median"
        else pruners.NopPruner()
    )


def as_overrides(values: dict[str, Value]) -> list[str]:
    spelt = {None: "null", True: "true", False: "false"}
    return [
        f"{key}={spelt[value] if value is None or isinstance(value, bool) else value}"
        for key, value in values.items()
    ]
