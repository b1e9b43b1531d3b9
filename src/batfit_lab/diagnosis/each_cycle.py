"""From the cycles found in files to posteriors, fits, verdicts and ageing modes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Positive, Seed, Settings
from batfit_lab.cyclers.matching import Cycle, Matches, as_curves
from batfit_lab.diagnosis import ageing, verdicts
from batfit_lab.inference.estimator import MAX_SAMPLE_VALUES, Estimator
from batfit_lab.inference.refinement import refine
from batfit_lab.solvers.curves import Curves

# The fit is the median curve of this many samples: more where there are few cycles to simulate.
MIN_FIT_SAMPLES, MAX_FIT_SAMPLES, FIT_BUDGET = 16, 256, 4096
CYCLES_AT_ONCE, REFINED_AT_ONCE = 64, 8


class Diagnosing(Settings):
    n_samples: Annotated[int, Field(ge=MIN_FIT_SAMPLES, le=10**6)] = 1000
    refine: bool = False
    first_cycle: int | None = None
    same_cell: bool = False
    max_fit_error_mv: Positive | None = None
    seed: Seed = 0


@dataclass(frozen=True)
class Life:
    """The cycles of one cell, as rows of the results."""

    name: str
    rows: Array
    first: int  # the row that losses are measured from


@dataclass(frozen=True)
class Diagnosis:
    estimator: Estimator
    matches: Mapping[str, Matches]  # by file
    cycles: list[Cycle]
    samples: Array  # [cycles, n, d]
    results: pd.DataFrame
    lives: list[Life]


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
    limit_mv = options.max_fit_error_mv or verdicts.fit_limit_mv(task)
    at_once = REFINED_AT_ONCE if options.refine else CYCLES_AT_ONCE
    n_fit = int(np.clip(FIT_BUDGET // len(cycles), MIN_FIT_SAMPLES, MAX_FIT_SAMPLES))
    judged = []
    with console.progress("Refining" if options.refine else "Inferring", len(cycles)) as advance:
        for start in range(0, len(cycles), at_once):
            rows = slice(start, start + at_once)
            samples[rows], found = _infer(estimator, cycles[rows], options, start, limit_mv, n_fit)
            judged.append(found)
            advance(len(found))
    for k, name in enumerate(names):
        results[f"{name}_mean"] = samples[..., k].mean(axis=1)
        results[f"{name}_sd"] = samples[..., k].std(axis=1)
    checks = pd.concat(judged, ignore_index=True)
    usable = checks["verdict"].isin(verdicts.USABLE).to_numpy()
    lives = [
        Life(name, rows, _first_row(rows, results["cycle"].to_numpy(), usable, options))
        for name, rows in cells.items()
    ]
    modes = pd.concat([_modes(estimator, samples, life, usable, results) for life in lives])
    results = pd.concat([results, modes, checks], axis=1)
    return Diagnosis(estimator, matches, cycles, samples, results, lives)


def _cells(results: pd.DataFrame, options: Diagnosing) -> dict[str, Array]:
    files, numbers = results["file"].to_numpy(), results["cycle"].to_numpy()
    cells = {file: np.flatnonzero(files == file) for file in dict.fromkeys(files)}
    if options.same_cell and len(cells) > 1:
        cells = {f"{files[0]} and {len(cells) - 1} more": np.arange(len(files))}
    for name, rows in cells.items():
        if options.first_cycle is not None and options.first_cycle not in numbers[rows]:
            nearest = numbers[rows][np.abs(numbers[rows] - float(options.first_cycle)).argmin()]
            raise InputError(
                f"{name} has no matching curve in cycle {options.first_cycle}. "
                f"The nearest is first_cycle={nearest}."
            )
    return cells


def _infer(
    estimator: Estimator,
    cycles: list[Cycle],
    options: Diagnosing,
    start: int,
    limit_mv: float,
    n_fit: int,
) -> tuple[Array, pd.DataFrame]:
    curves, seed = as_curves(cycles), options.seed + start
    novelty, converged, more = estimator.support.novelty(curves), np.ones(len(curves), bool), {}
    if options.refine:
        samples, diagnostics = refine(estimator, curves, options.n_samples, seed)
        converged = diagnostics.converged
        more = {"r_hat": diagnostics.r_hat, "effective_size": diagnostics.effective_size}
    else:
        samples = estimator.draw(curves, options.n_samples, seed)
    fit_mv = _fit_error_mv(estimator, curves, samples[:, :n_fit])
    judged = [
        verdicts.judge(verdicts.Evidence(cycle.curves, *facts), estimator.task, limit_mv)
        for cycle, *facts in zip(cycles, samples, novelty, fit_mv, converged, strict=True)
    ]
    verdict, reason = zip(*judged, strict=True)
    return samples, pd.DataFrame(
        {"voltage_mae_mv": fit_mv, "verdict": verdict, "reason": reason, **more}
    )


def _fit_error_mv(estimator: Estimator, curves: Curves, samples: Array) -> Array:
    replayed_v = np.ma.masked_invalid(estimator.task.voltages_at(curves, samples))
    error_v = np.ma.median(replayed_v, axis=1).filled(np.nan) - curves.voltage_v
    return 1e3 * np.abs(error_v).mean(axis=(1, 2))


def _first_row(rows: Array, numbers: Array, usable: Array, options: Diagnosing) -> int:
    wanted = usable[rows] if options.first_cycle is None else numbers[rows] == options.first_cycle
    return int(rows[wanted.argmax()])


def _modes(
    estimator: Estimator, samples: Array, life: Life, usable: Array, results: pd.DataFrame
) -> pd.DataFrame:
    own = samples[life.rows[0] : life.rows[-1] + 1]
    losses = ageing.losses(estimator.task, own, life.first - life.rows[0])
    table = pd.DataFrame(index=life.rows)
    for mode in ageing.MODES:
        if mode in losses:
            table = table.assign(**losses[mode].columns(mode))
            table.loc[~(usable[life.rows] & usable[life.first]), f"{mode}_status"] = "untrusted"
        elif mode in ageing.MAIN_MODES:
            empty = {f"{mode}{end}": np.nan for end in ("", "_sd", "_low", "_high")}
            table = table.assign(**empty, **{f"{mode}_status": "fixed"})
    return table.assign(first_cycle=results["cycle"][life.first])
