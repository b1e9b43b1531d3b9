"""From a cell's description (the `cell` group, or a user's YAML) to a Cell."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Fraction, Positive, Settings
from batfit_lab.cells import materials
from batfit_lab.cells.cell import Cell, Design, Electrode
from batfit_lab.cells.materials import ActiveMaterial, Electrolyte, Property

Diffusivity = Annotated[float, Field(gt=0, le=1e-6)]


class ElectrodeDescription(Electrode):
    """A BATMODS-lite class, whose properties the other keys replace one by one."""

    material: str | None = None
    potential_csv: Path | None = None
    diffusivity_m2_s: Diffusivity | None = None
    exchange_current_a_m2: Positive | None = None  # at x = 0.5 and 1 kmol/m³

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        own = (self.potential_csv, self.diffusivity_m2_s, self.exchange_current_a_m2)
        if self.material is None and None in own:
            raise ValueError(
                "give a material, or all of potential_csv, diffusivity_m2_s and "
                "exchange_current_a_m2."
            )
        return self

    def active_material(self, temperature_k: float) -> ActiveMaterial:
        own: dict[str, Property] = {}
        if self.potential_csv is not None:
            from batfit_lab.cells.potential_table import read_potential

            own["potential_v"] = read_potential(self.potential_csv)
        if self.diffusivity_m2_s is not None:
            own["diffusivity_m2_s"] = _constant(self.diffusivity_m2_s)
        if (i0_a_m2 := self.exchange_current_a_m2) is not None:
            own["exchange_current_a_m2"] = lambda x: 2 * i0_a_m2 * np.sqrt(x * (1 - x))
        if self.material is None:
            return ActiveMaterial(**own)
        library = materials.library_material(self.material, self.c_max_kmol_m3, temperature_k)
        return replace(library, **own)


class ElectrolyteDescription(Settings):
    material: str = "Gen2Electrolyte"
    diffusivity_m2_s: Diffusivity | None = None
    conductivity_s_m: Positive | None = None
    transference: Fraction | None = None
    gamma: float | None = None

    def properties(self, temperature_k: float) -> Electrolyte:
        own = self.model_dump(exclude={"material"}, exclude_none=True)
        library = materials.library_electrolyte(self.material, temperature_k)
        return replace(library, **{name: _constant(value) for name, value in own.items()})


class CellDescription(Design):
    anode: ElectrodeDescription
    cathode: ElectrodeDescription
    electrolyte: ElectrolyteDescription = ElectrolyteDescription()


def _constant(value: float) -> Property:
    return lambda _: value


def build_cell(description: Mapping[str, Any]) -> Cell:
    """With a `bpx` file, the other keys replace that file's numbers."""
    values = {key: value for key, value in description.items() if value is not None}
    if "bpx" in values:
        from batfit_lab.cells.bpx_file import read_bpx

        cell = read_bpx(Path(str(values.pop("bpx"))), values)
    else:
        cell = _from_description(CellDescription.parse(values, "cell"))
    _check_polarity(cell)
    return cell


def _from_description(parsed: CellDescription) -> Cell:
    tables = materials.tabulate(
        parsed.anode.active_material(parsed.temperature_k),
        parsed.cathode.active_material(parsed.temperature_k),
        parsed.electrolyte.properties(parsed.temperature_k),
    )
    numbers: dict[str, Any] = dict.fromkeys(Design.model_fields, True)
    numbers["anode"] = numbers["cathode"] = set(Electrode.model_fields)
    return Cell(Design.parse(parsed.model_dump(include=numbers)), tables)


def _check_polarity(cell: Cell) -> None:
    anode, cathode = cell.design.anode, cell.design.cathode
    if anode.x_charged <= anode.x_discharged or cathode.x_charged >= cathode.x_discharged:
        raise InputError(
            "x is the lithium content: x_charged must be above x_discharged in the anode, "
            "and below it in the cathode. Swap them."
        )
    anode_v, cathode_v = np.median(cell.tables.surface[:, :, 0], axis=1)
    if cathode_v <= anode_v:
        raise InputError("The anode's potential lies above the cathode's. Swap their materials.")
