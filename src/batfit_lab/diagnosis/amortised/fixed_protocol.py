"""From a cell's cycles, each on its own, to posteriors, fits, verdicts and ageing modes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from batfit_lab.base import console
from batfit_lab.base.arrays import Array, spread
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Positive, Seed, Settings
from batfit_lab.cells.cell import ELECTRODES
from batfit_lab.cells.equilibrium import electrode_potentials_v
from batfit_lab.cells.factors import quantities
from batfit_lab.cyclers.log import charge_passed_ah, elapsed
from batfit_lab.data.task import Task
from batfit_lab.diagnosis.amortised import sample_checks
from batfit_lab.diagnosis.amortised.sample_checks import Evidence
from batfit_lab.diagnosis.amortised.sampled_modes import losses
from batfit_lab.diagnosis.findings import findings
from batfit_lab.diagnosis.findings.findings import WINDOW_X, Baseline, Findings, Window
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.findings.verdicts import USABLE, judged
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.diagnosis.quantities.modes import mode_table
from batfit_lab.inference.estimator import MAX_SAMPLE_VALUES, Estimator
from batfit_lab.inference.refinement import refine
from batfit_lab.matching.matches import Cycle, Matches, as_curves
from batfit_lab.solvers.compiled import N_POINTS
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.draws import make_draws

# The fit is the median curve of this many samples: more where there are few cycles to simulate.
MIN_FIT_SAMPLES, MAX_FIT_SAMPLES, FIT_BUDGET = 5, 128, 1024
# A coarser P2D mesh gives the fit 2.5 times as fast, where it is this near on prior draws.
FIT_MESH, FIT_MESH_ERROR_V = {"n_electrode": 8, "n_separator": 4}, 2.5e-4
PRIOR_DRAWS = 32  # that set the limit on the fit, and try that mesh
CYCLES_AT_ONCE, REFINED_AT_ONCE = 64, 8
NO_HEALTH = "soh is empty, since no first cycle was measured to compare with"


class Sampling(Settings):
    n_samples: Annotated[int, Field(ge=16, le=10**6)] = 1000
    refine: bool = False
    max_fit_error_mv: Positive | None = None
    seed: Seed = 0

    def check_size(self, n_cycles: int, n_values: int) -> None:
        if n_cycles * self.n_samples * n_values > MAX_SAMPLE_VALUES:
            raise InputError(
                f"{n_cycles:,} cycles with {self.n_samples:,} samples each are over the limit "
                f"of {MAX_SAMPLE_VALUES:,} values. Lower n_samples, or give fewer files at a time."
            )


@dataclass(frozen=True)
class Inferred:
    """Of one cell."""

    findings: Findings
    matches: Mapping[str, Matches]  # by file
    samples: Array  # [cycles, n, d]
    fit: LifeFit | None = None  # where the estimator has a cell type


class Reader:
    """An estimator, with what it takes to judge its answers."""

    def __init__(self, estimator: Estimator, options: Sampling) -> None:
        self.estimator, self.options, task = estimator, options, estimator.task
        theta, clean = _prior_draws(task)
        self.limit_mv = options.max_fit_error_mv or sample_checks.fit_limit_mv(task, clean)
        self.fitting = _for_fitting(task, theta, clean)
        self.n_read = 0  # cycles, of all cells

    def read(self, name: str, matches: Mapping[str, Matches], baseline: Baseline) -> Inferred:
        task, cycles = self.estimator.task, [c for each in matches.values() for c in each.cycles]
        files = [file for file, each in matches.items() for _ in each.cycles]
        numbers = np.array([cycle.number for cycle in cycles])
        findings.first_row(name, numbers, numbers, baseline.first_cycle)  # refused before the work
        samples, fitted_v, verdicts = self._sample(cycles)
        traces = [
            _trace(task, row, *each) for row, each in enumerate(zip(cycles, fitted_v, strict=True))
        ]
        usable = verdicts["verdict"].isin(USABLE).to_numpy()
        first = findings.first_row(name, numbers, usable, baseline.first_cycle)
        since = None if baseline.from_type else first
        starts = [cycle.curves[0].segment for cycle in cycles]
        logged = {"file": files, "cycle": numbers} | elapsed([(s.log, s.first) for s in starts])
        logged |= factor_columns(self.estimator.names, samples)
        modes = mode_table(losses(task, samples, since), usable & (since is None or usable[first]))
        capacity_ah = np.array([each.capacity_ah for each in traces])
        results = pd.concat([pd.DataFrame(logged), modes, verdicts], axis=1).assign(
            first_cycle=np.nan if since is None else numbers[first],
            capacity_ah=capacity_ah,
            soh=np.nan if since is None else capacity_ah / capacity_ah[first],
        )
        results = findings.with_reason(results, results["soh"].isna(), NO_HEALTH)
        usual = findings.usual_cycles(results, traces)
        ends = findings.comparable_ends(results, usual, since)
        windows = [
            w
            for k in dict.fromkeys(ends)
            for w in _windows(task, samples[k], traces[k], numbers[k])
        ]
        notes = _notes(self.estimator, self.options)
        return Inferred(
            Findings(name, results, since, ends, usual, traces, windows, notes), matches, samples
        )

    def _sample(self, cycles: list[Cycle]) -> tuple[Array, Array, pd.DataFrame]:
        """Samples [cycles, n, d], the fitted voltages, and the verdicts."""
        options, n_cycles = self.options, self.n_read + len(cycles)
        options.check_size(n_cycles, len(self.estimator.names))
        at_once, parts = REFINED_AT_ONCE if options.refine else CYCLES_AT_ONCE, []
        n_fit = int(np.clip(FIT_BUDGET // n_cycles, MIN_FIT_SAMPLES, MAX_FIT_SAMPLES))
        with console.progress("Refining" if options.refine else "Sampling", len(cycles)) as advance:
            for start in range(0, len(cycles), at_once):
                parts.append(self._sample_some(cycles[start : start + at_once], n_fit))
                advance(len(parts[-1][0]))
        samples, fitted_v, verdicts = zip(*parts, strict=True)
        return (
            np.concatenate(samples),
            np.concatenate(fitted_v),
            pd.concat(verdicts, ignore_index=True),
        )

    def _sample_some(self, cycles: list[Cycle], n_fit: int) -> tuple[Array, Array, pd.DataFrame]:
        estimator, options = self.estimator, self.options
        curves, seed = estimator.task.as_observed(as_curves(cycles)), options.seed + self.n_read
        novelty, converged, more = estimator.novelty(curves), np.ones(len(curves), bool), {}
        self.n_read += len(cycles)
        if options.refine:
            samples, diagnostics = refine(estimator, curves, options.n_samples, seed)
            converged = diagnostics.converged
            more = {"r_hat": diagnostics.r_hat, "effective_size": diagnostics.effective_size}
        else:
            samples = estimator.draw(curves, options.n_samples, seed)
        replayed_v = np.ma.masked_invalid(self.fitting.voltages_at(curves, samples[:, :n_fit]))
        fitted_v = np.ma.median(replayed_v, axis=1).filled(np.nan)
        fit_mv = 1e3 * np.abs(fitted_v - curves.voltage_v).mean(axis=(1, 2))
        evidence = map(Evidence, [c.curves for c in cycles], samples, novelty, fit_mv, converged)
        objections = (
            sample_checks.objections_to(e, estimator.task, self.limit_mv) for e in evidence
        )
        verdict, reason = zip(*map(judged, objections), strict=True)
        verdicts = {"voltage_mae_mv": fit_mv, "verdict": verdict, "reason": reason, **more}
        return samples, fitted_v, pd.DataFrame(verdicts)


def factor_columns(names: Sequence[str], samples: Array) -> dict[str, Array]:
    moments = {"mean": samples.mean(axis=1), "sd": samples.std(axis=1)}
    return {f"{n}_{key}": each[:, k] for k, n in enumerate(names) for key, each in moments.items()}


def _prior_draws(task: Task) -> tuple[Array, Curves]:
    theta = task.prior.sample(PRIOR_DRAWS, np.random.default_rng(0))
    return theta, task.simulate(theta)


def _for_fitting(task: Task, theta: Array, exact: Curves) -> Task:
    physics = task.simulator.physics
    if physics.name != "p2d":
        return task
    mesh = {name: min(cells, getattr(physics, name)) for name, cells in FIT_MESH.items()}
    simulator = replace(task.simulator, physics=physics.model_copy(update=mesh))
    coarse = replace(task, simulator=simulator)
    error_v = np.abs(coarse.simulate(theta).voltage_v - exact.voltage_v)[exact.ok].mean(axis=(1, 2))
    return coarse if exact.ok.any() and error_v.max() <= FIT_MESH_ERROR_V else task


def _trace(task: Task, row: int, cycle: Cycle, fitted_v: Array) -> Trace:
    """Its steps end to end, at every other point."""
    curves = as_curves([cycle])
    assert curves.current_a is not None
    is_held = np.array([[bool(step.hold_v)] for step in task.simulator.protocol])
    time_s = curves.time_s[0] + (np.cumsum(curves.t_end_s[0]) - curves.t_end_s[0])[:, None]
    charge_ah = charge_passed_ah(time_s.ravel(), curves.current_a[0].ravel()).reshape(time_s.shape)
    columns = (
        time_s,
        charge_ah,
        curves.voltage_v[0],
        np.where(is_held, curves.voltage_v[0], fitted_v),
        np.full(time_s.shape, np.nan),
    )
    return Trace(row, *(each[:, spread(N_POINTS, N_POINTS // 2)].ravel() for each in columns))


def _windows(task: Task, samples: Array, trace: Trace, number: int) -> list[Window]:
    cell, protocol = task.simulator.cell, task.simulator.protocol
    factors = task.cell_factors(np.clip(samples.mean(axis=0), task.prior.low, task.prior.high))
    if not factors:
        return []
    materials = quantities(cell.design, factors, protocol, protocol[0])["materials"]
    sizes_ah = np.array([each.capacity_ah for each in materials])
    held_ah = (
        sizes_ah * make_draws(cell, factors, 1, protocol, protocol[0])["x0"][0, : len(materials)]
    )
    by_side = np.array([[each.side == side for each in materials] for side in ELECTRODES])
    empty_ah = by_side @ held_ah + np.array([1, -1]) * trace.charge_ah.min()
    potentials_v = electrode_potentials_v(cell, sizes_ah, 0, WINDOW_X)
    return Window.pair(number, potentials_v, by_side @ sizes_ah, empty_ah, np.ptp(trace.charge_ah))


def _notes(estimator: Estimator, options: Sampling) -> list[str]:
    simulator, refined = estimator.task.simulator, ", refined with the simulator" * options.refine
    caveat = "The bands allow for sensor noise and smooth model error."
    if estimator.task.physics_name == "custom":
        caveat = "Its simulator is an outside one, so there are factors but no modes."
    elif outside := estimator.task.noise.outside:
        caveat = f"The bands allow for the noise of {outside.target}."
    elif estimator.task.noise.model_error is None:
        caveat = (
            "This estimator was trained on sensor noise alone, so on a real cell its bands are too "
            "narrow. Train with noise=measured."
        )
    return [
        f"Each cycle is read on its own, by {estimator.training.get('model')}{refined}. {caveat}",
        f"Cell {simulator.cell.design.name}, {estimator.task.physics_name.upper()} model: "
        f"{estimator.task.in_words}.",
    ]
