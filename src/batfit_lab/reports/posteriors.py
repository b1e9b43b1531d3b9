"""The factors of a few cycles, as the report shows them."""

from typing import Any

import numpy as np

from batfit_lab.cells.factors import FACTORS
from batfit_lab.diagnosis.ageing import MAX_PRIOR_SHARE
from batfit_lab.diagnosis.each_cycle import Diagnosis
from batfit_lab.diagnosis.findings import USABLE
from batfit_lab.reports.corner import corner
from batfit_lab.reports.drawing import data_uri

MAX_DETAILS = 4


def details(diagnosis: Diagnosis) -> list[dict[str, Any]]:
    """All of a few cycles; else the first, the last and the worst. The last has a corner plot."""
    results, rows = diagnosis.results, list(range(len(diagnosis.results)))
    if len(results) > MAX_DETAILS:
        worst = int(results["voltage_mae_mv"].fillna(np.inf).argmax())
        rows = sorted({diagnosis.cells[0].first, len(results) - 1, worst})
    return [_detail(diagnosis, row, row == rows[-1]) for row in rows]


def _detail(diagnosis: Diagnosis, row: int, with_corner: bool) -> dict[str, Any]:
    prior, samples = diagnosis.estimator.task.prior, diagnosis.samples[row]
    prior_sd = prior.sample(4096, np.random.default_rng(0)).std(axis=0)
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    result = diagnosis.results.iloc[row]
    return {
        "result": result,
        "usable": result["verdict"] in USABLE,
        "corner": with_corner and data_uri(corner({"posterior": samples}, prior.names)),
        "factors": [
            {
                "name": name, "meaning": FACTORS[name].meaning, "range": prior.ranges[name],
                "mean": samples[:, k].mean(), "sd": samples[:, k].std(),
                "low": low[k], "high": high[k],
                "resolved": samples[:, k].std() <= MAX_PRIOR_SHARE * prior_sd[k],
            }
            for k, name in enumerate(prior.names)
        ],
    }  # fmt: skip
