"""The XCEL discharge in BATMODS-lite and in PyBaMM. Each maps six factors to times and volts."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from batfit_lab.solvers.simulator import Simulator

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
Peer = Callable[[dict[str, float], float], tuple[np.ndarray, np.ndarray]]
GRID_POINTS = 256


def batmods(physics: str, simulator: Simulator) -> Peer:
    """At its default tolerances. It is told the end time, which spares it the search for it."""
    import bmlite

    design, step = simulator.cell.design, simulator.protocol[0]
    with warnings.catch_warnings(action="ignore"):
        model = getattr(bmlite, physics.upper()).Simulation()

    def solve(factors: dict[str, float], t_end_s: float) -> tuple[np.ndarray, np.ndarray]:
        binder = design.cathode.binder_fraction
        model.an.i0_deg, model.ca.i0_deg, model.ca.Ds_deg = (
            factors[k] for k in ("i0_a", "i0_c", "ds_c")
        )
        model.an.x_0 = design.anode.x_charged * factors["x0_a"]
        model.ca.x_0 = design.cathode.x_charged * factors["x0_c"]
        model.ca.eps_s = binder + (design.cathode.solid_fraction - binder) * factors["eps_am_c"]
        model.pre()
        experiment = bmlite.Experiment()
        experiment.add_step("current_A", -step.current_a, np.linspace(0, t_end_s, GRID_POINTS))
        solution = model.run_step(experiment, 0)
        return solution.vars["time_s"], solution.vars["voltage_V"]

    return solve


def pybamm_idaklu(physics: str, simulator: Simulator) -> Peer:
    """The same cell on PyBaMM's default mesh, built once, with the factors as inputs."""
    import pybamm

    design, tables, step = simulator.cell.design, simulator.cell.tables, simulator.protocol[0]
    factor = pybamm.InputParameter

    def potential(values_v: np.ndarray, x: Any) -> Any:
        grid = np.linspace(0, 1, len(values_v))
        return pybamm.Interpolant(grid[::4], values_v[::4], x, interpolator="linear")

    def smooth(values: np.ndarray, at: Any, low: float, high: float) -> Any:
        """A polynomial between two places in a table: PyBaMM's splines are far slower."""
        grid = np.linspace(0, 1, len(values))
        used = (grid >= low) & (grid <= high)
        result = 0.0
        for coefficient in np.polyfit(2 * grid[used] - 1, values[used], 10):
            result = result * (2 * at - 1) + coefficient
        return result

    def electrolyte(column: int) -> Any:
        top_mol_m3 = 1e3 * tables.ce_max_kmol_m3
        return lambda ce, _: smooth(tables.electrolyte[:, column], ce / top_mol_m3, 0.1, 0.6)

    values = {
        "Electrode height [m]": 1.0,
        "Electrode width [m]": design.area_m2,
        "Current function [A]": -step.current_a,
        "Lower voltage cut-off [V]": step.cutoff_v,
        "Upper voltage cut-off [V]": 4.6,
        **{
            f"{kind} temperature [K]": design.temperature_k
            for kind in ("Ambient", "Initial", "Reference")
        },
        "Initial concentration in electrolyte [mol.m-3]": 1e3 * design.electrolyte_kmol_m3,
        "Electrolyte diffusivity [m2.s-1]": electrolyte(0),
        "Electrolyte conductivity [S.m-1]": electrolyte(1),
        "Cation transference number": electrolyte(2),
        "Thermodynamic factor": lambda ce, kelvin: 1 + electrolyte(3)(ce, kelvin),
        "Separator thickness [m]": design.separator.thickness_m,
        "Separator porosity": design.separator.porosity,
        "Separator Bruggeman coefficient (electrolyte)": design.separator.bruggeman_liquid,
    }
    for k, (side, own, mark) in enumerate(
        (("Negative", design.anode, "a"), ("Positive", design.cathode, "c"))
    ):
        c_max, surface = 1e3 * own.c_max_kmol_m3, tables.surface[k]
        eps_am, ds = (factor("eps_am_c"), factor("ds_c")) if k else (1.0, 1.0)

        def i0(
            ce: Any, cs: Any, most: Any, _: Any, surface: Any = surface, mark: str = mark
        ) -> Any:
            return (
                factor(f"i0_{mark}")
                * (ce / 1e3) ** 0.5
                * smooth(surface[:, 1], cs / most, 0, 0.97) ** 0.5
            )

        values |= {
            f"{side} electrode thickness [m]": own.thickness_m,
            f"{side} particle radius [m]": own.radius_m,
            f"{side} electrode porosity": own.porosity,
            f"{side} electrode active material volume fraction": eps_am
            * (own.solid_fraction - own.binder_fraction),
            f"{side} electrode Bruggeman coefficient (electrolyte)": own.bruggeman_liquid,
            f"{side} electrode Bruggeman coefficient (electrode)": 0.0,
            f"{side} electrode conductivity [S.m-1]": own.conductivity_s_m
            * own.solid_fraction ** (1 + own.bruggeman_solid),
            f"Maximum concentration in {side.lower()} electrode [mol.m-3]": c_max,
            f"Initial concentration in {side.lower()} electrode [mol.m-3]": factor(f"x0_{mark}")
            * own.x_charged
            * c_max,
            f"{side} electrode OCP [V]": lambda x, surface=surface: potential(surface[:, 0], x),
            f"{side} electrode OCP entropic change [V.K-1]": 0.0,
            f"{side} electrode exchange-current density [A.m-2]": i0,
            f"{side} particle diffusivity [m2.s-1]": lambda x, _, k=k, ds=ds: (
                ds * pybamm.exp(smooth(np.log(tables.diffusivity_m2_s[k]), x, 0, 1))
            ),
        }
    parameters = pybamm.ParameterValues("Chen2020")
    parameters.update(values)
    model = pybamm.lithium_ion.SPM() if physics == "spm" else pybamm.lithium_ion.DFN()
    solver = pybamm.IDAKLUSolver(output_variables=["Voltage [V]"])
    simulation = pybamm.Simulation(model, parameter_values=parameters, solver=solver)

    def solve(factors: dict[str, float], t_end_s: float) -> tuple[np.ndarray, np.ndarray]:
        solution = simulation.solve(
            [0, t_end_s], t_interp=np.linspace(0, t_end_s, GRID_POINTS), inputs=factors
        )
        return solution.t, solution["Voltage [V]"].entries

    return solve


def pybamm_own_cell(physics: str) -> Callable[[], object]:
    """PyBaMM at its quickest: C/2 on its Chen2020 cell, whose properties are simple formulas."""
    import pybamm

    parameters = pybamm.ParameterValues("Chen2020")
    parameters["Current function [A]"] = "[input]"
    model = pybamm.lithium_ion.SPM() if physics == "spm" else pybamm.lithium_ion.DFN()
    solver = pybamm.IDAKLUSolver(output_variables=["Voltage [V]"])
    simulation = pybamm.Simulation(model, parameter_values=parameters, solver=solver)
    times_s, inputs = np.linspace(0, 7000, GRID_POINTS), {"Current function [A]": 2.5}
    return lambda: simulation.solve([0, 7000], t_interp=times_s, inputs=inputs)
