"""A lumped energy balance, around whichever model is stepped through time.

With I positive on discharge, T the cell's temperature and T∞ that of its surroundings:

    heat capacity · dT/dt = losses + entropic heat - cooling · (T - T∞)
    losses = the power that the particles would give at rest, at their mean contents, - I V
    entropic heat = -I T dU/dT

The losses are those of the reactions, the liquid, the solid, the series resistance, any hysteresis,
and diffusion in the particles. That heat of mixing is counted as a gradient builds, which is a
little before it is released. Each electrode's dU/dT is taken at its mean surface stoichiometry, and
also shifts its potential.

A step is taken at the temperature that the last step's heat would give, and then corrected.
"""

import math

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.solvers.compiled import allocating, inlined, inner
from batfit_lab.solvers.lookup import locate
from batfit_lab.solvers.particles import bdf2
from batfit_lab.solvers.port import ENTROPY_POINTS, LANES, Port

# A fit may run an electrode up its wall, whose volts are no real cell's heat.
MOST_LOSS_V, MOST_RISE_K = 1.5, 100.0


@inner
def begin(draws: Array, port: Port) -> None:
    """At the surroundings' temperature. Spare lanes repeat the last draw."""
    for lane in range(LANES):
        draw = draws[min(lane, draws.size - 1)]
        port.own_k[lane] = draw.temperature_k
        is_isothermal = draw.heat_capacity_j_k == 0.0
        port.k_m2_per_j[lane] = 0.0 if is_isothermal else draw.area_m2 / draw.heat_capacity_j_k
        port.cooling_w_m2_k[lane] = draw.cooling_w_k / draw.area_m2
        port.rise_k[lane] = port.rise_before_k[lane] = port.heat_w_m2[lane] = 0.0


@inlined
def _rise_k(port: Port, lane: int) -> float:
    """Above the surroundings, at the end of the step, under the heat that the port holds."""
    tau_s, memory = bdf2(port.step_s[lane], port.ratio[lane])
    now_k, reach = port.rise_k[lane], tau_s * port.k_m2_per_j[lane]
    uncooled_k = now_k + memory * (now_k - port.rise_before_k[lane]) + reach * port.heat_w_m2[lane]
    return min(uncooled_k / (1.0 + reach * port.cooling_w_m2_k[lane]), MOST_RISE_K)


@inlined
def _temperature_k(port: Port, lane: int, rise_k: float) -> float:
    logged_k, around_k = port.logged_k[lane], port.surroundings_k[lane]
    around_k = around_k if around_k > 0.0 else port.own_k[lane]
    return logged_k if logged_k > 0.0 else around_k + rise_k


@inner
def prepare(port: Port) -> None:
    """Set the temperature that the coming step is taken at."""
    port.needs_losses = port.reports_losses
    for lane in range(port.n_lanes):
        port.temperature_k[lane] = _temperature_k(port, lane, _rise_k(port, lane))
        port.needs_losses |= (port.k_m2_per_j[lane] > 0.0) & (port.logged_k[lane] == 0.0)


@inlined
def _entropy_v_k(port: Port, side: int, lane: int) -> float:
    row, share = locate(port.x[side, lane], ENTROPY_POINTS - 1)
    below = port.entropy_v_k[side, row]
    return below + share * (port.entropy_v_k[side, row + np.uint32(1)] - below)


@inner
def respond(port: Port) -> None:
    """Shift the model's potentials from the temperature of their tables to the cell's."""
    for lane in range(port.n_lanes):
        port.unshifted_v[lane] = port.voltage_v[lane]
    for lane in range(port.n_lanes * port.has_entropy):
        anode_v_k, warmer_k = _entropy_v_k(port, 0, lane), port.temperature_k[lane] - port.tables_k
        port.cell_entropy_v_k[lane] = _entropy_v_k(port, 1, lane) - anode_v_k
        port.voltage_v[lane] += warmer_k * port.cell_entropy_v_k[lane]
        port.anode_v[lane] += warmer_k * anode_v_k


@inner
def accept(port: Port) -> None:
    """Take up the step's own heat, in the lanes that are `taken`."""
    for lane in range(port.n_lanes * port.needs_losses):
        current = port.current_a_m2[lane]
        loss = port.rest_power_w_m2[lane] - current * port.unshifted_v[lane]
        if not (port.taken[lane] and math.isfinite(loss)):
            continue
        most = MOST_LOSS_V * abs(current)
        port.loss_w_m2[lane] = min(max(loss, -most), most)
        entropic = -current * port.temperature_k[lane] * port.cell_entropy_v_k[lane]
        port.heat_w_m2[lane] = port.loss_w_m2[lane] + entropic
        port.rise_k[lane], port.rise_before_k[lane] = _rise_k(port, lane), port.rise_k[lane]


@allocating
def lagged(time_s: Array, inputs: Array, lag_s: float) -> Array:
    """y from 0, where lag_s · dy/dt = input - y, for inputs [rows, n] that run straight between."""
    found = np.zeros_like(inputs)
    for row in range(1, time_s.size):
        lags = max((time_s[row] - time_s[row - 1]) / lag_s, 1e-9)
        kept, mean_kept = math.exp(-lags), -math.expm1(-lags) / lags
        for k in range(inputs.shape[1]):
            gained = inputs[row, k] * (1 - mean_kept) + inputs[row - 1, k] * (mean_kept - kept)
            found[row, k] = kept * found[row - 1, k] + gained
    return found
