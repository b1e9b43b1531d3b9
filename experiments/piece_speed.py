"""A piece's time and error, beside the shipped estimator's and PyBOP's. Run it on an idle machine.

It needs the `peers` extra, and the estimator of any_protocol.py. Everything runs on one core.
"""

import timeit

import numpy as np
import pandas as pd
import pybop_peer
from any_protocol import charges, pieces_of, virtual_estimator
from common import measured_file, record_part

import batfit_lab as bl
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.cyclers.reader import from_table
from batfit_lab.diagnosis.amortised.any_use import PieceReader
from batfit_lab.diagnosis.amortised.fixed_protocol import Sampling
from batfit_lab.diagnosis.history.pieces import as_paths, gather_pieces

KINDS, COMPARED_CYCLES = ("whole cycle", "charge 0.1 to 0.8"), (10, 20, 30)
N_SAMPLES, COPIES = 100, 16


def least_ms(action: object, repeats: int = 5) -> float:
    return 1e3 * min(timeit.repeat(action, number=1, repeat=repeats))


def truth_of(name: str) -> pd.DataFrame:
    truth = pd.read_csv(measured_file(f"virtual/{name}/truth.csv"))
    return truth.set_index("cycle")[list(MAIN_MODES)]


def ours(estimator: object, log: pd.DataFrame) -> dict[str, object]:
    cell_type = estimator.task.cell_type
    history = gather_pieces("", {"": from_table(log, "")}, None, cell_type)
    paths, n = as_paths(history, cell_type), len(history.cycles)
    many, samples = paths[np.arange(COPIES * n) % n], estimator.sample(paths, N_SAMPLES, 0)
    network_ms = least_ms(lambda: estimator.sample(many, N_SAMPLES)) / len(many)
    found: dict[str, object] = {"network_ms": network_ms}
    for way, refine in (("checked", False), ("refined", True)):
        reader = PieceReader(estimator, Sampling(refine=refine), threads=1)
        found[f"{way}_ms"] = network_ms + least_ms(lambda r=reader: r.fit(history, samples)) / n
        results = bl.infer(log, estimator=estimator, baseline="type", refine=refine).results
        errors = results.set_index("cycle")[list(MAIN_MODES)] - truth_of("nmc532_sibling")
        found[f"{way}_error"] = 100 * errors.loc[list(COMPARED_CYCLES)].abs().mean().to_numpy()
    return found


def tried_plans() -> dict[str, float]:
    """PyBOP's mean error with each, on the first cell's last cycle."""
    last = bl.read_cycler(measured_file("virtual/nmc532/cycles.csv.gz")).query("cycle == 30")
    pieces, truth = (last, charges(last, 0.1, 0.8)), truth_of("nmc532").loc[30].to_numpy()
    return {
        plan: 100 * np.abs([pybop_peer.fit(each, plan)[0] - truth for each in pieces]).mean()
        for plan in pybop_peer.PLANS
    }


def theirs(log: pd.DataFrame, plan: str) -> dict[str, object]:
    fits = [pybop_peer.fit(log[log["cycle"] == each], plan) for each in COMPARED_CYCLES]
    losses, seconds = map(np.array, zip(*fits, strict=True))
    errors = losses - truth_of("nmc532_sibling").loc[list(COMPARED_CYCLES)].to_numpy()
    return {"pybop_ms": 1e3 * seconds.mean(), "pybop_error": 100 * np.abs(errors).mean(axis=0)}


if __name__ == "__main__":
    estimator, shipped, pieces = (
        bl.load(virtual_estimator()),
        bl.load("xcel_discharge"),
        pieces_of("nmc532_sibling"),
    )
    curve, tried = bl.simulate(), tried_plans()
    found = {kind: ours(estimator, pieces[kind]) for kind in KINDS}
    one_curve_ms = least_ms(lambda: shipped.sample(curve, 1000), 200)
    found = {kind: found[kind] | theirs(pieces[kind], min(tried, key=tried.get)) for kind in KINDS}
    record_part("any_protocol", "speed", found | {"one_curve_ms": one_curve_ms, "pybop": tried})
