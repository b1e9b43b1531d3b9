"""Wall time and peak memory of whole commands. Run it on an idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import h5py
import numpy as np
import pandas as pd
from common import CHOSEN, RUNS, batfit, first_release, keep_figure, measured_file, record_part

import batfit_lab as bl

LIVES = 10
LONG_LOGS = {"log.csv": 4 * 10**6, "huge.csv": 33 * 10**6, "log.h5": 4 * 10**6, "log.json": 10**6}
ROUNDS = 3  # of each release in turn, as a shared machine's speed wanders
CAMP, XCEL = measured_file("camp/b10a_cell3.csv.gz"), measured_file("xcel/p492-13-raw.csv")


def peak_mb(arguments: list[str], **environment: str) -> float:
    """Of a program, which is run to its end."""
    process = subprocess.Popen(arguments, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(arguments)} failed.")
    return usage.ru_maxrss / 1e3


def timed(command: str, *words: object, **environment: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        out, began = Path(folder) / "out", time.perf_counter()
        arguments = [sys.executable, "-m", "batfit_lab", command, *map(str, words), f"out={out}"]
        peak_gb = peak_mb(arguments, **environment) / 1e3
        found = {"wall_s": time.perf_counter() - began, "peak_gb": peak_gb}
        if command == "train":
            found["training_s"] = json.loads((out / "metrics.json").read_text())["training_s"]
        else:
            found["report_mb"] = (out / "report.html").stat().st_size / 1e6
        if command == "demo":
            keep_figure(out / "figures" / "modes.png", "demo")
    print(command, found, flush=True)
    return found


def demo() -> dict[str, object]:
    with tempfile.TemporaryDirectory() as data, tempfile.TemporaryDirectory() as kernels:
        cold = timed("demo", BATFIT_LAB_CACHE=data, NUMBA_CACHE_DIR=kernels)
    return {"with_nothing_compiled": cold}


def diagnose() -> dict[str, object]:
    short, longer = measured_file("virtual/nmc532/cycles.csv.gz"), RUNS / "camp_ten_lives.csv.gz"
    life = pd.read_csv(CAMP)
    spans = life[["test_time", "cycle_number"]].max() + 1
    pd.concat(
        life.assign(**{key: life[key] + k * span for key, span in spans.items()})
        for k in range(LIVES)
    ).to_csv(longer, index=False)
    batfit("diagnose", "warm_up", short, done="report.html")  # compiles the kernels
    files = {"30_cycles": short, "camp": CAMP, "camp_ten_lives": longer}
    return {name: timed("diagnose", file) for name, file in files.items()}


def reading() -> dict[str, object]:
    """Peak memory over a file's size, beyond that of reading a small one."""

    program = "import sys, batfit_lab; batfit_lab.read_cycler(sys.argv[1])"
    read = [sys.executable, "-W", "ignore", "-c", program]
    found: dict[str, object] = {"program_mb": (own_mb := peak_mb([*read, str(XCEL)]))}
    for name in LONG_LOGS:
        with ProcessPoolExecutor(1) as other:  # a child's peak is never under its parent's size
            path = other.submit(write_long_log, name).result()
        size_mb = path.stat().st_size / 1e6
        added_mb = peak_mb([*read, str(path)]) - own_mb
        found[name] = {"size_mb": size_mb, "times_its_size": added_mb / size_mb}
        path.unlink()
    return found


def write_long_log(name: str) -> Path:
    """The CAMP life, on a finer clock."""
    log, path = bl.read_cycler(CAMP), RUNS / name
    rows = np.linspace(0, len(log) - 1, LONG_LOGS[name])
    finer = pd.DataFrame({n: np.interp(rows, log.index, log[n]) for n in ("time_s", "voltage_v")})
    finer = finer.assign(**{n: log[n].to_numpy()[rows.astype(int)] for n in ("current_a", "cycle")})
    finer = finer.round({"time_s": 1, "voltage_v": 4, "current_a": 6})
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(finer.to_dict("series"))
    elif path.suffix == ".json":
        finer.to_json(path, orient="records")
    else:
        finer.to_csv(path, index=False)
    return path


def infer() -> dict[str, object]:
    """Beside the first release, which also trains the estimator so that both can read it."""
    camp, found = RUNS / "camp_first_release", {}
    if not (camp / "metrics.json").exists():
        words = ["train", "data=camp", "regime=quick", f"out={camp}"]
        environment = os.environ | first_release()
        subprocess.run([sys.executable, "-m", "batfit_lab", *words], env=environment, check=True)
    for environment in ({}, first_release()):  # compiles the kernels
        timed("infer", XCEL, "estimator=xcel_discharge", **environment)
    for name, file, estimator in (("one_cycle", XCEL, "xcel_discharge"), ("camp", CAMP, camp)):
        words = (file, f"estimator={estimator}")
        rounds = [
            (timed("infer", *words), timed("infer", *words, **first_release()))
            for _ in range(ROUNDS)
        ]
        ratio = median(then["wall_s"] / now["wall_s"] for now, then in rounds)
        found[name] = {key: median(now[key] for now, _ in rounds) for key in rounds[0][0]}
        found[name]["first_release_over_now"] = ratio
    return found


def busy_core() -> dict[str, object]:
    words = ("regime=quick", "model.steps=600", "data.n_test=100")
    idle = timed("train", *words)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
        try:
            busy = timed("train", *words)
        finally:
            spinner.kill()
    return {f"{key}_over_idle": busy[key] / idle[key] for key in ("training_s", "wall_s")}


PARTS = {each.__name__: each for each in (demo, diagnose, reading, infer, busy_core)}
for name in CHOSEN or PARTS:
    record_part("timings", name, PARTS[name]())
