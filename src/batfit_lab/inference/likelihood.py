"""The likelihood of an observed curve under a task's noise, given a simulated one.

Curves are compared at equal shares of their own durations, and then by their durations. A draw
that meets the cut-off early is thus unlikely, but never undefined.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.special import logsumexp

from batfit_lab.base.arrays import Array
from batfit_lab.data.noise import POSITION, error_bases
from batfit_lab.data.task import Task
from batfit_lab.solvers.curves import Curves

# Without model error the end time carries no noise. It is given the tolerance that white noise
# of this many volts for each share of the duration would leave it.
END_SLOPE_V = 10.0
N_AMPLITUDES = 16
SPARSE_MODES = 40  # sparse logging smooths the finer ones away, which would pass for a small error
SLOPE_ERROR_SHARE = 0.5
SMOOTHING = np.hanning(9)[1:-1] / np.hanning(9).sum()


class Likelihood:
    """Gaussian with the noise's variance; with model error, a mixture over its amplitude."""

    def __init__(self, task: Task, observed: Curves) -> None:
        self.t_end_s, self.voltage_v = observed.t_end_s[0], observed.voltage_v[0].astype(float)
        self.white_sd_v, self.error = task.noise.white_sd_v, task.noise.model_error
        self.is_sparse = task.noise.covers_sparse_logging
        if self.error is not None:
            low, high = np.log(self.error.amplitude)
            self.amplitudes = np.exp(
                low + (np.arange(N_AMPLITUDES) + 0.5) / N_AMPLITUDES * (high - low)
            )
            limits_s = np.array([step.time_limit_s for step in task.simulator.protocol])
            on_limit = self.t_end_s >= limits_s * (1 - 1e-6)
            scales, self.end_times = self.error.by_step(task.n_obs)
            steps = zip(self.voltage_v, on_limit, scales, self.end_times, strict=True)
            self.modes = [self._modes(*each) for each in steps]

    def _modes(
        self, voltage_v: Array, on_limit: bool, scale: float, end_time: float
    ) -> tuple[Array, Array]:
        """A map [256, modes] to independent errors, and their variances [amplitudes, modes]."""
        assert self.error is not None
        voltage_basis, warp_basis = (scale * each for each in error_bases(self.error))
        slope_v = np.gradient(voltage_v, POSITION)
        slope_v[3:-3] = np.convolve(slope_v, SMOOTHING, "valid")
        stretch = on_limit * end_time * POSITION
        basis = np.vstack([voltage_basis, warp_basis * slope_v, stretch * slope_v])
        basis[:, -1] *= on_limit
        # The slope is the observed curve's, and where that is steep the true one differs.
        misplaced_v = (
            SLOPE_ERROR_SHARE * slope_v * np.sqrt((warp_basis**2).sum(axis=0) + stretch**2)
        )
        pointwise_v = np.hypot(self.white_sd_v, misplaced_v)
        variances, vectors = eigh((basis / pointwise_v).T @ (basis / pointwise_v))
        kept = slice(-SPARSE_MODES if self.is_sparse else 0, None)
        total = 1 + self.amplitudes[:, None] ** 2 * np.maximum(variances[kept], 0)
        return vectors[:, kept] / pointwise_v[:, None], total

    def __call__(self, simulated: Curves) -> Array:
        """[n] log-likelihoods, up to a constant. A draw with no curve has -inf."""
        residual_v = simulated.voltage_v - self.voltage_v
        late = np.log(simulated.t_end_s / self.t_end_s)
        if self.error is None:
            squares = np.einsum("nok,nok->n", residual_v, residual_v)
            total = -0.5 * (squares + ((END_SLOPE_V * late) ** 2).sum(axis=1)) / self.white_sd_v**2
        else:
            total = np.zeros(len(simulated))
            for k, (vectors, variances) in enumerate(self.modes):
                end_sd = self.end_times[k] * self.amplitudes
                squares = (residual_v[:, k] @ vectors) ** 2 @ (1 / variances.T)
                squares += (late[:, k, None] / end_sd) ** 2
                size = np.log(variances).sum(axis=1) + 2 * np.log(end_sd)
                total += logsumexp(np.nan_to_num(-0.5 * (squares + size)), axis=1)
        return np.where(simulated.ok, total, -np.inf)
