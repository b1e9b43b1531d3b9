"""What separates a measured curve from a simulated one.

Sensor noise is uniform and white. Model error is smooth and Gaussian, with one random amplitude
for each curve. `noisy.py` draws from this description, and refinement takes its likelihood.
"""

from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import Outside, is_outside
from batfit_lab.base.settings import NonNegative, Positive, Settings, added
from batfit_lab.solvers.compiled import N_POINTS

Share = Annotated[float, Field(gt=0, le=10)]
POSITION = np.linspace(0, 1, N_POINTS)
JUMP_POINTS = 1.5  # over which the error of the jump on loading falls by a factor of e


class ModelError(Settings):
    smooth_mv: tuple[tuple[NonNegative, Share], ...]  # (sd, length as a share of the curve)
    first_points_mv: NonNegative  # the jump on loading, which dies away within a few points
    start_mv: NonNegative = added(0.0)  # the very first point's own: it may be read in mid-jump
    warp: tuple[tuple[NonNegative, Share], ...]  # (sd, length): features come early or late
    end_time: Annotated[float, Field(gt=0, le=0.1)]  # relative sd
    amplitude: tuple[Positive, Positive]  # all the above are scaled by a log-uniform draw
    # For each step of the protocol, where they differ: a scale for its errors along the curve,
    # and the relative sd of its end time.
    steps: tuple[tuple[Positive, Annotated[float, Field(gt=0, le=0.5)]], ...] = added(())

    def by_step(self, n_steps: int) -> tuple[Array, Array]:
        if self.steps and len(self.steps) != n_steps:
            raise InputError(
                f"noise.model_error.steps is for {len(self.steps)} steps, and the protocol has "
                f"{n_steps}. Use noise=measured."
            )
        scales, end_times = np.array(self.steps or [(1.0, self.end_time)] * n_steps).T
        return scales, end_times

    @model_validator(mode="after")
    def _amplitude_is_a_range(self) -> Self:
        if self.amplitude[0] > self.amplitude[1]:
            raise ValueError("amplitude is [low, high]. Swap the two.")
        return self


class Noise(Settings):
    white_mv: Annotated[float, Field(ge=0, le=1000)]  # half-width
    model_error: ModelError | None = None
    # Half of the curves are thinned as a cycler would log them, by a step in voltage or time up
    # to these sizes, and joined up again with straight lines.
    sparse_step_mv: NonNegative = 0.0
    sparse_step_share: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    # Of all that a cell has lost: the sd by which lithium, and a material, may pass for another
    # loss. No curve shows that, so it is not trained on, and `infer` adds it to each mode's band.
    mistaken_shares: tuple[NonNegative, NonNegative] = added((0.0, 0.0))
    outside: Outside | None = added(None)  # the user's own, which replaces all of the above

    @model_validator(mode="before")
    @classmethod
    def _may_be_outside(cls, values: Any) -> Any:
        return {"white_mv": 0.0, "outside": values} if is_outside(values) else values

    @model_validator(mode="after")
    def _has_some(self) -> Self:
        if self.white_mv == 0 and self.outside is None:
            raise ValueError("white_mv must be above 0. Raise it.")
        return self

    @property
    def white_sd_v(self) -> float:
        return 1e-3 * self.white_mv / np.sqrt(3)

    @property
    def covers_sparse_logging(self) -> bool:
        return self.sparse_step_mv > 0 or self.sparse_step_share > 0


def _correlation(length: float) -> Array:
    return np.exp(-0.5 * ((POSITION[:, None] - POSITION) / length) ** 2)


def _square_root(covariance: Array) -> Array:
    """[rank, 256], whose rows weighted by unit normals have this covariance."""
    variances, vectors = np.linalg.eigh(covariance)
    kept = variances > 1e-7 * variances[-1]
    basis = (vectors[:, kept] * np.sqrt(variances[kept])).T
    return basis * np.where(basis @ np.exp(POSITION) < 0, -1, 1)[:, None]  # LAPACKs differ in sign


@lru_cache
def error_bases(error: ModelError) -> tuple[Array, Array]:
    """Bases of the error in voltage (V), and in position along the curve, at amplitude 1."""
    jump_v = 1e-3 * error.first_points_mv * np.exp(-np.arange(N_POINTS) / JUMP_POINTS)
    covariance = np.outer(jump_v, jump_v)
    covariance[0, 0] += (1e-3 * error.start_mv) ** 2
    for sd_mv, length in error.smooth_mv:
        covariance += (1e-3 * sd_mv) ** 2 * _correlation(length)
    pinned = np.zeros_like(covariance)
    for sd, length in error.warp:
        warp = _correlation(length)
        ends = warp[:, [0, -1]]  # both ends stay where they are
        pinned += sd**2 * (warp - ends @ np.linalg.solve(ends[[0, -1]], ends.T))
    return _square_root(covariance), _square_root(pinned)
