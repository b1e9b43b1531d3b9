"""One self-contained HTML page about a diagnosis."""

from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from batfit_lab.base.version import __version__
from batfit_lab.cells.factors import FACTORS
from batfit_lab.cyclers.matching import as_curves, count_reasons
from batfit_lab.diagnosis import verdicts
from batfit_lab.diagnosis.ageing import MAX_PRIOR_SHARE, MODES
from batfit_lab.diagnosis.each_cycle import Diagnosis, Life
from batfit_lab.diagnosis.reference import rows_for
from batfit_lab.reports import cell_plots
from batfit_lab.reports.corner import corner
from batfit_lab.reports.drawing import data_uri

BAND_SAMPLES = 200
MAX_CELLS_DRAWN = 24
MAX_DETAILS = 4
MAX_REASONS = 20


def render_report(
    diagnosis: Diagnosis,
    reference: pd.DataFrame | None = None,
    label: str = "reference",
    note: str = "",
) -> str:
    task, results = diagnosis.estimator.task, diagnosis.results
    modes = [m for m in MODES if m != "lli_dis" and m in results and results[m].notna().any()]
    environment = Environment(
        loader=PackageLoader("batfit_lab.reports", "."), autoescape=True,
        undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    return environment.get_template("report.html.jinja").render(
        version=__version__,
        note=note,
        task=task,
        training=diagnosis.estimator.training,
        refined="r_hat" in results,
        counts=results["verdict"].value_counts().to_dict(),
        median_fit_mv=results["voltage_mae_mv"].median(),
        lives=[
            _life(diagnosis, life, modes, reference, label)
            for life in diagnosis.lives[:MAX_CELLS_DRAWN]
        ],
        n_cells=len(diagnosis.lives),
        details=[_detail(diagnosis, row) for row in _detailed_rows(diagnosis)],
        mode_names=[MODES[mode] for mode in modes],
        rows=[
            row | {"modes": [describe_mode(row, mode) for mode in modes]}
            for row in results.to_dict("records")
        ],
        skipped={f: count_reasons(m.skipped)[:MAX_REASONS] for f, m in diagnosis.matches.items()},
    )


def describe_mode(row: Any, mode: str) -> str:
    """A number only where it is one to believe."""
    if row[f"{mode}_status"] != "resolved":
        return str(row[f"{mode}_status"])
    if row[mode] == row[f"{mode}_sd"] == 0:
        return "first cycle"
    return f"{100 * row[mode]:.1f} ± {100 * row[f'{mode}_sd']:.1f} %"


def _life(
    diagnosis: Diagnosis, life: Life, modes: list[str], reference: pd.DataFrame | None, label: str
) -> dict[str, Any]:
    results = diagnosis.results.iloc[life.rows]
    shown: dict[str, Any] = {
        "name": life.name,
        "first": diagnosis.results.iloc[life.first],
        "n": len(results),
    }
    if len(results) > 1:
        if reference is not None:
            reference = rows_for(reference, set(results["file"]), len(diagnosis.lives) == 1)
        last = results.iloc[-1]
        shown |= {
            "last": last["cycle"],
            "latest": {MODES[m]: describe_mode(last, m) for m in modes},
        }
        shown["modes"] = data_uri(cell_plots.life(results, reference, label)) if modes else None
        samples = diagnosis.samples[life.rows[0] : life.rows[-1] + 1]
        shown["factors"] = data_uri(
            cell_plots.factors_over_life(results, samples, diagnosis.estimator.names)
        )
    return shown


def _detailed_rows(diagnosis: Diagnosis) -> list[int]:
    """All of a few cycles; else the first, the last and the worst."""
    results = diagnosis.results
    if len(results) <= MAX_DETAILS:
        return list(range(len(results)))
    worst = int(results["voltage_mae_mv"].fillna(np.inf).argmax())
    return sorted({diagnosis.lives[0].first, len(results) - 1, worst})


def _detail(diagnosis: Diagnosis, row: int) -> dict[str, Any]:
    task, samples, cycle = diagnosis.estimator.task, diagnosis.samples[row], diagnosis.cycles[row]
    replayed_v = task.voltages_at(as_curves([cycle]), samples[None, :BAND_SAMPLES])[0]
    replayed_v = replayed_v[np.isfinite(replayed_v).all(axis=(1, 2))]
    prior_sd = task.prior.sample(4096, np.random.default_rng(0)).std(axis=0)
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    result = diagnosis.results.iloc[row]
    return {
        "result": result,
        "usable": result["verdict"] in verdicts.USABLE,
        "fit": data_uri(cell_plots.fit(cycle, replayed_v, task.simulator.protocol)),
        "corner": data_uri(corner({"posterior": samples}, task.prior.names)),
        "factors": [
            {
                "name": name, "meaning": FACTORS[name].meaning, "range": task.prior.ranges[name],
                "mean": samples[:, k].mean(), "sd": samples[:, k].std(),
                "low": low[k], "high": high[k],
                "resolved": samples[:, k].std() <= MAX_PRIOR_SHARE * prior_sd[k],
            }
            for k, name in enumerate(task.prior.names)
        ],
    }  # fmt: skip
