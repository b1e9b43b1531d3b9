"""Speed beside error, against BATMODS-lite and PyBaMM in one run. Use an idle machine."""

import time
from functools import partial

import numpy as np
import peers
from common import HERE, record
from threadpoolctl import threadpool_limits

import batfit_lab as bl
from batfit_lab.api import make_simulator
from batfit_lab.data.building import build_task
from batfit_lab.studies.config import load_config

OWN_DRAWS = {"spm": 40_000, "p2d": 800}
PEER_CURVES, REPEATS = 8, 15


def seconds(action: partial) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def time_peer(solve: peers.Peer, reference: dict[str, np.ndarray]) -> dict[str, float]:
    """On the first reference curves, after one to warm up."""
    times_s, errors_mv = [], []
    for row in (0, *range(PEER_CURVES)):
        factors = dict(zip(map(str, reference["names"]), reference["theta"][row], strict=True))
        t_end_s, began = reference["t_end_s"][row], time.perf_counter()
        time_s, voltage_v = solve(factors, t_end_s)
        times_s.append(time.perf_counter() - began)
        on_grid_v = np.interp(np.linspace(0, t_end_s, 256), time_s, voltage_v)
        errors_mv.append(1e3 * np.abs(on_grid_v - reference["voltage_v"][row]).mean())
    return {"ms_per_curve": 1e3 * np.mean(times_s[1:]), "error_mv": np.mean(errors_mv[1:])}


def benchmark(physics: str) -> dict[str, object]:
    simulator = make_simulator(physics)
    reference = dict(
        np.load(HERE.parent / f"tests/solvers/reference_curves/{physics}_discharge_6.npz")
    )
    own = bl.simulate(
        dict(zip(reference["names"], reference["theta"].T, strict=True)), physics=physics
    )
    prior, n = build_task(load_config("simulate", ["prior=dim6"])).prior, OWN_DRAWS[physics]
    run = partial(
        bl.simulate, prior.columns(prior.sample(n, np.random.default_rng(0))), physics=physics
    )
    one_s, two_s = np.median(
        [[seconds(partial(run, threads=k)) for k in (1, 2)] for _ in range(REPEATS)], axis=0
    )
    results: dict[str, object] = {
        "ms_per_curve": 1e3 * one_s / n,
        "error_mv": 1e3 * np.abs(own.voltage_v[:, 0] - reference["voltage_v"]).mean(),
        "two_cores_over_one": one_s / two_s,
    }
    for name, make in (("batmods_lite", peers.batmods), ("pybamm", peers.pybamm_idaklu)):
        solve = make(physics, simulator)
        with threadpool_limits(1):
            found = time_peer(solve, reference)
        results[name] = found | {"ratio": found["ms_per_curve"] / results["ms_per_curve"]}
    solve_own = partial(peers.pybamm_own_cell(physics))
    own_ms = 1e3 * np.median([seconds(solve_own) for _ in range(20)])
    results["pybamm_own_cell"] = {"ms_per_curve": own_ms, "ratio": own_ms / results["ms_per_curve"]}
    return results


record("speed", {physics: benchmark(physics) for physics in OWN_DRAWS})
