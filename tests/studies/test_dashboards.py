"""What W&B and TensorBoard are given, read back from their files, and runs side by side."""

import json
import shutil

import pandas as pd
import pytest
import yaml
from helpers import SMALL, cli, run_apart

import batfit_lab as bl

pytestmark = pytest.mark.usefixtures("no_panels")
EVALUATE = ("n_test=20", "ve_curves=2", "n_samples=20")


def wandb_records(path):
    from wandb.proto.wandb_internal_pb2 import Record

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


def parts_of(folder):
    """Each offline part's run, its records, and the keys of its history."""
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        records = wandb_records(path)
        keys = {item.key or item.nested_key[0] for each in records for item in each.history.item}
        yield next(each.run for each in records if each.HasField("run")), records, keys


@pytest.fixture(scope="module")
def multirun(tmp_path_factory):
    """By a user who has logged in, and then said `wandb offline`."""
    home = tmp_path_factory.mktemp("dashboards")
    (home / "settings").write_text("[default]\nmode = offline\nbase_url = http://127.0.0.1:9\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WANDB_CONFIG_DIR", str(home))
        patch.setenv("WANDB_API_KEY", "0" * 40)
        varied = ("model.learning_rate=0.001,0.01", "seed=0,1", "model.steps=50")
        logging = ("logger=wandb", "logger.tags=[a,b]")
        printed = run_apart(
            "train", "-m", *SMALL, *varied, *logging, f"out={home / 'outputs/rates'}"
        )
    return home / "outputs/rates", printed


def test_wandb_gets_names_presets_a_group_and_the_curves(multirun):
    ((run, records, logged),) = parts_of(folder := multirun[0] / "1")
    config = {item.key: json.loads(item.value_json) for item in run.config.update}
    assert run.display_name == "model.learning_rate=0.001 seed=1"
    assert (run.run_group, list(run.tags), run.job_type) == ("rates", ["a", "b"], "train")
    assert config["presets"].items() >= {"data": "comparison_discharge", "regime": "quick"}.items()
    assert logged >= {"train_loss", "val_loss", "learning_rate", "gradient_norm", "examples_per_s"}
    assert logged >= {"val_pe/i0_a", "comparison", "figures/loss"}
    summary = {item.key: item.value_json for each in records for item in each.summary.update}
    found = json.loads((folder / "metrics.json").read_text())
    assert float(summary["pe/x0_a"]) == found["pe_by_factor"]["x0_a"]
    (model,) = [each.artifact for each in records if each.artifact.type == "model"]
    assert {each.path for each in model.manifest.contents} == {
        "estimator.json",
        "weights.safetensors",
    }


def test_an_evaluation_continues_its_run_after_the_folder_has_moved(multirun, tmp_path):
    moved = shutil.copytree(multirun[0] / "0", tmp_path / "moved", symlinks=True)
    words = (f"estimator={moved}", "noise=paper_x4", "logger=wandb", "logger.mode=offline")
    run_apart("evaluate", *words, *EVALUATE, f"out={tmp_path / 'out'}")
    (trained, _, _), (evaluated, _, logged) = parts_of(moved)
    assert evaluated.run_id == trained.run_id
    assert evaluated.resume
    assert {"evaluate_paper_x4/pe", "evaluate_paper_x4/coverage/x0_a"} <= logged
    assert next(parts_of(multirun[0] / "1"))[0].run_id != trained.run_id


def test_a_multirun_ends_with_means_over_seeds(multirun, flow_run, tmp_path):
    out, printed = multirun
    runs, seeds = pd.read_csv(out / "comparison.csv"), pd.read_csv(out / "seeds.csv")
    assert ((runs["pe_low"] < runs["pe"]) & (runs["pe"] < runs["pe_high"])).all()
    assert list(seeds["runs"]) == ["model.learning_rate=0.001", "model.learning_rate=0.01"]
    assert list(seeds["n_seeds"]) == [2, 2]
    for key in ("pe", "pe/x0_a"):
        one, other = runs[key][:2]
        assert seeds[key][0] == pytest.approx((one + other) / 2)
        half_width = 12.706 * abs(one - other) / 2  # Student's, with one degree of freedom
        assert seeds[f"{key}_high"][0] == pytest.approx(seeds[key][0] + half_width, rel=1e-4)
    assert "model.learning_rate=0.01 (n=2)" in printed
    assert cli("compare", out, flow_run, f"out={tmp_path}") == 0
    assert list(pd.read_csv(tmp_path / "seeds.csv")["n_seeds"]) == [2, 2, 1]
    damaged = shutil.copytree(out / "0", tmp_path / "0", ignore=shutil.ignore_patterns("wandb"))
    shutil.copy(out / "comparison.csv", damaged / "metrics.json")
    assert cli("compare", damaged, f"out={tmp_path}") == 2


def test_a_saved_config_reruns_and_tensorboard_gets_it_all(multirun, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    def weights(run):
        return (run / "estimator/weights.safetensors").read_bytes()

    first, second, out = multirun[0] / "0", multirun[0] / "1", tmp_path / "again"
    flags = ("--config-path", first, "--config-name=config")
    assert cli("train", *flags, "seed=1", "logger=tensorboard", f"out={out}") == 0
    assert weights(out) == weights(second)
    assert yaml.safe_load((out / "config.yaml").read_text())["presets"]["regime"] == "quick"
    words = (f"estimator={out}", "logger=tensorboard", f"out={tmp_path / 'evaluated'}")
    assert cli("evaluate", *words, *EVALUATE) == 0
    events = EventAccumulator(str(out / "tensorboard")).Reload()
    assert {"test/pe", "test/pe/i0_a", "gradient_norm", "evaluate/pe"} <= set(
        events.Tags()["scalars"]
    )
    assert {"figures/loss", "evaluate/joint_coverage"} <= set(events.Tags()["images"])
    hyperparameters = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert b"model/learning_rate" in hyperparameters


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        ({"callbacks": {"x": {"_target_": "os.getcwd"}}}, (), "trust=[os.getcwd]"),
        ({"init_from": "${oc.env:HOME}"}, (), "only describes"),
        ({"hydra": {"callbacks": {}}}, (), "not a run's config.yaml"),
        ({}, ("regime=standard",), "already holds"),
    ],
)
def test_a_saved_config_is_data(multirun, tmp_path, change, words, message):
    saved = yaml.safe_load((multirun[0] / "0/config.yaml").read_text()) | change
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(saved))
    with pytest.raises(bl.InputError) as refusal:
        bl.train(tmp_path / "config.yaml", *words, f"out={tmp_path / 'out'}")
    assert message in str(refusal.value)
