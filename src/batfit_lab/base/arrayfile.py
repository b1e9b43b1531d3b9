"""A file of named arrays with a description in JSON. Reading one unpickles and runs nothing."""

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


@dataclass(frozen=True)
class Format:
    name: str
    version: int

    def write(
        self, path: Path, description: Mapping[str, Any], arrays: Mapping[str, Array]
    ) -> None:
        whole = {"format": self.name, "format_version": self.version, **description}
        contiguous = {name: np.ascontiguousarray(each) for name, each in arrays.items()}
        content = safetensors.numpy.save(contiguous, {"description": json.dumps(whole)})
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
                description = json.loads(file.metadata()["description"])
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            if description["format"] != self.name:
                raise ValueError(f"it is no {self.name}")
            if description["format_version"] <= self.version:
                yield description, arrays
                return
        except (ValueError, LookupError, TypeError, safetensors.SafetensorError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise InputError(f"{path} is damaged ({cause:.200}). Copy or make it again.") from None
        raise InputError(f"{path} was written by a newer batfit-lab. Upgrade to read it.")
