"""The published study's cell, ageing in its own factors, and its curves as a cycler's table."""

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.cells.protocol import Protocol
from batfit_lab.data.task import Task
from batfit_lab.diagnosis.amortised.sampled_modes import inventories_ah
from batfit_lab.solvers.curves import Curves

CYCLES_APART = 10
REST_S = 900.0
FRESH = {"i0_a": 2.0, "ds_c": 4.0, "x0_a": 0.84, "x0_c": 1.05, "i0_c": 0.9, "eps_am_c": 0.96}
AGED = FRESH | {"i0_a": 0.9, "ds_c": 2.5, "x0_a": 0.67, "i0_c": 0.5, "eps_am_c": 0.84}


def ageing_factors(task: Task, n: int) -> Array:
    """[n, 8] for the XCEL cell: lithium goes as √age, and each cycle conserves it."""
    age = np.linspace(0, 1, n)
    factors = {name: FRESH[name] + (AGED[name] - FRESH[name]) * age for name in FRESH}
    factors["x0_a"] = FRESH["x0_a"] + (AGED["x0_a"] - FRESH["x0_a"]) * (np.sqrt(age) + age) / 2
    factors |= {"x0_a_ch": np.ones(n), "x0_c_ch": np.zeros(n)}
    theta = np.column_stack([factors[name] for name in task.prior.names])
    at = task.prior.names.index("x0_c_ch")
    without = inventories_ah(task, theta)
    theta[:, at] = 1.0
    per_unit_ah = inventories_ah(task, theta)["lli_ch"] - without["lli_ch"]
    theta[:, at] = (without["lli_dis"] - without["lli_ch"]) / per_unit_ah
    return theta


def cycle_numbers(n: int) -> Array:
    return 1 + CYCLES_APART * np.arange(n)


def true_modes(task: Task, theta: Array) -> pd.DataFrame:
    modes = {
        mode: 1 - inventory / inventory[0]
        for mode, inventory in inventories_ah(task, theta).items()
    }
    return pd.DataFrame({"cycle": cycle_numbers(len(theta)), **modes})


def as_cycler_table(curves: Curves, protocol: Protocol) -> pd.DataFrame:
    """Each step, after a rest."""
    pieces, now_s = [], 0.0
    for number, times_s, voltages_v in zip(
        cycle_numbers(len(curves)), curves.time_s, curves.voltage_v, strict=True
    ):
        for step, time_s, voltage_v in zip(protocol, times_s, voltages_v, strict=True):
            piece = {
                "Cycle Index": number,
                "Test Time (s)": now_s + np.concatenate([[1.0, REST_S], REST_S + time_s]),
                "Current (A)": np.concatenate([[0.0, 0.0], np.full(len(time_s), step.current_a)]),
                "Voltage (V)": np.concatenate([[voltage_v[0]] * 2, voltage_v]),
            }
            pieces.append(pd.DataFrame(piece))
            now_s += REST_S + time_s[-1]
    return pd.concat(pieces, ignore_index=True)
