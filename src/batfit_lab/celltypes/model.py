"""From the fit's values to the simulator's own factors, tables and draws, and so to volts.

Nothing is added after solving. Each derivative is one more draw in the simulator's lanes.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import ELECTRODES, Cell, Heat
from batfit_lab.cells.corrections import Corrections, MaterialTables, X, corrected, nudged
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.cells.factors import AMOUNT, quantities
from batfit_lab.cells.protocol import starting
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.parameters import SHARED_FACTORS, SHARED_SD, Values
from batfit_lab.solvers.draws import make_draws
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.port import LANES
from batfit_lab.solvers.replay import Replayed, replay_draws

ZONES = Physics.parse({"name": "zones"})
# Three times as fast, for finding the way.
EVEN = Physics(name="spme", n_shells=6, n_electrode=2, n_separator=1, graded_shells=True)
# Of a value's reach. The solver's voltage may jump by a microvolt where it iterates once more,
# which over the first is a spike. A fit's next step forgets that, but a band would keep it.
NUDGE, NUDGE_FOR_BANDS = 1e-4, 5e-3
SERIES_KNEE_V = 0.003  # below this the series resistance eases towards 0, and never reaches it
LEAST_KNEES = 0.02
# How much of `slowness` each rate takes: about the ratios of their activation energies.
SLOWED = {"kinetics": 1.0, "diffusion": 0.6, "transport": 0.4}
IN_DRAW = {  # shared values that multiply one field of a draw
    "hysteresis_rate": "hysteresis_rate",
    "series_activation": "series_activation_k",
    "heat_capacity": "heat_capacity_j_k",
    "cooling": "cooling_w_k",
}
FLAT_V = 0.05  # over the middle of its range: such a cathode's size hardly shows
MIDDLE = slice(len(X) // 7, -len(X) // 7)
LEAST_SHARED_DRAWS = 4 * LANES  # fewer are not worth a second thread


class Jacobian(NamedTuple):
    """Some output at each point, with its sensitivities."""

    value: Array  # [points]
    by_state: Array  # [points, values], against the state of the point's own cycle
    by_shared: Array  # [points, values]; there are none where those are fixed


@dataclass(frozen=True, eq=False)
class Model:
    template: Cell
    corrections: tuple[Corrections, ...]  # of each material
    physics: Physics = ZONES
    threads: int = 1

    @property
    def capacity_ah(self) -> float:
        return self.template.design.capacity_ah

    @cached_property
    def sides(self) -> Array:
        """[materials]: 0 in the anode, and 1 in the cathode."""
        return np.array([side == "cathode" for side, _ in self.template.design.materials], int)

    @cached_property
    def cathode_fall_v(self) -> float:
        """Over the middle of its range."""
        return float(np.ptp(self.template.tables.surface[1, MIDDLE, 0]))

    @property
    def warms(self) -> bool:
        """A type may have been stored with no heat."""
        return self.template.design.heat is not None

    @property
    def has_flat_cathode(self) -> bool:
        return self.cathode_fall_v < FLAT_V

    @cached_property
    def state_table(self) -> tuple[at.StateValue, ...]:
        return at.state_table(len(self.sides))

    @cached_property
    def edges(self) -> Array:
        """Where each material's coefficients begin among the shared values, and the last's end."""
        return np.cumsum([len(SHARED_SD), *(len(each.kinds) for each in self.corrections)])

    @property
    def n_shared(self) -> int:
        return int(self.edges[-1])

    @cached_property
    def _described(self) -> dict[float, dict]:
        design = self.template.design
        return {way: quantities(design, {}, starting(way), starting(way)[0]) for way in (-1, 1)}

    def lithium_ah(self, states: Array) -> Array:
        return self._described[-1]["lithium_ah"] * np.exp(states[..., at.LITHIUM])

    def sizes_ah(self, states: Array) -> Array:
        """[..., materials]"""
        described_ah = np.array([each.capacity_ah for each in self._described[-1]["materials"]])
        return described_ah * np.exp(states[..., at.SIZES :])

    def electrodes_ah(self, states: Array) -> Array:
        """[..., (anode, cathode)]"""
        return self.sizes_ah(states) @ np.eye(2)[self.sides]

    @property
    def _one_c_a_cm2(self) -> float:
        return self.capacity_ah / (1e4 * self.template.design.area_m2)

    def series_ohm_cm2(self, series_v: Array) -> Array:
        return SERIES_KNEE_V * np.logaddexp(0, series_v / SERIES_KNEE_V) / self._one_c_a_cm2

    def series_v(self, series_ohm_cm2: Array) -> Array:
        """The inverse of that, but that it stays finite at 0."""
        knees = np.maximum(series_ohm_cm2 * self._one_c_a_cm2 / SERIES_KNEE_V, LEAST_KNEES)
        return SERIES_KNEE_V * (knees + np.log(-np.expm1(-knees)))

    def factors(self, states: Array, shared: Array, came_from: float = -1) -> dict[str, Array]:
        """Of `cell(shared)`, for states [n, values] and shared [..., values]."""
        design, scalars = self.template.design, _scalars(shared)
        slowed = {name: np.exp(-share * states[:, at.SLOWNESS]) for name, share in SLOWED.items()}
        transport = np.exp(states[:, at.TRANSPORT]) * slowed["transport"]
        lithium_ah = self.lithium_ah(states)
        factors = {name: scalars[name] for name in SHARED_FACTORS} | {
            "lithium": lithium_ah / self._described[came_from]["lithium_ah"],
            "li_a0": states[:, at.START] * self.capacity_ah / lithium_ah,
            "r_series_ohm_cm2": self.series_ohm_cm2(states[:, at.SERIES_V]) / slowed["transport"],
            "i0_a": np.exp(states[:, at.I0_A]) * slowed["kinetics"],
            "i0_c": np.exp(states[:, at.I0_C]) * slowed["kinetics"],
            "ds_a": np.exp(states[:, at.DS_A]) * slowed["diffusion"],
            "ds_c": np.exp(states[:, at.DS_C]) * slowed["diffusion"],
            "de": scalars["de"] * transport,
            "kappa": scalars["kappa"] * transport,
        }
        for m, (side, particle) in enumerate(design.materials):
            factors[AMOUNT + (particle.name or side[0])] = np.exp(states[:, at.SIZES + m])
        return factors

    def _materials(self, shared: Array) -> Iterator[tuple[MaterialTables, Corrections, Array]]:
        """Each one's template tables, its corrections and their coefficients."""
        tables = self.template.tables
        bases = map(MaterialTables, tables.surface, tables.diffusivity_m2_s, tables.hysteresis_v)
        return zip(bases, self.corrections, np.split(shared, self.edges)[1:-1], strict=True)

    def cell(self, shared: Array) -> Cell:
        """The template with all of the shared values that are not factors."""
        last_shared, cell = self._last_cell[0]
        if (
            last_shared != shared.tobytes()
        ):  # through a known type, every step asks for the same one
            self._last_cell[0] = shared.tobytes(), (cell := self._new_cell(shared))
        return cell

    @cached_property
    def _last_cell(self) -> list[tuple[bytes, Cell]]:
        return [(b"", self.template)]

    def _new_cell(self, shared: Array) -> Cell:
        rows = [corrected(base, own.fields(c)) for base, own, c in self._materials(shared)]
        tables = MaterialTables(*(np.array(each) for each in zip(*rows, strict=True)))
        scalars, template = _scalars(shared), self.template
        activation_j_mol = np.array(template.activation_j_mol)
        for name, powers in self._activation_powers.items():
            activation_j_mol *= scalars[name] ** powers
        design = template.design.with_materials(
            [
                {"hysteresis_rate": float(each.hysteresis_rate * scalars["hysteresis_rate"])}
                for _, each in template.design.materials
            ]
        )
        series_j_mol = float(design.series_activation_j_mol * scalars["series_activation"])
        heat = design.heat and design.heat.scaled(scalars["heat_capacity"], scalars["cooling"])
        design = design.model_copy(update={"series_activation_j_mol": series_j_mol, "heat": heat})
        return replace(
            _with_tables(template, tables), design=design, activation_j_mol=activation_j_mol
        )

    @cached_property
    def _activation_powers(self) -> dict[str, Array]:
        """The power of each shared factor in each of a cell's `activation_j_mol`."""
        of_materials = np.append(np.ones(len(self.sides)), 0.0)[:, None]
        for_anode = np.append(0.5 - self.sides, 0.0)[:, None]
        of_minor = of_materials * (np.arange(len(of_materials)) >= len(ELECTRODES))[:, None]
        kinetics, diffusion = np.eye(2)
        return {
            "kinetics_activation": of_materials * kinetics,
            "diffusion_activation": of_materials * diffusion,
            "anode_kinetics_activation": for_anode * kinetics,
            "anode_diffusion_activation": for_anode * diffusion,
            "minor_activation": of_minor * np.ones(2),
            "electrolyte_activation": (1 - of_materials) * np.ones(2),
        }

    def with_heat(self, heat: Heat) -> "Model":
        design = self.template.design.model_copy(update={"heat": heat})
        return replace(self, template=replace(self.template, design=design))

    def draws(self, cell: Cell, states: Array, shared: Array, came_from: Array) -> Array:
        """[n], for states [n, values], shared [n or none, values] and came_from [n]."""
        found, order = [], []
        for way in np.unique(came_from):
            rows, protocol = np.flatnonzero(came_from == way), starting(way)
            factors = self.factors(states[rows], shared[rows] if shared.ndim > 1 else shared, way)
            found.append(make_draws(cell, factors, len(rows), protocol, protocol[0]))
            order.append(rows)
        draws = np.concatenate(found)[np.concatenate(order).argsort()]
        # An electrode that outgrows its layer is no fault: `baking.with_factors` thickens that.
        draws["possible"] = (np.abs(draws["x0"][:, : len(self.sides)] - 0.5) < 0.5).all(axis=1)
        return draws

    def rest_voltages_v(self, states: Array, shared: Array, came_from: float = 1.0) -> Array:
        """[n]: where these states' cycles start, by default after a charge."""
        cell = self.cell(shared)
        x0 = self.draws(cell, states, shared, np.full(len(states), came_from))["x0"].T
        sides = [side for side, _ in cell.design.materials]
        return Equilibrium.of(cell.tables, sides, came_from).voltage_v(x0)

    def replay(
        self,
        values: Values,
        plans: Sequence[Array],
        came_from: Array,
        led_in: Array | float = 0.0,
        n_channels: int = 2,
    ) -> Replayed:
        """A plan may pass `led_in` capacities before it reaches its state's `start`."""
        values = _before(values, led_in)
        cell = self.cell(values.shared)
        draws = self.draws(cell, values.states, values.shared, came_from)
        return self._run(cell, draws, plans, np.arange(len(plans)), n_channels)

    def jacobian(
        self,
        values: Values,
        plans: Sequence[Array],
        came_from: Array,
        led_in: Array | float = 0.0,
        *,
        with_shared: bool,
        nudge: float = NUDGE,
    ) -> list[Jacobian]:
        """Of the voltage and of the anode's potential, by forward differences."""
        values = _before(values, led_in)
        n_cycles, n_state = values.states.shape
        reaches = at.column(self.state_table, "reach")
        nudges = nudge * np.append(reaches, np.full(self.n_shared * with_shared, at.SHARED_REACH))
        n_draws = 1 + len(nudges)  # of each cycle, of which the first is not nudged
        steps = np.zeros((n_draws, n_state + self.n_shared))
        np.fill_diagonal(steps[1:], nudges)
        states = (values.states[:, None] + steps[:, :n_state]).reshape(-1, n_state)
        shared = np.tile((values.shared + steps[:, n_state:])[:, : len(SHARED_SD)], (n_cycles, 1))
        cell = self.cell(values.shared)
        draws = self.draws(cell, states, shared, np.repeat(came_from, n_draws))
        if with_shared:
            of_shared = draws.reshape(n_cycles, -1)[:, 1 + n_state :]
            cell = self._nudge_cell(cell, values.shared, of_shared, nudge * at.SHARED_REACH)
        traces = self._run(cell, draws, plans, np.repeat(np.arange(n_cycles), n_draws)).traces
        ends = np.cumsum([n_draws * (int(plan[:, -1].max()) + 1) for plan in plans])
        found = []
        for channel in traces:
            by_draw = np.hstack(
                [each.reshape(n_draws, -1) for each in np.split(channel, ends[:-1])]
            )
            ratios = np.nan_to_num((by_draw[1:] - by_draw[0]).T / nudges, posinf=0.0, neginf=0.0)
            found.append(Jacobian(by_draw[0], ratios[:, :n_state], ratios[:, n_state:]))
        return found

    def _nudge_cell(self, cell: Cell, shared: Array, draws: Array, nudge: float) -> Cell:
        """Nudge what `cell` applies, in draws [cycles, shared]. Returns it with more rows."""
        names = list(SHARED_SD)
        rows_in_draw = [*range(len(self.sides)), -1]
        for name, powers in self._activation_powers.items():
            factors = np.exp(nudge * SHARED_SD[name] * powers)
            draws["activation_k"][:, names.index(name), rows_in_draw] *= factors
        for name, field in IN_DRAW.items():
            draws[field][:, names.index(name)] *= np.exp(nudge * SHARED_SD[name])
        # Rows go in the order of the shared values, after each material's own.
        terms = np.arange(len(SHARED_SD), self.n_shared)
        materials = np.searchsorted(self.edges, terms, side="right") - 1
        draws["table_rows"][:, terms, materials] = len(self.sides) + terms - terms[0]
        own = MaterialTables(*(getattr(cell.tables, name) for name in MaterialTables._fields))
        rows = [own, *(nudged(*each, nudge) for each in self._materials(shared))]
        tables = MaterialTables(*map(np.concatenate, zip(*rows, strict=True)))
        for side in (0, 1):
            if len(members := np.flatnonzero(self.sides == side)) > 1:
                _level_again(draws, tables, members)
        return _with_tables(cell, tables)

    def _run(
        self, cell: Cell, draws: Array, plans: Sequence[Array], plan_of: Array, n_channels: int = 2
    ) -> Replayed:
        def run(rows: slice) -> Replayed:
            first, last = plan_of[rows][[0, -1]]
            own = plans[first : last + 1]
            return replay_draws(
                cell, self.physics, draws[rows], own, plan_of[rows] - first, n_channels
            )

        if self.threads == 1 or len(draws) < LEAST_SHARED_DRAWS:
            return run(slice(None))
        size = LANES * -(-len(draws) // (LANES * 2 * self.threads))
        with ThreadPoolExecutor(self.threads) as pool:
            parts = list(pool.map(run, [slice(k, k + size) for k in range(0, len(draws), size)]))
        return Replayed(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def _before(values: Values, led_in: Array | float) -> Values:
    states = values.states.copy()
    states[:, at.START] -= led_in
    return Values(states, values.shared)


def _scalars(shared: Array) -> dict[str, Array]:
    return {name: np.exp(sd * shared[..., k]) for k, (name, sd) in enumerate(SHARED_SD.items())}


def _level_again(draws: Array, tables: MaterialTables, members: Array) -> None:
    """A blend starts at one potential. Move its lithium to keep that, under its nudged tables."""
    x0, branch = draws["x0"][..., members], draws["branch0"][..., members]
    below = (x0 / X[1]).astype(int).clip(0, len(X) - 2)

    def potential_v(rows: Array, place: Array) -> Array:
        return tables.surface[rows, place, 0] + branch * tables.hysteresis_v[rows, place]

    own_v = [potential_v(members, below + k) for k in (0, 1)]
    rise_v = [potential_v(draws["table_rows"][..., members], below + k) - own_v[k] for k in (0, 1)]
    raised_v = rise_v[0] + (x0 / X[1] - below) * (rise_v[1] - rise_v[0])
    x_per_v = X[1] / np.maximum(own_v[0] - own_v[1], 1e-9)
    weights = x_per_v * (draws["surface_ratio"] / draws["flux_scale"].clip(1e-99))[..., members]
    shared_v = (weights * raised_v).sum(axis=-1, keepdims=True) / weights.sum(
        axis=-1, keepdims=True
    )
    draws["x0"][..., members] = x0 + x_per_v * (raised_v - shared_v)


def _with_tables(cell: Cell, tables: MaterialTables) -> Cell:
    return replace(cell, tables=cell.tables._replace(**tables._asdict()))
