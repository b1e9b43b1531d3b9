"""The P2D's equations through the thickness, and one Newton solve of them.

The unknowns are the electrolyte's concentration in each cell and its current at each face.
Block k holds cell k's concentration and the current at its right face, which makes the
Jacobian block tridiagonal. Both the fast kernel and IDA get their residuals from `assemble`.
"""

import math
from typing import Any

import numpy as np

from batfit_lab.cells.constants import ANODE, CATHODE, FARADAY_C_KMOL, SEPARATOR
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.blocks import Stack, solve_blocks
from batfit_lab.solvers.compiled import aligned_zeros, inlined, inner, kernel, vector_log
from batfit_lab.solvers.lookup import interpolate, locate

MAX_LAYER_CELLS = 256
MAX_ITERATIONS = 12
TO_BOUNDARY = 0.9  # an update goes at most this share of the way to an unphysical value

# Rows over cells; those marked "face" start at the anode's collector. One record of fixed size
# lets the compiler see that its rows do not overlap, without which these loops do not vectorise.
_ROWS = {
    "mesh": "w_left per_distance transport per_pore_m solid_ohm_m2 share is_free",
    "electrodes": "weight half_density",  # 0 in the separator
    "state": "ce current",  # current: face
    # ce = ce_history + tau * dce/dt, and x = x_free - x_yield * (the cell's reaction current)
    "step": "ce_history x_free x_yield x",
    "tables": "potential_v potential_slope i0_squared i0_squared_slope log_ce",
    "electrolyte": "de de_slope kappa kappa_slope t_plus t_plus_slope gamma gamma_slope",
    "solid less liquid potential": "gap_v gap_by_current gap_by_ce",
    "salt flux (face)": "flux flux_by_left flux_by_right flux_by_current",
    "polarisation": "by_ce by_reaction by_left by_right by_current",
    "jacobian": "l00 l01 l11 d00 d01 d10 d11 u00 u10 u11",
    "residuals, and then minus the update": "ce_residual current_residual",  # the second: face
}
STACK = np.dtype(
    [("n", "i8"), ("n_electrode", "i8"), ("padding", "i8", 6)]
    + [(row, "f8", 3 * MAX_LAYER_CELLS + 8) for rows in _ROWS.values() for row in rows.split()]
)


def make_stack(n_electrode: int, n_separator: int) -> Stack:
    stack = aligned_zeros(STACK.itemsize // 8).view(STACK)[0]
    stack["n"], stack["n_electrode"] = 2 * n_electrode + n_separator, n_electrode
    return stack


@inlined
def first_cell(s: Stack, side: int) -> int:
    return side * (s.n - s.n_electrode)


@inlined
def layer_and_width_m(s: Any, draw: Any, k: int) -> tuple[int, float]:
    """Of volume k, in any workspace that counts its volumes in `n` and `n_electrode`."""
    m = s.n_electrode
    layer = ANODE if k < m else CATHODE if k >= s.n - m else SEPARATOR
    return layer, draw.thickness_m[layer] / (s.n - 2 * m if layer == SEPARATOR else m)


@kernel
def start(s: Stack, draw: Any) -> None:
    """Lay out the mesh, and begin from rest with an even reaction as the first guess."""
    m = s.n_electrode
    for k in range(s.n):
        layer, width_m = layer_and_width_m(s, draw, k)
        next_layer, next_width_m = layer_and_width_m(s, draw, k + 1)
        side, reacts = min(layer, CATHODE), layer != SEPARATOR
        s.w_left[k] = width_m / (width_m + next_width_m)
        s.per_distance[k] = 2.0 / (width_m + next_width_m)
        s.transport[k] = draw.transport[layer]
        s.per_pore_m[k] = 1.0 / (draw.porosity[layer] * width_m)
        s.solid_ohm_m2[k] = draw.solid_ohm_m2[side] / m
        s.share[k] = min(k + 1, m, s.n - k - 1) / m  # of the current in an even reaction
        s.is_free[k] = reacts and layer == next_layer and k < s.n - 1
        s.weight[k] = reacts * (2 * side - 1) / m
        s.half_density[k] = reacts * 0.5 * m / (draw.surface_ratio[side] * draw.i0_scale[side])
        s.ce[k] = s.ce_history[k] = draw.ce0_kmol_m3
        s.current[k + 1] = s.share[k] * draw.current_a_m2
        s.x_free[k], s.x_yield[k], s.i0_squared[k] = draw.x0[side], 0.0, 1.0


@inner
def update_surface(s: Stack) -> bool:
    """Set x from the currents. Returns whether it lies between 0 and 1 everywhere."""
    n_inside = 0
    for k in range(s.n):
        s.x[k] = s.x_free[k] - s.x_yield[k] * (s.current[k + 1] - s.current[k])
        n_inside += (s.x[k] > 0.0) & (s.x[k] < 1.0)
    return n_inside == s.n


@inner
def _look_up(s: Stack, draw: Any, tables: Tables) -> None:
    for side in range(2):
        table, first = tables.surface[side], np.uint64(first_cell(s, side))
        for k in range(first, first + np.uint64(s.n_electrode)):
            x = s.x[k]
            potential, i0_squared = interpolate(table, 0, x), interpolate(table, 1, x)
            s.potential_v[k], s.potential_slope[k] = potential
            s.i0_squared[k], s.i0_squared_slope[k] = i0_squared
    table, per_ce = tables.electrolyte, 1.0 / tables.ce_max_kmol_m3
    n_intervals = table.shape[0] - 1
    de, kappa, t_plus, gamma = draw.electrolyte_scale
    for k in range(s.n):
        row, share = locate(s.ce[k] * per_ce, n_intervals)
        at = (table, row, share, n_intervals * per_ce)
        s.de[k], s.de_slope[k] = _scaled(at, 0, de * s.transport[k])
        s.kappa[k], s.kappa_slope[k] = _scaled(at, 1, kappa * s.transport[k])
        s.t_plus[k], s.t_plus_slope[k] = _scaled(at, 2, t_plus)
        s.gamma[k], s.gamma_slope[k] = _scaled(at, 3, gamma)
    for k in range(s.n):
        s.log_ce[k] = vector_log(s.ce[k])


@inlined
def _scaled(at: Any, column: int, scale: float) -> tuple[float, float]:
    table, row, share, per_row = at
    value = scale * table[row, column]
    rise = scale * table[row + np.uint32(1), column] - value
    return value + share * rise, rise * per_row


@inner
def _react(s: Stack, thermal_v: float) -> float:
    """Butler-Volmer. Returns the mean overpotentials' part of the voltage."""
    total_v = 0.0
    for k in range(s.n):
        i0_squared = s.i0_squared[k] if s.i0_squared[k] > 1e-100 else 1e-100
        per_i0_squared = 1.0 / (i0_squared * s.ce[k])
        z_slope = s.half_density[k] * math.sqrt(per_i0_squared)
        z = z_slope * (s.current[k + 1] - s.current[k])
        root = math.sqrt(1.0 + z * z)
        overpotential_v = math.copysign(thermal_v * vector_log(abs(z) + root), z)
        per_z, half_z = thermal_v / root, 0.5 * z * per_i0_squared
        by_current = per_z * (z_slope + half_z * s.i0_squared_slope[k] * s.ce[k] * s.x_yield[k])
        s.gap_v[k] = s.potential_v[k] + overpotential_v
        s.gap_by_current[k] = by_current - s.potential_slope[k] * s.x_yield[k]
        s.gap_by_ce[k] = -per_z * half_z * i0_squared
        s.by_ce[k], s.by_reaction[k] = s.weight[k] * s.gap_by_ce[k], s.weight[k] * by_current
        total_v += s.weight[k] * overpotential_v
    return total_v


@inner
def _conduct(s: Stack, thermal_v: float, applied_a_m2: float) -> float:
    """Salt flux and charge balance at each right face. Returns their part of the voltage."""
    total_v = 0.0
    for k in range(s.n - 1):
        r, current, per_m = k + 1, s.current[k + 1], s.per_distance[k]
        w_left, w_right = s.w_left[k], 1.0 - s.w_left[k]
        diffusion = (w_left * s.de[k] + w_right * s.de[r]) * per_m
        kappa = w_left * s.kappa[k] + w_right * s.kappa[r]
        liquid_ohm_m2 = 1.0 / ((kappa if kappa > 1e-12 else 1e-12) * per_m)
        t_minus = 1.0 - (w_left * s.t_plus[k] + w_right * s.t_plus[r])
        activity = 1.0 + w_left * s.gamma[k] + w_right * s.gamma[r]

        ce_slope, molar = (s.ce[r] - s.ce[k]) * per_m, current / FARADAY_C_KMOL
        s.flux[r] = diffusion * (s.ce[r] - s.ce[k]) + t_minus * molar
        left = s.de_slope[k] * ce_slope - s.t_plus_slope[k] * molar
        right = s.de_slope[r] * ce_slope - s.t_plus_slope[r] * molar
        s.flux_by_left[r], s.flux_by_right[r] = (
            w_left * left - diffusion,
            w_right * right + diffusion,
        )
        s.flux_by_current[r] = t_minus / FARADAY_C_KMOL

        junction_v, log_rise = thermal_v * activity * t_minus, s.log_ce[r] - s.log_ce[k]
        rise_v = junction_v * log_rise - current * liquid_ohm_m2
        ohmic, thermal = current * liquid_ohm_m2**2 * per_m, thermal_v * log_rise
        left = s.gamma_slope[k] * t_minus - activity * s.t_plus_slope[k]
        right = s.gamma_slope[r] * t_minus - activity * s.t_plus_slope[r]
        per_both = junction_v / (s.ce[k] * s.ce[r])
        by_left = w_left * (ohmic * s.kappa_slope[k] + thermal * left) - per_both * s.ce[r]
        by_right = w_right * (ohmic * s.kappa_slope[r] + thermal * right) + per_both * s.ce[k]

        solid_drop_v, share = (applied_a_m2 - current) * s.solid_ohm_m2[k], s.share[k]
        total_v += share * rise_v - (1.0 - share) * solid_drop_v
        s.by_left[k], s.by_right[r] = share * by_left, share * by_right
        s.by_current[k] = (1.0 - share) * s.solid_ohm_m2[k] - share * liquid_ohm_m2

        # Inside an electrode the potentials must close a loop; elsewhere the current is known.
        free, fixed = s.is_free[k], 1.0 - s.is_free[k]
        loop_v = s.gap_v[r] - s.gap_v[k] + rise_v + solid_drop_v
        loop_ohm_m2 = s.gap_by_current[k] + s.gap_by_current[r] + liquid_ohm_m2 + s.solid_ohm_m2[k]
        s.current_residual[r] = free * loop_v + fixed * (current - applied_a_m2)
        s.l11[k], s.u11[k] = free * s.gap_by_current[k], free * s.gap_by_current[r]
        s.d10[k], s.u10[k] = free * (by_left - s.gap_by_ce[k]), free * (by_right + s.gap_by_ce[r])
        s.d11[k] = fixed - free * loop_ohm_m2
    s.current_residual[s.n], s.d11[s.n - 1] = s.current[s.n], 1.0
    return total_v


@inner
def assemble(s: Stack, draw: Any, tables: Tables, tau_s: float) -> float:
    """Fill residuals and Jacobian, and return the polarisation.

    That is the voltage less the electrodes' mean potentials, which is smooth in time.
    """
    _look_up(s, draw, tables)
    polarisation_v = _react(s, draw.thermal_v) - draw.series_drop_v
    polarisation_v += _conduct(s, draw.thermal_v, draw.current_a_m2)
    for k in range(s.n):
        rate = tau_s * s.per_pore_m[k]
        s.ce_residual[k] = s.ce[k] - s.ce_history[k] - rate * (s.flux[k + 1] - s.flux[k])
        s.l00[k], s.l01[k] = rate * s.flux_by_left[k], rate * s.flux_by_current[k]
        s.d00[k] = 1.0 - rate * (s.flux_by_left[k + 1] - s.flux_by_right[k])
        s.d01[k], s.u00[k] = -rate * s.flux_by_current[k + 1], -rate * s.flux_by_right[k + 1]
    return polarisation_v


@inner
def _size_update(s: Stack, thermal_v: float) -> tuple[float, float, float]:
    """The update's largest effect on a potential, its safe share, and the polarisation's fall."""
    fall_v = 0.0
    for k in range(s.n):  # the Jacobian's rows are free to hold the sizes
        ce_fall, current_fall = s.ce_residual[k], s.current_residual[k + 1]
        reaction_fall = current_fall - s.current_residual[k]
        x_rise, relative = s.x_yield[k] * reaction_fall, ce_fall / s.ce[k]
        to_boundary = abs(x_rise) / (1.0 - s.x[k] if x_rise > 0.0 else s.x[k])
        s.l00[k] = max(relative, to_boundary)
        # Where a potential rises with x its slope can cancel the kinetics', so they add in size.
        by_potential = s.potential_slope[k] * s.x_yield[k]
        gap_v = abs(reaction_fall) * (abs(s.gap_by_current[k] + by_potential) + abs(by_potential))
        s.l01[k] = max(gap_v, thermal_v * max(abs(relative), to_boundary))
        fall_v += (s.by_ce[k] + s.by_left[k] + s.by_right[k]) * ce_fall
        fall_v += s.by_reaction[k] * reaction_fall + s.by_current[k] * current_fall
    overshoot, effect_v = TO_BOUNDARY, 0.0
    for k in range(s.n):
        overshoot, effect_v = max(overshoot, s.l00[k]), max(effect_v, s.l01[k])
    # Beyond a few thermal voltages the linearised kinetics say little.
    return effect_v, min(TO_BOUNDARY / overshoot, 2 * thermal_v / max(effect_v, thermal_v)), fall_v


@inlined
def solved_gap_v(s: Stack, k: int) -> float:
    """Cell k's solid less its liquid potential, after `newton`'s last update."""
    reaction_fall = s.current_residual[k + 1] - s.current_residual[k]
    return s.gap_v[k] - s.gap_by_current[k] * reaction_fall - s.gap_by_ce[k] * s.ce_residual[k]


@kernel
def newton(s: Stack, draw: Any, tables: Tables, tau_s: float, tolerance_v: float) -> float:
    """Solve from the guess in the stack. Returns the polarisation, or NaN on failure."""
    if not update_surface(s):
        return np.nan
    for _ in range(MAX_ITERATIONS if tau_s > 0.0 else 10 * MAX_ITERATIONS):
        polarisation_v = assemble(s, draw, tables, tau_s)
        solve_blocks(s)
        effect_v, share, fall_v = _size_update(s, draw.thermal_v)
        for k in range(s.n):
            s.ce[k] -= share * s.ce_residual[k]
            s.current[k + 1] -= share * s.current_residual[k + 1]
        if not update_surface(s):
            break
        if effect_v < tolerance_v:
            return polarisation_v - share * fall_v
    return np.nan
