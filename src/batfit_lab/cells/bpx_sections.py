"""A block of a BPX file, whose numbers and functions are checked as they are read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from batfit_lab.base.errors import InputError, caution
from batfit_lab.cells.expression import parse_expression
from batfit_lab.cells.materials import Property
from batfit_lab.cells.potential_table import extended

X_SLACK = 0.1  # by which a table may be carried on past the ends


@dataclass(frozen=True)
class Section:
    where: str
    values: Mapping[str, Any]

    def fault(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.where} → {key} {problem}")

    def get(self, key: str, default: Any = None) -> Any:
        value = self.values.get(key)
        if value is None and default is None:
            raise self.fault(key, "is missing. Add it.")
        return default if value is None else value

    def section(self, key: str, default: Any = None) -> "Section":
        if not isinstance(values := self.get(key, default), dict):
            raise self.fault(key, "must be a JSON object. Check the file against the BPX standard.")
        return Section(f"{self.where} → {key}", values)

    def number(self, key: str, default: float | None = None, high: float = 1e300) -> float:
        """Positive, unless it is optional."""
        value = self.get(key, default)
        low = 0 if default is None else -high
        if isinstance(value, bool) or not isinstance(value, int | float) or not low < value < high:
            raise self.fault(key, f"is {value!r:.40}. Give a number in its physical range.")
        return float(value)

    def function(self, key: str, default: float | None = None) -> Property:
        """From a number, an expression in x, or a table, which is interpolated linearly."""
        value = self.get(key, default)
        try:
            if not isinstance(value, dict):
                return parse_expression(str(value))
            x, y = np.array([value["x"], value["y"]], dtype=float)
            order = np.argsort(x)
            np.interp(0.0, x[order], y[order])
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise self.fault(key, f"cannot be read: {error}.") from None
        return lambda at: np.interp(at, x[order], y[order])

    def potential(self, key: str) -> Property:
        """A table that stops short runs on as a half-cell's does."""
        function, value = self.function(key), self.get(key)
        if not isinstance(value, dict) or len(grid := np.unique(np.array(value["x"], float))) < 2:
            return function
        if grid[0] < -X_SLACK or grid[-1] > 1 + X_SLACK:
            raise self.fault(
                key,
                f"has x from {grid[0]:g} to {grid[-1]:g}, where a stoichiometry runs from 0 to 1. "
                "If it is in per cent, divide it by 100.",
            )
        used = [self.number(f"{end} stoichiometry", 0.5) for end in ("Minimum", "Maximum")]
        if used[0] < grid[0] - 1e-3 or used[1] > grid[-1] + 1e-3:
            caution(
                f"{self.where} → {key} runs from x = {grid[0]:g} to {grid[-1]:g}, short of its "
                "stoichiometry limits. It is carried on at its last slope."
            )
        return extended(function, grid, function(grid))
