"""What the fit varies, as two named tables: each cycle's state, and what a type's cells share.

A value of 0 is the template's. Inventories and rates are logarithms of factors of it, so that they
stay positive.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array

FREE = np.inf


@dataclass(frozen=True)
class StateValue:
    name: str
    usual_sd: float  # around the template's, in a cell's first cycle
    life_sd: float  # of its change over a whole life
    bend_sd: float  # of the change in its slope against age, likewise
    reach: float  # a step over which the voltage is still about linear in it
    gain_sd: float | None = None  # in place of life_sd, for an inventory that rises
    cycle_sd: float = FREE  # around 0, in each cycle on its own


# Lithium can come back after a rest, and follows the capacity from cycle to cycle. Lost material
# stays lost. An inventory's usual_sd is of its ratio to the cathode, whose own size is free.
STATE = (
    StateValue("start", FREE, FREE, FREE, 0.02),  # the anode's lithium, in capacities
    StateValue("lithium", 0.1, 0.25, 0.6, 0.02, gain_sd=0.15),
    StateValue("series_v", 0.05, 0.05, 0.12, 0.02),  # the series resistance's drop at 1C
    StateValue("i0_a", 1.5, 0.4, 0.8, 0.3),
    StateValue("i0_c", 1.5, 0.7, 1.5, 0.3),
    StateValue("ds_a", 1.5, 0.2, 0.5, 0.3),
    StateValue("ds_c", 1.5, 0.4, 1.0, 0.3),
    StateValue("transport", 0.05, 0.3, 0.7, 0.3, gain_sd=0.1),  # through the electrolyte
    # All rates at once, as on a cold day that no probe logged. It is no part of ageing.
    StateValue("slowness", FREE, FREE, FREE, 0.1, cycle_sd=0.02),
    StateValue("anode", 0.15, 0.25, 0.6, 0.02, gain_sd=0.015),
    StateValue("cathode", 2.0, 0.25, 0.6, 0.02, gain_sd=0.015),
)
# One more for each further material of a blend, whose usual_sd is of its ratio to the first.
MINOR_MATERIAL = StateValue("minor", 0.8, 0.5, 1.2, 0.1, gain_sd=0.03)
START, LITHIUM, SERIES_V, I0_A, I0_C, DS_A, DS_C, TRANSPORT, SLOWNESS, ANODE, CATHODE = range(11)
MAIN_INVENTORIES = [LITHIUM, ANODE, CATHODE]
SIZES = ANODE  # from here on, the materials in the order of the tables

# The sd of each one's logarithm. The first six are factors of the same name.
SHARED_SD = {
    "de": 0.8,
    "kappa": 0.8,
    "gamma": 0.8,
    "t_plus": 0.2,
    "brug_e_a": 0.25,
    "brug_e_c": 0.25,
    "kinetics_activation": 0.4,
    "diffusion_activation": 0.4,
    "hysteresis_rate": 1.0,
    # The anode's activation energies over the cathode's, and those of the rest of the cell.
    "anode_kinetics_activation": 0.5,
    "anode_diffusion_activation": 0.7,
    "electrolyte_activation": 0.4,
    "series_activation": 0.8,
    "minor_activation": 0.6,  # of a blend's minor materials, over their electrode's
    # A make may be as light as a pouch or as heavy as a can, and lie in still air or under a fan.
    "heat_capacity": 0.3,
    "cooling": 0.8,
}
SHARED_FACTORS = tuple(SHARED_SD)[:6]
OF_HEAT = [list(SHARED_SD).index(name) for name in ("heat_capacity", "cooling")]
HEAT_SD = np.array([SHARED_SD["heat_capacity"], SHARED_SD["cooling"]])
SHARED_REACH = 0.5  # of a shared value's sd


class Values(NamedTuple):
    states: Array  # [cycles, values]
    shared: Array  # in sd: those of SHARED_SD, and then each material's corrections

    def moved(self, step: "Values") -> "Values":
        return Values(self.states + step.states, self.shared + step.shared)


def state_table(n_materials: int) -> tuple[StateValue, ...]:
    return STATE + (MINOR_MATERIAL,) * (n_materials - 2)


def is_inventory(n_values: int) -> Array:
    """[values]: the lithium and the materials."""
    return (np.arange(n_values) == LITHIUM) | (np.arange(n_values) >= SIZES)


def column(table: tuple[StateValue, ...], name: str) -> Array:
    return np.array([getattr(each, name) for each in table], float)
