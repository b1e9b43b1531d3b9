"""Run NUTS through a surrogate, on simulated or measured curves, and write what it found."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from batfit_lab.base.errors import InputError, caution
from batfit_lab.base.files import write_csv, write_json
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.outside import Trust, is_outside
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.data.fresh import noisy_test_draws
from batfit_lab.data.noise import Noise
from batfit_lab.data.store import Split
from batfit_lab.data.task import Task
from batfit_lab.evaluation.comparison import score_samples
from batfit_lab.inference import export
from batfit_lab.inference.nuts import MAX_R_HAT, Nuts, NutsResult, run_nuts
from batfit_lab.inference.storage import load_surrogate
from batfit_lab.matching.files import find_cycles
from batfit_lab.matching.matches import as_curves
from batfit_lab.reports import drawing
from batfit_lab.reports.corner import corner
from batfit_lab.solvers.curves import Curves


class Options(Settings):
    surrogate: str
    trust: Trust = ()
    n_curves: Annotated[int, Field(ge=1, le=10**5)]
    noise: Noise
    seed: Seed


def _curves_to_sample(
    task: Task, options: Options, config: dict[str, Any], files: list[Path]
) -> tuple[Split | None, Curves, pd.DataFrame]:
    """Test draws if no file is given, their curves or the files', and a label for each."""
    if not files:
        test = noisy_test_draws(task, options.n_curves, options.seed)
        return test, test.curves, pd.DataFrame({"curve": np.arange(len(test))})
    matches = find_cycles(files, config, task.simulator)
    cycles = [(f, c) for f, each in matches.items() for c in each.cycles][: options.n_curves]
    numbers = [(file, cycle.number) for file, cycle in cycles]
    curves = as_curves([cycle for _, cycle in cycles])
    return None, curves, pd.DataFrame(numbers, columns=["file", "cycle"])


def sample_baseline(config: dict[str, Any], files: list[Path]) -> dict[str, Any]:
    options, settings = Options.pick(config), Nuts.pick(config)
    out = output_folder(config, ["metrics.json", "diagnostics.csv", "samples.npz"], files)
    export.import_arviz()
    surrogate = load_surrogate(options.surrogate, options.trust)
    task, names = replace(surrogate.task, noise=options.noise), surrogate.names
    if task.noise.outside or is_outside(task.prior.describe()):
        raise InputError(
            "NUTS needs our own prior and noise, for their densities in JAX. Use those."
        )
    test, curves, labels = _curves_to_sample(task, options, config, files)
    began = time.perf_counter()
    result = run_nuts(surrogate, curves, task.noise, settings, options.seed)
    table = labels.join(_diagnostics(result, names))
    found: dict[str, Any] = {
        "seconds_per_curve": (time.perf_counter() - began) / len(curves),
        "r_hat_median": table["r_hat"].median(),
        "effective_size_median": table["effective_size"].median(),
        "divergences": table["divergences"].sum(),
        "sigma_mv_median": table["sigma_mv"].median(),
        "converged_share": table["converged"].mean(),
        **settings.model_dump(),
    }
    samples = result.samples.reshape(len(curves), -1, len(names))
    stored = {
        "t_end_s": curves.t_end_s,
        "voltage_v": curves.voltage_v,
        "task_key": task.observation_key(),
        "converged": table["converged"].to_numpy(),
    }
    if test is not None:
        stored["truth"] = test.theta
        found |= score_samples(task, test, samples, surrogate, options.seed)[0]
    export.write_samples(out / "samples.npz", samples, names, sigma_mv=result.sigma_mv, **stored)
    export.write_arviz(out / "samples.nc", result.samples, names, diverging=result.diverging)
    write_csv(out / "diagnostics.csv", table)
    write_json(out / "metrics.json", found)
    truth = None if test is None else test.theta[0]
    drawing.save_all({"corner_0": corner({"mcmc": samples[0]}, names, truth)}, out)
    if n_unmixed := (~table["converged"]).sum():
        caution(
            f"{n_unmixed} of {len(table)} curve(s) have R-hat over {MAX_R_HAT}. They are marked in "
            "diagnostics.csv. Raise kept, and then warm_up."
        )
    return found


def _diagnostics(result: NutsResult, names: list[str]) -> pd.DataFrame:
    """A row for each curve, with its worst factor's R-hat and effective size."""
    columns = {
        "r_hat": result.r_hat.max(axis=1),
        "converged": result.r_hat.max(axis=1) <= MAX_R_HAT,
        "effective_size": result.effective_size.min(axis=1),
        "divergences": result.diverging.sum(axis=(1, 2)),
        "sigma_mv": result.sigma_mv.mean(axis=(1, 2)),
    }
    for k, name in enumerate(names):
        values = result.samples[..., k]
        columns |= {f"{name}_mean": values.mean(axis=(1, 2)), f"{name}_sd": values.std(axis=(1, 2))}
    return pd.DataFrame(columns)
