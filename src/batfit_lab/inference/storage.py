"""Estimators on disk: estimator.json and weights.safetensors. Nothing is unpickled or run."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError

from batfit_lab.base.errors import InputError
from batfit_lab.base.files import PACKAGE, atomic, write_json
from batfit_lab.base.outside import PartError, Trust, check_trusted, is_outside, targets_in
from batfit_lab.base.version import __version__
from batfit_lab.data.building import restore_task
from batfit_lab.inference.estimator import Estimator, Surrogate
from batfit_lab.models.coupling import Coupling
from batfit_lab.models.posterior import PosteriorArchitecture, PosteriorNetwork
from batfit_lab.models.surrogate import SurrogateArchitecture, SurrogateNetwork

FORMAT = "batfit-lab estimator"
FORMAT_VERSION = 6  # each version has only added kinds of part, so an older file reads as it is
SHIPPED = PACKAGE / "estimators"
DESCRIPTION, WEIGHTS = "estimator.json", "weights.safetensors"
MAX_BYTES = {DESCRIPTION: 2**20, WEIGHTS: 16 * 2**30}

Source = str | os.PathLike[str]


def save(model: Estimator | Surrogate, folder: Path) -> None:
    groups = {
        "network": {name: value.numpy() for name, value in model.network.state_dict().items()},
        "cell": model.task.tables(),
        "support": model.domain.arrays() if isinstance(model, Estimator) else {},
    }
    weights = safetensors.numpy.save(
        {
            f"{group}.{name}": np.ascontiguousarray(array)
            for group, arrays in groups.items()
            for name, array in arrays.items()
        }
    )
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"batfit-lab {__version__}",
        "kind": "posterior" if isinstance(model, Estimator) else "surrogate",
        "architecture": model.network.architecture.model_dump(mode="json"),
        "task": model.task.describe(),
        "training": model.training,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    with atomic(folder) as scratch:
        write_json(scratch / DESCRIPTION, description)
        (scratch / WEIGHTS).write_bytes(weights)


def load(source: Source | Sequence[Source], *, trust: Trust = ()) -> Any:
    """Open a stored estimator or surrogate.

    Args:
        source: a run's folder, its `estimator`, or a shipped name. A list of them gives an
            ensemble, whose posterior is the mixture of theirs.
        trust: the only outside classes that may be imported. One that needs another is refused.

    Example:
        >>> bl.load("outputs/run", trust=["mine.Encoder"]).sample(curves, 1000)
    """
    if not isinstance(source, str | os.PathLike):
        if not (members := [load_posterior(each, trust) for each in source]):
            raise InputError("The list of estimators is empty. Give the folders of some runs.")
        return Estimator.ensemble(members)
    folder = _find(Path(source).expanduser())
    with _faults_named(folder):
        description, groups = _read(folder)
        check_trusted(targets_in([description["architecture"], description["task"]]), trust, folder)
        return _built(description, groups)


def load_weights(source: Source) -> dict[str, torch.Tensor]:
    """Of a stored network. This imports nothing, whatever the network was made of."""
    folder = _find(Path(source).expanduser())
    with _faults_named(folder):
        return {name: torch.tensor(each) for name, each in _read(folder)[1]["network"].items()}


@contextmanager
def _faults_named(folder: Path) -> Iterator[None]:
    try:
        yield
    except (_Refused, PartError) as refusal:
        raise InputError(str(refusal)) from None
    except (
        OSError, ValueError, KeyError, TypeError, AttributeError, RuntimeError, SafetensorError,
    ) as error:  # fmt: skip
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise InputError(
            f"The estimator in {folder} is damaged ({cause:.200}). Copy or train it again."
        ) from None


def load_posterior(source: Source | Sequence[Source], trust: Trust = ()) -> Estimator:
    model = load(source, trust=trust)
    if not isinstance(model, Estimator):
        raise InputError(f"{source} is a surrogate, not a posterior. Train one with model=flow.")
    return model


def load_surrogate(source: Source, trust: Trust = ()) -> Surrogate:
    model = load(source, trust=trust)
    if not isinstance(model, Surrogate):
        raise InputError(f"{source} is not a surrogate. Train one with model=surrogate.")
    return model


class _Refused(Exception):
    """For a file that is whole, and yet cannot be opened."""


def _find(source: Path) -> Path:
    source = source.parent if source.name in MAX_BYTES else source
    for folder in (source / "estimator", source, SHIPPED / source):
        if any((folder / name).exists() for name in MAX_BYTES):
            return folder
    shipped = ", ".join(sorted(path.parent.name for path in SHIPPED.glob(f"*/{DESCRIPTION}")))
    raise InputError(
        f"There is no estimator at '{source}'. Give the folder of a finished training run, "
        f"or a shipped name: {shipped}."
    )


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    for name, limit in MAX_BYTES.items():
        if (folder / name).stat().st_size > limit:
            raise ValueError(f"{name} is over the limit of {limit >> 20} MiB")
    description = json.loads((folder / DESCRIPTION).read_bytes())
    if description["format"] != FORMAT:
        raise ValueError(f"{DESCRIPTION} describes something else")
    if description["format_version"] > FORMAT_VERSION:
        raise _Refused(f"{folder} was written by a newer batfit-lab. Upgrade to read it.")
    weights = (folder / WEIGHTS).read_bytes()
    if hashlib.sha256(weights).hexdigest() != description["weights_sha256"]:
        raise ValueError(f"{WEIGHTS} does not match its checksum")
    groups: dict[str, dict[str, Any]] = {"network": {}, "cell": {}, "support": {}}
    for key, array in safetensors.numpy.load(weights).items():
        group, _, name = key.partition(".")
        groups[group][name] = array
    return description, groups


def _built(description: dict[str, Any], groups: dict[str, dict[str, Any]]) -> Estimator | Surrogate:
    task = restore_task(description["task"], groups["cell"])
    n_stored = sum(array.size for array in groups["network"].values())

    def fill(kind: Any, *arguments: Any) -> Any:
        _check_size(description["architecture"], n_stored)
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's random stream
            network = kind(*arguments)
        # The compiled sampler does not check bounds, and its loops follow these masks.
        for name, layer in network.named_modules():
            mask = f"{name}.mask"
            if isinstance(layer, Coupling) and not np.array_equal(
                layer.mask, groups["network"][mask]
            ):
                raise ValueError(f"its {mask} does not fit its architecture")
        network.load_state_dict({k: torch.tensor(v) for k, v in groups["network"].items()})
        return network.eval().requires_grad_(False)

    if description["kind"] == "surrogate":
        shape = SurrogateArchitecture.parse(description["architecture"])
        return Surrogate(task, fill(SurrogateNetwork, shape, task), description["training"])
    architecture = PosteriorArchitecture.parse(description["architecture"])
    network = fill(PosteriorNetwork, architecture, task)
    return Estimator(
        task, (network,), task.stored_domain(groups["support"]), description["training"]
    )


def _check_size(architecture: dict[str, Any], n_stored: int) -> None:
    """A damaged width must not have us build a network far larger than the file."""
    if is_outside(architecture) and targets_in(architecture):
        return  # the user trusts it, and only it knows what its options mean
    for key, value in architecture.items():
        if isinstance(value, dict):
            _check_size(value, n_stored)
        elif key in ("width", "filters", "widest") and value > 1024 and value**2 > 100 * n_stored:
            raise ValueError(f"its {key} does not fit its weights")
