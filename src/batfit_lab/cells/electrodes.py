"""An electrode's description: a name, a half-cell file, or a mapping, of one or more materials."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, unknown_name
from batfit_lab.base.presets import is_yaml_path, read_option
from batfit_lab.base.settings import Fraction, NonNegative, Positive, Settings
from batfit_lab.cells import chemistries
from batfit_lab.cells.cell import HYSTERESIS_RATE, MAX_BLEND, Concentration, Radius
from batfit_lab.cells.chemistries import BLENDS, CHEMISTRIES
from batfit_lab.cells.materials import ActiveMaterial, Property, between_branches, library_material
from batfit_lab.cells.potential_table import HalfCell

Reader = Callable[[Path, str], HalfCell]  # from a file and the branch that is wanted of it
Diffusivity = Annotated[float, Field(gt=0, le=1e-6)]
Shape = Annotated[tuple[float, ...], Field(max_length=16)]
MINOR_CAPACITY_SHARE = 0.15  # of each further material of a blend, unless its share is given
PARTICLE_KEYS = ("radius_m", "c_max_kmol_m3", "x_charged", "x_discharged", "hysteresis_rate")


class MaterialDescription(Settings):
    """A built-in chemistry or a BATMODS-lite class, whose properties the other keys replace."""

    material: str | None = None
    potential_csv: Path | None = None
    lithiation_csv: Path | None = None
    delithiation_csv: Path | None = None
    diffusivity_m2_s: Diffusivity | None = None
    exchange_current_a_m2: Positive | None = None  # at x = 0.5 and 1 kmol/m³
    # Coefficients c of the factor exp(Σ c[k] cos((k + 1) π x)).
    diffusivity_shape: Shape = ()
    exchange_current_shape: Shape = ()
    activation_j_mol: tuple[NonNegative, NonNegative] | None = None  # of those two, in turn
    share: Annotated[float, Field(gt=0, le=1)] | None = None  # of a blend's active volume
    radius_m: Radius | None = None
    c_max_kmol_m3: Concentration | None = None
    x_charged: Fraction | None = None
    x_discharged: Fraction | None = None
    hysteresis_rate: Positive = HYSTERESIS_RATE

    @model_validator(mode="after")
    def _has_one_potential(self) -> Self:
        if (self.lithiation_csv is None) != (self.delithiation_csv is None) or (
            self.lithiation_csv and self.potential_csv
        ):
            raise ValueError("give potential_csv, or both lithiation_csv and delithiation_csv.")
        if not (self.material or self.potential_csv or self.lithiation_csv):
            raise ValueError("give a material, or its potential_csv.")
        return self


@dataclass(frozen=True)
class Described:
    numbers: dict[str, Any]  # of the layer, as far as they were given
    particles: list[dict[str, Any]]  # complete but for their stoichiometries
    materials: list[ActiveMaterial]
    voltage_range_v: tuple[float, float]  # typical of a cell with this cathode
    notes: list[str]


def given(values: Any, where: str) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{where} must hold 'key: value' lines, not {values!r:.40}.")
    return {key: value for key, value in values.items() if value is not None}


def constant(value: float) -> Property:
    return lambda _: value


def shape_basis(x: Array, n_terms: int) -> Array:
    return np.cos(np.pi * np.multiply.outer(x, np.arange(1, n_terms + 1)))


def describe_electrode(
    description: Any, side: str, temperature_k: float, read: Reader
) -> Described:
    where = f"cell.{side}"
    values = _expanded(description, side)
    own = {key: values.pop(key) for key in MaterialDescription.model_fields if key in values}
    parts = given(values.pop("materials", None) or {"": {}}, f"{where}.materials")
    if len(parts) > MAX_BLEND:
        raise InputError(f"{where} may have {MAX_BLEND} materials, not {len(parts)}. Merge some.")
    particles, materials, notes, ranges_v = [], [], [], []
    for name, part in parts.items():
        key = f"{where}.materials.{name}" if name else where
        parsed = MaterialDescription.parse(own | _expanded(part, side), key)
        potential, taken = _read_potential(parsed, read)
        like = _likeness(parsed, str(name), side, potential)
        typical: dict[str, Any] = {"name": identifier(name)} | {
            k: vars(CHEMISTRIES[like]).get(k) for k in PARTICLE_KEYS
        }
        particles.append(
            typical | parsed.model_dump(include={*PARTICLE_KEYS, "share"}, exclude_none=True)
        )
        c_max_kmol_m3 = particles[-1]["c_max_kmol_m3"]
        materials.append(_material(parsed, like, potential, c_max_kmol_m3, temperature_k))
        notes += taken
        ranges_v.append(CHEMISTRIES[like].voltage_range_v)
        if side == "cathode" and parsed.material in CHEMISTRIES and not potential and not name:
            values.setdefault("x_uncounted", chemistries.x_uncounted(parsed.material))
    _share_out(particles)
    return Described(values, particles, materials, ranges_v[0], notes)


def identifier(name: object) -> str:
    """A material's name as factors and columns have it."""
    return re.sub(r"[^a-z0-9]+", "_", str(name).lower()).strip("_")[:40]


def _expanded(description: Any, side: str) -> dict[str, Any]:
    """With a `material` that is a blend or a file spelt out."""
    is_word = isinstance(description, str | Path)
    values = {"material": description} if is_word else given(description, f"cell.{side}")
    name = str(values.get("material", ""))
    if name.lower() in chemistries.names(side):
        if name.lower() not in BLENDS:
            return values | {"material": name.lower()}
        parts = {part: {"material": part, "share": s} for part, s in BLENDS[name.lower()].items()}
        found: dict[str, Any] = {"materials": parts}
    elif is_yaml_path(name):
        found = read_option("electrode", name)
        if (
            found
            and all(isinstance(each, dict) for each in found.values())
            and "materials" not in found
        ):
            found = {"materials": found}
    elif Path(name).suffix or Path(name).is_file():
        found = {"potential_csv": name}
    elif name.islower():  # BATMODS-lite's classes all have capitals
        raise unknown_name(side, name, [*chemistries.names(side), "or a half-cell's file"])
    else:
        return values
    del values["material"]
    for part, more in given(values.pop("materials", {}), f"cell.{side}.materials").items():
        parts = found.setdefault("materials", {})
        parts[part] = parts.get(part, {}) | given(more, f"cell.{side}.materials.{part}")
    return found | values


def _read_potential(parsed: MaterialDescription, read: Reader) -> tuple[dict[str, Any], list[str]]:
    files = {
        "": parsed.potential_csv,
        "lithiation": parsed.lithiation_csv,
        "delithiation": parsed.delithiation_csv,
    }
    sweeps = [read(file.expanduser(), branch) for branch, file in files.items() if file]
    notes = [f"In {Path(each.source).name}, {each.taken}." for each in sweeps if each.taken]
    curves = [each.potential() for each in sweeps]
    if len(curves) < 2:
        return ({"potential_v": curves[0], "hysteresis_v": None} if curves else {}), notes
    x = np.linspace(0.1, 0.9, 50)
    if np.mean(curves[0](x) - curves[1](x)) > 0.005:
        raise InputError(f"{sweeps[0].source} lies above the delithiation curve. Swap the two.")
    return between_branches(*curves), notes


def _likeness(parsed: MaterialDescription, name: str, side: str, potential: dict[str, Any]) -> str:
    """The built-in chemistry that lends a material the numbers which it was not given."""
    if parsed.material in CHEMISTRIES:
        return parsed.material
    if not potential:
        is_lfp = "lfp" in (parsed.material or "").lower()
        return "graphite" if side == "anode" else "lfp" if is_lfp else "nmc532"
    middle_v = np.median(potential["potential_v"](np.linspace(0.2, 0.8, 20)))
    if side == "anode":
        return "silicon" if name and middle_v > 0.2 else "graphite"
    return "lfp" if middle_v < 3.55 else "nmc532"


def _material(
    parsed: MaterialDescription, like: str, potential: dict[str, Any], c_max_kmol_m3: float,
    temperature_k: float,
) -> ActiveMaterial:  # fmt: skip
    if parsed.material is None or parsed.material in CHEMISTRIES:
        base = chemistries.material(like, temperature_k)
    else:
        base = library_material(parsed.material, c_max_kmol_m3, temperature_k)
    own = dict(potential)
    if parsed.diffusivity_m2_s is not None:
        own["diffusivity_m2_s"] = constant(parsed.diffusivity_m2_s)
    if (i0_a_m2 := parsed.exchange_current_a_m2) is not None:
        own["exchange_current_a_m2"] = lambda x: i0_a_m2 * chemistries.symmetric(x)
    base = replace(base, activation_j_mol=parsed.activation_j_mol or base.activation_j_mol, **own)
    return replace(
        base,
        diffusivity_m2_s=_shaped(base.diffusivity_m2_s, parsed.diffusivity_shape),
        exchange_current_a_m2=_shaped(base.exchange_current_a_m2, parsed.exchange_current_shape),
    )


def _shaped(rate: Property, shape: tuple[float, ...]) -> Property:
    return (lambda x: rate(x) * np.exp(shape_basis(x, len(shape)) @ shape)) if shape else rate


def _share_out(particles: list[dict[str, Any]]) -> None:
    """Shares that are left out take up the rest, the first material most of it."""
    rest = 1 - sum(each.get("share", 0) for each in particles)
    open_ones = [each for each in particles if "share" not in each]
    volumes = [
        (MINOR_CAPACITY_SHARE if k else 1 - MINOR_CAPACITY_SHARE) / each["c_max_kmol_m3"]
        for k, each in enumerate(open_ones)
    ]
    for each, volume in zip(open_ones, volumes, strict=True):
        each["share"] = max(rest, 0.01) * volume / sum(volumes)
    total = sum(each["share"] for each in particles)
    for each in particles:
        each["share"] /= total
