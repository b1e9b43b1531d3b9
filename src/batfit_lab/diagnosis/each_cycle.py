"""From the cycles found in files to posteriors, fits, verdicts and ageing modes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Positive, Seed, Settings
from batfit_lab.cells.cell import ELECTRODES
from batfit_lab.cells.factors import quantities
from batfit_lab.cyclers.log import charge_passed_ah
from batfit_lab.cyclers.matching import Cycle, Matches, as_curves
from batfit_lab.data.task import Task
from batfit_lab.diagnosis import ageing, findings, verdicts
from batfit_lab.diagnosis.balancing import Balance, spread
from batfit_lab.diagnosis.findings import Findings, Trace, Window
from batfit_lab.inference.estimator import MAX_SAMPLE_VALUES, Estimator
from batfit_lab.inference.refinement import refine
from batfit_lab.solvers.compiled import N_POINTS
from batfit_lab.solvers.curves import Curves
from batfit_lab.solvers.draws import make_draws

# The fit is the median curve of this many samples: more where there are few cycles to simulate.
MIN_FIT_SAMPLES, MAX_FIT_SAMPLES, FIT_BUDGET = 5, 128, 1024
# A coarser P2D mesh gives the fit 2.5 times as fast, where it is this near on prior draws.
FIT_MESH, FIT_MESH_ERROR_V = {"n_electrode": 8, "n_separator": 4}, 2.5e-4
PRIOR_DRAWS = 32  # that set the limit on the fit, and try that mesh
CYCLES_AT_ONCE, REFINED_AT_ONCE = 64, 8


class Diagnosing(Settings):
    n_samples: Annotated[int, Field(ge=16, le=10**6)] = 1000
    refine: bool = False
    first_cycle: int | None = None
    same_cell: bool = False
    max_fit_error_mv: Positive | None = None
    seed: Seed = 0


@dataclass(frozen=True)
class Diagnosis:
    estimator: Estimator
    matches: Mapping[str, Matches]  # by file
    samples: Array  # [cycles, n, d]
    results: pd.DataFrame
    cells: list[Findings]


def diagnose(
    estimator: Estimator, matches: Mapping[str, Matches], options: Diagnosing
) -> Diagnosis:
    task, names = estimator.task, estimator.names
    cycles = [cycle for each in matches.values() for cycle in each.cycles]
    results = pd.DataFrame(
        [(file, cycle.number) for file, each in matches.items() for cycle in each.cycles],
        columns=["file", "cycle"],
    )
    cells = _cells(results, options)
    if len(cycles) * options.n_samples * len(names) > MAX_SAMPLE_VALUES:
        raise InputError(
            f"{len(cycles):,} cycles with {options.n_samples:,} samples each are over the limit of "
            f"{MAX_SAMPLE_VALUES:,} values. Lower n_samples, or give fewer files at a time."
        )
    samples = np.empty((len(cycles), options.n_samples, len(names)))
    theta, clean = _prior_draws(task)
    limit_mv = options.max_fit_error_mv or verdicts.fit_limit_mv(task, clean)
    at_once = REFINED_AT_ONCE if options.refine else CYCLES_AT_ONCE
    n_fit = int(np.clip(FIT_BUDGET // len(cycles), MIN_FIT_SAMPLES, MAX_FIT_SAMPLES))
    fitting = _for_fitting(task, theta, clean)
    judged, fitted_v = [], np.empty((len(cycles), task.n_obs, N_POINTS))
    with console.progress("Refining" if options.refine else "Inferring", len(cycles)) as advance:
        for start in range(0, len(cycles), at_once):
            rows = slice(start, start + at_once)
            samples[rows], fitted_v[rows], found = _infer(
                estimator, fitting, cycles[rows], options, start, limit_mv, n_fit
            )
            judged.append(found)
            advance(len(found))
    for k, name in enumerate(names):
        results[f"{name}_mean"] = samples[..., k].mean(axis=1)
        results[f"{name}_sd"] = samples[..., k].std(axis=1)
    checks = pd.concat(judged, ignore_index=True)
    traces = [_trace(task, *each) for each in zip(cycles, fitted_v, strict=True)]
    checks["capacity_ah"] = [
        (np.maximum.accumulate(t.charge_ah) - t.charge_ah).max() or t.charge_ah[-1] for t in traces
    ]
    usable, numbers = (
        checks["verdict"].isin(findings.USABLE).to_numpy(),
        results["cycle"].to_numpy(),
    )
    lives = []
    for name, rows in cells.items():
        first = findings.first_row(name, numbers[rows], usable[rows], options.first_cycle)
        modes = ageing.mode_table(
            ageing.losses(task, samples[rows], first), usable[rows] & usable[rows][first]
        )
        parts = [results[rows], modes.assign(first_cycle=numbers[rows][first]), checks[rows]]
        table = pd.concat([each.reset_index(drop=True) for each in parts], axis=1)
        ends = dict.fromkeys((rows.start + first, rows.stop - 1))
        windows = [w for k in ends for w in _windows(task, samples[k], traces[k], numbers[k])]
        lives.append(
            Findings(name, table, first, traces[rows], windows, _notes(estimator, options))
        )
    results = pd.concat([life.results for life in lives], ignore_index=True)
    return Diagnosis(estimator, matches, samples, results, lives)


def _cells(results: pd.DataFrame, options: Diagnosing) -> dict[str, slice]:
    files, numbers = results["file"].to_numpy(), results["cycle"].to_numpy()
    own = {file: np.flatnonzero(files == file) for file in dict.fromkeys(files)}
    cells = {file: slice(rows[0], rows[-1] + 1) for file, rows in own.items()}
    if options.same_cell and len(cells) > 1:
        cells = {f"{files[0]} and {len(cells) - 1} more": slice(0, len(files))}
    for name, rows in cells.items():  # refused now, and not after the work
        findings.first_row(name, numbers[rows], numbers[rows], options.first_cycle)
    return cells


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


def _infer(
    estimator: Estimator,
    fitting: Task,
    cycles: list[Cycle],
    options: Diagnosing,
    start: int,
    limit_mv: float,
    n_fit: int,
) -> tuple[Array, Array, pd.DataFrame]:
    curves, seed = estimator.task.as_observed(as_curves(cycles)), options.seed + start
    novelty, converged, more = estimator.support.novelty(curves), np.ones(len(curves), bool), {}
    if options.refine:
        samples, diagnostics = refine(estimator, curves, options.n_samples, seed)
        converged = diagnostics.converged
        more = {"r_hat": diagnostics.r_hat, "effective_size": diagnostics.effective_size}
    else:
        samples = estimator.draw(curves, options.n_samples, seed)
    replayed_v = np.ma.masked_invalid(fitting.voltages_at(curves, samples[:, :n_fit]))
    fitted_v = np.ma.median(replayed_v, axis=1).filled(np.nan)
    fit_mv = 1e3 * np.abs(fitted_v - curves.voltage_v).mean(axis=(1, 2))
    judged = [
        verdicts.judge(verdicts.Evidence(cycle.curves, *facts), estimator.task, limit_mv)
        for cycle, *facts in zip(cycles, samples, novelty, fit_mv, converged, strict=True)
    ]
    verdict, reason = zip(*judged, strict=True)
    return (
        samples,
        fitted_v,
        pd.DataFrame({"voltage_mae_mv": fit_mv, "verdict": verdict, "reason": reason, **more}),
    )


def _trace(task: Task, cycle: Cycle, fitted_v: Array) -> Trace:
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
    )
    return Trace(*(each[:, spread(N_POINTS, N_POINTS // 2)].ravel() for each in columns))


def _windows(task: Task, samples: Array, trace: Trace, number: int) -> list[Window]:
    cell, protocol = task.simulator.cell, task.simulator.protocol
    factors = task.prior.columns(np.clip(samples.mean(axis=0), task.prior.low, task.prior.high))
    materials = quantities(cell.design, factors, protocol, protocol[0])["materials"]
    sizes_ah = np.array([each.capacity_ah for each in materials])
    held_ah = (
        sizes_ah * make_draws(cell, factors, 1, protocol, protocol[0])["x0"][0, : len(materials)]
    )
    potentials_v, windows = Balance.of(cell, sizes_ah).potentials_v.mean(axis=0), []
    for side, potential_v, sign in zip(ELECTRODES, potentials_v, (1, -1), strict=True):
        own = np.array([each.side == side for each in materials])
        x_empty = (held_ah[own].sum() + sign * trace.charge_ah.min()) / sizes_ah[own].sum()
        windows.append(
            Window.of(
                side, number, potential_v, sizes_ah[own].sum(), x_empty, np.ptp(trace.charge_ah)
            )
        )
    return windows


def _notes(estimator: Estimator, options: Diagnosing) -> list[str]:
    simulator, refined = estimator.task.simulator, ", refined with the simulator" * options.refine
    doubt = "The bands allow for sensor noise and smooth model error."
    if estimator.task.noise.model_error is None:
        doubt = (
            "This estimator was trained on sensor noise alone, so on a real cell its bands are too "
            "narrow. Train with noise=measured."
        )
    return [
        f"Each cycle is read on its own, by {estimator.training.get('model')}{refined}. {doubt}",
        f"Cell {simulator.cell.design.name}, {simulator.physics.name.upper()} model: "
        f"{'; '.join(map(str, simulator.protocol))}.",
    ]
