"""PyBOP on pieces of the simulated NMC532 cells: the same quantities, each piece alone.

It is given more than we are: the very parameter set that made the data. Its SPMe takes the logged
current, from rest, and its losses are measured from that set's own fresh cell.
"""

import time

import numpy as np
import pandas as pd
import pybamm
import pybop
from scipy.optimize import brentq

FRESH = pybamm.ParameterValues("Mohtat2020")
SIDES = ("Negative", "Positive")
# Each with its bounds and first value. The lithium and the sizes are factors of the fresh cell's.
FREE = {
    "lithium": (0.6, 1.05, 0.9),
    "Negative size": (0.66, 1.05, 0.9),
    "Positive size": (0.66, 1.05, 0.9),
    "anode's share": (0.001, 0.9, None),
    "resistance": (0.0, 0.02, 0.003),
    "cathode kinetics": (0.17, 1.5, 0.7),
}
MAX_ITERATIONS = 300
OPTIMISERS = {
    "SLSQP": lambda problem: _scipy(problem, "SLSQP"),
    "CMA-ES": lambda problem: _pints(problem, pybop.CMAES),
    "Nelder-Mead": lambda problem: _pints(problem, pybop.NelderMead),
}
PLANS = (*OPTIMISERS, "Nelder-Mead, SLSQP", "CMA-ES, SLSQP")  # the second goes on from the first


def _scipy(problem: pybop.Problem, method: str) -> pybop.BaseOptimiser:
    options = pybop.SciPyMinimizeOptions(method=method, jac=True, maxiter=MAX_ITERATIONS, tol=1e-9)
    return pybop.SciPyMinimize(problem, options=options)


def _pints(problem: pybop.Problem, kind: type) -> pybop.BaseOptimiser:
    options = pybop.PintsOptions(
        max_iterations=MAX_ITERATIONS, max_unchanged_iterations=40, relative_tolerance=1e-3
    )
    return kind(problem, options=options)


def _full(side: str) -> float:
    return FRESH[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]


def _sites(side: str) -> float:
    """In mol/m², of the fresh electrode."""
    volume = FRESH[f"{side} electrode active material volume fraction"]
    return _full(side) * volume * FRESH[f"{side} electrode thickness [m]"]


def _initial(side: str) -> str:
    return f"Initial concentration in {side.lower()} electrode [mol.m-3]"


LITHIUM = sum(_sites(side) * FRESH[_initial(side)] / _full(side) for side in SIDES)


def _contents(lithium: object, share: object, sizes: list) -> list:
    held = (lithium * LITHIUM * share, lithium * LITHIUM * (1 - share))
    return [h / (size * _sites(side)) for h, size, side in zip(held, sizes, SIDES, strict=True)]


def _first_share(piece: pd.DataFrame) -> float:
    """At which the first guess rests near the piece's first voltage."""
    rest_v = piece["voltage_v"].iloc[0] - 0.012 * piece["current_a"].iloc[0]

    def above_v(share: float) -> float:
        contents = _contents(FREE["lithium"][2], share, [FREE[f"{s} size"][2] for s in SIDES])
        anode_v, cathode_v = (
            FRESH[f"{side} electrode OCP [V]"](pybamm.Scalar(x)).evaluate()
            for side, x in zip(SIDES, contents, strict=True)
        )
        return float(cathode_v - anode_v) - rest_v

    return brentq(above_v, 0.002, 0.9)


def _problem(piece: pd.DataFrame) -> pybop.Problem:
    values, free = FRESH.copy(), {name: pybamm.Parameter(name) for name in FREE}
    for name, (low, high, first) in FREE.items():
        scaled = pybop.UnitHyperCube(low, high)
        own = pybop.Parameter(None, (low, high), first or _first_share(piece), scaled)
        values.update({name: own})
    sizes = [free[f"{side} size"] for side in SIDES]
    contents = _contents(free["lithium"], free["anode's share"], sizes)
    for side, size, x in zip(SIDES, sizes, contents, strict=True):
        key = f"{side} electrode active material volume fraction"
        values.update({key: size * FRESH[key], _initial(side): x * _full(side)})
    key = "Positive electrode exchange-current density [A.m-2]"
    values.update({key: lambda *state: free["cathode kinetics"] * FRESH[key](*state)})
    values.update({"Contact resistance [Ohm]": free["resistance"]})
    # A fit that passes a cut-off must still give a curve.
    values.update({"Lower voltage cut-off [V]": 0.5, "Upper voltage cut-off [V]": 6.0})
    piece = piece[piece["time_s"].diff().fillna(1) > 0]
    data = pybop.Dataset(
        {
            "Time [s]": (piece["time_s"] - piece["time_s"].iloc[0]).to_numpy(),
            "Current [A]": -piece["current_a"].to_numpy(),
            "Voltage [V]": piece["voltage_v"].to_numpy(),
        }
    )
    model = pybamm.lithium_ion.SPMe({"contact resistance": "true"})
    simulator = pybop.pybamm.Simulator(model, values, protocol=data)
    return pybop.Problem(simulator, pybop.RootMeanSquaredError(data))


def fit(piece: pd.DataFrame, plan: str) -> tuple[np.ndarray, float]:
    """LLI, cathode LAM and anode LAM; and the seconds taken, without building the model."""
    np.random.seed(0)  # noqa: NPY002 - PINTS draws from it
    problem = _problem(piece)
    began = time.perf_counter()
    results = []
    for name in plan.split(", "):
        results.append(OPTIMISERS[name](problem).run())
        bounds = np.array([FREE[each][:2] for each in problem.parameters.names]).T
        problem.parameters.update(initial_values=np.clip(results[-1].x, *bounds))
    best = min(results, key=lambda each: each.best_cost).best_inputs
    inventories = [float(best[name]) for name in ("lithium", "Positive size", "Negative size")]
    return 1 - np.array(inventories), time.perf_counter() - began
