"""The factors that can be inferred, and how they change a cell's numbers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from batfit_lab.base.errors import InputError, unknown_name
from batfit_lab.cells.cell import ELECTRODES, Cell, Design, Particle
from batfit_lab.cells.constants import FARADAY_C_KMOL
from batfit_lab.cells.protocol import Protocol, Step, has_both_directions, starts_charged

Values = Mapping[str, Any]  # a factor's name to a number, or to an array over draws
ELECTROLYTE_COLUMNS = ("diffusivity", "conductivity", "transference", "gamma")


@dataclass(frozen=True)
class Factor:
    quantity: str  # the key in `quantities` that it multiplies
    meaning: str
    needs_electrolyte: bool = False
    additive: bool = False  # added to the quantity, so that 0 changes nothing
    is_rate: bool = False  # the voltage is nearer to linear in its inverse than in itself


class _Factors(dict[str, Factor]):
    def __missing__(self, name: str) -> Factor:
        """Each material of a blend has a factor for its amount, named after it."""
        if not name.startswith(AMOUNT):
            raise KeyError(name)
        return Factor(
            f"amount.{name.removeprefix(AMOUNT)}", f"amount of {name.removeprefix(AMOUNT)}"
        )


AMOUNT = "eps_am_"
FACTORS = _Factors({
    "i0_a": Factor("anode.i0", "anode exchange current", is_rate=True),
    "ds_c": Factor("cathode.diffusivity", "cathode diffusivity", is_rate=True),
    "x0_a": Factor("anode.x0", "anode stoichiometry at the start"),
    "x0_c": Factor("cathode.x0", "cathode stoichiometry at the start"),
    "i0_c": Factor("cathode.i0", "cathode exchange current", is_rate=True),
    "eps_am_c": Factor("cathode.active_fraction", "cathode active material"),
    "x0_a_ch": Factor("anode.x0_charge", "anode stoichiometry at the start of the charge"),
    "x0_c_ch": Factor("cathode.x0_charge", "cathode stoichiometry at the start of the charge"),
    "eps_am_a": Factor("anode.active_fraction", "anode active material"),
    "ds_a": Factor("anode.diffusivity", "anode diffusivity", is_rate=True),
    "ce0": Factor("electrolyte_kmol_m3", "electrolyte concentration"),
    "eps_e_a": Factor("anode.porosity", "anode porosity", True),
    "eps_e_c": Factor("cathode.porosity", "cathode porosity", True),
    "eps_e_s": Factor("separator.porosity", "separator porosity", True),
    "de": Factor("electrolyte.diffusivity", "electrolyte diffusivity", True, is_rate=True),
    "t_plus": Factor("electrolyte.transference", "transference number", True),
    "kappa": Factor("electrolyte.conductivity", "electrolyte conductivity", True, is_rate=True),
    "transport": Factor("transport", "electrolyte transport, de and kappa", True, is_rate=True),
    "gamma": Factor("electrolyte.gamma", "electrolyte activity term", True),
    "area": Factor("area_m2", "electrode area"),
    "l_a": Factor("anode.thickness_m", "anode thickness"),
    "l_s": Factor("separator.thickness_m", "separator thickness", True),
    "l_c": Factor("cathode.thickness_m", "cathode thickness"),
    "rs_a": Factor("anode.radius_m", "anode particle radius"),
    "rs_c": Factor("cathode.radius_m", "cathode particle radius"),
    "brug_e_s": Factor("separator.bruggeman_liquid", "separator Bruggeman exponent", True),
    "brug_s_a": Factor("anode.bruggeman_solid", "anode Bruggeman exponent, solid", True),
    "brug_e_a": Factor("anode.bruggeman_liquid", "anode Bruggeman exponent, liquid", True),
    "brug_s_c": Factor("cathode.bruggeman_solid", "cathode Bruggeman exponent, solid", True),
    "brug_e_c": Factor("cathode.bruggeman_liquid", "cathode Bruggeman exponent, liquid", True),
    "r_series_ohm_cm2": Factor("series_ohm_cm2", "added series resistance, Ω cm²", additive=True),
    "lithium": Factor("lithium", "lithium in both electrodes"),
    "ocv0": Factor("ocv0", "open-circuit voltage at the start"),
    "li_a0": Factor("li_a0", "share of the lithium in the anode at the start", additive=True),
})  # fmt: skip
AT_REST = {
    "lithium",
    "ocv0",
    "li_a0",
}  # with these, the start is the equilibrium that they describe


def any_factor(name: str) -> Factor:
    """One of ours, or what little is known of an outside simulator's own."""
    return FACTORS[name] if name in FACTORS or name.startswith(AMOUNT) else Factor("", name)


def check_factors(names: Iterable[str], cell: Cell, protocol: Protocol, physics: str) -> None:
    """Refuse a factor that is unknown, or that could not change a curve."""
    names = list(names)
    reference = quantities(cell.design, {}, protocol, protocol[0])
    for column, name in enumerate(ELECTROLYTE_COLUMNS):
        reference[f"electrolyte.{name}"] = cell.tables.electrolyte[:, column].any()
    known = [*FACTORS, *(AMOUNT + each.name for _, each in cell.design.materials if each.name)]
    for name in names:
        if name not in known:
            raise unknown_name("factor", name, known)
        factor = FACTORS[name]
        if factor.needs_electrolyte and physics == "spm":
            raise InputError(
                f"'{name}' has no effect in the SPM. Drop it, or use physics=spme or p2d."
            )
        if factor.quantity.endswith("x0_charge") and not has_both_directions(protocol):
            raise InputError(
                f"'{name}' has no effect unless the protocol has both a discharge and a charge, "
                "each from rest. "
                f"Use protocol=discharge_charge, or a prior with {name.removesuffix('_ch')} alone."
            )
        if ".x0" in factor.quantity and AT_REST & set(names):
            raise InputError(f"'{name}' sets the start, as lithium and ocv0 do. Keep one kind.")
        if name == "ocv0" and "li_a0" in names:
            raise InputError("ocv0 and li_a0 both set the state of charge. Keep one.")
        if not factor.additive and not reference[factor.quantity]:
            raise InputError(f"'{name}' has no effect: the {factor.meaning} is zero. Drop it.")


def quantities(design: Design, factors: Values, protocol: Protocol, step: Step) -> dict[str, Any]:
    """The cell's numbers during one step, by dotted name, with the factors applied.

    `materials` lists each material's own, in the order of the tables.
    """
    values: dict[str, Any] = {
        "area_m2": design.area_m2,
        "electrolyte_kmol_m3": design.electrolyte_kmol_m3,
        "series_ohm_cm2": 0.0,
        "transport": 1.0,
        "lithium": 1.0,
        "ocv0": 1.0,
        "li_a0": 0.0,
        **{f"electrolyte.{name}": 1.0 for name in ELECTROLYTE_COLUMNS},
    }
    materials, start = (
        design.materials,
        "x_charged" if starts_charged(protocol, step) else "x_discharged",
    )
    values |= {f"amount.{each.name}": 1.0 for _, each in materials}
    for layer in (*ELECTRODES, "separator"):
        values |= {f"{layer}.{key}": value for key, value in vars(getattr(design, layer)).items()}
    for side in ELECTRODES:
        electrode = getattr(design, side)
        values[f"{side}.i0"] = values[f"{side}.diffusivity"] = 1.0
        values[f"{side}.active_fraction"] = electrode.solid_fraction - electrode.binder_fraction
        values[f"{side}.x0"] = getattr(electrode, start)
        values[f"{side}.x0_charge"] = electrode.x_discharged
    for name, value in factors.items():
        key = FACTORS[name].quantity
        values[key] = values[key] + value if FACTORS[name].additive else values[key] * value
    for key in ("electrolyte.diffusivity", "electrolyte.conductivity"):
        values[key] = values[key] * values["transport"]
    if step.is_charge and has_both_directions(protocol):
        values |= {f"{side}.x0": values[f"{side}.x0_charge"] for side in ELECTRODES}
    values["materials"] = [_material(values, design, *each, start) for each in materials]
    values["lithium_ah"] = sum(each.x0 * each.capacity_ah for each in values["materials"])
    if AT_REST & set(factors):  # the described cell's lithium, whatever its electrodes have lost
        described_ah = quantities(design, {}, protocol, step)["lithium_ah"]
        values["lithium_ah"] = described_ah * values["lithium"] * values["area_m2"] / design.area_m2
    return values


class Material(NamedTuple):
    side: str
    particle: Particle  # as described, before the factors
    active_fraction: Any
    radius_m: Any
    x0: Any
    capacity_ah: Any  # the charge that takes it from x = 0 to x = 1


def _material(values: Values, design: Design, side: str, own: Particle, start: str) -> Material:
    electrode = getattr(design, side)
    fraction = values[f"{side}.active_fraction"] * own.share * values[f"amount.{own.name}"]
    active_m3 = values["area_m2"] * values[f"{side}.thickness_m"] * fraction
    return Material(
        side, own, fraction,
        values[f"{side}.radius_m"] * (own.radius_m / electrode.radius_m),
        values[f"{side}.x0"] * (getattr(own, start) / getattr(electrode, start)),
        active_m3 * own.c_max_kmol_m3 * FARADAY_C_KMOL / 3600,
    )  # fmt: skip


def capacity_ah(values: Values, side: str) -> Any:
    return sum(each.capacity_ah for each in values["materials"] if each.side == side)


def lithium_ah(values: Values) -> Any:
    """The lithium in both electrodes at the start of the step."""
    return values["lithium_ah"]
