"""A file of named arrays with a description in JSON. Reading one unpickles and runs nothing."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import atomic

MAX_BYTES = 2 * 2**30


def _digest(text: str, arrays: Mapping[str, Array]) -> str:
    found = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        found.update(arrays[name].tobytes())
    return found.hexdigest()


@dataclass(frozen=True)
class Format:
    name: str
    version: int

    def write(
        self, path: Path, description: Mapping[str, Any], arrays: Mapping[str, Array]
    ) -> None:
        whole = {"format": self.name, "format_version": self.version, **description}
        contiguous = {name: np.ascontiguousarray(each) for name, each in arrays.items()}
        text = json.dumps(whole)
        notes = {"description": text, "sha256": _digest(text, contiguous)}
        content = safetensors.numpy.save(contiguous, notes)
        with atomic(path) as scratch:
            scratch.write_bytes(content)

    @contextmanager
    def read(self, path: Path) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
        """Whatever goes wrong in making sense of the content is put down to the file."""
        if not path.is_file():
            raise InputError(f"{path} is missing. Copy the whole of its folder.")
        try:
            if path.stat().st_size > MAX_BYTES:
                raise ValueError(f"it is over the limit of {MAX_BYTES >> 30} GiB")
            with safetensors.safe_open(path, "np") as file:
                notes = file.metadata()
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            description = json.loads(notes["description"])
            # The first files were written with none.
            if "sha256" in notes and notes["sha256"] != _digest(notes["description"], arrays):
                raise ValueError("its content is not what was written")
            if description["format"] != self.name:
                raise ValueError(f"it is no {self.name}")
            if description["format_version"] <= self.version:
                yield description, arrays
                return
        except (ValueError, LookupError, TypeError, safetensors.SafetensorError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise InputError(f"{path} is damaged ({cause:.200}). Copy or make it again.") from None
        raise InputError(f"{path} was written by a newer batfit-lab. Upgrade to read it.")
