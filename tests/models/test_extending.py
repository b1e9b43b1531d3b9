"""Parts from outside the package, and what a configuration may and may not say."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import xcel_lives
from helpers import ROOT, SMALL, TINY, cli, kill_when, run_apart

import batfit_lab as bl
from batfit_lab.data.building import build_task
from batfit_lab.models.custom import Custom, CustomEncoder
from batfit_lab.studies.config import load_config

pytestmark = pytest.mark.usefixtures("no_panels")
ENCODER, HEAD = "examples.parts.PooledEncoder", "examples.parts.StudentHead"
OWN_PARTS = (
    "--config-dir", ROOT / "examples" / "conf", "model/encoder=pooled", "model/head=custom",
    f"model.head._target_={HEAD}", "+model.head.degrees=8", "model.optimiser=adamw",
)  # fmt: skip


@pytest.fixture(autouse=True)
def _in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.syspath_prepend(ROOT)


def logged(out):
    return pd.concat(map(pd.read_csv, out.glob("logs/*/metrics.csv"))).dropna(subset="val_loss")


def test_outside_parts_train_and_load_only_if_trusted(tmp_path):
    out, notes = tmp_path / "run", tmp_path / "pe.txt"
    callback = ("+callbacks.pe._target_=examples.parts.WritePe", f"+callbacks.pe.path={notes}")
    estimator = bl.train(*TINY, *OWN_PARTS, *callback, "logger=tensorboard", f"out={out}")
    np.testing.assert_allclose(np.loadtxt(notes)[:, 1], logged(out)["val_pe"], rtol=1e-5)
    assert list(out.glob("tensorboard/**/events.*"))
    assert estimator.network.head.own.degrees == 8
    for trust in ([], [ENCODER]):
        with pytest.raises(bl.InputError, match=HEAD):
            bl.load(out, trust=trust)
    curves, again = bl.simulate(), bl.load(out, trust=[ENCODER, HEAD])
    np.testing.assert_array_equal(again.sample(curves, 5, 0), estimator.sample(curves, 5, 0))
    words = (f"estimator={out}", f"trust=[{ENCODER},{HEAD}]", f"out={tmp_path / 'more'}")
    assert cli("explain", words[0], words[2]) == 2
    assert cli("explain", *words, "n_curves=2", "n_background=2") == 0
    assert cli("evaluate", *words, "n_test=20", "ve_curves=2") == 0
    log = xcel_lives.as_cycler_table(curves, again.task.simulator.protocol)
    assert len(bl.infer(log, estimator=out, trust=[ENCODER, HEAD]).results) == 1


def test_outside_parts_resume_in_a_sweep(tmp_path):
    (tmp_path / "sweep.yaml").write_text("search: {model.encoder.width: [8]}")
    out = tmp_path / "study"
    words = ("train", "-m", f"sweep={tmp_path / 'sweep.yaml'}", *TINY, *OWN_PARTS, f"out={out}")
    kill_when((out / "trial_000/checkpoints/last.ckpt").exists, *words, "model.steps=300")
    assert "Resuming from step" in run_apart(*words, "model.steps=300")
    assert bl.load(out / "trial_000", trust=[ENCODER, HEAD]).training["steps"] == 300


def test_outside_parts_train_under_ddp(tmp_path):
    run_apart("train", *TINY, *OWN_PARTS, "trainer.devices=2", f"out={tmp_path}")
    assert json.loads((tmp_path / "metrics.json").read_text())["steps"] == 100


def test_an_outside_encoder_sees_a_holds_own_current_and_voltage():
    task = build_task(load_config("train", ["protocol=cccv", "prior=ageing", "physics=spme"]))
    curves = task.simulator.run({})
    seen = task.as_observed(curves)
    observed = CustomEncoder(Custom.parse({"_target_": ENCODER}), task).observe(
        torch.tensor(seen.t_end_s), torch.tensor(seen.voltage_v)
    )
    for name in ("time_s", "current_a", "voltage_v"):
        np.testing.assert_allclose(getattr(observed, name), getattr(curves, name), 1e-5, 1e-4)


def test_lightnings_own_parts_and_arguments_pass_through(tmp_path):
    words = (
        "model.steps=400",
        "+callbacks.stop={_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val_pe}",
        "+callbacks.stop.stopping_threshold=99",
        "+callbacks.keep._target_=lightning.pytorch.callbacks.ModelCheckpoint",
        "model.optimiser={_target_:torch.optim.SGD,momentum:0.9}",
        "model.schedule=torch.optim.lr_scheduler.CosineAnnealingLR",
        "+logger.mine._target_=lightning.pytorch.loggers.CSVLogger",
        "+logger.mine.name=mine",
    )
    bl.train(*SMALL, *words, f"out={tmp_path}")
    last = torch.load(tmp_path / "checkpoints" / "last.ckpt")
    assert last["global_step"] == 50
    assert last["optimizer_states"][0]["param_groups"][0]["momentum"] == 0.9
    assert last["lr_schedulers"][0]["T_max"] == 400
    assert list(tmp_path.glob("mine/*/metrics.csv"))


def test_accumulated_batches_are_different_ones(tmp_path, monkeypatch):
    from batfit_lab.data.module import DeviceData

    taken, take = [], DeviceData._take
    monkeypatch.setattr(DeviceData, "_take", lambda self, k: taken.append(k) or take(self, k))
    bl.train(*SMALL, "+trainer.accumulate_grad_batches=2", f"out={tmp_path}")
    assert taken == list(range(200))


@pytest.mark.parametrize("word", ["fast_dev_run=true", "max_time={milliseconds:20}"])
def test_a_run_can_be_cut_short(tmp_path, word):
    assert bl.train(*SMALL, f"+trainer.{word}", f"out={tmp_path}").training["steps"] < 50


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train +ckpt_path=x.ckpt", "init_from"),
        ("train +calbacks.x=1", "'callbacks'"),
        ("train +callbacks.mine.patience=3", "_target_"),
        ("train +callbacks.mine._target_=no.Such", "cannot be imported"),
        ("train +callbacks.mine._target_=fractions.Fraction", "not a Lightning Callback"),
        ("train +trainer.max_tiem=1", "'max_time'"),
        ("train +trainer.val_check_interval=5", "validation"),
        ("train +model.learningrate=1", "'learning_rate'"),
        ("train model.learningrate=1", "model.learning_rate"),
        ("train +regime.flow.depth=3", "regime.flow.depth"),
        ("train +logger.projekt=x", "'project'"),
        ("train model.optimiser=lion", "adamw"),
        ("diagnose x.csv +same_typ=true", "'same_type'"),
    ],
)
def test_no_key_is_ignored(tmp_path, capsys, words, message):
    assert cli(*words.split(), f"out={tmp_path}") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("group", "text"),
    [
        ("cell", "anode: {_target_: os.getcwd}"),
        ("data", "noise: {_target_: os.getcwd}"),
        ("data", "cell: {defaults: [{/noise@callbacks.x: paper}]}"),
    ],
)
def test_a_file_of_settings_cannot_name_code(tmp_path, capsys, group, text):
    (tmp_path / "given.yaml").write_text(text)
    assert cli("train", f"{group}={tmp_path / 'given.yaml'}", f"out={tmp_path}") == 2
    assert "only describes" in capsys.readouterr().err


def test_fine_tuning_starts_from_stored_weights(flow_run, tmp_path):
    words = (*TINY, "prior.x0_a=[0.7,1.0]", "model.steps=2", "model.learning_rate=1e-7")
    tuned = bl.train(*words, f"init_from={flow_run}", f"out={tmp_path}")
    before = bl.load(flow_run).network.state_dict()
    for name, weights in tuned.network.state_dict().items():
        np.testing.assert_allclose(weights, before[name], atol=1e-4)
    assert cli("train", *TINY, "model=cnpe", f"init_from={flow_run}", f"out={tmp_path}/b") == 2
