import json

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import cli, kill_when, run_apart
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from batfit_lab.evaluation.scaling import scaling_study, scores_by_size, size_needed, trend
from batfit_lab.models.recipe import parse_recipe
from batfit_lab.studies.config import CONF, resolve
from batfit_lab.studies.definition import as_overrides, read_sweep
from batfit_lab.studies.journal import open_trial
from batfit_lab.studies.run import Plan

pytestmark = pytest.mark.usefixtures("no_panels")


def own_sweep(tmp_path, search, **more):
    definition = {
        "fixed": read_sweep("smoke").fixed | more.pop("fixed", {}),
        "search": search,
        **more,
    }
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(definition))
    return "train", "-m", f"sweep={tmp_path / 'mine.yaml'}", f"out={tmp_path / 'out'}"


def trials(out):
    return pd.read_csv(out / "trials.csv")


@pytest.mark.parametrize(("name", "size"), [("cnpe_paper", 324), ("surrogate_paper", 36)])
def test_the_published_grids_expand_to_distinct_valid_configs(name, size):
    sweep = read_sweep(name)
    with initialize_config_dir(str(CONF), version_base="1.3"):  # composing each takes minutes
        base = compose("train", as_overrides(sweep.fixed))
    configs = []
    for point in sweep.grid():
        for key, value in point.items():
            OmegaConf.update(base, key, value)
        configs.append(resolve(base))
    assert len({parse_recipe(config["model"]) for config in configs}) == size
    assert Plan.of(configs[-1]).options.data.n_train == 90_000


def test_a_killed_sweep_does_only_the_missing_trials(tmp_path, capsys):
    words = ("train", "-m", "sweep=smoke", f"out={tmp_path}")
    kill_when((tmp_path / "trial_001/checkpoints/last.ckpt").exists, *words)
    first = tmp_path / "trial_000/metrics.json"
    written_ns = first.stat().st_mtime_ns
    with (tmp_path / "study.journal").open("a") as journal:
        journal.write('{"op_code": 4, "wor')  # as if the kill had come in mid-write
    assert cli(*words) == 0
    table = trials(tmp_path)
    assert list(table["state"]) == ["complete"] * 4
    assert not table.duplicated(list(read_sweep("smoke").search)).any()
    assert first.stat().st_mtime_ns == written_ns
    np.testing.assert_allclose(table["val_score"], table["val_pe"] + table["val_ce"], rtol=1e-6)
    best = yaml.safe_load((tmp_path / "best.yaml").read_text())
    assert (
        best["model"]["learning_rate"] == table["model.learning_rate"][table["val_score"].idxmin()]
    )
    capsys.readouterr()
    assert cli(*words) == 0
    assert "Trial " not in capsys.readouterr().out
    assert cli(*words, "noise=paper_x4") == 2


def test_a_nan_trial_and_a_crash_are_recorded_and_the_rest_go_on(tmp_path):
    assert cli(*own_sweep(tmp_path, {"model.learning_rate": [1e30, -1, 0.01]})) == 0
    table = trials(tmp_path / "out")
    assert list(table["state"]) == ["failed", "failed", "complete"]
    assert "NaN" in table["error"][0]


def test_tpe_prunes_a_hopeless_trial(tmp_path):
    search = {"model.learning_rate": {"low": 1e-6, "high": 1e-2, "log": True}}
    words = own_sweep(
        tmp_path,
        search,
        sampler="tpe",
        n_trials=6,
        pruner="median",
        objective="val_loss",
        fixed={"model.steps": 250, "model.encoder.width": 8},
    )
    assert cli(*words) == 0
    table = trials(tmp_path / "out")
    assert table["model.learning_rate"].nunique() == 6
    assert set(table["state"]) == {"complete", "pruned"}
    assert (table["steps"][table["state"] == "pruned"] < 250).all()


def test_submitits_local_launcher_with_ddp_in_a_trial(tmp_path):
    words = own_sweep(tmp_path, {"trainer.devices": [2]})
    run_apart(*words, "hydra/launcher=submitit_local")
    assert list(trials(tmp_path / "out")["state"]) == ["complete"]
    assert list((tmp_path / "out/.submitit").rglob("*_result.pkl"))


def test_the_slurm_launcher_composes():
    shown = yaml.safe_load(
        run_apart(
            "train",
            "hydra/launcher=slurm",
            "trainer.devices=4",
            "--cfg=all",
            "--package=hydra.launcher",
            "--resolve",
        )
    )
    assert shown["_target_"].endswith("SlurmLauncher")
    assert (shown["tasks_per_node"], shown["gpus_per_node"]) == (4, 4)
    assert shown["max_num_timeout"] > 0


def test_the_pruner_follows_the_objective_and_early_stopping_still_stops(tmp_path, capsys):
    stop = (
        "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val_pe,stopping_threshold:99}"
    )
    words = own_sweep(
        tmp_path,
        {"model.learning_rate": [0.01]},
        objective="val_pe/x0_a",
        fixed={"+callbacks.stop": stop},
    )
    assert cli(*words, "objective=pe") == 2
    assert "val_pe/x0_a" in capsys.readouterr().err
    assert cli(*words) == 0
    out = tmp_path / "out"
    found = json.loads((out / "trial_000/metrics.json").read_text())
    assert found["steps"] == 50
    (trial,) = open_trial(out, 0).study.trials
    assert trial.value == found["val_pe_by_factor"]["x0_a"]
    logged = pd.read_csv(next(out.glob("trial_000/logs/*/metrics.csv")))["val_pe/x0_a"].dropna()
    np.testing.assert_allclose(list(trial.intermediate_values.values()), logged, rtol=1e-6)
    assert cli(*words, "objective=val_ce") == 2
    assert "holds a sweep for val_pe/x0_a" in capsys.readouterr().err


def test_the_size_within_five_per_cent_and_the_trend():
    sizes = np.geomspace(1e3, 1e6, 12)
    assert size_needed(sizes, 10 + 1e4 / sizes) == pytest.approx(1e4 / 0.5105, rel=0.02)
    line = trend(np.array([6, 16, 27]), np.array([7e3, 17e3, 28e3]))
    assert line == pytest.approx({"intercept": 1e3, "slope": 1e3, "band_factor": 1.0})


def test_seeds_give_intervals_that_resolve_a_trend_only_if_there_is_one():
    rng = np.random.default_rng(0)

    def study(draws_per_factor, seeds):
        rows = [
            {"n_factors": d, "data.use_train": n, "seed": seed}
            | {"pe": 10 + (1e4 + draws_per_factor * d) / n, "ce": rng.normal(0, 0.03)}
            for d in (6, 16, 27)
            for n in np.geomspace(1e3, 1e6, 7)
            for seed in seeds
        ]
        table = pd.DataFrame(rows[1:]).assign(state="complete", val_score=0.0)
        return scaling_study(scores_by_size(table))

    growing, level = study(1e3, range(3)), study(0, range(3))
    low, high = growing["size_interval"][16]
    assert low < 2.6e4 / 0.5273 < high
    assert growing["trend"]["slope_interval"][0] > 0
    assert level["trend"]["slope_interval"][0] < 0 < level["trend"]["slope_interval"][1]
    assert "size_interval" not in study(1e3, [0])
