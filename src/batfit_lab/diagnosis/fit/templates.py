"""The cells that a fit may start from: the electrodes that were given, or the built-in ones."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells import chemistries, corrections
from batfit_lab.cells.baking import retabulated
from batfit_lab.cells.cell import ELECTRODES, Cell, Heat
from batfit_lab.cells.corrections import DIFFUSIVITY_STRIDE, Corrections, Uncertainty, X
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.families import FAMILIES, usual_graphite_v
from batfit_lab.celltypes.model import Model
from batfit_lab.cyclers.half_cells import read_half_cell
from batfit_lab.diagnosis.history.history import History

CATHODES = chemistries.names("cathode")
LAYERS = {"anode": {"bruggeman_liquid": 2.0}, "cathode": {}}  # graphite's flakes lie in the way
PLATING_ROOM, PLATING_SLOPE_V = 0.06, 3.0  # of the anode's x, and per unit of it
POTENTIAL_RANGE_V = (-0.5, 5.2)  # some sources run off to thousands of volts where none measured
SERIES_ACTIVATION_J_MOL = 8e3  # between that of tabs and leads, which is none, and a film's
# Of a description's diffusivity. In the cold, a measured cell's silicon drops out long before
# its graphite does, and a fit that begins with fast silicon never finds that.
SLOWER_SILICON = 0.05
SLOWER_TURNING = 0.4  # real cells change branch more slowly than a description's default


@dataclass(frozen=True)
class Template:
    names: tuple[str, str]
    model: Model
    is_built_in: tuple[bool, bool]

    def __str__(self) -> str:
        return " | ".join(self.names)


def is_built_in(electrode: Any, side: str) -> bool:
    known = [*chemistries.names(side), *(FAMILIES if side == "cathode" else ())]
    return isinstance(electrode, str) and electrode.lower() in known


def from_electrodes(history: History, anode: Any, cathode: Any, is_poor: bool = False) -> Template:
    """Each is a built-in name, a half-cell's file or a mapping. The cathode may be a family.

    `is_poor` says that the cell is known to leave a large misfit.
    """
    family = FAMILIES.get(cathode) if isinstance(cathode, str) else None
    electrodes = (anode, family.like if family else cathode)
    description: dict[str, Any] = {
        "capacity_ah": history.capacity_ah,
        "temperature_k": history.temperature_k,
    }
    for side, each in zip(ELECTRODES, electrodes, strict=True):
        description[side] = (
            LAYERS[side] | {"material": str(each)} if isinstance(each, str | Path) else each
        )
    cell, relatives_v = _on_the_grid(build_cell(description, read_half_cell)), None
    if isinstance(anode, str) and anode.lower() == "graphite":
        cell.tables.surface[0, :, 0] = usual_graphite_v()
    if is_built_in(anode, "anode"):  # the silicon's fine steps are its source's graphite
        for m in range(2, len(cell.design.anode.particles) + 1):
            for table in (cell.tables.surface[m, :, 0], cell.tables.hysteresis_v[m]):
                table[:] = corrections.blurred(table)
            cell.tables.diffusivity_m2_s[m] *= SLOWER_SILICON
    if family and family.members:
        cell, relatives_v = _with_cathode(cell, family.mean_v), family.differences_v
    built_in = (is_built_in(anode, "anode"), is_built_in(cathode, "cathode"))
    names = [Path(e).name if isinstance(e, str | Path) else "described" for e in (anode, cathode)]
    uncertainties = [corrections.BUILT_IN if each else corrections.OWN_TABLE for each in built_in]
    if built_in[0] and is_poor:
        uncertainties[0] = corrections.MAYBE_STEPLESS
    return Template((names[0], names[1]), _model(cell, uncertainties, relatives_v), built_in)


def from_cell(history: History, cell: Cell) -> Template:
    """A described cell's electrodes, at the size of the measured one."""
    design = cell.design
    sized = {
        "area_m2": design.area_m2 * history.capacity_ah / design.capacity_ah,
        "capacity_ah": history.capacity_ah,
        "one_c_a": None,
        "series_resistance_ohm": 0.0,
    }
    cell = _on_the_grid(replace(cell, design=design.model_copy(update=sized)))
    model = _model(cell, [corrections.OWN_TABLE] * len(ELECTRODES))
    return Template((f"{design.name}'s anode", "its cathode"), model, (False, False))


def resized(template: Template, factor: float) -> Template:
    """With this much more area, as where the cycles use only a part of the cell."""
    cell = template.model.template
    design = cell.design.model_copy(update={"area_m2": cell.design.area_m2 * factor})
    return replace(template, model=replace(template.model, template=replace(cell, design=design)))


def _on_the_grid(cell: Cell) -> Cell:
    cell = retabulated(cell, X, X[::DIFFUSIVITY_STRIDE])
    cell.tables.surface[..., 0] = cell.tables.surface[..., 0].clip(*POTENTIAL_RANGE_V)
    rates = [
        {"hysteresis_rate": SLOWER_TURNING * p.hysteresis_rate} for _, p in cell.design.materials
    ]
    return replace(cell, design=cell.design.with_materials(rates))


def _with_cathode(cell: Cell, potential_v: Array) -> Cell:
    surface = cell.tables.surface.copy()
    surface[1, :, 0] = potential_v
    cathode = cell.design.cathode.model_copy(update={"x_uncounted": chemistries.KEPT_LITHIUM})
    design = cell.design.model_copy(update={"cathode": cathode})
    return replace(cell, design=design, tables=cell.tables._replace(surface=surface))


def _with_room_to_plate(cell: Cell) -> Cell:
    """A full anode goes on taking lithium, below 0 V. Where a model's stops dead, a fit sticks."""
    tables, full_x = cell.tables, (X / (1 - PLATING_ROOM)).clip(max=1)
    surface, hysteresis_v = tables.surface.copy(), tables.hysteresis_v.copy()
    for table in (surface[0, :, 0], hysteresis_v[0]):
        table[:] = np.interp(full_x, X, table)
    slope_v = np.diff(surface[0, :, 0], prepend=surface[0, 0, 0]) / X[1]
    eased_v = np.where(full_x < 1, np.maximum(slope_v, -PLATING_SLOPE_V), -PLATING_SLOPE_V)
    surface[0, :, 0] += np.cumsum((eased_v - slope_v) * (X > 0.5)) * X[1]
    return replace(cell, tables=tables._replace(surface=surface, hysteresis_v=hysteresis_v))


def _warming(cell: Cell) -> Cell:
    """With the heat that its size suggests, and a usual resistance's activation, if it has none."""
    design = cell.design
    heat = design.heat or Heat.usual(design.capacity_ah, design.temperature_k)
    series_j_mol = design.series_activation_j_mol or SERIES_ACTIVATION_J_MOL
    changes = {"heat": heat, "series_activation_j_mol": series_j_mol}
    return replace(cell, design=design.model_copy(update=changes))


def _model(cell: Cell, uncertainties: list[Uncertainty], relatives_v: Array | None = None) -> Model:
    cell = _with_room_to_plate(_warming(cell))
    potentials_v = np.asarray(cell.tables.surface[..., 0])
    anode = Corrections.of(potentials_v[0], uncertainties[0])
    cathode = Corrections.of(potentials_v[1], uncertainties[1], relatives_v)
    minor = [Corrections.of(each, corrections.MINOR_MATERIAL) for each in potentials_v[2:]]
    return Model(cell, (anode, cathode, *minor))
