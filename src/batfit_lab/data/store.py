"""A simulated data set on disk, in Zarr.

Each split holds theta, t_end_s, voltage_v and outcome, in chunks of the same draws. For any
protocol, paths stands in the place of voltage_v. A chunk's outcome is written last, and Zarr
renames each file into place, so the outcome marks it as done.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import zarr
from pydantic import Field

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import atomic
from batfit_lab.base.settings import Count, Seed, Settings
from batfit_lab.data.task import Task
from batfit_lab.solvers.compiled import Outcome
from batfit_lab.solvers.curves import Curves, count_outcomes
from batfit_lab.solvers.paths import Paths

FORMAT = "batfit-lab data set"
FORMAT_VERSION = 4  # each version has added kinds of task, so an older store reads as it is
LAYOUT_VERSION = 1  # part of the key, so that such a store is still found
SPLITS = ("train", "val", "test")
CHUNK_DRAWS = 2048
PENDING = -1
MAX_LOADED_BYTES = 64 * 2**30

Draws = Annotated[int, Field(ge=1, le=10**9)]


class DataSettings(Settings):
    n_train: Draws
    n_val: Draws
    n_test: Draws
    seed: Seed = 0
    use_train: Count | None = None  # train on the first draws only
    path: Path | None = None  # a store of one's own, in place of the cache
    cache_dir: Path | None = None

    @property
    def sizes(self) -> dict[str, int]:
        return {"train": self.n_train, "val": self.n_val, "test": self.n_test}

    def key(self, task: Task) -> str:
        return task.simulation_key(LAYOUT_VERSION, CHUNK_DRAWS, self.sizes, self.seed)

    def location(self, task: Task) -> Path:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "batfit-lab"
        cache = self.cache_dir or Path(os.environ.get("BATFIT_LAB_CACHE") or home)
        return self.path or cache / f"{self.key(task)}.zarr"


@dataclass(frozen=True)
class Split:
    """The draws of a split that have a curve, without noise."""

    theta: Array
    curves: Curves

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Any) -> "Split":
        return Split(self.theta[rows], self.curves[rows])


class Store:
    def __init__(self, path: Path, key: str, mode: Any = "r") -> None:
        """Open the store at `path`, which must be the data set with this key."""
        self.path = path
        try:
            self._root: Any = zarr.open_group(path, mode=mode)
            attributes = dict(self._root.attrs)
            self._arrays = {split: dict(self._root[split].arrays()) for split in SPLITS}
        except (OSError, ValueError, KeyError):
            attributes = {}
        if attributes.get("format") != FORMAT:
            raise InputError(f"{path} exists but is not a data set. Choose another folder.")
        if attributes.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{path} was written by a newer batfit-lab. Upgrade to read it.")
        if attributes.get("key") != key:
            raise InputError(
                f"{path} holds a data set with other settings (see its zarr.json). "
                "Give the settings that it was made with, or choose another folder."
            )

        self._values = "paths" if "paths" in self._arrays["train"] else "voltage_v"

    @staticmethod
    def create(path: Path, task: Task, settings: DataSettings) -> None:
        described = task.describe()
        del described["noise"]
        attributes = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "key": settings.key(task),
            "names": list(task.prior.names),
            "seed": settings.seed,
            "task": described,
        }
        layouts = {
            "theta": ((len(task.prior.names),), "f8", np.nan),
            "t_end_s": ((task.n_obs,), "f8", np.nan),
            task.values_name: (task.values_shape, "f4", np.nan),
            "outcome": ((task.n_obs,), "i1", PENDING),
        }
        with atomic(path) as scratch:
            root = zarr.create_group(scratch, attributes=attributes)
            for split, n in settings.sizes.items():
                group = root.create_group(split)
                for name, (shape, dtype, fill) in layouts.items():
                    group.create_array(
                        name, shape=(n, *shape), chunks=(CHUNK_DRAWS, *shape), dtype=dtype,
                        fill_value=fill, compressors=zarr.codecs.Crc32cCodec(),
                    )  # fmt: skip

    def chunks(self, split: str) -> list[slice]:
        n = self._arrays[split]["outcome"].shape[0]
        return [slice(first, min(first + CHUNK_DRAWS, n)) for first in range(0, n, CHUNK_DRAWS)]

    def _read(self, split: str, name: str, rows: slice) -> Array:
        try:
            return self._arrays[split][name][rows]
        except (OSError, ValueError, KeyError):
            raise self._damaged() from None

    def _damaged(self) -> InputError:
        return InputError(f"The data set {self.path} is damaged. Delete it to have it made again.")

    def is_pending(self, split: str, rows: slice) -> bool:
        return bool((self._read(split, "outcome", rows) == PENDING).any())

    def pending(self) -> list[tuple[str, slice]]:
        return [
            (split, rows)
            for split in SPLITS
            for rows in self.chunks(split)
            if self.is_pending(split, rows)
        ]

    def write(self, split: str, rows: slice, theta: Array, curves: Curves) -> None:
        arrays = self._arrays[split]
        arrays["theta"][rows] = theta
        arrays["t_end_s"][rows] = curves.t_end_s
        arrays[self._values][rows] = curves.values.astype(np.float32)
        arrays["outcome"][rows] = curves.outcome

    def count_outcomes(self) -> dict[str, int]:
        counts = [
            count_outcomes(self._read(split, "outcome", rows))
            for split in SPLITS
            for rows in self.chunks(split)
        ]
        return {name: sum(each[name] for each in counts) for name in counts[0]}

    def load(self, split: str, limit: int | None = None) -> Split:
        """The valid draws among the first `limit`."""
        if self.pending():
            raise InputError(f"The data set {self.path} is incomplete. Run `batfit-lab simulate`.")
        outcome = self._read(split, "outcome", slice(limit))
        ok = outcome.max(axis=1) <= Outcome.TIME_LIMIT
        if self._values not in self._arrays[split]:
            raise self._damaged()
        shape = self._arrays[split][self._values].shape[1:]
        if len(outcome) * np.prod(shape) * 4 > MAX_LOADED_BYTES:
            raise InputError(
                f"The {split} curves are over the limit of {MAX_LOADED_BYTES >> 30} GiB in memory. "
                "Set data.use_train to fewer draws."
            )
        values = np.empty((ok.sum(), *shape), np.float32)
        filled = 0
        for first in range(0, len(ok), CHUNK_DRAWS):  # by chunk, so as not to hold two copies
            rows = slice(first, min(first + CHUNK_DRAWS, len(ok)))
            valid = self._read(split, self._values, rows)[ok[rows]]
            values[filled : filled + len(valid)] = valid
            filled += len(valid)
        theta, t_end_s = (
            self._read(split, name, slice(limit))[ok] for name in ("theta", "t_end_s")
        )
        if not np.isfinite(theta.sum() + t_end_s.sum() + values.sum()):  # a file is missing
            raise self._damaged()
        if self._values == "paths":
            return Split(theta, Paths(values, outcome[ok]))
        return Split(theta, Curves(t_end_s, values, outcome[ok]))
