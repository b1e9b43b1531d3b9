"""Which way the current flowed, for files that log only its size or count it the other way."""

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, a_few, caution
from batfit_lab.cyclers.checks import CLEAR_CHANGE_V
from batfit_lab.cyclers.log import Log, find_runs
from batfit_lab.cyclers.values import Table

TURN_V = 0.1  # a voltage that comes back by this much under one current has turned round
FLAT_V = 0.01
VOTES, MINORITY = 6, 0.2  # of each run, and the share of all that may go against the current
UNSIGNED_SHARE = 0.01  # of its largest current: one that has less the other way has only noise
FLIPPED_SHARE, ALL_SHARE = 0.1, 0.999  # of the current, whose sign agrees with its rows' states


class SignError(InputError):
    """The voltage runs against the current. `sign` is the option that would mend that."""

    def __init__(self, fault: str, sign: str) -> None:
        super().__init__(f"{fault}. Add sign={sign}.")
        self.sign = sign


def check_sign(log: Log, given: str | None, unknown_states: list[str]) -> None:
    """Voltage rises on charge. Runs vote by the charge they pass, so relaxations count little."""
    first, last = log.runs[log.runs[:, 1] > log.runs[:, 0]].T
    marks = np.linspace(first, last, VOTES + 1).round().astype(int)
    direction = np.sign(log.current_a[first])
    change_v = np.diff(log.voltage_v[marks], axis=0) * direction
    weight = np.abs(np.diff(log.charge_ah[marks], axis=0)) * (np.abs(change_v) > CLEAR_CHANGE_V)
    against = weight[change_v < 0].sum() / (weight.sum() or 1.0)
    against_v = -change_v[change_v < -CLEAR_CHANGE_V].sum()
    if against > 1 - MINORITY and against_v > FLAT_V:
        sign, fault = "discharge_positive", "runs against the current, whose sign is flipped"
    elif len(set(direction)) == 1 and against > MINORITY and against_v > 2 * TURN_V:
        sign, fault = "from_voltage", "rises and falls under one sign, so the current is unsigned"
        fault += f". The states {a_few(unknown_states)} give no direction" * bool(unknown_states)
    else:
        return
    if given is None:
        raise SignError(f"{log.source}: the voltage {fault}", sign)
    caution(f"{log.source}: with sign={given}, the voltage {fault}.")


def with_sign(table: Table, given: str | None) -> Array:
    """Its current, positive on charge: as given, or by its states, or by its counts of charge."""
    current_a, direction = table["current_a"], table.get("direction")
    if given == "from_voltage":
        return np.abs(current_a) * _direction_by_voltage(current_a, table["voltage_v"])
    lesser_a, larger_a = sorted([current_a.max(), -current_a.min()])  # of the two directions
    if (
        direction is None
        and lesser_a <= 0
        and not given
        and {"charged", "discharged"} <= set(table)
    ):
        rose = np.diff(np.abs([table["charged"], table["discharged"]]), prepend=np.inf) > 0
        # A step's first row has counted nothing yet, and goes with the row after it.
        direction = pd.Series([1.0, -1.0] @ rose).replace(0.0, np.nan).bfill(limit=1).to_numpy()
    if direction is not None:  # it gives a sign, or shows the convention of one
        loaded_a = (current_a * direction)[np.abs(direction) == 1]
        agreeing_a, total_a = loaded_a.clip(0).sum(), np.abs(loaded_a).sum()
        if lesser_a <= UNSIGNED_SHARE * larger_a and agreeing_a < ALL_SHARE * total_a:
            # A word that gives no direction, such as Maccor's 'O', continues the step before it.
            carried = pd.Series(direction).ffill().fillna(0).to_numpy()
            return np.where(carried == 0, current_a, carried * np.abs(current_a))
        if given is None and agreeing_a < FLIPPED_SHARE * total_a:
            return 0.0 - current_a
    return 0.0 - current_a if given == "discharge_positive" else current_a


def _direction_by_voltage(current_a: Array, voltage_v: Array) -> Array:
    """Charge while the voltage rises. A hold goes on in the direction of the step before it."""
    direction, going = np.zeros(len(current_a)), 1.0
    for first, last in find_runs(np.abs(current_a)):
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
