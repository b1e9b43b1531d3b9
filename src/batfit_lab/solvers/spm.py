"""The bare SPM at one current from rest. The flux is known, so the particles are solved alone."""

import math
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.cells.constants import ANODE, CATHODE
from batfit_lab.cells.protocol import Limits
from batfit_lab.cells.tables import Tables
from batfit_lab.solvers.compiled import N_POINTS, Outcome, allocating, inlined, inner, vector_log
from batfit_lab.solvers.lookup import interpolate, kinetics_vanish
from batfit_lab.solvers.particles import (
    Particles,
    advance,
    bdf2,
    eliminate,
    extrapolate_diffusivity,
    fill,
    make_particles,
)

LANES = 32
BISECTIONS = 26
MAX_PASSES = 8
# A curve that ends within this share of the horizon got few steps, and is solved again.
EARLY_END = 0.4


@allocating
def solve_spm(
    draws: Array,
    tables: Tables,
    limits: Limits,
    mesh: Array,
    n_steps: int,
    t_end_s: Array,
    voltage_v: Array,
    outcome: Array,
) -> None:
    """Fill t_end_s [n], voltage_v [n, 256] and outcome [n]."""
    particles = make_particles(mesh, LANES)
    traces = np.empty((LANES, 2, n_steps + 1))
    work = np.empty((4, LANES))
    points = np.empty((3, N_POINTS))
    horizon_s = np.empty(draws.size)
    queue = np.empty(draws.size, np.int64)
    for row in range(draws.size):
        horizon_s[row], queue[row] = draws[row].horizon_s, row
    n_queued = draws.size
    for _ in range(MAX_PASSES):
        n_again = 0
        for first in range(0, n_queued, LANES):
            rows = queue[first : min(first + LANES, n_queued)]
            for side in range(2):
                trace_surface(draws, rows, horizon_s, side, tables, particles, work, traces)
            for lane in range(rows.size):
                row = rows[lane]
                end, outcome[row] = _find_end(draws[row], tables, limits, traces[lane])
                t_end_s[row] = end * end * horizon_s[row]
                if 0.0 < end * end < EARLY_END:
                    horizon_s[row] = 2.0 * t_end_s[row]
                    queue[n_again] = row
                    n_again += 1
                    outcome[row] = Outcome.SOLVER_FAILURE
                elif outcome[row] == Outcome.TIME_LIMIT and horizon_s[row] < limits.time_limit_s:
                    outcome[row] = Outcome.SOLVER_FAILURE
                elif outcome[row] <= Outcome.TIME_LIMIT:
                    _resample(
                        draws[row], tables, traces[lane], horizon_s[row], end, points,
                        voltage_v[row],
                    )  # fmt: skip
        n_queued = n_again


@inner
def trace_surface(
    draws: Array,
    rows: Array,
    horizon_s: Array,
    side: int,
    tables: Tables,
    particles: Particles,
    work: Array,
    traces: Array,
) -> None:
    """Fill traces[lane, side, k] with the surface stoichiometry at horizon * (k / n_steps)²."""
    diffusion, outflow, reach, surface_x = work[0], work[1], work[2], work[3]
    for lane in range(surface_x.size):
        row = rows[min(lane, rows.size - 1)]  # spare lanes repeat the last draw
        draw = draws[row]
        diffusion[lane] = draw.diffusion_scale_m2[side] * horizon_s[row]
        outflow[lane] = reaction_a_m2(draw, side) * draw.flux_scale[side] * horizon_s[row]
        traces[lane, side, 0] = surface_x[lane] = draw.x0[side]
    table = tables.diffusivity_m2_s[side]
    varies = fill(particles, surface_x, table)
    free, gain = particles.offset[-1], particles.gain[-1]
    n_steps = traces.shape[2] - 1
    for step in range(n_steps):
        ratio = (2 * step + 1) / (2 * step - 1) if step else 0.0
        tau, memory = bdf2((2 * step + 1) / n_steps**2, ratio)
        if varies:
            extrapolate_diffusivity(particles, table, ratio)
        for lane in range(surface_x.size):
            reach[lane] = tau * diffusion[lane]
        eliminate(particles, reach, memory)
        for lane in range(surface_x.size):
            surface_x[lane] = free[lane] - gain[lane] * tau * outflow[lane]
            traces[lane, side, step + 1] = surface_x[lane]
        advance(particles, surface_x)


@inlined
def reaction_a_m2(draw: Any, side: int) -> float:
    """Mean current out of the particles' surface."""
    return (1 - 2 * side) * draw.current_a_m2 / draw.surface_ratio[side]


@inlined
def _rest_and_drive(draw: Any, tables: Tables, x_a: float, x_c: float) -> tuple[float, float]:
    """Open-circuit voltage, and exp(F |overpotentials| / 2RT): one logarithm serves both asinh."""
    rest_v, drive = 0.0, 1.0
    for side, x in ((ANODE, x_a), (CATHODE, x_c)):
        potential_v, _ = interpolate(tables.surface[side], 0, x)
        i0_squared, _ = interpolate(tables.surface[side], 1, x)
        half_reaction = 0.5 * reaction_a_m2(draw, side) / draw.i0_scale[side]
        z_squared = half_reaction**2 / (draw.ce0_kmol_m3 * max(i0_squared, 1e-100))
        rest_v += (2 * side - 1) * potential_v
        drive *= math.sqrt(z_squared) + math.sqrt(1.0 + z_squared)
    return rest_v, drive


@inlined
def _under_load(draw: Any, rest_v: float, drive: float) -> float:
    loss_v = math.copysign(draw.thermal_v, draw.current_a_m2) * vector_log(drive)
    return rest_v - loss_v - draw.series_drop_v


@inner
def spm_voltage(draw: Any, tables: Tables, x_a: float, x_c: float) -> float:
    rest_v, drive = _rest_and_drive(draw, tables, x_a, x_c)
    return _under_load(draw, rest_v, drive)


@inlined
def _surface_at(trace: Array, position: float) -> tuple[float, float]:
    """Cubic interpolation at position = √(t / horizon), in which the steps are even."""
    n_steps = trace.shape[1] - 1
    first = min(max(int(position * n_steps) - 1, 0), n_steps - 3)
    s = position * n_steps - first
    w0, w1 = -(s - 1) * (s - 2) * (s - 3) / 6, s * (s - 2) * (s - 3) / 2
    w2, w3 = -s * (s - 1) * (s - 3) / 2, s * (s - 1) * (s - 2) / 6
    a, c = trace[ANODE, first:], trace[CATHODE, first:]
    return (
        w0 * a[0] + w1 * a[1] + w2 * a[2] + w3 * a[3],
        w0 * c[0] + w1 * c[1] + w2 * c[2] + w3 * c[3],
    )


@inner
def _is_running(draw: Any, tables: Tables, limits: Limits, x_a: float, x_c: float) -> bool:
    if not (0.0 < x_a < 1.0 and 0.0 < x_c < 1.0):
        return False
    return limits.direction * (limits.cutoff_v - spm_voltage(draw, tables, x_a, x_c)) > 0.0


@inner
def _find_end(draw: Any, tables: Tables, limits: Limits, trace: Array) -> tuple[float, Outcome]:
    """The position at which the step ends, and why."""
    if not draw.possible:
        return 0.0, Outcome.IMPOSSIBLE_CELL
    n_steps = trace.shape[1] - 1
    step = 0
    while _is_running(draw, tables, limits, trace[ANODE, step], trace[CATHODE, step]):
        step += 1
        if step > n_steps:
            return 1.0, Outcome.TIME_LIMIT
    if step == 0:
        return 0.0, Outcome.STARTS_PAST_CUTOFF
    running, ended = (step - 1) / n_steps, step / n_steps
    for _ in range(BISECTIONS):
        middle = 0.5 * (running + ended)
        x_a, x_c = _surface_at(trace, middle)
        if _is_running(draw, tables, limits, x_a, x_c):
            running = middle
        else:
            ended = middle
    x_a, x_c = _surface_at(trace, ended)
    for side, x in ((ANODE, x_a), (CATHODE, x_c)):
        if not math.isfinite(x):
            return 0.0, Outcome.SOLVER_FAILURE
        if not 0.0 < x < 1.0 and not kinetics_vanish(tables.surface[side], x):
            return 0.0, Outcome.STOICHIOMETRY_OUT_OF_RANGE
    return ended, Outcome.CUTOFF


@inner
def _resample(
    draw: Any,
    tables: Tables,
    trace: Array,
    horizon_s: float,
    end: float,
    points: Array,
    voltage_v: Array,
) -> None:
    """Interpolate the smooth surface values, and only then apply the rough potentials."""
    last = end * end if math.isnan(draw.grid_end_s) else draw.grid_end_s / horizon_s
    positions, first, second = points[0], points[1], points[2]
    for k in range(N_POINTS):
        positions[k] = min(math.sqrt(last * k / (N_POINTS - 1)), end)
    for k in range(N_POINTS):
        first[k], second[k] = _surface_at(trace, positions[k])
    for k in range(N_POINTS):
        first[k], second[k] = _rest_and_drive(draw, tables, first[k], second[k])
    for k in range(N_POINTS):
        voltage_v[k] = _under_load(draw, first[k], second[k])
