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


def wandb_records(folder):
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    content, records, pending, at = path.read_bytes(), [], b"", 7
    while at + 7 <= len(
        content
    ):  # LevelDB's log: blocks of 32 KiB, each piece under 7 bytes of header
        if (left := 32768 - at % 32768) < 7:
            at += left
            continue
        length, kind = int.from_bytes(content[at + 4 : at + 6], "little"), content[at + 6]
        pending, at = pending + content[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):
            records.append(Record.FromString(pending))
            pending = b""
    return records


def test_wandb_offline_logs_one_run_for_each_trial(tmp_path):
    run_apart(
        *own_sweep(tmp_path, {"model.encoder.width": [8, 16]}),
        "logger=wandb",
        "logger.mode=offline",
    )
    ids = set()
    for number, width in enumerate((8, 16)):
        folder = tmp_path / f"out/trial_00{number}"
        records = wandb_records(folder)
        run = next(each.run for each in records if each.HasField("run"))
        config = {item.key: json.loads(item.value_json) for item in run.config.update}
        assert (run.run_group, config["model"]["encoder"]["width"]) == ("mine", width)
        logged = {item.key or item.nested_key[0] for each in records for item in each.history.item}
        assert {"train_loss", "val_loss", "comparison", "figures/loss"} <= logged
        summary = {item.key: item.value_json for each in records for item in each.summary.update}
        assert float(summary["pe"]) == json.loads((folder / "metrics.json").read_text())["pe"]
        (model,) = [each.artifact for each in records if each.artifact.type == "model"]
        assert {entry.path for entry in model.manifest.contents} == {
            "estimator.json",
            "weights.safetensors",
        }
        ids.add(run.run_id)
    assert len(ids) == 2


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
