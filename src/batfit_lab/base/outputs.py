"""The folder that a command writes to."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from batfit_lab.base.errors import InputError


def output_folder(
    config: Mapping[str, Any], writes: Iterable[str], inputs: Iterable[Path] = ()
) -> Path:
    """Checked before the work is done, and so that no input or training result is replaced."""
    out, names = Path(str(config["out"])), set(writes)
    existing = next(each for each in (out, *out.absolute().parents) if each.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"out={out} is not a folder that can be written to. Choose another.")
    if "metrics.json" in names and (out / "estimator").exists():
        raise InputError(
            f"{out} holds a training run, whose metrics would be lost. Choose another out=."
        )
    for file in inputs:
        if file.name in names and file.resolve().parent == out.resolve():
            raise InputError(f"The results would replace the input {file}. Choose another out=.")
    return out
