"""Lives on PyBaMM's DFN, as a truth that a design has not seen, and can be tried on.

Each has one of PyBaMM's parameter sets, and its protocol, rates, temperature and ageing are drawn
at random. Its half-cell tables are a few mV off. A fast one is charged at 1.5C to 3C.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pybamm
from scipy.optimize import brentq

PARAMETER_SETS = (
    "Chen2020", "Mohtat2020", "Ai2020", "Marquis2019", "Ecker2015", "OKane2022", "NCA_Kim2011",
)  # fmt: skip
PROTOCOLS = ("cccv", "no hold", "shallow", "cccv", "charges alone")
CYCLES = np.array([1, 20, 60, 110, 170, 240, 320, 410, 500])
SIDES = ("Negative", "Positive")
X = (1 - np.cos(np.linspace(0.02, np.pi - 0.02, 500))) / 2
ANODE_V = "Negative electrode surface potential difference at separator interface [V]"
INTERVAL_S, NOISE_V, TABLE_ERROR_V = 20, 5e-4, 0.002
MESH = {"x_n": 12, "x_s": 6, "x_p": 12, "r_n": 16, "r_p": 16}
warnings.filterwarnings("ignore", "The default particle discretisation")


class DfnLife:
    def __init__(self, seed: int, is_fast: bool = False) -> None:
        rng = self.rng = np.random.default_rng([34, seed])
        self.name = PARAMETER_SETS[seed % len(PARAMETER_SETS)]
        self.protocol = PROTOCOLS[seed % len(PROTOCOLS)]
        self.fresh = fresh = pybamm.ParameterValues(self.name)
        self.low_v = max(fresh["Lower voltage cut-off [V]"], 2.7)
        self.high_v, self.kelvin = fresh["Upper voltage cut-off [V]"], rng.choice([293, 298, 308])
        self.one_c_a = fresh["Nominal cell capacity [A.h]"]
        self.charge_a, self.discharge_a = self.one_c_a * np.exp(rng.uniform(-0.9, 0.6, 2))
        self.charge_a = self.one_c_a * (1.5 + seed % 4 / 2) if is_fast else self.charge_a
        age = (CYCLES - 1) / (CYCLES[-1] - 1)
        self.left = {
            name: 1 - most * rng.uniform(0.2, 1) * age ** rng.uniform(0.5, 2)
            for name, most in {"lithium": 0.1, "Negative": 0.15, "Positive": 0.15}.items()
        }
        self.left["lithium"] *= np.minimum(self.left["Negative"], self.left["Positive"]) ** 0.8
        self.left |= {f"{side} i0": 1 - rng.uniform(0, 0.5) * age for side in SIDES}

    @cached_property
    def potentials_v(self) -> list[np.ndarray]:
        functions = (self.fresh[f"{side} electrode OCP [V]"] for side in SIDES)
        return [self.fresh.evaluate(each(pybamm.Vector(X))).ravel() for each in functions]

    def _capacity_ah(self, side: str) -> float:
        names = (
            f"{side} electrode active material volume fraction", f"{side} electrode thickness [m]",
            f"Maximum concentration in {side.lower()} electrode [mol.m-3]", "Electrode height [m]",
            "Electrode width [m]", "Number of electrodes connected in parallel to make a cell",
        )  # fmt: skip
        return np.prod([self.fresh[name] for name in names]) * 96485.33 / 3600

    def _most(self, side: str) -> float:
        return self.fresh[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]

    def inputs(self, row: int, charged: float) -> dict[str, float]:
        """Of that cycle's cell, at rest at this state of charge."""
        start = "Initial concentration in {} electrode [mol.m-3]".format
        lithium_ah = self.left["lithium"][row] * sum(
            self.fresh[start(side.lower())] / self._most(side) * self._capacity_ah(side)
            for side in SIDES
        )
        anode_ah, cathode_ah = (self._capacity_ah(side) * self.left[side][row] for side in SIDES)

        def beyond_v(x: float, limit_v: float) -> float:
            cathode_v = np.interp((lithium_ah - x * anode_ah) / cathode_ah, X, self.potentials_v[1])
            return cathode_v - np.interp(x, X, self.potentials_v[0]) - limit_v

        ends = [
            brentq(beyond_v, 0, 1, (v,)) if beyond_v(0, v) * beyond_v(1, v) < 0 else edge
            for v, edge in ((self.low_v, 0.002), (self.high_v, 0.99))
        ]
        x = ends[0] + charged * np.ptp(ends)
        contents = {"Negative": x, "Positive": (lithium_ah - x * anode_ah) / cathode_ah}
        own = {name: each[row] for name, each in self.left.items() if name != "lithium"}
        return own | {f"{side} x": contents[side] for side in SIDES}

    def simulation(self, kelvin: float, **how: Any) -> pybamm.Simulation:
        values, given = self.fresh.copy(), pybamm.InputParameter
        for side in SIDES:
            amount = f"{side} electrode active material volume fraction"
            i0 = f"{side} electrode exchange-current density [A.m-2]"
            start = f"Initial concentration in {side.lower()} electrode [mol.m-3]"
            values[amount], values[start] = (
                values[amount] * given(side),
                self._most(side) * given(f"{side} x"),
            )
            values[i0] = lambda *at, own=self.fresh[i0], s=side: given(f"{s} i0") * own(*at)
        values.update({"Ambient temperature [K]": kelvin, "Initial temperature [K]": kelvin})
        values.update({"Lower voltage cut-off [V]": 1.5, "Upper voltage cut-off [V]": 5.0})
        if "experiment" not in how:
            values["Current function [A]"] = "[input]"
        return pybamm.Simulation(
            pybamm.lithium_ion.DFN(), parameter_values=values, var_pts=MESH, **how
        )

    @cached_property
    def usual_steps(self) -> list[str]:
        hold = [f"Hold at {self.high_v} V until {self.one_c_a / 20:.5f} A"]
        shallow = f"for {1400 * self.one_c_a / self.discharge_a:.0f} seconds or "
        return [
            f"Charge at {self.charge_a:.5f} A until {self.high_v} V",
            *hold * (self.protocol != "no hold"),
            "Rest for 10 minutes",
            f"Discharge at {self.discharge_a:.5f} A {shallow * (self.protocol == 'shallow')}"
            f"until {self.low_v} V",
            "Rest for 10 minutes",
        ]

    def logs(self, steps: Sequence[str], rows: Sequence[int], kelvin: float) -> list[pd.DataFrame]:
        """These steps in those cycles' cells, each after the end of a usual cycle."""
        experiment = pybamm.Experiment(
            [tuple(self.usual_steps[-2:]), tuple(steps)], period=f"{INTERVAL_S} seconds"
        )
        simulation, found = self.simulation(kelvin, experiment=experiment), []
        for row in rows:
            cycle = simulation.solve(inputs=self.inputs(row, 0.95), calc_esoh=False).cycles[1]
            voltage_v = cycle["Voltage [V]"].entries
            columns = {
                "time_s": cycle.t - cycle.t[0],
                "current_a": -cycle["Current [A]"].entries,
                "voltage_v": voltage_v + self.rng.normal(0, NOISE_V, len(voltage_v)),
            }
            found.append(pd.DataFrame(columns).assign(temperature_k=float(kelvin)))
        return found

    def log(self) -> pd.DataFrame:
        cycles = self.logs(self.usual_steps, range(len(CYCLES)), self.kelvin)
        log = end_to_end([each.assign(cycle=n) for each, n in zip(cycles, CYCLES, strict=True)])
        return log.query("current_a > 0") if self.protocol == "charges alone" else log

    def write_tables(self, folder: Path) -> dict[str, str]:
        files, ranges_v = (
            {"anode": folder / "anode.csv", "cathode": folder / "cathode.csv"},
            ((0, 1.5), (2.5, 4.5)),
        )
        for file, own_v, (low_v, high_v) in zip(
            files.values(), self.potentials_v, ranges_v, strict=True
        ):
            error_v = np.cos(np.pi * np.outer(X, np.arange(5))) @ self.rng.normal(
                0, TABLE_ERROR_V, 5
            )
            table = pd.DataFrame({"stoichiometry": X, "potential_v": own_v + error_v})
            table[(low_v < own_v) & (own_v < high_v)].to_csv(file, index=False)
        return {side: str(file) for side, file in files.items()}

    def lowest_anode_v(self, steps: Sequence[str], start: float, kelvin: float) -> float:
        """Of the last cycle's cell."""
        experiment = pybamm.Experiment([tuple(steps)], period="5 seconds")
        simulation = self.simulation(kelvin, experiment=experiment)
        return simulation.solve(inputs=self.inputs(-1, start), calc_esoh=False)[
            ANODE_V
        ].entries.min()

    def best_minutes(
        self, start: float, charge_ah: float, most_a: float, kelvin: float, n_stages: int = 12
    ) -> float:
        """Of that cell's best charge: many stages, each as fast as its anode and voltage allow."""
        simulation, inputs = self.simulation(kelvin), self.inputs(-1, start)
        simulation.build(inputs=inputs | {"Current function [A]": 0.0})
        so_far, total_s = None, 0.0

        def stage(current_a: float) -> Any:
            own = inputs | {"Current function [A]": -current_a}
            seconds = 3600 * charge_ah / n_stages / current_a
            return simulation.solver.step(
                so_far, simulation.built_model, seconds, inputs=own, save=False
            )

        def room_v(current_a: float) -> float:
            try:
                run = stage(current_a)
            except pybamm.SolverError:
                return -1.0
            return min(run[ANODE_V].entries.min(), self.high_v - run["Voltage [V]"].entries.max())

        for _ in range(n_stages):
            current_a = (
                most_a if room_v(most_a) > 0 else brentq(room_v, most_a / 50, most_a, rtol=0.01)
            )
            so_far, total_s = stage(current_a), total_s + 3600 * charge_ah / n_stages / current_a
        return total_s / 60


def end_to_end(logs: Sequence[pd.DataFrame]) -> pd.DataFrame:
    ends_s = np.cumsum([0, *(each["time_s"].iloc[-1] + 1 for each in logs)])
    moved = (each.assign(time_s=each["time_s"] + s) for each, s in zip(logs, ends_s, strict=False))
    return pd.concat(moved, ignore_index=True)
