"""Fill a store with simulations, on local threads or MPI ranks.

Every chunk has its own random stream, so a data set does not depend on who makes which chunk.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from batfit_lab.base import console
from batfit_lab.base.arrays import Array
from batfit_lab.base.cluster import srun_tasks
from batfit_lab.base.errors import InputError, require
from batfit_lab.data.store import CHUNK_DRAWS, SPLITS, DataSettings, Split, Store
from batfit_lab.data.task import Task
from batfit_lab.solvers.curves import count_outcomes
from batfit_lab.solvers.simulator import default_threads

MIN_VALID_SHARE = 0.1
_MPI_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_RANK")


class SingleProcess:
    """Stands in for an MPI communicator."""

    rank, size = 0, 1

    def allgather(self, value: Any) -> list[Any]:
        return [value]


class SrunTask(SingleProcess):
    """One of srun's tasks where no MPI joins them. The store is all that they share."""

    def __init__(self) -> None:
        self.rank, self.size = int(os.environ["SLURM_PROCID"]), srun_tasks()


def launched_ranks() -> Any:
    """The world communicator under mpiexec or srun, else a stand-in."""
    if any(name in os.environ for name in _MPI_SIZE_VARIABLES):
        world = require("mpi4py.MPI", "mpi").COMM_WORLD
        if world.size > 1:
            return world
    return SrunTask() if srun_tasks() > 1 else SingleProcess()


def draw_theta(task: Task, seed: int, split: str, rows: slice) -> Array:
    rng = np.random.default_rng([seed, SPLITS.index(split), rows.start // CHUNK_DRAWS])
    return task.prior.sample(CHUNK_DRAWS, rng)[: rows.stop - rows.start]


def ensure_data_set(
    task: Task, settings: DataSettings, threads: int | None = None, ranks: Any = None
) -> Store:
    """The complete data set: found, resumed or made. A second job waits for the first."""
    ranks = ranks or SingleProcess()
    path, key = settings.location(task).absolute(), settings.key(task)
    lock = FileLock(path.with_name(f"{path.name}.lock"))  # the system frees it if we are killed

    if isinstance(ranks, SrunTask):
        path.parent.mkdir(parents=True, exist_ok=True)
        with lock:
            if not _exists(path):
                check_prior_is_viable(task)
                Store.create(path, task, settings)
        store = Store(path, key, "r+")
        chunks = [(split, rows) for split in SPLITS for rows in store.chunks(split)]
        _fill(store, task, settings, chunks[ranks.rank :: ranks.size], threads or default_threads())
        if ranks.rank == 0:  # a chunk is the same whoever makes it, so there is no need to wait
            _fill(store, task, settings, store.pending()[::-1], threads or default_threads())
        return store

    def plan() -> list[tuple[str, slice]]:
        if ranks.rank > 0 or (_exists(path) and not Store(path, key).pending()):
            return []
        check_prior_is_viable(task)
        path.parent.mkdir(parents=True, exist_ok=True)
        _acquire(lock, path)
        if not _exists(path):
            Store.create(path, task, settings)
        for leftover in path.rglob("*.partial"):
            leftover.unlink()
        return Store(path, key).pending()

    try:
        pending = _together(ranks, plan)[0]
        if pending:
            n_threads = threads or _share_of_cores(ranks)
            mine = pending[ranks.rank :: ranks.size]
            _together(ranks, lambda: _fill(Store(path, key, "r+"), task, settings, mine, n_threads))
    finally:
        lock.release()
    return Store(path, key)


def _exists(path: Path) -> bool:
    return path.exists() and not (path.is_dir() and not any(path.iterdir()))


def _acquire(lock: FileLock, path: Path) -> None:
    try:
        lock.acquire(timeout=0)
    except Timeout:
        console.say(f"Another job is making {path}. Waiting for it.")
        lock.acquire()


def _together(ranks: Any, action: Callable[[], Any]) -> list[Any]:
    """Every rank's result. If one rank fails all do, so that none is left waiting."""
    try:
        result, failure = action(), None
    except Exception as error:
        result, failure = None, error
    results = ranks.allgather((result, None if failure is None else str(failure)))
    if failure is not None:
        raise failure
    for _, message in results:
        if message is not None:
            raise InputError(f"Another rank stopped: {message}")
    return [result for result, _ in results]


def _share_of_cores(ranks: Any) -> int:
    """Ranks on one host divide its cores, unless the launcher has already bound them."""
    hosts = ranks.allgather(os.uname().nodename if ranks.size > 1 else "")
    return max(1, min(default_threads(), (os.cpu_count() or 1) // hosts.count(hosts[ranks.rank])))


def check_prior_is_viable(task: Task) -> Split:
    """Returns the few draws that it tried, of those with a curve."""
    theta = task.prior.sample(32, np.random.default_rng(0))
    curves = task.simulate(theta)
    if curves.ok.mean() < MIN_VALID_SHARE:
        assert curves.outcome is not None
        raise InputError(
            f"Almost no draw from this prior has a curve. "
            f"{describe(count_outcomes(curves.outcome))}"
            " Check the prior's ranges, and the protocol's direction, current and cut-off."
        )
    return Split(theta, curves)[curves.ok]


def _fill(
    store: Store, task: Task, settings: DataSettings, chunks: list[tuple[str, slice]], threads: int
) -> None:
    total = sum(rows.stop - rows.start for _, rows in chunks)
    with console.progress("Simulating", total) as advance:
        for split, rows in chunks:
            if store.is_pending(split, rows):
                theta = draw_theta(task, settings.seed, split, rows)
                store.write(split, rows, theta, task.simulate(theta, threads))
            advance(rows.stop - rows.start)


USABLE = ("cutoff", "time_limit")  # the outcomes that leave a curve


def describe(counts: dict[str, int]) -> str:
    n_usable, n = sum(counts[name] for name in USABLE), sum(counts.values())
    failed = ", ".join(
        f"{name.replace('_', ' ')} {n:,}" for name, n in counts.items() if n and name not in USABLE
    )
    if not failed:
        return f"All {n:,} draws are usable."
    return f"{n_usable:,} of {n:,} draws are usable. The rest have no curve: {failed}."
