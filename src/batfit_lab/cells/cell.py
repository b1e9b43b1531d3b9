"""A cell: its dimensions, and its materials tabulated at its temperature."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from batfit_lab.base.arrays import Array
from batfit_lab.base.settings import Fraction, NonNegative, Positive, Settings, added
from batfit_lab.cells.tables import Tables

Item = TypeVar("Item")
ELECTRODES = ("anode", "cathode")
# The bounds are far outside any real cell. They catch a value typed in the wrong unit.
Thickness = Annotated[float, Field(ge=1e-7, le=1e-2)]
Temperature = Annotated[float, Field(ge=220, le=400)]
Radius = Annotated[float, Field(ge=1e-9, le=1e-3)]
Concentration = Annotated[float, Field(gt=0, le=500)]
HYSTERESIS_RATE = 100.0
MAX_BLEND = 3
# Of a 1 Ah cell: about 20 g at 1 J/(g K), and 20 cm² at 30 W/(m² K).
USUAL_HEAT_CAPACITY_J_K, USUAL_COOLING_W_K = 20.0, 0.06


class Layer(Settings):
    thickness_m: Thickness
    porosity: Annotated[float, Field(gt=0, le=1)]
    bruggeman_liquid: NonNegative = 1.5


class Particle(Settings):
    """One material of an electrode."""

    name: Annotated[str, Field(pattern=r"^[a-z0-9_]{0,40}$")]
    share: Annotated[float, Field(gt=0, le=1)]  # of the active volume
    radius_m: Radius
    c_max_kmol_m3: Concentration
    x_charged: Fraction
    x_discharged: Fraction
    hysteresis_rate: Positive = HYSTERESIS_RATE


PARTICLE_NUMBERS = tuple(Particle.model_fields)[2:]  # which an electrode of one material has too


@lru_cache(maxsize=64)
def _lone_particle(*numbers: Any) -> Particle:
    """A fit asks for the same one thousands of times."""
    return Particle(name="", share=1.0, **dict(zip(PARTICLE_NUMBERS, numbers, strict=True)))


class Electrode(Layer):
    radius_m: Radius
    solid_fraction: Fraction  # active material and binder
    binder_fraction: NonNegative = 0.0
    bruggeman_solid: NonNegative = 1.5
    conductivity_s_m: Positive = 10.0  # effective: this * solid_fraction ** (1 + bruggeman_solid)
    c_max_kmol_m3: Concentration
    x_charged: Fraction  # stoichiometry at the start of a discharge
    x_discharged: Fraction  # and at the start of a charge
    # A material changes branch over about 2 / this of its stoichiometry.
    hysteresis_rate: Annotated[float, Field(gt=0)] = added(HYSTERESIS_RATE)
    # Lithium below this stoichiometry never comes out, and is left out of what LLI is a share of.
    x_uncounted: Annotated[float, Field(ge=0, lt=1)] = added(0.0)
    # All the materials, where there are several. The particle's numbers above are the first's.
    blend: tuple[Particle, ...] = added(())

    @property
    def particles(self) -> tuple[Particle, ...]:
        return self.blend or (_lone_particle(*map(vars(self).get, PARTICLE_NUMBERS)),)

    @model_validator(mode="after")
    def _fractions_add_up(self) -> Self:
        if self.binder_fraction >= self.solid_fraction:
            raise ValueError("binder_fraction is part of solid_fraction, so must be smaller.")
        if self.solid_fraction + self.porosity > 1.001:
            raise ValueError("solid_fraction and porosity add up to over 1. Lower one of them.")
        if len(self.blend) > MAX_BLEND:
            raise ValueError(f"a blend may have {MAX_BLEND} materials. Merge some.")
        return self


Entropy = Annotated[
    tuple[Annotated[float, Field(ge=-0.01, le=0.01)], ...], Field(min_length=1, max_length=1001)
]


class Heat(Settings):
    """Of a cell that warms. `solvers/heat.py` has the equations."""

    capacity_j_k: Positive
    cooling_w_k: NonNegative  # to the surroundings, so it belongs to the rig
    # dU/dT of each electrode, at equal steps of its first material's stoichiometry from 0 to 1.
    anode_entropy_v_k: Entropy = (0.0,)
    cathode_entropy_v_k: Entropy = (0.0,)
    reference_k: Temperature = 298.15  # at which the potentials were tabulated

    @classmethod
    def usual(cls, capacity_ah: float, reference_k: float) -> Self:
        """For a cell of this size, in a climate chamber. Cooling goes with its surface."""
        return cls(
            capacity_j_k=USUAL_HEAT_CAPACITY_J_K * capacity_ah,
            cooling_w_k=USUAL_COOLING_W_K * capacity_ah ** (2 / 3),
            reference_k=reference_k,
        )

    def scaled(self, capacity: Any, cooling: Any) -> Self:
        """With its heat capacity and its cooling multiplied by these."""
        own = {
            "capacity_j_k": self.capacity_j_k * capacity,
            "cooling_w_k": self.cooling_w_k * cooling,
        }
        return self.model_copy(update={name: float(value) for name, value in own.items()})

    def entropy_v_k(self, x: Array) -> Array:
        """[(anode, cathode), x]"""
        both = self.anode_entropy_v_k, self.cathode_entropy_v_k
        return np.array([np.interp(x, np.linspace(0, 1, len(each)), each) for each in both])


class Design(Settings):
    """Every number of a cell that is not a material's property."""

    name: str = "cell"
    capacity_ah: Positive
    one_c_a: Positive | None = None  # the current called 1C, where that is not the capacity
    area_m2: Positive
    temperature_k: Temperature = 298.15  # of its surroundings, and of its tables of rates
    series_resistance_ohm: float = 0.0
    series_activation_j_mol: NonNegative = added(0.0)  # by which that falls as the cell warms
    heat: Heat | None = added(None)  # with none, it stays at `temperature_k`
    electrolyte_kmol_m3: Annotated[float, Field(gt=0, le=10)]
    anode: Electrode
    separator: Layer
    cathode: Electrode

    @property
    def rated_a(self) -> float:
        return self.one_c_a or self.capacity_ah

    @property
    def materials(self) -> tuple[tuple[str, Particle], ...]:
        """Each with its electrode's name, in the order of the tables."""
        anode = [("anode", each) for each in self.anode.particles]
        cathode = [("cathode", each) for each in self.cathode.particles]
        return tuple(in_table_order(anode, cathode))

    def with_materials(self, changes: Sequence[Mapping[str, float]]) -> Self:
        """With some numbers of each material replaced, in the order of the tables."""
        electrodes = {}
        for side in ELECTRODES:
            pairs = zip(self.materials, changes, strict=True)
            own = [each.model_copy(update=new) for (at, each), new in pairs if at == side]
            first = own[0].model_dump(exclude={"name", "share"})
            blend = tuple(own) if len(own) > 1 else ()
            electrodes[side] = getattr(self, side).model_copy(update=first | {"blend": blend})
        return self.model_copy(update=electrodes)


def in_table_order(anode: Sequence[Item], cathode: Sequence[Item]) -> list[Item]:
    return [anode[0], cathode[0], *anode[1:], *cathode[1:]]


@dataclass(frozen=True, eq=False)
class Cell:
    design: Design
    tables: Tables
    # [materials and then the electrolyte, (exchange current or conductivity, diffusivity)]
    activation_j_mol: Array | None = None
    has_electrolyte: bool = True  # a file for the bare SPM describes none
    notes: tuple[str, ...] = ()  # how its files were understood
