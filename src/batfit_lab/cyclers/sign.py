"""Which way the current flowed, for files that log only its size or count it the other way."""

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.cyclers.log import find_runs

TURN_V = 0.1  # a voltage that comes back by this much under one current has turned round
FLAT_V = 0.01


class SignError(InputError):
    """The voltage runs against the current. `sign` is the option that would mend that."""

    def __init__(self, source: str, fault: str, unknown_states: list[str]) -> None:
        self.sign = "discharge_positive" if "flipped" in fault else "from_voltage"
        words = f" The states {', '.join(unknown_states[:6]):.80} give no direction."
        has_words = bool(unknown_states) and self.sign == "from_voltage"
        super().__init__(f"{source}: {fault}.{words * has_words} Add sign={self.sign}.")


def with_sign(table: pd.DataFrame, given: str | None) -> Array:
    """Its current, positive on charge: as given, or by its states, or by its counts of charge."""
    current_a, voltage_v = table["current_a"].to_numpy(), table["voltage_v"].to_numpy()
    if given == "from_voltage":
        direction = direction_by_voltage(60.0 * np.arange(len(table)), current_a, voltage_v)
        return np.abs(current_a) * direction
    known = table["direction"].to_numpy() if "direction" in table else None
    is_unsigned = current_a.min() >= 0 or current_a.max() <= 0
    if known is None and is_unsigned and not given and {"charged", "discharged"} <= set(table):
        rose = np.diff(table[["charged", "discharged"]].abs(), axis=0, prepend=np.inf) > 0
        # A step's first row has counted nothing yet, and goes with the row after it.
        known = pd.Series(rose @ [1.0, -1.0]).replace(0.0, np.nan).bfill(limit=1).to_numpy()
    return _signed(current_a, known, given)


def _signed(current_a: Array, direction: Array | None, sign: str | None) -> Array:
    """Each row's direction gives unsigned current its sign, and shows a signed one's convention."""
    stated = 0.0 - current_a if sign == "discharge_positive" else current_a
    if direction is None:
        return stated
    loaded = np.abs(direction) == 1
    agreeing = (np.abs(current_a) * (current_a * direction > 0))[loaded].sum()
    total = np.abs(current_a[loaded]).sum()
    is_one_signed = min(current_a.max(), -current_a.min()) <= 0.01 * np.abs(current_a).max()
    if is_one_signed and agreeing < 0.999 * total:
        # A word that gives no direction, such as Maccor's 'O', continues the step before it.
        carried = pd.Series(direction).ffill().fillna(0).to_numpy()
        return np.where(carried == 0, current_a, carried * np.abs(current_a))
    if sign is None and agreeing < 0.1 * total:
        return 0.0 - current_a
    return stated


def direction_by_voltage(time_s: Array, current_a: Array, voltage_v: Array) -> Array:
    """Charge while the voltage rises. A hold goes on in the direction of the step before it."""
    direction, going = np.zeros(len(time_s)), 1.0
    for first, last in find_runs(time_s, np.abs(current_a)):
        own_v = voltage_v[max(first - 1, 0) : last + 1]
        moves = np.flatnonzero(np.abs(own_v - own_v[0]) > FLAT_V)
        going = np.sign(own_v[moves[0]] - own_v[0]) if moves.size else going
        farthest = first
        for row in range(first, last + 1):
            lead_v = going * (voltage_v[row] - voltage_v[farthest])
            if lead_v < -TURN_V:
                going = -going
                direction[farthest + 1 : row] = going
            farthest = row if lead_v >= 0 or lead_v < -TURN_V else farthest
            direction[row] = going
    return direction
