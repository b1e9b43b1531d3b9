import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT, SMALL, TINY, cli, host_syncs_in_a_step, kill_when, make_task, run_apart

import batfit_lab as bl
from batfit_lab.data.fresh import simulate_test_draws
from batfit_lab.data.module import NoisyCurves

pytestmark = pytest.mark.usefixtures("no_panels")


def weights(run):
    return (run / "estimator" / "weights.safetensors").read_bytes()


def test_a_run_learns_and_leaves_its_outputs(flow_run):
    metrics = json.loads((flow_run / "metrics.json").read_text())
    assert metrics["pe"] < 12  # the prior's mean would score 25
    assert metrics["pe"] < metrics["pe_s"]
    assert metrics["ce"] < 10
    assert 0.7 < metrics["ve_mv"] < 10
    assert (flow_run / "figures" / "loss.png").stat().st_size > 5000
    assert torch.load(flow_run / "checkpoints/last.ckpt", weights_only=True)["global_step"] == 700


@pytest.mark.parametrize(
    "words",
    [
        ("model=cnpe",),
        ("model=cnpe_dual", "data=xcel", "physics=spm"),
        ("model=cnpe", "model/head=flow", "trainer.precision=bf16-mixed"),
        ("model=flow", "model/head=gaussian", "trainer.precision=bf16-mixed"),
        ("model=flow", "~prior.ds_c", "~prior.i0_a", "~prior.i0_c", "~prior.x0_a", "~prior.x0_c"),
    ],
    ids=" ".join,
)
def test_heads_and_encoders_combine(tmp_path, words):
    assert cli("train", *TINY, *words, f"out={tmp_path}") == 0
    estimator = bl.load(tmp_path)
    test = simulate_test_draws(estimator.task, 200, 0)
    means = estimator.sample(test.curves[estimator.novelty(test.curves) <= 1], 20).mean(axis=1)
    assert np.isfinite(means).all()
    assert json.loads((tmp_path / "metrics.json").read_text())["pe"] < 22


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, capsys):
    words = ("train", *SMALL, "model.steps=300")
    killed, whole = tmp_path / "killed", tmp_path / "whole"
    kill_when((killed / "checkpoints/last.ckpt").exists, *words, f"out={killed}")
    assert not (killed / "estimator").exists()
    assert cli(*words, f"out={killed}") == cli(*words, f"out={whole}") == 0
    assert "Resuming from step" in capsys.readouterr().out
    assert weights(killed) == weights(whole)
    assert cli(*words, "seed=1", f"out={whole}") == 2
    assert "other settings" in capsys.readouterr().err


def test_noise_is_new_at_each_step_and_rank_and_fixed_in_validation():
    task = make_task()
    one = simulate_test_draws(task, 1, 0)
    data = NoisyCurves(task, (one, one), (one.theta, one.theta), 4, 10, seed=0)
    strategy = SimpleNamespace(root_device=torch.device("cpu"))
    data.trainer = SimpleNamespace(strategy=strategy, training=False)
    data.setup("fit")
    batches = [data.training_batch(step, rank, 2)[1] for step in (0, 1) for rank in (0, 1)]
    assert len({batch.numpy().tobytes() for batch in batches}) == 4
    assert torch.equal(
        *(data.transfer_batch_to_device(0, strategy.root_device, 0)[1] for _ in "ab")
    )


def test_two_cpu_ranks_under_ddp_in_a_multirun(tmp_path):
    words = (*SMALL, "trainer.accelerator=cpu")
    run_apart("train", "-m", *words, "trainer.devices=2,1", f"out={tmp_path}")
    two, one = (json.loads((tmp_path / job / "metrics.json").read_text()) for job in "01")
    assert two["steps"] == one["steps"] == 100
    assert two["pe"] < 20
    assert weights(tmp_path / "0") != weights(tmp_path / "1")  # the second rank's batches counted


@pytest.mark.parametrize(
    "words", [("noise=measured",), ("model/head=flow_matching",)], ids=" ".join
)
def test_a_gpu_would_not_wait_within_a_step(tmp_path, words):
    assert host_syncs_in_a_step(*TINY, *words, f"out={tmp_path}") == []


def test_that_count_finds_the_checks_of_torchs_own_distributions(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    head = ("model/head=custom", "model.head._target_=examples.parts.StudentHead")
    assert len(host_syncs_in_a_step(*TINY, *head, f"out={tmp_path}")) >= 12
