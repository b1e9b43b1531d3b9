"""What passes between a model and whatever steps it through time, for several draws at once.

A model has four functions of (work, draws, tables, port):
    begin     put the draws at rest
    prepare   set up a step of `step_s`, whatever its current will be
    respond   give the state at its end for `current_a_m2`, without committing to it
    accept    commit to the last response, in the lanes that are `taken`
"""

from typing import Any

import numpy as np

from batfit_lab.solvers.compiled import inlined

# Hot loops read this from their record: one of known length is unrolled, and not vectorised.
LANES = 16
PORT = np.dtype(
    [
        *((name, "f8", LANES) for name in ("step_s", "ratio", "current_a_m2", "voltage_v")),
        ("temperature_k", "f8", LANES),  # 0 for the cell's own
        ("anode_v", "f8", LANES),  # against lithium, at the separator
        ("x", "f8", (2, LANES)),  # at the surface of each electrode's first material, on average
        ("beyond", "f8", LANES),  # how far an electrode is past empty or full, in x
        ("taken", "i8", LANES),
        ("fault", "i8", LANES),  # the Outcome, where an accepted state has left the range
        ("tolerance_v", "f8"),
    ]
)
Port = Any  # a record of PORT


def make_port(tolerance_v: float) -> Port:
    port = np.zeros(1, PORT)[0]
    port["tolerance_v"] = tolerance_v
    return port


@inlined
def warming(activation_k: float, inverse_k: float) -> float:
    """Arrhenius's factor to 1e-5, in arithmetic that vectorises."""
    z = activation_k * inverse_k / 64
    factor = 1.0 + z * (1.0 + z * (0.5 + z * (1 / 6 + z / 24)))
    for _ in range(6):
        factor *= factor
    return factor
