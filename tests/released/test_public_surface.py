"""What docs/formats.md promises. Add to these lists; never take from them."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xcel_lives
from helpers import ROOT, cli
from omegaconf import OmegaConf

import batfit_lab as bl
from batfit_lab.studies.config import load_config

RELEASED = json.loads(Path(__file__).with_name("options.json").read_text())


def arguments(function):
    """As in 'a b * c'. Later releases may only add to either part."""
    listed = inspect.signature(function).parameters.values()
    by_place = [each.name for each in listed if each.kind != each.KEYWORD_ONLY]
    return by_place, {each.name for each in listed}


def test_functions_and_their_arguments(surrogate_run):
    estimator, surrogate = bl.load("xcel_discharge"), bl.load(surrogate_run)
    for function, promised in (
        (bl.simulate, "factors * physics protocol cell solver temperature_k threads"),
        (bl.Curves, "t_end_s voltage_v outcome current_a *"),
        (bl.read_cycler, "path * columns units sign sheet channel capacity_ah"),
        (bl.replay, "time_s current_a factors * physics cell start temperature_k threads"),
        (
            bl.diagnose,
            "sources * anode cathode same_cell cycles first_cycle reference seed threads",
        ),
        (bl.load, "source *"),
        (estimator.sample, "curves n_samples seed *"),
        (estimator.refine, "curves n_samples seed * return_diagnostics"),
        (estimator.to_arviz, "samples *"),
        (surrogate.voltage_v, "time_s theta *"),
    ):
        by_place, by_name = (part.split() for part in promised.split("*"))
        assert arguments(function)[0][: len(by_place)] == by_place
        assert set(by_name) <= arguments(function)[1]
    assert (
        estimator.names == surrogate.names == ["i0_a", "ds_c", "x0_a", "x0_c", "i0_c", "eps_am_c"]
    )


def test_classes_and_codes():
    curves = bl.simulate({"x0_a": [0.8, 0.9]})
    assert (curves.t_end_s.shape, curves.outcome.shape, curves.ok.shape) == ((2, 1), (2, 1), (2,))
    assert curves.voltage_v.shape == curves.time_s.shape == (2, 1, 256)
    assert curves.current_a.shape == (2, 1, 256)
    assert len(curves[0]) == 1
    codes = (
        "CUTOFF TIME_LIMIT IMPOSSIBLE_CELL STARTS_PAST_CUTOFF ELECTROLYTE_OUT_OF_RANGE "
        "STOICHIOMETRY_OUT_OF_RANGE SOLVER_FAILURE"
    )
    assert [bl.Outcome[name] for name in codes.split()] == list(range(7))
    assert issubclass(bl.InputError, ValueError)
    assert issubclass(bl.TrustWarning, UserWarning)
    assert bl.__version__


@pytest.mark.parametrize("case", RELEASED["options"])
def test_commands_keep_their_options(case):
    command, *words = case.split()
    config, absent = OmegaConf.create(load_config(command, words)), object()
    for key in RELEASED["options"][case].split():
        assert OmegaConf.select(config, key, default=absent) is not absent, key


def test_configurations_keep_their_names():
    assert [name for name in RELEASED["files"] if not (ROOT / f"{name}.yaml").exists()] == []


def test_the_columns_of_results_and_the_keys_of_samples(dual_run, tmp_path):
    task = bl.load(dual_run).task
    curves = task.simulate(xcel_lives.ageing_factors(task, 2))
    xcel_lives.as_cycler_table(curves, task.simulator.protocol).to_csv(tmp_path / "cell.csv")
    words = (tmp_path / "cell.csv", f"estimator={dual_run}", "refine=true", "n_samples=50")
    assert cli("infer", *words, f"out={tmp_path}") == 0
    modes = ("lli", "lam_pe", "lam_ne", "lli_dis", "lli_ch")
    promised = {
        *("file", "cycle", "first_cycle", "voltage_mae_mv", "verdict", "reason"),
        *("r_hat", "effective_size", "capacity_ah"),
        *(f"{name}_{end}" for name in task.prior.names for end in ("mean", "sd")),
        *(mode + end for mode in modes for end in ("", "_sd", "_low", "_high", "_status", "_ah")),
    }
    assert promised <= set(pd.read_csv(tmp_path / "results.csv"))
    skipped = {"file", "cycle", "start_s", "duration_s", "current_a", "reason"}
    assert skipped <= set(pd.read_csv(tmp_path / "skipped.csv"))
    assert {"names", "samples", "files", "cycles"} <= set(np.load(tmp_path / "samples.npz"))


def test_the_keys_of_metrics(flow_run, surrogate_run):
    found = json.loads((flow_run / "metrics.json").read_text())
    for key in ("pe", "pe_s", "ce", "ve_mv"):
        assert {key, f"{key}_interval", "val_pe", "val_ce", "val_score"} <= set(found)
    assert "mae_mv" in json.loads((surrogate_run / "metrics.json").read_text())


def test_the_columns_of_a_diagnosis(two_lives):
    for file, promised in RELEASED["columns"].items():
        is_a_blends = ("lam_graphite", "lam_silicon")
        names = {name for name in promised.split() if not name.startswith(is_a_blends)}
        assert names <= set(pd.read_csv(two_lives / file)), file


def test_the_columns_of_a_blend(blend_life):
    assert set(RELEASED["columns"]["results.csv"].split()) <= set(blend_life.results)
    assert set(RELEASED["columns"]["slow_curves.csv"].split()) <= set(blend_life.slow_curves)
