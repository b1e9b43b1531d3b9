"""The factors of a few cycles, as the report shows them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array
from batfit_lab.cells.factors import any_factor
from batfit_lab.data.prior import Prior
from batfit_lab.diagnosis.amortised.fixed_protocol import Inferred
from batfit_lab.diagnosis.findings.verdicts import USABLE
from batfit_lab.diagnosis.quantities.modes import MAX_PRIOR_SHARE
from batfit_lab.reports.corner import corner
from batfit_lab.reports.drawing import data_uri

MAX_DETAILS = 4


def details(prior: Prior, cells: Sequence[Inferred]) -> list[dict[str, Any]]:
    """All of a few cycles; else the first, the last and the worst. The last has a corner plot."""
    results = pd.concat([each.findings.results for each in cells], ignore_index=True)
    samples, rows = [cycle for each in cells for cycle in each.samples], list(range(len(results)))
    if len(results) > MAX_DETAILS:
        worst = int(results["voltage_mae_mv"].fillna(np.inf).argmax())
        rows = sorted({cells[0].findings.first or 0, len(results) - 1, worst})
    return [_detail(prior, samples[row], results.iloc[row], row == rows[-1]) for row in rows]


def _detail(prior: Prior, samples: Array, result: Any, with_corner: bool) -> dict[str, Any]:
    prior_sd = prior.sample(4096, np.random.default_rng(0)).std(axis=0)
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    factors = [
        {"name": name, "meaning": any_factor(name).meaning, "range": prior.ranges[name]}
        | {"mean": own.mean(), "sd": own.std(), "low": low[k], "high": high[k]}
        | {"resolved": own.std() <= MAX_PRIOR_SHARE * prior_sd[k]}
        for k, (name, own) in enumerate(zip(prior.names, samples.T, strict=True))
    ]
    return {
        "result": result,
        "usable": result["verdict"] in USABLE,
        "corner": with_corner and data_uri(corner({"posterior": samples}, prior.names)),
        "factors": factors,
    }
