"""Slurm's behaviour, with stand-ins for its commands under the real submitit."""

import json
import os
import signal
import sys
import time
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import yaml
from helpers import SMALL, TINY, Apart, cli

from batfit_lab.base.cluster import is_first_rank
from batfit_lab.models.trainer import TrainerSettings, make_trainer
from batfit_lab.studies.definition import read_sweep

pytestmark = pytest.mark.usefixtures("no_panels")


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    state, stand_in = tmp_path / "slurm", Path(__file__).with_name("slurm_stand_in.py")
    state.mkdir()
    for name in ("sbatch", "sacct", "scontrol", "srun"):
        (state / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" "{stand_in}" {name} "$@"\n')
        (state / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{state}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN_STATE", str(state))
    return state


def sweep(tmp_path, search, fixed=(), **more):
    definition = {"fixed": read_sweep("smoke").fixed | dict(fixed), "search": search, **more}
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(definition))
    return "train", "-m", f"sweep={tmp_path / 'mine.yaml'}", f"out={tmp_path / 'out'}"


def test_a_dead_job_fails_alone_and_a_preempted_one_is_queued_again(slurm, tmp_path):
    words = sweep(tmp_path, {"model.learning_rate": [0.001, 0.002]}, {"model.steps": 600})
    leader = Apart(*words, "hydra/launcher=slurm", "hydra.sweeper.parallel=2")
    leader.wait_until((slurm / "100_0.pid").exists)
    time.sleep(0.2)
    os.kill(int((slurm / "100_0.pid").read_text()), signal.SIGKILL)
    leader.wait_until((tmp_path / "out/trial_001/checkpoints/last.ckpt").exists)
    for number in (signal.SIGTERM, signal.SIGUSR2):
        os.kill(int((slurm / "100_1.pid").read_text()), number)
        time.sleep(0.5 if number == signal.SIGTERM else 0)
    leader.finish()
    assert (slurm / "100_1.requeued").exists()
    assert list(pd.read_csv(tmp_path / "out/trials.csv")["state"]) == ["failed", "complete"]
    assert "Resuming from step" in next(tmp_path.rglob("100_1_0_log.out")).read_text()


def test_a_sweeps_devices_reach_the_launcher_and_its_data_are_made_first(slurm, tmp_path, capsys):
    (slurm / "sbatch").write_text(f'#!/bin/sh\ncp "$1" "{slurm}/asked"\nexit 1\n')
    words = sweep(tmp_path, {"model.learning_rate": [0.001]}, {"trainer.devices": 4})
    assert cli(*words, "hydra/launcher=slurm", f"data.cache_dir={tmp_path / 'cache'}") == 2
    assert list(tmp_path.glob("cache/*.zarr/test/outcome/c/0/0"))
    assert "could not start" in capsys.readouterr().err
    assert "--gpus-per-node=4" in (slurm / "asked").read_text()


def test_a_launcher_without_a_multirun_is_refused(tmp_path, capsys):
    assert cli("train", *SMALL, "hydra/launcher=slurm", f"out={tmp_path}") == 2
    assert "Add -m" in capsys.readouterr().err


def test_sigterm_saves_exits_non_zero_and_resumes_to_the_same_weights(tmp_path, capsys):
    words = ("train", *SMALL, "model.steps=600")
    ended, whole = tmp_path / "ended", tmp_path / "whole"
    apart = Apart(*words, f"out={ended}")
    apart.wait_until((ended / "checkpoints/last.ckpt").exists)
    apart.process.terminate()
    apart.finish(143)
    assert cli(*words, f"out={ended}") == cli(*words, f"out={whole}") == 0
    assert "1 of 600" in capsys.readouterr().out  # within a round, where it was stopped
    one, other = (run / "estimator/weights.safetensors" for run in (ended, whole))
    assert one.read_bytes() == other.read_bytes()


def test_two_ranks_are_terminated_and_one_finishes_the_same_length(tmp_path, capsys):
    words = ("train", *SMALL, "model.epochs=100", f"out={tmp_path}")
    apart = Apart(*words, "trainer.devices=2")
    apart.wait_until((tmp_path / "checkpoints/last.ckpt").exists)
    apart.process.terminate()
    assert "Traceback" not in apart.finish(143).stderr
    assert cli(*words) == 0
    assert "Training on 1 × CPU" in capsys.readouterr().out
    assert json.loads((tmp_path / "metrics.json").read_text())["steps"] == 400


def test_divergence_on_two_ranks_is_one_line(tmp_path):
    words = ("train", *SMALL, "trainer.devices=2", "model.learning_rate=1e30", f"out={tmp_path}")
    done = Apart(*words).finish(2)
    assert "diverged" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("step", [{}, {"SLURM_STEP_ID": "4294967290"}])
def test_the_tasks_of_an_allocation_are_not_ranks(tmp_path, monkeypatch, step):
    job = {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "4", "SLURM_JOB_NAME": "interactive", **step}
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    assert cli("train", *SMALL, f"out={tmp_path}") == 0
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    assert cli("train", *SMALL, f"out={tmp_path}") == 2


def test_srun_needs_no_tasks_per_node_and_a_second_node_is_not_first(monkeypatch):
    step = {"SLURM_JOB_ID": "1", "SLURM_STEP_ID": "0", "SLURM_NTASKS": "2", "SLURM_PROCID": "0"}
    step |= {"SLURM_NODEID": "0", "SLURM_LOCALID": "0"}
    with mock.patch.dict(os.environ, step):
        assert make_trainer(TrainerSettings(devices=2), logger=False).world_size == 2
    monkeypatch.setenv("NODE_RANK", "1")
    assert not is_first_rank()


def test_sruns_tasks_share_a_data_set_without_mpi(tmp_path, monkeypatch):
    def chunks(name):
        return {p.relative_to(tmp_path / name): p.read_bytes() for p in (tmp_path / name).rglob("0")
                if p.is_file()}  # fmt: skip

    words = ("simulate", "data.n_train=64", "data.n_val=64", "data.n_test=64")
    assert cli(*words, f"out={tmp_path / 'alone'}") == 0
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    monkeypatch.setenv("SLURM_NTASKS", "2")
    for rank, splits in (("1", {"val"}), ("0", {"train", "val", "test"})):
        monkeypatch.setenv("SLURM_PROCID", rank)
        assert cli(*words, f"out={tmp_path / 'shared'}") == 0
        assert {path.parts[0] for path in chunks("shared")} == splits
    assert chunks("shared") == chunks("alone")


def test_lists_as_values_and_fractions_between_whole_ends(tmp_path):
    search = {
        "prior.i0_a": [[0.1, 4], [0.5, 2, "log"]],
        "model.weight_decay": {"low": 0, "high": 1},
        "model.encoder.width": {"low": 4, "high": 9},
    }
    fixed = {"prior.ds_c": [1, 2], "model.steps": 50}
    assert cli(*sweep(tmp_path, search, fixed, sampler="tpe", n_trials=2)) == 0
    table = pd.read_csv(tmp_path / "out/trials.csv")
    assert table["model.weight_decay"].between(0, 1, inclusive="neither").all()
    assert table["model.encoder.width"].dtype == int
    prior = yaml.safe_load((tmp_path / "out/best.yaml").read_text())["prior"]
    assert prior["ds_c"] == [1, 2]
    assert prior["i0_a"] in search["prior.i0_a"]


def test_precision_does_not_cost_the_surrogate_and_true_half_is_refused(tmp_path, capsys):
    errors_mv = []
    for precision in ("32-true", "bf16-mixed"):
        words = ("model=surrogate", f"trainer.precision={precision}", f"out={tmp_path / precision}")
        assert cli("train", *TINY, *words) == 0
        errors_mv.append(json.loads((tmp_path / precision / "metrics.json").read_text())["mae_mv"])
    assert errors_mv[1] == pytest.approx(errors_mv[0], rel=0.02)
    assert cli("train", *TINY, "trainer.precision=bf16-true", f"out={tmp_path}") == 2
    assert "bf16-mixed" in capsys.readouterr().err


def test_train_is_refused_under_mpiexec(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "2")
    assert cli("train", *SMALL, f"out={tmp_path / 'run'}") == 2
    assert "trainer.devices=N" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
