"""Chained steps and replays beside PyBaMM and measurements: errors, and speed in the same run."""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pybamm
from common import FIGURES, RUNS, measured_file, record

import batfit_lab as bl
from batfit_lab.reports import drawing

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
warnings.simplefilter("ignore")
CELLS = {
    "NMC": ("nmc_pouch_cell_BPX.json", 2.7, 4.2),
    "LFP": ("lfp_18650_cell_BPX.json", 2.0, 3.65),
}
# PyBaMM's default mesh, for the timings. Its particles' surface values are extrapolated.
PEER_MESH = {"n_shells": 20, "n_electrode": 20, "n_separator": 20}


def cycle(low_v: float, high_v: float, rate: str = "1C") -> list[str]:
    return [
        f"Discharge at {rate} until {low_v} V", "Rest for 30 minutes",
        f"Charge at C/2 until {high_v} V", f"Hold at {high_v} V until C/20", "Rest for 30 minutes",
    ]  # fmt: skip


def charged_parameters(file: object) -> pybamm.ParameterValues:
    """At the file's own stoichiometry limits, as we start."""
    values = pybamm.ParameterValues.create_from_bpx(file)
    for side, end in (("Negative", "maximum"), ("Positive", "minimum")):
        most = values[f"Maximum concentration in {side.lower()} electrode [mol.m-3]"]
        x = values[f"{side} electrode {end} stoichiometry"]
        values[f"Initial concentration in {side.lower()} electrode [mol.m-3]"] = x * most
    values.update({"Lower voltage cut-off [V]": 1.5, "Upper voltage cut-off [V]": 4.5})
    return values


def experiment(model: object, values: object, steps: list[str], **options: object) -> Callable:
    steps = pybamm.Experiment([tuple(steps)], **options)
    return pybamm.Simulation(model, parameter_values=values, experiment=steps).solve


def as_curves(solution: pybamm.Solution) -> bl.Curves:
    steps = solution.cycles[0].steps
    grids_s = [np.linspace(step.t[0], step.t[-1], 256) for step in steps]
    voltage_v = [step["Voltage [V]"](t) for step, t in zip(steps, grids_s, strict=True)]
    return bl.Curves([[np.ptp(t) for t in grids_s]], [voltage_v])


def gap_mv(one: bl.Curves, other: bl.Curves) -> float:
    """The mean over time, with each step compared at equal shares of its own duration."""
    by_step = np.abs(one.voltage_v - other.voltage_v)[0].mean(axis=1)
    return 1e3 * np.average(by_step, weights=one.t_end_s[0])


def median_s(action: Callable, repeats: int) -> float:
    took_s = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        action()
        took_s.append(time.perf_counter() - began)
    return float(np.median(took_s[1:]))


def speed(cell: dict, values: object, steps: list[str]) -> dict[str, dict[str, float]]:
    found = {}
    for physics, model, n in (
        ("spme", pybamm.lithium_ion.SPMe(), 2048),
        ({"name": "p2d", **PEER_MESH}, pybamm.lithium_ion.DFN(), 64),
    ):  # fmt: skip
        factors = {"ds_c": np.linspace(0.9, 1.1, n)}
        own = partial(bl.simulate, factors, physics=physics, protocol=steps, cell=cell, threads=1)
        own_ms, peer_ms = (
            1e3 * median_s(own, 3) / n,
            1e3 * median_s(experiment(model, values, steps), 7),
        )
        found["spme" if physics == "spme" else "p2d"] = {
            "ms": own_ms,
            "pybamm_ms": peer_ms,
            "ratio": peer_ms / own_ms,
        }
    return found


def about_energy(name: str) -> dict[str, object]:
    file, *limits_v = CELLS[name]
    cell, steps = {"bpx": str(measured_file(f"about_energy/{file}"))}, cycle(*limits_v)
    values = charged_parameters(cell["bpx"])
    own = {each: bl.simulate(physics=each, protocol=steps, cell=cell) for each in ("p2d", "spme")}
    peer = as_curves(experiment(pybamm.lithium_ion.DFN(), values, steps, period="10 seconds")())
    log = bl.read_cycler(measured_file(f"about_energy/{name}_25degC_DriveCycle.csv"))
    time_s, current_a, measured_v = log[["time_s", "current_a", "voltage_v"]].to_numpy().T
    replayed = {each: bl.replay(time_s, current_a, physics=each, cell=cell)[0] for each in own}
    driven = values.copy()
    driven["Current function [A]"] = pybamm.Interpolant(time_s, -current_a, pybamm.t)
    solution = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=driven).solve()
    peer_v = np.interp(time_s, solution.t, solution["Voltage [V]"].entries, right=np.nan)
    pairs = {
        "p2d_from_pybamm": (replayed["p2d"], peer_v), "spme_from_p2d": tuple(replayed.values()),
        **{f"{each}_from_measured": (v, measured_v)
           for each, v in (replayed | {"pybamm": peer_v}).items()},
    }  # fmt: skip
    return {
        "cycle_mv": {
            "p2d_from_pybamm": gap_mv(own["p2d"], peer),
            "spme_from_p2d": gap_mv(*own.values()),
        },
        "drive_cycle_mv": {key: 1e3 * np.nanmean(np.abs(a - b)) for key, (a, b) in pairs.items()},
        "drive_cycle_share_solved": {key: np.isfinite(v).mean() for key, v in replayed.items()},
        "speed": speed(cell, values, steps),
    }


def composite() -> dict[str, float]:
    """PyBaMM's Chen2020_composite cell, with its one-state hysteresis on the silicon."""
    values, x = pybamm.ParameterValues("Chen2020_composite"), np.linspace(0.001, 0.999, 999)
    folder = RUNS / "composite"
    folder.mkdir(parents=True, exist_ok=True)

    def table(key: str) -> str:
        path = folder / f"{key[:40].replace(':', '')}.csv"
        potential_v = values.process_symbol(values[key](pybamm.Vector(x))).evaluate().ravel()
        np.savetxt(
            path, np.column_stack([x, potential_v]), delimiter=",", header="x,U", comments=""
        )
        return str(path)

    def material(phase: str, side: str, rate: str) -> dict[str, float]:
        most = values[f"{phase}Maximum concentration in {side.lower()} electrode [mol.m-3]"]
        start = values[f"{phase}Initial concentration in {side.lower()} electrode [mol.m-3]"] / most
        i0 = values[rate](*map(pybamm.Scalar, (1000, most / 2, most, 298.15)))
        return {
            "radius_m": values[f"{phase}{side} particle radius [m]"], "c_max_kmol_m3": most / 1e3,
            "diffusivity_m2_s": values[f"{phase}{side} particle diffusivity [m2.s-1]"],
            "exchange_current_a_m2": float(values.process_symbol(i0).evaluate()),
            "x_charged": start, "x_discharged": 0.05 if side == "Negative" else 0.9,
        }  # fmt: skip

    def layer(side: str, active: float) -> dict[str, float]:
        return {
            "thickness_m": values[f"{side} electrode thickness [m]"], "bruggeman_solid": 0.0,
            "porosity": values[f"{side} electrode porosity"], "solid_fraction": active,
            "conductivity_s_m": values[f"{side} electrode conductivity [S.m-1]"] / active,
        }  # fmt: skip

    phases, kinetics = ("Primary: ", "Secondary: "), "electrode exchange-current density [A.m-2]"
    volumes = [values[f"{p}Negative electrode active material volume fraction"] for p in phases]
    graphite, silicon = (
        material(p, "Negative", f"{p}Negative {kinetics}") | {"share": volume / sum(volumes)}
        for p, volume in zip(phases, volumes, strict=True)
    )
    graphite["potential_csv"] = table("Primary: Negative electrode OCP [V]")
    ways = ("lithiation", "delithiation")
    silicon |= {f"{w}_csv": table(f"Secondary: Negative electrode {w} OCP [V]") for w in ways}
    liquid = {
        "diffusivity_m2_s": 2e-10,
        "conductivity_s_m": 0.95,
        "transference": 0.2594,
        "gamma": 0,
    }
    cell = {
        "capacity_ah": 5.0,
        "area_m2": values["Electrode height [m]"] * values["Electrode width [m]"],
        "electrolyte": liquid, "separator": {"thickness_m": 12e-6, "porosity": 0.47},
        "anode": layer("Negative", sum(volumes))
        | {"materials": {"graphite": graphite, "silicon": silicon}},
        "cathode": layer("Positive", values["Positive electrode active material volume fraction"])
        | material("", "Positive", f"Positive {kinetics}")
        | {"potential_csv": table("Positive electrode OCP [V]")},
    }  # fmt: skip
    values.update(
        {
            "Electrolyte diffusivity [m2.s-1]": 2e-10, "Electrolyte conductivity [S.m-1]": 0.95,
            "Secondary: Initial hysteresis state in negative electrode": -1.0,
            **{f"Secondary: Negative particle {w} hysteresis decay rate": 100.0 for w in ways},
        }
    )  # fmt: skip
    options = {
        "particle phases": ("2", "1"),
        "open-circuit potential": (("single", "one-state hysteresis"), "single"),
    }
    steps = cycle(2.6, 4.2, "C/2")
    peer = as_curves(
        experiment(pybamm.lithium_ion.DFN(options), values, steps, period="10 seconds")()
    )
    own = bl.simulate(physics="spme", protocol=steps, cell=cell)
    figure, ((axis,),) = drawing.grid(1, 1, (6.4, 3.2))
    for curves, label, style in (
        (peer, "PyBaMM, composite DFN", {"color": drawing.ORANGE, "lw": 3}),
        (own, "batfit-lab, SPMe", {"color": "k", "lw": 1}),
    ):
        began_s = np.cumsum(curves.t_end_s[0]) - curves.t_end_s[0]
        axis.plot(
            (curves.time_s[0] + began_s[:, None]).ravel() / 3600,
            curves.voltage_v.ravel(),
            label=label,
            **style,
        )
    axis.set(xlabel="time, h", ylabel="voltage, V")
    axis.legend(frameon=False)
    drawing.save(figure, FIGURES / "silicon_graphite.png")
    return {"error_mv": gap_mv(own, peer), "duration_ratios": (own.t_end_s / peer.t_end_s)[0]}


record("chains", {"composite": composite()} | {name: about_energy(name) for name in CELLS})
