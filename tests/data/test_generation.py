import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, command, kill_when, make_task

from batfit_lab import InputError
from batfit_lab.data.generation import ensure_data_set
from batfit_lab.data.store import DataSettings, Store

SIZES = {"n_train": 60_000, "n_val": 100, "n_test": 100}
COARSE = ("physics.n_shells=5", "solver.spm_steps=20")
WORDS = [*COARSE, *(f"data.{key}={n}" for key, n in SIZES.items())]


def contents(store):
    return {
        path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()
    }


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    store = tmp_path_factory.mktemp("one_thread") / "set.zarr"
    assert cli("simulate", *WORDS, "threads=1", f"out={store}") == 0
    return contents(store)


def test_threads_do_not_change_a_bit(expected, tmp_path):
    assert cli("simulate", *WORDS, "threads=3", f"out={tmp_path / 'set.zarr'}") == 0
    assert contents(tmp_path / "set.zarr") == expected


def test_two_mpi_ranks_do_not_change_a_bit(expected, tmp_path):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    words = command("simulate", *WORDS, f"out={tmp_path / 'set.zarr'}")
    done = subprocess.run([mpiexec, "-n", "2", *words], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "/60200" not in done.stdout  # the first rank made only its share
    assert contents(tmp_path / "set.zarr") == expected


def test_a_killed_run_resumes_and_is_not_trained_on(expected, tmp_path):
    store = tmp_path / "set.zarr"
    third = store / "train/outcome/c/2/0"
    kill_when(third.exists, "simulate", *WORDS, "threads=1", f"out={store}")
    with pytest.raises(InputError, match="incomplete"):
        Store(store, DataSettings(**SIZES).key(make_task(*COARSE))).load("train")
    written_ns = third.stat().st_mtime_ns
    assert cli("simulate", *WORDS, f"out={store}") == 0
    assert third.stat().st_mtime_ns == written_ns
    assert contents(store) == expected


def test_two_jobs_at_once_make_it_once(expected, tmp_path):
    words = command("simulate", *WORDS, f"out={tmp_path / 'set.zarr'}")
    jobs = [subprocess.Popen(words, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    outputs = [job.communicate(timeout=300)[0] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0]
    assert sum("Simulating" in output for output in outputs) == 1
    assert contents(tmp_path / "set.zarr") == expected


def test_failed_draws_are_counted_and_left_out_and_splits_differ(tmp_path):
    task = make_task("prior.x0_a=[0.6,1.3]")  # above 1.099 the anode would be over-full
    store = ensure_data_set(
        task, DataSettings(n_train=500, n_val=500, n_test=500, cache_dir=tmp_path)
    )
    splits = [store.load(name) for name in ("train", "val", "test")]
    assert store.count_outcomes()["impossible_cell"] == 1500 - sum(map(len, splits)) > 300
    assert all(np.isfinite(split.curves.voltage_v).all() for split in splits)
    assert len(np.unique(np.concatenate([s.theta[:, 0] for s in splits]))) == sum(map(len, splits))


def test_the_key_follows_all_that_determines_the_curves_and_nothing_else():
    settings = DataSettings(**SIZES)
    changes = [
        "physics=p2d",
        "physics.n_shells=20",
        "solver.spm_steps=90",
        "cell.temperature_k=300",
        "protocol.discharge.cutoff_v=3.1",
        "prior.i0_a=[0.1,3]",
        "cell.anode.radius_m=5e-6",
    ]
    keys = {settings.key(make_task(word)) for word in ["noise=paper", *changes]}
    keys.add(DataSettings(**SIZES, seed=1).key(make_task()))
    assert len(keys) == len(changes) + 2
    assert settings.key(make_task("noise=measured")) == settings.key(make_task())


def test_a_folder_of_other_things_is_left_alone(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert cli("simulate", *WORDS, f"out={tmp_path}") == 2
    assert "not a data set" in capsys.readouterr().err
    assert (tmp_path / "notes.txt").read_text() == "mine"
