"""Diffusion in spherical particles, many at once.

Arrays are [shell, lane]. A lane is a draw in the SPM and a place in the electrode in the P2D;
it is the innermost axis so that the loops vectorise. The radius is scaled to 1.
"""

from typing import NamedTuple

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.solvers.compiled import aligned_zeros, allocating, inlined, inner
from batfit_lab.solvers.lookup import locate

GRADING = 2.0


class Particles(NamedTuple):
    x: Array  # stoichiometry now
    x_before: Array  # one step earlier
    diffusivity: Array
    offset: Array  # after `eliminate`, x[i] = offset[i] + gain[i] * x[i + 1] ...
    gain: Array  # ... and at the surface, x = offset - gain * outflow
    carry: Array  # [2, lane]: what one shell's elimination hands to the next
    flat: Array  # the first five again, each as one row: long loops vectorise best
    table_rows: Array
    mesh: Array  # [(volume, conductance of the outer face), shell]


@allocating
def make_particles(mesh: Array, n_lanes: int) -> Particles:
    n_shells = mesh.shape[1]
    flat = aligned_zeros(5 * n_shells * n_lanes).reshape((5, n_shells * n_lanes))
    x, x_before, diffusivity, offset, gain = flat.reshape((5, n_shells, n_lanes))
    carry = aligned_zeros(2 * n_lanes).reshape((2, n_lanes))
    table_rows = np.zeros(n_shells * n_lanes, np.uint32)
    return Particles(x, x_before, diffusivity, offset, gain, carry, flat, table_rows, mesh)


def make_mesh(n_shells: int, graded: bool = False) -> Array:
    """Equal shells as BATMODS-lite has them, or exact ones that thin towards the surface.

    A conductance is area over distance, halved to average two diffusivities.
    """
    shell = np.arange(n_shells)
    if not graded:
        return np.array([(shell + 0.5) ** 2 / n_shells**3, 0.5 * (shell + 1.0) ** 2 / n_shells])
    faces = 1 - np.linspace(1, 0, n_shells + 1) ** GRADING
    distances = np.diff((faces[1:] + faces[:-1]) / 2, append=2.0)
    return np.array([np.diff(faces**3) / 3, 0.5 * faces[1:] ** 2 / distances])


@inlined
def _between(table: Array, row: np.uint32, share: float) -> float:
    return table[row] + share * (table[row + np.uint32(1)] - table[row])


@inlined
def diffusivity_at(table: Array, x: float) -> float:
    row, share = locate(x, table.size - 1)
    return _between(table, row, share)


@inlined
def bdf2(step_s: float, ratio: float) -> tuple[float, float]:
    """(tau, memory) of y = y_now + memory (y_now - y_before) + tau dy/dt.

    `ratio` is this step over the last. Zero gives backward Euler, for the first step.
    """
    return step_s * (1 + ratio) / (1 + 2 * ratio), ratio * ratio / (1 + 2 * ratio)


@inner
def extrapolate_diffusivity(particles: Particles, table: Array, ratio: float) -> None:
    """Diffusivity at the coming step's end. This keeps the step linear and second order."""
    x, x_before, diffusivity = particles.flat[0], particles.flat[1], particles.flat[2]
    rows = particles.table_rows
    for i in range(x.size):  # apart from the look-up, which cannot vectorise
        rows[i], diffusivity[i] = locate(x[i] + ratio * (x[i] - x_before[i]), table.size - 1)
    for i in range(x.size):
        diffusivity[i] = _between(table, rows[i], diffusivity[i])


@inner
def eliminate(particles: Particles, reach: Array, memory: float) -> None:
    _recall(particles, memory)
    sweep(particles, reach)


@inner
def sweep(particles: Particles, reach: Array) -> None:
    """Forward sweep of the implicit step, from the history term in `offset`.

    `reach` [lane] is tau * factor / radius².
    """
    x, diffusivity, offset, gain = (
        particles.x,
        particles.diffusivity,
        particles.offset,
        particles.gain,
    )
    n_shells, n_lanes = x.shape
    diagonal, source = particles.carry[0], particles.carry[1]
    for lane in range(n_lanes):
        diagonal[lane] = source[lane] = 0.0
    for shell in range(n_shells):
        volume = particles.mesh[0, shell]
        is_surface = shell == n_shells - 1
        conductance = 0.0 if is_surface else particles.mesh[1, shell]
        surface_gain = 1.0 if is_surface else 0.0
        here, outer = diffusivity[shell], diffusivity[min(shell + 1, n_shells - 1)]
        offsets, gains = offset[shell], gain[shell]
        for lane in range(n_lanes):
            coupling = conductance * reach[lane] * (here[lane] + outer[lane])
            own = volume + diagonal[lane]
            inverse = 1.0 / (own + coupling)
            solved = (volume * offsets[lane] + source[lane]) * inverse
            offsets[lane] = solved
            gains[lane] = (coupling + surface_gain) * inverse
            diagonal[lane] = coupling * own * inverse
            source[lane] = coupling * solved


@inner
def eliminate_alike(particles: Particles, reach: float, memory: float) -> None:
    """`eliminate` for a constant diffusivity and one reach: all lanes share their matrix."""
    n_shells, n_lanes = particles.x.shape
    _recall(particles, memory)
    diagonal = inner_coupling = 0.0
    source = particles.carry[1]
    for shell in range(n_shells):
        volume, is_surface = particles.mesh[0, shell], shell == n_shells - 1
        coupling = 2.0 * reach * particles.diffusivity[0, 0] * particles.mesh[1, shell]
        coupling = 0.0 if is_surface else coupling
        inverse = 1.0 / (volume + diagonal + coupling)
        offsets, gains = particles.offset[shell], particles.gain[shell]
        for lane in range(n_lanes):
            inflow = inner_coupling * source[lane] if shell else 0.0
            offsets[lane] = source[lane] = (volume * offsets[lane] + inflow) * inverse
            gains[lane] = (coupling + is_surface) * inverse
        diagonal, inner_coupling = coupling * (volume + diagonal) * inverse, coupling


@inlined
def _recall(particles: Particles, memory: float) -> None:
    """Put BDF2's history term in `offset`."""
    x, x_before, offset = particles.flat[0], particles.flat[1], particles.flat[3]
    for i in range(x.size):
        offset[i] = x[i] + memory * (x[i] - x_before[i])


@inner
def advance(particles: Particles, surface_x: Array) -> None:
    """Finish the step by substituting inwards from the new surface values [lane]."""
    x, now, before = particles.x, particles.flat[0], particles.flat[1]
    for i in range(now.size):
        before[i] = now[i]
    n_shells, n_lanes = x.shape
    for lane in range(n_lanes):
        x[n_shells - 1, lane] = surface_x[lane]
    for shell in range(n_shells - 2, -1, -1):
        _substitute(x[shell], x[shell + 1], particles.offset[shell], particles.gain[shell])


@inner
def _substitute(x: Array, outer: Array, offset: Array, gain: Array) -> None:
    for lane in range(x.size):
        x[lane] = offset[lane] + gain[lane] * outer[lane]


@inner
def find_means(particles: Particles, mean: Array) -> None:
    """Fill mean [lane] with each one's mean stoichiometry."""
    volumes, total = particles.mesh[0], 0.0
    for volume in volumes:
        total += volume
    for lane in range(mean.size):
        mean[lane] = 0.0
    for shell in range(volumes.size):
        x, share = particles.x[shell], volumes[shell] / total
        for lane in range(mean.size):
            mean[lane] += share * x[lane]


@inner
def fill(particles: Particles, x0: Array, table: Array) -> bool:
    """Start from rest at x0 [lane]. Returns whether the diffusivity varies with x."""
    for shell in range(particles.x.shape[0]):
        for lane in range(x0.size):
            particles.x[shell, lane] = particles.x_before[shell, lane] = x0[lane]
            particles.diffusivity[shell, lane] = table[0]
    for value in table:  # noqa: SIM110 (Numba compiles no generators here)
        if value != table[0]:
            return True
    return False
