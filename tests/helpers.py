import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
FAULTS = ROOT / "tests" / "faults"
TINY = (
    "regime=quick", "data.n_train=512", "data.n_val=64", "data.n_test=64", "model.steps=100",
    "model.batch_size=64", "test.n_samples=100", "test.ve_curves=8",
)  # fmt: skip


def cli(*words):
    from batfit_lab.cli.main import main

    return main([str(word) for word in words])


def command(*words):
    return [sys.executable, "-m", "batfit_lab", *map(str, words)]


def run_apart(*words):
    done = subprocess.run(command(*words), capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def kill_when(condition, *words):
    """Start a command, and kill it without warning once the condition holds."""
    with subprocess.Popen(command(*words), stdout=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + 300
        while not condition() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        was_running = process.poll() is None
        process.kill()
    assert was_running
    assert condition()


def make_task(*words):
    from batfit_lab.data.task import build_task
    from batfit_lab.studies.config import load_config

    return build_task(load_config("simulate", words))


def steps_table(*steps):
    """A log from steps of (duration in s, current, first voltage, last voltage, rows, cycle)."""
    pieces, now_s = [], 0.0
    for duration_s, current_a, first_v, last_v, n, cycle in steps:
        piece = {
            "time_s": now_s + np.linspace(0, duration_s, n),
            "current_a": np.geomspace(*current_a, n)
            if isinstance(current_a, tuple)
            else float(current_a),
            "voltage_v": np.linspace(first_v, last_v, n),
            "cycle": cycle,
        }
        pieces.append(pd.DataFrame(piece))
        now_s += duration_s
    return pd.concat(pieces, ignore_index=True)
