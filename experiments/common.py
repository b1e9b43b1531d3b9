"""What the studies share. Each skips the runs that it finds finished, so it can be restarted.

A study's words name the parts to run. `regime=NAME` sets the size of the networks that it trains,
and `out=DIR` takes its runs. With either, its results and figures lie beside those runs, and the
project's own are left alone.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

from batfit_lab.base.files import write_json, write_text

HERE = Path(__file__).parent
CHOSEN = [word for word in sys.argv[1:] if "=" not in word]
OPTIONS = dict(word.split("=", 1) for word in sys.argv[1:] if word[0] != "-" and "=" in word)
if unknown := OPTIONS.keys() - {"regime", "out"}:
    sys.exit(f"{min(unknown)}= is not an option. A study takes regime= and out=.")
REGIME = OPTIONS.get("regime")
USUAL_RUNS = Path(os.environ.get("BATFIT_LAB_RUNS", HERE.parent / "outputs" / "experiments"))
RUNS = Path(OPTIONS.get("out") or USUAL_RUNS, f"regime_{REGIME}" if REGIME else "")
RESULTS = RUNS / "results" if OPTIONS else HERE / "results"
FIGURES = RUNS / "figures" if OPTIONS else HERE.parent / "docs" / "figures"
DATA = Path(os.environ.get("BATFIT_LAB_DATA", HERE.parents[1] / "shared" / "data"))
FIRST_RELEASE = "ed3c377"
for folder in (RUNS, FIGURES):
    folder.mkdir(parents=True, exist_ok=True)


def batfit(command: str, name: str, *words: object, done: str = "metrics.json") -> Path:
    """Run a command with out=RUNS/name, unless its file `done` is there."""
    out, has_regime = RUNS / name, any(str(word).startswith("regime=") for word in words)
    if command == "train" and REGIME and not has_regime:
        words = (*words, f"regime={REGIME}")
    if not (out / done).exists():
        arguments = [sys.executable, "-m", "batfit_lab", command, *map(str, words), f"out={out}"]
        subprocess.run(arguments, check=True)
    return out


def sweep(name: str) -> Path:
    """Run a sweep, and keep its table of trials."""
    out = batfit("train", name, "-m", f"sweep={name}", done="best.yaml")
    write_text(RESULTS / f"{name}_trials.csv", (out / "trials.csv").read_text())
    return out


def metrics_of(run: Path) -> dict[str, Any]:
    return json.loads((run / "metrics.json").read_text())


def measured_file(name: str) -> Path:
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is missing. docs/results.md says where to get it.")
    return DATA / name


def first_release() -> dict[str, str]:
    """The environment in which Python imports this project as it was at its first release."""
    folder = RUNS / "first_release"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return {"PYTHONPATH": str(folder / "src")}


def keep_figure(source: Path, name: str) -> None:
    shutil.copyfile(source, FIGURES / f"{name}.png")


def _rounded(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def record(name: str, results: dict[str, Any]) -> None:
    write_json(path := RESULTS / f"{name}.json", _rounded(results))
    print(f"The results are in {path}", flush=True)


def record_part(name: str, part: str, results: dict[str, Any]) -> None:
    """Replace one part of a study's results, so that its tasks can be run apart."""
    path = RESULTS / f"{name}.json"
    record(name, (json.loads(path.read_text()) if path.exists() else {}) | {part: results})
