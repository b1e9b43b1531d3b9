"""The SPMe as a function of what a life's fit varies, with its derivatives.

Each cycle has values of its own, and all share the rest. Every derivative is one more draw in
the simulator's lanes. Charge is counted in the cell's capacity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.electrodes import shape_basis
from batfit_lab.cells.equilibrium import Equilibrium, branches
from batfit_lab.cells.factors import quantities
from batfit_lab.cells.protocol import Step
from batfit_lab.cells.tables import Tables
from batfit_lab.diagnosis import balancing
from batfit_lab.diagnosis.balancing import Balance
from batfit_lab.diagnosis.corrections import HYSTERESIS, Corrections, look_up
from batfit_lab.diagnosis.records import Record
from batfit_lab.solvers import replay
from batfit_lab.solvers.draws import make_draws
from batfit_lab.solvers.models import make_workspace
from batfit_lab.solvers.options import Physics
from batfit_lab.solvers.port import make_port

PHYSICS = Physics(name="spme", n_shells=7, n_electrode=2, n_separator=1, graded_shells=True)
# A cycle's own values. The anode's lithium at its start and the overpotential at 1C in V are
# plain, and the others logarithms. Pairs are (anode, cathode); a size follows for each material.
START, LITHIUM, LOSS_V, KINETICS, DIFFUSION, SIZES = 0, 1, 2, 3, 5, 7
# The shared values, all logarithms, with the sd of each one's prior.
SHARED = {
    "de": [1.0], "porosity": [0.7], "hysteresis_rate": [1.0], "activation": [0.4, 0.4],
    "anode_diffusivity_shape": [0.7, 0.6, 0.5, 0.4], "cathode_diffusivity_shape": [0.7, 0.6, 0.5],
    "anode_exchange_current_shape": [0.3, 0.2], "cathode_exchange_current_shape": [0.4, 0.3],
    "minor": [1.0, 1.5, 1.0],  # kinetics, diffusion, hysteresis rate of a blend's other materials
}  # fmt: skip
_ENDS = np.cumsum([len(each) for each in SHARED.values()])
AT = {name: slice(end - len(SHARED[name]), end) for name, end in zip(SHARED, _ENDS, strict=True)}
SHARED_SD = np.concatenate(list(SHARED.values()))
NUDGE = 2e-4
LEAST_KINETICS = 0.03  # keeps the fit smooth where an electrode runs out
_AT_REST = (Step(name="rest", current_a=0.0, cutoff_v=None, time_limit_s=1.0, is_chained=True),)


class Values(NamedTuple):
    own: Array  # [cycles, values]
    shared: Array  # those of SHARED, and then the corrections' coefficients


class Simulated(NamedTuple):
    voltage_v: Array  # [points]
    by_own: Array  # [points, values]
    by_shared: Array
    x: Array  # [(anode, cathode), points]
    potential_v: Array  # likewise, under load


@dataclass(frozen=True)
class Batch:
    """Records end to end."""

    records: Sequence[Record]
    plans: Array
    ends: Array  # [records + 1, (step, point)]
    cycle: Array  # of each point
    age: Array  # of each record: 0 to 1 over the life, as the root of its cycles

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Batch":
        sizes = np.array([(0, 0), *((len(each.plan), len(each.time_s)) for each in records)])
        cycle = np.repeat(np.arange(len(records)), sizes[1:, 1])
        plans = np.concatenate([each.plan for each in records])
        return cls(
            records, plans, sizes.cumsum(axis=0), cycle, np.array([each.age for each in records])
        )

    def joined(self, name: str) -> Array:
        return np.concatenate([getattr(each, name) for each in self.records])


class Model:
    def __init__(self, cell: Cell, doubts_v: tuple[float, float]) -> None:
        self.cell, self.doubts_v, self.capacity_ah = cell, doubts_v, cell.design.capacity_ah
        self.sides = [side for side, _ in cell.design.materials]
        self.side_of = (np.array(self.sides) == "cathode").astype(int)
        self.draw = make_draws(cell, {}, 1, _AT_REST, _AT_REST[0])
        materials = quantities(cell.design, {}, _AT_REST, _AT_REST[0])["materials"]
        self.sizes = np.array([each.capacity_ah for each in materials]) / self.capacity_ah
        self.by_side = self.sizes * (self.side_of == [[0], [1]])  # [side, material]
        self.balance = Balance.of(cell, self.sizes)
        self.corrections = Corrections.of(self.balance.potentials_v.mean(axis=0), doubts_v)
        self.n_own = SIZES + len(self.sides)
        self.n_simulated = len(SHARED_SD) if len(self.sides) > 2 else AT["minor"].start
        self.n_shared = len(SHARED_SD) + len(self.corrections.all_kinds)
        tables = cell.tables
        surface = tables.surface[:, ::4].copy()
        surface[..., 1] += LEAST_KINETICS**2 * surface[..., 1].max(axis=1, keepdims=True)
        liquid = [
            np.interp(1.0, np.linspace(0, tables.ce_max_kmol_m3, len(c)), c)
            for c in tables.electrolyte.T
        ]
        liquid[1] *= 4  # most of its resistance is left to LOSS_V, which cannot be told from it
        self.tables = Tables(
            surface, tables.diffusivity_m2_s[:, ::16].copy(), np.array([liquid, liquid]),
            tables.ce_max_kmol_m3,
            tables.hysteresis_v[:, ::4].copy() if tables.hysteresis_v.size else tables.hysteresis_v,
        )  # fmt: skip
        self.rests = {way: Equilibrium.of(self.tables, self.sides, way) for way in (-1, 1)}

    def from_balance(self, values: Array, record: Record) -> Array:
        """A cycle's own values, from a first guess."""
        own, sizes = np.zeros(self.n_own), np.exp(values[balancing.ANODE_SIZE : balancing.LOSS_V])
        own[START] = values[balancing.ANODE_X] * sizes[0] - record.charge.min()
        own[LITHIUM] = np.log(np.maximum(values[:2] @ sizes, 0.05))
        own[LOSS_V] = max(values[balancing.LOSS_V] - 0.05, 0.0)
        own[SIZES:] = np.log(self.sizes * (sizes / self.by_side.sum(axis=1))[self.side_of])
        return own

    def placed(self, own: Array, record: Record) -> float:
        """The START that suits a cycle with these other values."""
        sizes = np.bincount(self.side_of, np.exp(own[SIZES:]))
        guess = np.array(
            [0, np.exp(own[LITHIUM]) / sizes[1], *np.log(sizes), own[LOSS_V] + 0.05, 0.02]
        )
        return (
            self.balance.placed(record, guess)[balancing.ANODE_X] * sizes[0] - record.charge.min()
        )

    def draws(self, own: Array, shared: Array, came_from: Array) -> Array:
        """For own [cycles, n, values] and shared [n, values]."""
        draws, n = np.tile(self.draw, own.shape[:2]), len(self.sides)
        sizes, lithium = np.exp(own[..., SIZES:]), np.exp(own[..., LITHIUM])
        minor = np.where(np.arange(n)[:, None] >= 2, shared[:, None, AT["minor"]], 0.0)
        draws["surface_ratio"][..., :n] *= sizes / self.sizes
        draws["i0_scale"][..., :n] *= np.exp(own[..., KINETICS + self.side_of] + minor[..., 0])
        draws["diffusion_scale_m2"][..., :n] *= np.exp(
            own[..., DIFFUSION + self.side_of] + minor[..., 1]
        )
        draws["hysteresis_rate"][..., :n] *= np.exp(
            np.where(np.arange(n) >= 2, minor[..., 2], shared[:, AT["hysteresis_rate"]] - 1)
        )
        draws["series_ohm_m2"] = own[..., LOSS_V] / self.capacity_ah * draws["area_m2"]
        draws["electrolyte_scale"][..., :1] *= np.exp(shared[:, AT["de"]])
        draws["porosity"] *= np.exp(shared[:, AT["porosity"]])
        draws["activation_k"][:, :, :-1] *= np.exp(shared[:, None, AT["activation"]])
        draws["branch0"][..., :n] = np.outer(came_from, branches(self.sides, 1.0))[:, None]
        held = np.stack([own[..., START], lithium - own[..., START]], axis=-1)
        if n == 2:
            draws["x0"][..., :2] = held / sizes
            return draws
        for way, rest in self.rests.items():
            if (rows := (came_from > 0) == (way > 0)).any():
                x = np.moveaxis(
                    rest.holding(np.moveaxis(sizes[rows], -1, 0), *np.moveaxis(held[rows], -1, 0)),
                    0,
                    -1,
                )
                spare = held[rows] - (x * sizes[rows]) @ (self.by_side > 0).T  # past empty or full
                x[..., :2] += spare / sizes[rows][..., :2]
                draws["x0"][rows, :, :n] = x
        return draws

    def shaped_tables(self, shared: Array) -> tuple[Tables, Array]:
        """For shared [n, values]: the tables, and each draw's rows of them [n, electrode, kind]."""
        rows = np.zeros((len(shared), 2, 2), np.int32) + np.arange(2)[:, None]
        stacks = [list(self.tables.surface), list(self.tables.diffusivity_m2_s)]
        for kind, name in enumerate(("exchange_current", "diffusivity")):
            for side, electrode in enumerate(("anode", "cathode")):
                shapes, base = shared[:, AT[f"{electrode}_{name}_shape"]], stacks[kind][side]
                basis = shape_basis(np.linspace(0, 1, len(base)), shapes.shape[1])
                for k in (0, *np.flatnonzero((shapes != shapes[0]).any(axis=1))):
                    factor = np.exp(basis @ shapes[k])
                    table = (
                        base * factor
                        if kind
                        else np.column_stack([base[:, 0], base[:, 1] * factor**2])
                    )
                    rows[k, side, kind] = len(stacks[kind]) if k else side
                    stacks[kind][len(stacks[kind]) if k else side : None if k else side + 1] = [
                        table
                    ]
        return self.tables._replace(
            surface=np.array(stacks[0]), diffusivity_m2_s=np.array(stacks[1])
        ), rows

    def simulate(self, values: Values, batch: Batch, with_shared: bool) -> Simulated:
        n_own, n_shared = self.n_own, self.n_simulated * with_shared
        nudges = NUDGE * np.eye(1 + n_own + n_shared, n_own + len(SHARED_SD), -1)
        shared = values.shared[: len(SHARED_SD)] + nudges[:, n_own:]
        came_from = np.array([each.came_from for each in batch.records])
        draws = self.draws(values.own[:, None] + nudges[:, :n_own], shared, came_from)
        tables, draws["table_rows"][:, :, :2] = self.shaped_tables(shared)
        traces = np.zeros(
            (replay.FIRST_MATERIAL + 2 * len(self.sides), len(batch.cycle), len(nudges))
        )
        work, n_valid = make_workspace(self.cell, PHYSICS)[0], np.empty(len(nudges), np.int64)
        replay.run_plans(
            draws, tables, batch.plans, batch.ends, work, make_port(0.0), traces, n_valid
        )

        contents = np.tensordot(
            self.by_side / self.by_side.sum(axis=1, keepdims=True),
            traces[replay.FIRST_MATERIAL :: 2],
            1,
        )
        c_rate, warmth_k, age = (
            batch.joined("c_rate"),
            batch.joined("temperature_k"),
            batch.age[batch.cycle],
        )
        warming_k = np.where(warmth_k > 0, warmth_k - self.cell.design.temperature_k, 0.0)
        voltage_v, potential_v, terms = (
            traces[replay.VOLTAGE],
            traces[replay.ANODE_V : replay.FIRST_MATERIAL, :, 0],
            [],
        )
        for side, sign in enumerate((-1, 1)):
            x, branch = contents[side], traces[replay.FIRST_MATERIAL + 2 * side + 1]
            factors = np.column_stack(
                [np.ones_like(age), branch[:, 0], c_rate, warming_k, age**2, age * c_rate]
            )
            curves_v, slopes_v = look_up(
                self.corrections.curves_v(side, values.shared[len(SHARED_SD) :]), x[:, 0]
            )
            added_v = (curves_v * factors).sum(axis=1)
            potential_v[side] += added_v
            voltage_v += sign * (
                added_v[:, None] + (slopes_v * factors).sum(axis=1)[:, None] * (x - x[:, :1])
                + curves_v[:, HYSTERESIS, None] * (branch - branch[:, :1])
            )  # fmt: skip
            if with_shared:
                terms.append(sign * self.corrections.terms_v(side, x[:, 0], factors))
        slopes = (voltage_v[:, 1:] - voltage_v[:, :1]) / NUDGE
        unused = np.zeros((len(slopes), (len(SHARED_SD) - n_shared) * with_shared))
        by_shared = np.hstack([slopes[:, n_own:], unused, *terms])
        return Simulated(
            voltage_v[:, 0], slopes[:, :n_own], by_shared, contents[..., 0], potential_v
        )
