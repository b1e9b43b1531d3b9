"""Wall time and peak memory of whole commands. Run it on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd
from common import RUNS, batfit, measured_file, metrics_of, record

from batfit_lab.base.files import write_json

LIVES = 10


def timed(command: str, name: str, *words: object, cold: bool = True) -> dict[str, float]:
    """A cold command finds no data set and no compiled kernel."""
    out = RUNS / "timed" / name
    if not (out / "timing" / "metrics.json").exists():
        if out.exists():
            sys.exit(f"{out} is unfinished, and resuming it would flatter its time. Delete it.")
        arguments = [sys.executable, "-m", "batfit_lab", command, *map(str, words), f"out={out}"]
        with tempfile.TemporaryDirectory() as empty:
            caches = {"BATFIT_LAB_CACHE": empty, "NUMBA_CACHE_DIR": empty} if cold else {}
            began = time.perf_counter()
            _, status, usage = os.wait4(subprocess.Popen(arguments, env=os.environ | caches).pid, 0)
            if status:
                sys.exit(f"{' '.join(arguments)} failed.")
            found = {"wall_s": time.perf_counter() - began, "peak_gb": usage.ru_maxrss / 1e6}
        if command == "train":
            found |= {key: metrics_of(out)[key] for key in ("pe", "ce", "ve_mv")}
        write_json(out / "timing" / "metrics.json", found)
    return metrics_of(out / "timing")


def camp_timings() -> dict[str, dict[str, float]]:
    file, longer = measured_file("camp/b10a_cell3.csv.gz"), RUNS / "camp_ten_lives.csv.gz"
    estimator = batfit("train", "camp", "data=camp", "model.steps=10000")
    life = pd.read_csv(file)
    spans = life[["test_time", "cycle_number"]].max() + 1
    pd.concat(
        life.assign(**{key: life[key] + k * span for key, span in spans.items()})
        for k in range(LIVES)
    ).to_csv(longer, index=False)
    return {
        name: timed("infer", name, path, f"estimator={estimator}", cold=False)
        for name, path in (("camp", file), ("camp_ten_lives", longer))
    }


dual = ("model=cnpe_dual", "data=xcel")
results = {
    "demo": timed("demo", "demo"),
    "cnpe_dual_quick": timed("train", "cnpe_dual_quick", *dual, "regime=quick"),
    "cnpe_dual": timed("train", "cnpe_dual", *dual),
}
record("timings", results | camp_timings())
