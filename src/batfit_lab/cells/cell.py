"""A cell: its dimensions, and its materials tabulated at its temperature."""

from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, model_validator

from batfit_lab.base.settings import Fraction, NonNegative, Positive, Settings
from batfit_lab.cells.tables import Tables

# The bounds are far outside any real cell. They catch a value typed in the wrong unit.
Thickness = Annotated[float, Field(ge=1e-7, le=1e-2)]
Temperature = Annotated[float, Field(ge=220, le=400)]


class Layer(Settings):
    thickness_m: Thickness
    porosity: Fraction
    bruggeman_liquid: NonNegative = 1.5


class Electrode(Layer):
    radius_m: Annotated[float, Field(ge=1e-9, le=1e-3)]
    solid_fraction: Fraction  # active material and binder
    binder_fraction: NonNegative = 0.0
    bruggeman_solid: NonNegative = 1.5
    conductivity_s_m: Positive = 10.0  # effective: this * solid_fraction ** (1 + bruggeman_solid)
    c_max_kmol_m3: Annotated[float, Field(gt=0, le=500)]
    x_charged: Fraction  # stoichiometry at the start of a discharge
    x_discharged: Fraction  # and at the start of a charge

    @model_validator(mode="after")
    def _fractions_add_up(self) -> Self:
        if self.binder_fraction >= self.solid_fraction:
            raise ValueError("binder_fraction is part of solid_fraction, so must be smaller.")
        if self.solid_fraction + self.porosity > 1.001:
            raise ValueError("solid_fraction and porosity add up to over 1. Lower one of them.")
        return self


class Design(Settings):
    """Every number of a cell that is not a material's property."""

    name: str = "cell"
    capacity_ah: Positive
    one_c_a: Positive | None = None  # the current called 1C, where that is not the capacity
    area_m2: Positive
    temperature_k: Temperature = 298.15
    series_resistance_ohm: NonNegative = 0.0
    electrolyte_kmol_m3: Annotated[float, Field(gt=0, le=10)]
    anode: Electrode
    separator: Layer
    cathode: Electrode


@dataclass(frozen=True, eq=False)
class Cell:
    design: Design
    tables: Tables
