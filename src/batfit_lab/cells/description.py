"""From a cell's description (the `cell` group, or a user's YAML) to a Cell.

Its anode, its cathode and its capacity are enough. What is left out is typical, and balanced.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Fraction, Positive, Settings
from batfit_lab.cells import balance, chemistries, materials
from batfit_lab.cells.bpx_file import read_bpx
from batfit_lab.cells.cell import ELECTRODES, Cell, Design, Temperature
from batfit_lab.cells.electrodes import Diffusivity, Reader, constant, describe_electrode, given
from batfit_lab.cells.materials import Electrolyte
from batfit_lab.cells.potential_table import read_table
from batfit_lab.cells.stored import read_tables

TYPICAL_ELECTROLYTE = "typical"


class ElectrolyteDescription(Settings):
    material: str = "Gen2Electrolyte"
    diffusivity_m2_s: Diffusivity | None = None
    conductivity_s_m: Positive | None = None
    transference: Fraction | None = None
    gamma: float | None = None

    def properties(self, temperature_k: float) -> Electrolyte:
        own = self.model_dump(exclude={"material"}, exclude_none=True)
        if self.material == TYPICAL_ELECTROLYTE:
            base = chemistries.typical_electrolyte(temperature_k)
        else:
            base = materials.library_electrolyte(self.material, temperature_k)
        replaced: dict[str, Any] = {name: constant(value) for name, value in own.items()}
        return replace(base, **replaced)


class Facts(Settings):
    capacity_ah: Positive
    temperature_k: Temperature = 298.15
    voltage_range_v: tuple[Positive, Positive] | None = None  # at rest, empty and full


def build_cell(description: Mapping[str, Any], read: Reader = read_table) -> Cell:
    """With a `bpx` file, the other keys replace that file's numbers. `read` reads half-cells."""
    values = given(description, "cell")
    if "bpx" in values:
        return read_bpx(Path(str(values.pop("bpx"))), values)
    if "tables" in values:
        values.pop("type", None)  # the file of its cell type, which protocol=any reads
        return read_tables(Path(str(values.pop("tables"))), values)
    facts = Facts.parse({key: values[key] for key in Facts.model_fields if key in values}, "cell")
    values.pop("voltage_range_v", None)
    if missing := [side for side in ELECTRODES if side not in values]:
        choices = ", ".join(chemistries.names(missing[0]))
        raise InputError(f"cell.{missing[0]} is missing: add it, as one of {choices}, or a file.")
    anode, cathode = (
        describe_electrode(values[side], side, facts.temperature_k, read) for side in ELECTRODES
    )
    # A cell described in full has always had BATMODS-lite's electrolyte.
    usual = {} if "electrolyte_kmol_m3" in values else {"material": TYPICAL_ELECTROLYTE}
    electrolyte = usual | given(values.pop("electrolyte", {}), "cell.electrolyte")
    properties = ElectrolyteDescription.parse(electrolyte, "cell.electrolyte")
    numbers = balance.completed(values, anode, cathode, facts.voltage_range_v)
    cell = materials.make_cell(
        Design.parse(numbers, "cell"), anode.materials, cathode.materials,
        properties.properties(facts.temperature_k),
    )  # fmt: skip
    return replace(cell, notes=(*anode.notes, *cathode.notes))
