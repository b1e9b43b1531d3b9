"""Chained cycles of every pair of built-in chemistries: their outcomes, and some beside IDA."""

from collections import Counter

import numpy as np
from common import record

import batfit_lab as bl
from batfit_lab.cells import chemistries
from batfit_lab.solvers.curves import count_outcomes

CYCLES = {"spme": 80_000, "spm": 16_000, "p2d": 4_000}
LINEAR = {
    "lithium": (0.7, 1.0),
    "eps_am_a": (0.7, 1.1),
    "eps_am_c": (0.7, 1.1),
    "r_series_ohm_cm2": (0, 50),
}
RATES = ("i0_a", "i0_c", "ds_a", "ds_c")  # from a fifth to five times
rng, outcomes, errors_mv = np.random.default_rng(0), {}, {}
for physics, total in CYCLES.items():
    anodes = ["graphite"] if physics == "p2d" else chemistries.names("anode")
    pairs = [(anode, cathode) for anode in anodes for cathode in chemistries.names("cathode")]
    counts, gaps_mv = Counter(), []
    for anode, cathode in pairs:
        low_v, high_v = chemistries.CHEMISTRIES[cathode].voltage_range_v
        steps = [
            f"Charge at C/2 until {high_v} V", f"Hold at {high_v} V until C/20",
            "Rest for 10 minutes", f"Discharge at 1C until {low_v} V", "Rest for 10 minutes",
        ]  # fmt: skip
        n = -(-total // len(pairs))
        factors = {name: rng.uniform(*ends, n) for name, ends in LINEAR.items()}
        factors |= {name: 5 ** rng.uniform(-1, 1, n) for name in RATES}
        task = {"protocol": steps, "cell": {"anode": anode, "cathode": cathode, "capacity_ah": 3.0}}
        curves = bl.simulate(factors, physics=physics, solver={"ida_fallback": False}, **task)
        counts.update(count_outcomes(curves.outcome))
        # IDA's matrix is dense in a hold, so the P2D is compared on a small mesh.
        small = {"name": "p2d", "n_shells": 12, "n_electrode": 6, "n_separator": 3}
        one = {name: values[curves.ok.argmax()] for name, values in factors.items()}
        fast, exact = (
            bl.simulate(one, physics=small if physics == "p2d" else physics, solver=solver, **task)
            for solver in ({"ida_fallback": False}, "ida")
        )
        gaps_mv.append(1e3 * np.abs(fast.voltage_v - exact.voltage_v).mean())
        print(physics, anode, cathode, count_outcomes(curves.outcome), gaps_mv[-1], flush=True)
    outcomes[physics] = dict(counts)
    errors_mv[physics] = {
        "mean": np.nanmean(gaps_mv),
        "largest": np.nanmax(gaps_mv),
        "n": np.isfinite(gaps_mv).sum(),
    }
record("chain_robustness", {"outcomes": outcomes, "error_from_ida_mv": errors_mv})
