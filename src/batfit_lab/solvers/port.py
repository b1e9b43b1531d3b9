"""What passes between a model and whatever steps it through time, for several draws at once.

A model has four functions of (work, draws, tables, port):
    begin     put the draws at rest
    prepare   set up a step of `step_s`, whatever its current will be
    respond   give the state at its end for `current_a_m2`, without committing to it
    accept    commit to the last response, in the lanes that are `taken`
"""

from typing import Any

import numpy as np

from batfit_lab.cells.cell import Heat
from batfit_lab.solvers.compiled import inlined

# Hot loops read this from their record: one of known length is unrolled, and not vectorised.
LANES = 16
ENTROPY_POINTS = 101
_OF_HEAT = (
    "own_k k_m2_per_j cooling_w_m2_k rise_k rise_before_k unshifted_v cell_entropy_v_k "
    "loss_w_m2 heat_w_m2"
)
PORT = np.dtype(
    [
        *((name, "f8", LANES) for name in ("step_s", "ratio", "current_a_m2", "voltage_v")),
        ("logged_k", "f8", LANES),  # the cell's temperature; 0 for that of the energy balance
        ("surroundings_k", "f8", LANES),  # 0 for the draw's own
        ("temperature_k", "f8", LANES),  # that `heat.py` gives the model
        ("anode_v", "f8", LANES),  # against lithium, at the separator
        ("x", "f8", (2, LANES)),  # at the surface of each electrode's first material, on average
        ("beyond", "f8", LANES),  # how far an electrode is past empty or full, in x
        ("rest_power_w_m2", "f8", LANES),  # of an accepted step, had the cell no losses
        ("taken", "i8", LANES),
        ("fault", "i8", LANES),  # the Outcome, where an accepted state has left the range
        *((name, "f8", LANES) for name in _OF_HEAT.split()),
        ("entropy_v_k", "f8", (2, ENTROPY_POINTS)),
        ("tables_k", "f8"),  # at which the potentials were tabulated
        ("tolerance_v", "f8"),
        # A model gives `rest_power_w_m2` only if `needs_losses`, since that takes time.
        *((name, "i8") for name in ("n_lanes", "has_entropy", "reports_losses", "needs_losses")),
    ]
)
Port = Any  # a record of PORT


def make_port(tolerance_v: float, n_lanes: int, heat: Heat | None) -> Port:
    port = np.zeros(1, PORT)[0]
    port["tolerance_v"], port["n_lanes"] = tolerance_v, n_lanes
    if heat is not None:
        port["entropy_v_k"] = heat.entropy_v_k(np.linspace(0, 1, ENTROPY_POINTS))
        port["tables_k"], port["has_entropy"] = heat.reference_k, port["entropy_v_k"].any()
    return port


@inlined
def warming(activation_k: float, inverse_k: float) -> float:
    """Arrhenius's factor to 1e-5, in arithmetic that vectorises."""
    z = activation_k * inverse_k / 64
    factor = 1.0 + z * (1.0 + z * (0.5 + z * (1 / 6 + z / 24)))
    for _ in range(6):
        factor *= factor
    return factor
