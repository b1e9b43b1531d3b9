"""A simulator from outside the package: PyBaMM's LG M50 cell, with a factor that ours lacks."""

import numpy as np
import pybamm

import batfit_lab as bl

N_POINTS = 256
SEI = "Initial SEI thickness [m]"
CATHODE = "Positive electrode active material volume fraction"


class WithSei:
    """Its factors are `sei_nm`, the film's thickness, and `eps_am_c`, the cathode that is left.

    It is built once, and then called with a batch of draws. `protocol` is the task's own steps.
    """

    def __init__(self, protocol: list[str]) -> None:
        values = pybamm.ParameterValues("Chen2020")
        self.fresh_cathode, self.n_steps = values[CATHODE], len(protocol)
        values.update({SEI: "[input]", CATHODE: "[input]"})
        model = pybamm.lithium_ion.SPM({"SEI": "constant", "SEI film resistance": "average"})
        experiment = pybamm.Experiment([tuple(protocol)], period="10 seconds")
        self.simulation = pybamm.Simulation(model, parameter_values=values, experiment=experiment)

    def __call__(self, factors: dict[str, np.ndarray]) -> bl.Curves:
        shape = (len(factors["sei_nm"]), self.n_steps)
        t_end_s, voltage_v = np.full(shape, np.nan), np.full((*shape, N_POINTS), np.nan)
        for row, (sei_nm, left) in enumerate(
            zip(factors["sei_nm"], factors["eps_am_c"], strict=True)
        ):
            inputs = {SEI: 1e-9 * sei_nm, CATHODE: left * self.fresh_cathode}
            try:
                steps = self.simulation.solve(inputs=inputs, calc_esoh=False).cycles[0].steps
            except pybamm.SolverError:
                continue  # a draw with no curve stays NaN, and is left out
            for k, step in enumerate(steps):
                time_s = step.t - step.t[0]
                t_end_s[row, k], evenly_s = time_s[-1], np.linspace(0, time_s[-1], N_POINTS)
                voltage_v[row, k] = np.interp(evenly_s, time_s, step["Voltage [V]"].entries)
        return bl.Curves(t_end_s, voltage_v)
