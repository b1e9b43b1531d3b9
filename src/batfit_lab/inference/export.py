"""Posterior samples on disk, and in ArviZ."""

import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError, require
from batfit_lab.base.files import atomic

FORMAT_VERSION = 1
MAX_BYTES = 8 * 2**30


def write_samples(path: Path, samples: Array, names: Sequence[str], **more: Any) -> None:
    """samples [curves, n, d], in an .npz of plain arrays."""
    with atomic(path) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, names=list(names), samples=samples, **more)


def read_samples(path: Path, keys: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as stored:
            if sum(member.file_size for member in stored.zip.infolist()) > MAX_BYTES:
                raise ValueError(f"over the limit of {MAX_BYTES >> 30} GiB")
            if stored["format_version"] > FORMAT_VERSION:
                raise ValueError("written by a newer batfit-lab")
            return {key: stored[key] for key in (*keys, *(k for k in optional if k in stored))}
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be used ({error!s:.120}). Make it again.") from None


def import_arviz() -> Any:
    with warnings.catch_warnings(action="ignore"):  # it announces its next version
        return require("arviz", "mcmc")


def to_arviz(samples: Array, names: Sequence[str], **statistics: Array) -> Any:
    """InferenceData from samples [curves, draws, d] or [curves, chains, draws, d]."""
    samples = np.asarray(samples)
    if samples.ndim not in (3, 4) or samples.shape[-1] != len(names):
        raise InputError(
            f"samples {samples.shape} must have the shape [curves, draws, {len(names)}]."
        )
    chained = np.moveaxis(samples if samples.ndim == 4 else samples[:, None], 0, 2)
    return import_arviz().from_dict(
        posterior={name: chained[..., k] for k, name in enumerate(names)},
        sample_stats={name: np.moveaxis(each, 0, 2) for name, each in statistics.items()} or None,
        dims={name: ["curve"] for name in (*names, *statistics)},
    )


def write_arviz(path: Path, samples: Array, names: Sequence[str], **statistics: Array) -> None:
    with atomic(path) as scratch:
        to_arviz(samples, names, **statistics).to_netcdf(str(scratch))
