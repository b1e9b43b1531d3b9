"""How a material's tables may differ from a given cell's: smooth shapes, and their coefficients.

With c the coefficients, each a standard normal, and f = Σ c shape(x) for each kind of shape:

    U(x) = (U₀ + f_potential)(x'),  where logit x' = logit x + f_warp
    hysteresis = (hysteresis₀ + 1 mV) exp(f_hysteresis)
    i0 = i0₀ exp(f_kinetics),  D = D₀ exp(f_diffusion)

Whatever c is, U never rises with x and passes any cut-off before the material is empty or full,
and the other three are positive.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit

from batfit_lab.base.arrays import Array

X = np.linspace(0, 1, 2049)
DIFFUSIVITY_STRIDE = 16  # it is tabulated at every so many of X
_LOGIT = logit(X.clip(1e-4, 1 - 1e-4))
# From its middle's, a potential has risen this far by x = 0, and fallen as far by x = 1.
WALL_V, WALL_WIDTH, WALL_FOOT_V, WALL_KNEE_V = 2.0, 0.003, 1.0, 0.05
_EMPTY_WALL_V = (WALL_V + WALL_FOOT_V) * np.exp(-X / WALL_WIDTH) - WALL_FOOT_V
_EMPTY_WALL_V -= 10 * X  # so that its foot stays clear of the other end
SLOPE_KNEE_V = 0.008  # per unit of x
LEAST_HYSTERESIS_V = 1e-3
LEAST_KINETICS = 0.1  # of its largest value: a reaction that stops dead leaves a fit no slope
# In sd. A warp's derivative is taken across a few rows of the table. Within one it is a staircase,
# whose steps would send two fits that start a microvolt apart to different minima.
WARP_STEP = 0.01


class Kind(IntEnum):
    POTENTIAL = 0
    WARP = 1
    HYSTERESIS = 2
    KINETICS = 3
    DIFFUSION = 4


class MaterialTables(NamedTuple):
    """One material's rows of `Tables`."""

    surface: Array
    diffusivity_m2_s: Array
    hysteresis_v: Array


@dataclass(frozen=True)
class Uncertainty:
    """How far a potential may be from the cell's."""

    level_v: float  # the sd of its longest wave
    n_waves: int
    warp: float  # the sd of logit x, halfway
    n_warps: int
    blurs: tuple[float, ...]  # the sd of the share by which its steps are smeared, by BLUR_WIDTHS


# A half-cell of the same electrode differs by its own overpotential, and by being another sample.
OWN_TABLE = Uncertainty(level_v=0.004, n_waves=10, warp=0.02, n_warps=5, blurs=(0.15,))
BUILT_IN = Uncertainty(level_v=0.02, n_waves=16, warp=0.18, n_warps=9, blurs=(0.5,))
# A cell that is fitted poorly may show none of its anode's steps. A fit that must keep them finds a
# minimum wherever one meets a ripple of its misfit. A good fit needs them, to size the anode.
MAYBE_STEPLESS = replace(BUILT_IN, blurs=(0.5, 0.5))
MINOR_MATERIAL = Uncertainty(level_v=0.015, n_waves=3, warp=0.15, n_warps=2, blurs=())
WAVES_AT_FULL_SIZE = 3.0  # shorter waves shrink as 1 / (1 + order / this)
BLUR_WIDTHS = (0.2, 0.6)  # in logit x
END_WARP = 4.0  # the ends may be stretched this many times as much as the middle
END_LOGIT = 6.0  # where the ends are
STEEP_SLOPE_V = 1.0  # waves are closer together, and larger, where U is steeper than this
# The sd of each cosine in x, from the constant on. A main material's levels are in the state.
SHAPE_SD = {
    Kind.HYSTERESIS: (1.2, 0.7, 0.5),
    Kind.KINETICS: (0.0, 0.4, 0.3, 0.2),
    Kind.DIFFUSION: (0.0, 0.7, 0.6, 0.5, 0.4),
}
MINOR_SHAPE_SD = {Kind.HYSTERESIS: (0.3, 0.2), Kind.KINETICS: (1.0,), Kind.DIFFUSION: (1.5,)}
# The built-in silicon empties gradually, as the little that most cells have does. An anode that is
# rich in silicon may have any kind, and some end abruptly. Its shapes are larger by these factors.
RICH_SILICON = {Kind.POTENTIAL: 4.0, Kind.WARP: 4.0, Kind.HYSTERESIS: 2.0}


@dataclass(frozen=True)
class Corrections:
    """Of one material."""

    shapes: Array  # [terms, X]
    kinds: Array  # [terms] of Kind

    @classmethod
    def of(
        cls, potential_v: Array, uncertainty: Uncertainty, relatives_v: Array | None = None
    ) -> "Corrections":
        """`relatives_v` [n, X] are ways in which related materials are known to differ."""
        shapes = {
            Kind.POTENTIAL: [
                *_waves_v(potential_v, uncertainty),
                *(
                    sd * (blurred(potential_v, width) - potential_v)
                    for sd, width in zip(uncertainty.blurs, BLUR_WIDTHS, strict=False)
                ),
                *([] if relatives_v is None else relatives_v),
            ],
            Kind.WARP: list(_warps(uncertainty)),
        }
        for kind, sds in (MINOR_SHAPE_SD if uncertainty is MINOR_MATERIAL else SHAPE_SD).items():
            shapes[kind] = [sd * np.cos(order * np.pi * X) for order, sd in enumerate(sds) if sd]
        kinds = [kind for kind, each in shapes.items() for _ in each]
        return cls(np.array([shape for each in shapes.values() for shape in each]), np.array(kinds))

    def coefficients_for(self, kind: Kind, x: float, value: float) -> Array:
        """The likeliest ones that give this kind's sum that value at x."""
        at_x = self.shapes[:, round(x * (len(X) - 1))] * (self.kinds == kind)
        return value * at_x / (at_x @ at_x)

    def fields(self, coefficients: Array) -> Array:
        """[Kind, X]: the sum of each kind's shapes."""
        return (coefficients * (self.kinds == np.arange(len(Kind))[:, None])) @ self.shapes


def corrected(base: MaterialTables, fields: Array) -> MaterialTables:
    potential_v, hysteresis_v = _potentials_v(base, fields)
    surface = np.column_stack([potential_v, _i0_squared(base, fields)])
    return MaterialTables(surface, _diffusivity_m2_s(base, fields), hysteresis_v)


def nudged(
    base: MaterialTables, own: Corrections, coefficients: Array, nudge: float
) -> MaterialTables:
    """[terms, X]: with each coefficient nudged in turn. Only the tables that it moves are made."""
    fields, n_terms = own.fields(coefficients), len(own.kinds)
    rows = MaterialTables(*(np.repeat([each], n_terms, 0) for each in corrected(base, fields)))
    for kind in Kind:
        moved, terms = [*fields], own.kinds == kind
        moved[kind] = fields[kind] + nudge * own.shapes[terms]
        if kind == Kind.KINETICS:
            rows.surface[terms, :, 1] = _i0_squared(base, moved)
        elif kind == Kind.DIFFUSION:
            rows.diffusivity_m2_s[terms] = _diffusivity_m2_s(base, moved)
        elif kind == Kind.WARP:
            moved[kind] = fields[kind] + np.multiply.outer(
                [WARP_STEP, -WARP_STEP], own.shapes[terms]
            )
            potential_v, hysteresis_v = _potentials_v(base, moved)
            rows.surface[terms, :, 0] += nudge * np.subtract(*potential_v) / (2 * WARP_STEP)
            if hysteresis_v.ndim > 1:  # a narrow gap is not warped
                rows.hysteresis_v[terms] += nudge * np.subtract(*hysteresis_v) / (2 * WARP_STEP)
        else:
            rows.surface[terms, :, 0], rows.hysteresis_v[terms] = _potentials_v(base, moved)
    return rows


def _potentials_v(base: MaterialTables, fields: Any) -> tuple[Array, Array]:
    """The mean of the two branches, and half of their gap."""
    place = expit(_LOGIT + fields[Kind.WARP]).clip(0, 1 - 1e-9) / X[1]
    row = np.nan_to_num(place).astype(int)

    def branch_v(unwarped_v: Array) -> Array:
        below_v, above_v = unwarped_v[..., row], unwarped_v[..., row + 1]
        return _walled(_falling(below_v + (place - row) * (above_v - below_v)))

    level_v = base.surface[:, 0] + fields[Kind.POTENTIAL]
    gap_v = (base.hysteresis_v + LEAST_HYSTERESIS_V) * np.exp(fields[Kind.HYSTERESIS])
    if base.hysteresis_v.max() < LEAST_HYSTERESIS_V:  # too narrow a gap to make a branch rise
        return branch_v(level_v), gap_v
    lower_v, upper_v = branch_v(level_v - gap_v), branch_v(level_v + gap_v)
    return (lower_v + upper_v) / 2, _positive_part(upper_v - lower_v, LEAST_HYSTERESIS_V) / 2


def _i0_squared(base: MaterialTables, fields: Any) -> Array:
    i0_squared = base.surface[:, 1] + LEAST_KINETICS**2 * base.surface[:, 1].max()
    return i0_squared * np.exp(2 * fields[Kind.KINETICS])


def _diffusivity_m2_s(base: MaterialTables, fields: Any) -> Array:
    return base.diffusivity_m2_s * np.exp(fields[Kind.DIFFUSION][..., ::DIFFUSIVITY_STRIDE])


def _falling(potential_v: Array) -> Array:
    """With its slope eased to zero wherever it would rise. A sharp rule would stall a fit."""
    steps_v = np.diff(potential_v, prepend=potential_v[..., :1])
    risen_v = np.cumsum(_positive_part(steps_v, SLOPE_KNEE_V * X[1]), axis=-1)
    return potential_v - (risen_v - risen_v.mean(axis=-1, keepdims=True))


def _walled(potential_v: Array) -> Array:
    """Steeper at an end only where it is not steep enough by itself."""
    height_v = potential_v - potential_v[..., len(X) // 2, None]
    raised_v = _positive_part(_EMPTY_WALL_V - height_v, WALL_KNEE_V)
    return potential_v + raised_v - _positive_part(_EMPTY_WALL_V[::-1] + height_v, WALL_KNEE_V)


def _positive_part(values: Array, knee: float) -> Array:
    return (values + np.sqrt(values**2 + knee**2)) / 2


def _sizes(n_terms: int) -> Array:
    return 1 / (1 + np.arange(n_terms) / WAVES_AT_FULL_SIZE)


def _waves_v(potential_v: Array, uncertainty: Uncertainty) -> Array:
    slope_v = np.abs(np.gradient(potential_v, X)) / STEEP_SLOPE_V
    steepness = np.expm1(gaussian_filter1d(np.log1p(slope_v), len(X) / 50, mode="nearest"))
    stretch = np.sqrt(1 + steepness)
    along = np.cumsum(stretch) / stretch.sum()
    waves = np.cos(np.pi * np.outer(np.arange(uncertainty.n_waves), along))
    waves[1:] *= stretch
    return uncertainty.level_v * _sizes(uncertainty.n_waves)[:, None] * waves


def _warps(uncertainty: Uncertainty) -> Array:
    outward = (_LOGIT / END_LOGIT).clip(-1, 1)
    waves = np.cos(np.pi * np.outer(np.arange(uncertainty.n_warps), (outward + 1) / 2))
    return (
        uncertainty.warp
        * _sizes(uncertainty.n_warps)[:, None]
        * waves
        * np.hypot(1, END_WARP * outward)
    )


def blurred(potential_v: Array, width: float = BLUR_WIDTHS[0]) -> Array:
    """As if an electrode's particles were not all equally full. The width is in logit x."""
    shifts = np.linspace(-3, 3, 49)
    weights = np.exp(-(shifts**2) / 2)
    shifted_v = np.interp(expit(_LOGIT + width * shifts[:, None]), X, potential_v)
    return weights @ shifted_v / weights.sum()
