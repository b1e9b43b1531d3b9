"""Cells that warm, against PyBaMM's lumped DFN.

balance   the energy balance alone, on About:Energy's two cells
sisters   a network that is trained from one warm cell reads pieces of its sister
aged      each simulated life's last cycle, run from its protocol and its chamber's temperature,
          and that cell's export in PyBaMM
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pybamm
from any_protocol import WAYS, against, charges, trained
from common import CHOSEN, RUNS, measured_file, record_part
from known_lives import own_tables

import batfit_lab as bl
from batfit_lab.base.files import atomic
from batfit_lab.studies.aged_cell import AgedCell

warnings.simplefilter("ignore")
LUMPED = {"thermal": "lumped", "heat of mixing": "true"}
COOLING = "Total heat transfer coefficient [W.m-2.K-1]"
KELVIN, VOLTS = "Volume-averaged cell temperature [K]", "Voltage [V]"
SIDES = {"anode": "Negative", "cathode": "Positive"}
CHAMBER_K, N_CYCLES = 298.15, 16
CYCLE = (
    "Charge at 3.5 A until 4.2 V",
    "Hold at 4.2 V until 0.25 A",
    "Rest for 10 minutes",
    "Discharge at 5 A until 2.7 V",
    "Rest for 20 minutes",
)
# The last losses of lithium, cathode and anode, and the rig's cooling in W/(m² K).
SISTERS = {"first": (0.14, 0.06, 0.10, 10.0), "second": (0.09, 0.11, 0.04, 7.0)}
COMPARED = np.linspace(0.01, 0.97, 200)  # of a step's time


def along_x(parameters: pybamm.ParameterValues, name: str, x: np.ndarray) -> np.ndarray:
    function = pybamm.FunctionParameter(name, {"x": pybamm.Vector(x)})
    return np.ravel(parameters.evaluate(function)) + 0 * x


def solved(parameters: pybamm.ParameterValues, options: dict, steps: list[str]) -> pybamm.Solution:
    model, experiment = pybamm.lithium_ion.DFN(options), pybamm.Experiment(steps, "10 seconds")
    return pybamm.Simulation(model, parameter_values=parameters, experiment=experiment).solve()


def gaps(own: bl.Curves, peer: pybamm.Solution) -> dict[str, float]:
    time_s, own_s = COMPARED * min(peer.t[-1], own.t_end_s[0, 0]), own.time_s[0, 0]
    error_v = np.interp(time_s, own_s, own.voltage_v[0, 0]) - peer[VOLTS](time_s)
    error_k = np.interp(time_s, own_s, own.temperature_k[0, 0]) - peer[KELVIN](time_s)
    return {
        "rise_k": np.ptp(own.temperature_k),
        "mean_mv": 1e3 * np.abs(error_v).mean(),
        "most_k": np.abs(error_k).max(),
    }


def balance() -> dict[str, object]:
    found, x = {}, np.linspace(0, 1, 101)
    for path in sorted(measured_file("about_energy").glob("*.json")):
        parameters = pybamm.ParameterValues.create_from_bpx(path)
        parameters[COOLING] = 10.0
        for side, end in (("negative", "maximum"), ("positive", "minimum")):  # where ours starts
            parameters[f"Initial concentration in {side} electrode [mol.m-3]"] = (
                parameters[f"{side.title()} electrode {end} stoichiometry"]
                * parameters[f"Maximum concentration in {side} electrode [mol.m-3]"]
            )
        for c_rate in (1, 2, 3):
            steps = [f"Discharge at {c_rate}C until 2.8 V"]
            peer = solved(parameters, LUMPED, steps)
            per_volume = peer["Volume-averaged effective heat capacity [J.K-1.m-3]"].entries[0]
            heat = {
                "capacity_j_k": per_volume * parameters["Cell volume [m3]"],
                "cooling_w_k": parameters[COOLING] * parameters["Cell cooling surface area [m2]"],
            }
            for side, title in SIDES.items():
                name = f"{title} electrode OCP entropic change [V.K-1]"
                heat[f"{side}_entropy_v_k"] = along_x(parameters, name, x).tolist()
            found[f"{path.stem} at {c_rate}C"] = {
                each: gaps(
                    bl.simulate(cell={"bpx": path, "heat": heat}, protocol=steps, physics=each),
                    peer,
                )
                for each in ("zones", "p2d")
            }
    return found


def _aged(age: float, losses: np.ndarray, cooling: float) -> pybamm.ParameterValues:
    """Chen et al.'s LG M50, empty. Its cathode slows with age, and a resistance grows."""
    parameters, (lli, lam_pe, lam_ne) = pybamm.ParameterValues("Chen2020"), losses
    lithium_ah = parameters.evaluate(pybamm.LithiumIonParameters().Q_Li_particles_init)
    parameters["Positive electrode active material volume fraction"] *= 1 - lam_pe
    parameters["Negative electrode active material volume fraction"] *= 1 - lam_ne
    left_ah = parameters.evaluate(pybamm.LithiumIonParameters().Q_Li_particles_init)
    for side in ("negative", "positive"):
        name = f"Initial concentration in {side} electrode [mol.m-3]"
        parameters[name] *= float((1 - lli) * lithium_ah / left_ah)
    parameters["Positive particle diffusivity [m2.s-1]"] *= 1 - 0.3 * age
    parameters.update({"Contact resistance [Ohm]": 0.005 + 0.005 * age, COOLING: cooling})
    return parameters.set_initial_state(0.02)


def sister(name: str) -> Path:
    """A folder, laid out as those of `virtual/` are."""
    folder, (*last, cooling) = RUNS / "warm" / name, SISTERS[name]
    if folder.exists():
        return folder
    rng, logs, truths = np.random.default_rng(len(name)), [], []
    for cycle, age in enumerate(np.linspace(0, 1, N_CYCLES), 1):
        losses = np.array(last) * age ** np.array([0.7, 1.0, 1.5])
        run = solved(_aged(age, losses, cooling), LUMPED | {"contact resistance": "true"}, [*CYCLE])
        columns = {"current_a": -run["Current [A]"].entries, "voltage_v": run[VOLTS].entries}
        columns["time_s"] = run.t + (logs[-1]["time_s"].iloc[-1] + 1 if logs else 0)
        logs.append(pd.DataFrame(columns).assign(cycle=cycle, temperature_k=run[KELVIN].entries))
        truths.append(
            {"cycle": cycle} | dict(zip(("lli", "lam_pe", "lam_ne"), losses, strict=True))
        )
    log, x = pd.concat(logs).round({"temperature_k": 1}), np.linspace(0.001, 0.999, 500)
    log["voltage_v"] += rng.normal(0, 3e-4, len(log))
    folder.parent.mkdir(exist_ok=True)
    with atomic(folder) as scratch:
        scratch.mkdir()
        log.to_csv(scratch / "cycles.csv.gz", index=False)
        pd.DataFrame(truths).to_csv(scratch / "truth.csv", index=False)
        for side, title in SIDES.items():
            true_v = along_x(pybamm.ParameterValues("Chen2020"), f"{title} electrode OCP [V]", x)
            error_v = np.cos(np.pi * np.outer(x, np.arange(5))) @ rng.normal(0, 0.0015, 5)
            table = pd.DataFrame({"stoichiometry": x, "potential_v": true_v + error_v})
            table.to_csv(scratch / f"{side}.csv", index=False)
    return folder


def sisters() -> dict[str, object]:
    first, second = sister("first"), sister("second")
    estimator = bl.load(trained("warm", first / "cycles.csv.gz", **own_tables(first)))
    log, truth = bl.read_cycler(second / "cycles.csv.gz"), pd.read_csv(second / "truth.csv")
    pieces = {"discharge": log[log["current_a"] < 0]}
    pieces |= {
        f"charge {a} to {b}": charges(log, a, b) for a, b in ((0.1, 0.8), (0.3, 0.8), (0.1, 0.5))
    }
    pieces |= {
        f"{name}, no probe": pieces[name].drop(columns="temperature_k") for name in [*pieces][:2]
    }
    found: dict[str, object] = {"rise_k": log["temperature_k"].max() - CHAMBER_K}
    for name, own in pieces.items():
        found[name] = {
            way: against(
                bl.infer(own, estimator=estimator, baseline="type", refine=refine).results, truth
            )
            for way, refine in WAYS.items()
        }
    return found


def _logged_steps(rows: pd.DataFrame, charged: int) -> list[str]:
    """A CC-CV charge up to that row, and then each steady current of a drive cycle."""
    charge, drive = rows.loc[:charged], rows.loc[charged:]
    top_v = round(charge["voltage_v"].max(), 2)
    steps = [
        f"Charge at {charge['current_a'].max()} A until {top_v} V",
        f"Hold at {top_v} V until {charge['current_a'].iloc[-1]} A",
    ]
    ends = drive[drive["current_a"].diff(-1) != 0]
    for current_a, span_s in zip(ends["current_a"][1:], np.diff(ends["time_s"]), strict=True):
        verb = "Charge" if current_a > 0 else "Discharge"
        steps += [f"{verb} at {abs(current_a):.6f} A for {span_s:.3f} seconds"] * bool(
            span_s > 0.01
        )
    return steps


def _own_cycle(cell: AgedCell, steps: list[str] | None, rows: pd.DataFrame) -> dict[str, float]:
    """From the end of its charge on, since a simulated life's state jumps between its cycles."""
    is_charging = rows["current_a"] > 0
    charged = (is_charging & ~is_charging.shift(-1, fill_value=False)).idxmax()
    curves = cell.simulate(steps or _logged_steps(rows, charged), temperature_k=CHAMBER_K)
    measured = rows.loc[charged:]
    begun_s = np.cumsum(curves.t_end_s[0, 2:]) - curves.t_end_s[0, 2:]
    own_s = (begun_s[:, None] + curves.time_s[0, 2:]).ravel()
    time_s = measured["time_s"] - measured["time_s"].iloc[0]
    own_v = np.interp(time_s, own_s, curves.voltage_v[0, 2:].ravel())
    error_v = np.abs(own_v - measured["voltage_v"])
    return {
        "mean_mv": 1e3 * np.average(error_v, weights=np.gradient(measured["time_s"])),
        "peak_k": curves.temperature_k.max() - rows["temperature_k"].max(),
    }


def aged() -> dict[str, object]:
    found = {}
    for folder in sorted(measured_file("virtual").iterdir()):
        log = bl.read_cycler(folder / "cycles.csv.gz")
        life = bl.diagnose(log, threads=1)
        cell, protocol = life.cell(log["cycle"].max()), life.fits[0].task["protocol"]
        steps = None if protocol == "any" else protocol["steps"]
        own = found[folder.name] = _own_cycle(cell, steps, log.query("cycle == cycle.max()"))
        exported = cell.to_bpx(RUNS / f"{folder.name}.json")
        for c_rate in (0.05, 1, 2):
            discharge = [f"Discharge at {c_rate}C until {cell.posterior.range_v[0]} V"]
            parameters = pybamm.ParameterValues.create_from_bpx(exported.path)
            peer = solved(parameters, exported.options, discharge)
            own[f"exported at {c_rate}C"] = gaps(cell.simulate(discharge), peer)
    return found


PARTS = {"balance": balance, "sisters": sisters, "aged": aged}
if __name__ == "__main__":
    for part in CHOSEN or PARTS:
        record_part("warming", part, PARTS[part]())
