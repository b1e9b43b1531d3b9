"""The folder that a command writes to."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from batfit_lab.base.errors import InputError

# By the file that tells a command's folder: its name, and what others could replace there.
HOLDERS = {
    "estimator": ("train", {"metrics.json"}),
    "report.html": ("diagnose or infer", {"cycles.csv", "samples.npz", "checkup.csv"}),
    "diagnostics.csv": ("mcmc", {"metrics.json", "samples.npz"}),
    "metrics.json": ("evaluate", {"metrics.json", "samples.npz"}),
    "cycles.csv": ("summarise", {"cycles.csv"}),
}


def output_folder(
    config: Mapping[str, Any], writes: Iterable[str], inputs: Iterable[Path] = ()
) -> Path:
    """Checked before the work is done, so that no input or other command's result is replaced."""
    out, names = Path(str(config["out"])), set(writes)
    existing = next(each for each in (out, *out.absolute().parents) if each.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"out={out} is not a folder that can be written to. Choose another.")
    held = next((mark for mark in HOLDERS if (out / mark).exists()), None)
    is_own = held == next((mark for mark in HOLDERS if mark in names), None)
    if held and not is_own and names & HOLDERS[held][1] and not config.get("overwrite"):
        raise InputError(
            f"{out} holds the results of {HOLDERS[held][0]}, which would be lost. "
            "Choose another out=."
        )
    for file in inputs:
        if file.name in names and file.resolve().parent == out.resolve():
            raise InputError(f"The results would replace the input {file}. Choose another out=.")
    return out
