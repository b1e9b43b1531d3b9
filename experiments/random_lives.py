"""Random lives of known truth on our own P2D, each with much that the fit does not know of.

Its potentials are a built-in one's galleries, shifted, resized and broadened, and they go on
changing with age. Its pores, particles and salt age too, and it warms by its own heat. Its
half-cell tables are a few mV off, and its logger has a gain and an offset. Some have silicon, which
the P2D lacks, and so run on twice the fit's zones. Some change their rate and temperature in
mid-life, and some log only their charges or their discharges. In some, one electrode is far slower
than the other.

Of the rest, half are as hard as measured cells. They relax for hours, above all when empty, and
their voltage has ripples that are finer than the fit can follow. Each life is a folder, laid out as
the test population's are.
"""

import warnings
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from common import RUNS

from batfit_lab.base.files import atomic
from batfit_lab.cells import galleries
from batfit_lab.cells.cell import HYSTERESIS_RATE, Cell, Heat
from batfit_lab.cells.chemistries import CHEMISTRIES, COUNTED_FROM_V
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.factors import capacity_ah, quantities
from batfit_lab.cells.potential_table import HalfCell
from batfit_lab.cells.protocol import build_protocol, starting
from batfit_lab.cells.stored import at_temperature
from batfit_lab.diagnosis.quantities.resistance import PULSE_S
from batfit_lab.diagnosis.simulated_life import simulate_life
from batfit_lab.solvers.options import Physics, Solver
from batfit_lab.solvers.simulator import Simulator

CYCLES = np.array([1, 10, 30, 60, 100, 150, 200, 260, 320, 380, 440, 500])
CATHODES = ("nmc111", "nmc532", "nmc622", "nmc811", "nca", "lco", "lfp", "lco")
PROTOCOLS = ("cccv", "no hold", "shallow", "two steps", "cccv")
P2D = {"name": "p2d", "n_shells": 14, "n_electrode": 12, "n_separator": 6, "graded_shells": True}
FINE_ZONES = {"name": "zones", "n_shells": 14, "n_electrode": 6, "n_separator": 3}
BLEND_EVERY, CHANGE_EVERY = 6, 7  # lives; these share no factor with the protocols' number
X = (1 - np.cos(np.linspace(0.02, np.pi - 0.02, 500))) / 2
# The sd by which a material's galleries differ: in V, and in the logarithms of share and width.
GALLERY_SD = {"anode": (0.006, 0.35, 0.5), "cathode": (0.025, 0.3, 0.3), "lfp": (0.003, 0.4, 0.6)}
GALLERY_SD |= dict.fromkeys(("silicon_lithiation", "silicon_delithiation"), (0.012, 0.25, 0.2))
MOST_DRIFT = 0.12  # of those sd, over a life
EMPTY = starting(-1)
WAYS = ("lithiation", "delithiation")
MEASURED_V = {"anode": (0.0, 1.5), "cathode": (2.5, 4.45)}
TABLE_ERROR_V = (0.002, 0.005)
# Of a hard life, at a hardness of 1: what a steady 1C adds in the end, anywhere and when empty.
RELAXING_V, RELAXING_EMPTY_V, EMPTY_BELOW = 0.015, 0.3, 0.05
RIPPLE_V, RIPPLES = 0.006, np.arange(12, 36)  # half-waves over an electrode
ONE_WAY = {4: "current_a > 0", 8: "current_a < 0"}  # by the seed's remainder, of ONE_WAY_EVERY
ONE_WAY_EVERY = 9
UNEVEN_FROM = 27  # seeds, in which one electrode is far slower than any template


def _around(rng: np.random.Generator, value: float, ratio: float) -> float:
    """Log-uniform within this ratio."""
    return float(value * ratio ** rng.uniform(-1, 1))


def _potentials_v(rng: np.random.Generator, name: str) -> np.ndarray:
    """[cycles, X]"""
    fresh = galleries.shipped_galleries(name)
    sd = np.array(GALLERY_SD.get(name) or GALLERY_SD[CHEMISTRIES[name].side])
    own, drift = rng.normal(0, sd, (2, *fresh.shape))
    if name == "graphite":  # makers differ most in what lies above the last step
        own[fresh[:, 0] > 0.25, 1] += rng.uniform(0, 1.4)
    drift *= MOST_DRIFT * rng.random() ** 2
    found = []
    for age in (CYCLES - 1) / (CYCLES[-1] - 1):
        moved = own + age * drift
        changed = np.column_stack([fresh[:, 0] + moved[:, 0], fresh[:, 1:] * np.exp(moved[:, 1:])])
        found.append(galleries.potential(changed)(X))
    return np.array(found)


def _description(rng: np.random.Generator, cathode: str, is_blend: bool) -> dict[str, Any]:
    def electrode(name: str, side: str) -> dict[str, Any]:
        usual = CHEMISTRIES[name]
        return {
            "material": name,
            "potential_csv": side,
            "porosity": rng.uniform(0.22, 0.4),
            "bruggeman_liquid": rng.uniform(1.5, 2.0),
            "diffusivity_m2_s": _around(rng, usual.diffusivity_m2_s, 3),
            "exchange_current_a_m2": _around(rng, usual.exchange_current_a_m2, 4),
            "diffusivity_shape": rng.normal(0, 0.4, 6).tolist(),
            "activation_j_mol": [rng.uniform(2e4, 6e4), rng.uniform(1e4, 4e4)],
        }

    anode = electrode("graphite", "anode")
    if is_blend:
        layer = {key: anode.pop(key) for key in ("porosity", "bruggeman_liquid")}
        silicon = {f"{way}_csv": f"silicon_{way}" for way in WAYS} | {
            "material": "silicon",
            "share": rng.uniform(0.01, 0.03),
            "diffusivity_m2_s": _around(rng, CHEMISTRIES["silicon"].diffusivity_m2_s, 4),
            "hysteresis_rate": _around(rng, 3 * HYSTERESIS_RATE, 10),
        }
        anode = layer | {"materials": {"graphite": anode, "silicon": silicon}}
    size_ah = _around(rng, 2.0, 10)
    heat = Heat.usual(size_ah, 298.15).scaled(_around(rng, 1, 1.5), _around(rng, 1, 3))
    return {
        "capacity_ah": size_ah,
        "heat": heat.model_dump(),
        "temperature_k": rng.choice([288.15, 298.15, 298.15, 308.15]),
        "electrolyte": {"material": rng.choice(["typical", "Gen2Electrolyte"])},
        "anode": anode,
        "cathode": electrode(cathode, "cathode") | {"thickness_m": _around(rng, 55e-6, 1.4)},
    }


def _steps(rng: np.random.Generator, protocol: str, low_v: float, high_v: float) -> list[str]:
    up, down = (f"{_around(rng, 0.7, 2.3):.3f}C" for _ in range(2))
    charge = [f"Charge at {up} until {high_v} V", f"Hold at {high_v} V until C/20"]
    discharge = f"Discharge at {down} until {low_v} V"
    if protocol == "no hold":
        charge = charge[:1]
    if protocol == "two steps":
        charge = [f"Charge at 1.5C for 15 minutes or until {high_v} V", *charge]
    if protocol == "shallow":
        seconds = 3600 * rng.uniform(0.4, 0.7) / float(down[:-1])
        discharge = f"Discharge at {down} for {seconds:.0f} seconds or until {low_v} V"
    rest = f"Rest for {rng.choice([2, 5, 30])} minutes"
    return [*charge, rest, discharge, rest]


def _ageing(rng: np.random.Generator, is_blend: bool) -> dict[str, np.ndarray]:
    age = (CYCLES - 1) / (CYCLES[-1] - 1)

    def falling(most: float, chance: float = 1.0) -> np.ndarray:
        return 1 - most * rng.random() * (rng.random() < chance) * age ** rng.uniform(0.5, 2)

    cathode = falling(0.25, 0.8)
    return {
        # A cathode that shrinks takes lithium with it, or it could not hold the rest.
        "lithium": rng.uniform(0.9, 1.0) * np.minimum(falling(0.3), (1 + cathode) / 2),
        "eps_am_c": cathode,
        "eps_am_a": rng.uniform(1.0, 1.2) * falling(0.22, 0.8),
        **({"eps_am_silicon": falling(0.3)} if is_blend else {}),
        "r_series_ohm_cm2": rng.uniform(0, 12) * (3 - 2 * falling(1.0)),
        **{name: falling(0.6) for name in ("i0_a", "i0_c", "ds_c")},
        **{name: falling(0.25, 0.6) for name in ("eps_e_a", "de", "kappa", "ds_a", "rs_c")},
    }


def _aged_cells(description: dict[str, Any], potentials_v: dict[str, np.ndarray]) -> list[Cell]:
    """Of one design, each with its own age's potentials."""

    def cell(row: int) -> Cell:
        return build_cell(
            description, lambda side, _: HalfCell("", X, potentials_v[side.name][row])
        )

    cells = [cell(row) for row in range(len(CYCLES))]
    return [Cell(cells[0].design, each.tables, each.activation_j_mol) for each in cells]


def _slow_c_rate(rng: np.random.Generator, time_s: np.ndarray, c_rate: np.ndarray) -> np.ndarray:
    """As a process feels it that takes from ten minutes to three hours."""
    found = np.zeros(len(time_s))
    for k, kept in enumerate(np.exp(-np.diff(time_s) / _around(rng, 2400, 4)), 1):
        found[k] = c_rate[k] + kept * (found[k - 1] - c_rate[k])
    return found


def _ripple_v(rng: np.random.Generator, content: np.ndarray, c_rate: np.ndarray) -> np.ndarray:
    """Of one electrode, and another for each direction."""
    phases = rng.uniform(0, np.pi, len(RIPPLES))
    waves = np.cos(np.pi * np.outer(content, RIPPLES) + phases) / np.sqrt(len(RIPPLES))
    at_rest, under_load = rng.normal(0, RIPPLE_V, (2, len(RIPPLES))) @ waves.T
    return at_rest + np.tanh(3 * c_rate) * under_load


@dataclass(frozen=True)
class RandomLife:
    seed: int
    potentials_v: dict[str, np.ndarray]  # by the name of each one's file
    cells: list[Cell]
    factors: dict[str, np.ndarray]
    steps: list[list[str]]

    @classmethod
    def drawn(cls, seed: int, rng: np.random.Generator) -> "RandomLife":
        cathode = CATHODES[seed % len(CATHODES)]
        is_blend = seed % BLEND_EVERY == 1 and cathode != "lfp"
        names = {"anode": "graphite", "cathode": cathode}
        names |= {f"silicon_{way}": f"silicon_{way}" for way in WAYS if is_blend}
        potentials_v = {file: _potentials_v(rng, name) for file, name in names.items()}
        description = _description(rng, cathode, is_blend)
        if seed >= UNEVEN_FROM:
            slow = description["anode" if seed % 3 else "cathode"]
            slow["exchange_current_a_m2"] /= _around(rng, 8, 2)
            slow["diffusivity_m2_s"] /= _around(rng, 2, 2)
        cells = _aged_cells(description, potentials_v)
        protocol, range_v = PROTOCOLS[seed % len(PROTOCOLS)], CHEMISTRIES[cathode].voltage_range_v
        factors, steps = _ageing(rng, is_blend), [_steps(rng, protocol, *range_v)] * len(CYCLES)
        if seed % CHANGE_EVERY == 3:
            row, later_k = rng.integers(3, 9), cells[0].design.temperature_k + rng.uniform(-20, 10)
            steps[row:] = [_steps(rng, protocol, *range_v)] * len(steps[row:])
            cells[row:] = [at_temperature(each, later_k) for each in cells[row:]]
        return cls(seed, potentials_v, cells, factors, steps)

    @property
    def is_blend(self) -> bool:
        return len(self.potentials_v) > 2

    @property
    def is_hard(self) -> bool:
        """By a rule that gives every cathode both kinds."""
        return self.seed < UNEVEN_FROM and (self.seed + self.seed // len(CATHODES)) % 2 == 0

    @property
    def physics(self) -> dict[str, Any]:
        return FINE_ZONES if self.is_blend else P2D

    def write(self, rng: np.random.Generator, folder: Path) -> None:
        """Unless its cell cannot run its protocol."""
        with warnings.catch_warnings(action="ignore"):  # of a cycle that has no curve
            life = simulate_life(
                self.factors, self.seed, self.physics, CYCLES, self.cells, self.steps
            )
        if life.truth.isna().any(axis=None) or life.log["cycle"].nunique() < len(CYCLES):
            return
        with atomic(folder) as scratch:
            scratch.mkdir()
            self._as_logged(rng, life.log).to_csv(scratch / "cycles.csv.gz", index=False)
            self._with_counted_lithium(life.truth).to_csv(scratch / "truth.csv", index=False)
            self._write_tables(rng, scratch)

    def _as_logged(self, rng: np.random.Generator, log: pd.DataFrame) -> pd.DataFrame:
        hardness = rng.uniform(0.6, 1.5) * self.is_hard
        added_v = hardness * self._unmodelled_v(rng, log)
        log = log.assign(
            current_a=log["current_a"] * rng.normal(1, 0.003),
            voltage_v=log["voltage_v"] + rng.normal(0, 0.001) + added_v,
        )
        if rng.random() < 1 / 3:  # it has no probe, and logs its chamber
            kelvin = [each.design.temperature_k for each in self.cells]
            log["temperature_k"] = log["cycle"].map(dict(zip(CYCLES, kelvin, strict=True)))
        return log.query(ONE_WAY.get(self.seed % ONE_WAY_EVERY, "cycle > 0"))

    def _unmodelled_v(self, rng: np.random.Generator, log: pd.DataFrame) -> np.ndarray:
        """[rows]: slow relaxation, which grows with age, and each electrode's ripple."""
        time_s, cycle = log["time_s"].to_numpy(), log["cycle"].to_numpy()
        c_rate = log["current_a"].to_numpy() / self.cells[0].design.capacity_ah
        charge = pd.Series(np.cumsum(c_rate * np.diff(time_s, prepend=0) / 3600))
        below_full = (charge.groupby(cycle).transform("max") - charge).to_numpy()
        own = {name: each[np.searchsorted(CYCLES, cycle)] for name, each in self.factors.items()}
        in_anode = (charge - charge.groupby(cycle).transform("min")).to_numpy()
        if (
            PROTOCOLS[self.seed % len(PROTOCOLS)] == "shallow"
        ):  # which never shows where it is empty
            in_anode = own["lithium"] - below_full
        contents = in_anode / own["eps_am_a"], below_full / own["eps_am_c"]
        relaxing_v = RELAXING_V + RELAXING_EMPTY_V * np.exp(-contents[0] / EMPTY_BELOW)
        relaxing_v *= _slow_c_rate(rng, time_s, c_rate) * (1 + rng.random() * cycle / CYCLES[-1])
        return relaxing_v + sum(_ripple_v(rng, each, c_rate) for each in contents)

    def _with_counted_lithium(self, truth: pd.DataFrame) -> pd.DataFrame:
        """The first cycle's lithium that lies above 4.3 V goes with the cathode."""
        at_first = {name: each[0] for name, each in self.factors.items()}
        first = quantities(self.cells[0].design, at_first, EMPTY, EMPTY[0])
        top_x = np.interp(-COUNTED_FROM_V, -self.potentials_v["cathode"][0], X)
        kept = top_x * capacity_ah(first, "cathode") / first["lithium_ah"]
        return truth.assign(lli_to_4v3=(truth["lli"] - kept * truth["lam_pe"]) / (1 - kept))

    def _write_tables(self, rng: np.random.Generator, folder: Path) -> None:
        for side, own_v in self.potentials_v.items():
            waves = np.cos(np.pi * np.outer(X, np.arange(5))) @ rng.normal(0, 0.6, 5)
            table = {
                "stoichiometry": X,
                "potential_v": own_v[0] + rng.uniform(*TABLE_ERROR_V) * waves,
            }
            low_v, high_v = MEASURED_V.get(side, MEASURED_V["anode"])
            is_measured = (low_v < own_v[0]) & (own_v[0] < high_v)
            pd.DataFrame(table)[is_measured].to_csv(folder / f"{side}.csv", index=False)
        if self.is_blend:
            (folder / "anode.csv").rename(folder / "graphite.csv")
            silicon = {f"{way}_csv": f"silicon_{way}.csv" for way in WAYS}
            blend = {"graphite": {"potential_csv": "graphite.csv"}, "silicon": silicon}
            (folder / "anode.yaml").write_text(yaml.safe_dump(blend))

    def tested(self, range_v: tuple[float, float], one_c_a: float, kelvin: float) -> pd.DataFrame:
        """Each cycle's true slow capacity and resistance, as a diagnosis defines those."""
        (low_v, high_v), slow, rows = range_v, f"at {one_c_a / 20:.6f} A", []
        charge, discharge = f"Charge {slow} until {high_v} V", f"Discharge {slow} until {low_v} V"
        for row, cell in enumerate(self.cells):
            slow_s = self._run(at_temperature(cell, kelvin), row, [charge, discharge]).t_end_s[0, 1]
            halfway = f"Discharge {slow} for {np.nan_to_num(slow_s, nan=2.0) / 2:.0f} seconds"
            pulse = f"Discharge at {one_c_a:.6f} A for {PULSE_S} seconds"
            steps = [charge, halfway, "Rest for 3 hours", pulse]
            rest_v, pulse_v = self._run(at_temperature(cell, kelvin), row, steps).voltage_v[0, -2:]
            rows.append((one_c_a / 20 * slow_s / 3600, (rest_v[-1] - pulse_v[-1]) / one_c_a))
        return pd.DataFrame(rows, CYCLES, ["slow_capacity_ah", "resistance_ohm"])

    def _run(self, cell: Cell, row: int, steps: list[str]) -> Any:
        protocol = build_protocol({"steps": steps}, cell.design)
        own = {name: values[row] for name, values in self.factors.items()}
        return Simulator(cell, protocol, Physics.parse(self.physics), Solver()).run(own, threads=1)


def random_life(seed: int) -> tuple[Path, RandomLife]:
    """The first that can run its protocol, of those that this seed draws."""
    for attempt in count():
        rng = np.random.default_rng([seed, attempt])
        life, folder = RandomLife.drawn(seed, rng), RUNS / "random_lives" / f"life_{seed}_{attempt}"
        if not folder.exists():
            life.write(rng, folder)
        if folder.exists():
            return folder, life
