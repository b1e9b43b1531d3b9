"""`diagnose`: each cell through a type of its own, one that the cells share, or a stored one."""

import hashlib
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from threadpoolctl import threadpool_limits

from batfit_lab.base.arrays import spread
from batfit_lab.base.cluster import place_among_ranks
from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.files import write_json
from batfit_lab.base.presets import is_yaml_path, read_option
from batfit_lab.base.version import __version__
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import read_type, type_name, write_type
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.design.advice import advised
from batfit_lab.diagnosis import whole_life
from batfit_lab.diagnosis.findings import storage
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.fit.search import Electrodes
from batfit_lab.diagnosis.fit.settings import FitSettings
from batfit_lab.diagnosis.history.gathering import gather_logs
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.posterior.calibrate import calibrate, teachers
from batfit_lab.reports.plotted import MAX_TRACES
from batfit_lab.solvers.simulator import default_threads
from batfit_lab.studies import diagnosing
from batfit_lab.studies.life import Life
from batfit_lab.studies.loading import load_cell_type
from batfit_lab.studies.sources import Attempts, Group, Source, group_sources, input_paths

MAX_CANDIDATES = 9  # cells that are read to calibrate a type, which bounds the memory
LEAST_TRACES = 8
UNFINISHED = ".unfinished"  # in `out`: the cells of a run that has not ended yet
ALIKE_CAPACITY, ALIKE_V = 0.1, 0.03  # cells within these of each other may be of one type


class Options(diagnosing.Options):
    anode: Any = None
    cathode: Any = None
    same_type: bool = False
    cell_type: Any = None  # a folder, or a life


@dataclass(frozen=True)
class Fitting:
    options: Options
    given: Electrodes
    most_traces: int
    cell_type: CellType | None = None
    folder: Path | None = None  # where finished cells are kept, to go on from
    gather: Callable[..., History] = gather_logs
    label: str = "Diagnosing"
    types: dict[str, CellType] = field(default_factory=dict)  # that were read from `folder`

    def read(self, group: Group, threads: int, attempt: Attempts) -> list[LifeFit]:
        if self.folder is None:
            return self._fit_all(group, threads, attempt)
        done = self.folder / f"{self.key([group])}.json"
        with FileLock(done.with_suffix(".lock")):  # another rank may be at it
            # What is missing, or was damaged as the run was killed, is done again.
            with suppress(FileNotFoundError, ValueError, InputError):
                files, failed = json.loads(done.read_text("utf-8"))
                lives = [storage.read_life(self.folder / name, self.types) for name in files]
                attempt.failed |= failed
                return lives
            own = Attempts()
            lives = self._fit_all(group, threads, own)
            files = [f"{done.stem}_{k}.safetensors" for k in range(len(lives))]
            for life, name in zip(lives, files, strict=True):
                storage.write_life(life, self.folder / name)
            write_json(done, [files, own.failed])
        attempt.failed |= own.failed
        return lives

    def key(self, groups: Sequence[Group]) -> str:
        """A digest of all that these cells' results hang on."""
        options, known = self.options, self.cell_type and type_name(self.cell_type)
        electrodes = [each for each in (options.anode, options.cathode) if each is not None]
        blends = [read_option("electrode", str(e)) for e in electrodes if is_yaml_path(str(e))]
        paths = input_paths(groups, *_leaves([electrodes, blends]))
        files = [
            (str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in paths if p.is_file()
        ]
        asked = (options.first_cycle, options.baseline, options.capacity_ah, electrodes)
        how = (asked, options.seed, groups[0].reading, groups[0].ages)
        facts = (__version__, [g.name for g in groups], files, how, known, self.most_traces)
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]

    def _fit_all(self, group: Group, threads: int, attempt: Attempts) -> list[LifeFit]:
        cells = group.cells(self.given.cell.design.capacity_ah if self.given.cell else None).items()
        return [
            fit
            for name, logs in cells
            for fit in attempt(name, self._fit, name, logs, group, threads)
        ]

    def _fit(self, name: str, logs: Mapping[str, Log], group: Group, threads: int) -> LifeFit:
        settings = FitSettings(threads=threads)
        if self.cell_type is None:
            history = self.gather(name, logs, group.ages)
            followed = whole_life.alone(settings, history, self.given)
        else:
            history = self.gather(name, logs, group.ages, self.cell_type.model.capacity_ah)
            cell_type, may_have_taught = self.cell_type.on(threads), self.options.cell_type is None
            followed = whole_life.through_type(settings, cell_type, history, may_have_taught)
        baseline = self.options.baseline_for(len(history.records), self.cell_type is not None)
        life = whole_life.read_life(followed, baseline, self.options.seed)
        findings = life.findings.with_fewer_traces(self.most_traces)
        measured = history.measured(self.options.capacity_ah)
        return advised(replace(life, findings=replace(findings, measured=measured)), history)

    def shared_type(self, groups: Sequence[Group]) -> CellType:
        """Calibrated on some of the cells, unless an earlier run or another rank has done that."""
        path = self.folder and self.folder / f"shared_{self.key(groups)}.safetensors"
        with FileLock(path.with_suffix(".lock")) if path else nullcontext(), threadpool_limits(1):
            if path:
                with suppress(InputError):  # it is missing or damaged
                    return read_type(path)
            settings = FitSettings(threads=self.options.threads or default_threads())
            some = [groups[k] for k in spread(len(groups), MAX_CANDIDATES)]
            histories = _some_histories(settings, some)
            cell_type, _ = calibrate(settings, histories, self.given)
            if path:
                write_type(cell_type, path)
        return cell_type


def _leaves(value: Any) -> list[Any]:
    parts = list(value.values()) if isinstance(value, Mapping) else value
    return (
        [leaf for each in parts for leaf in _leaves(each)] if isinstance(parts, list) else [value]
    )


def _some_histories(settings: FitSettings, groups: Sequence[Group]) -> list[History]:
    """Of one capacity, so that a C-rate means the same in all. Faults are told on reading each."""
    attempt = Attempts()
    with warnings.catch_warnings(action="ignore", category=TrustWarning):
        read = [(g, cells) for g in groups for cells in attempt(g.name, g.cells)]
    cells = [(name, logs, g.ages) for g, own in read for name, logs in own.items()][:MAX_CANDIDATES]
    alone = [history for each in cells for history in attempt(each[0], gather_logs, *each)]
    if not alone:
        raise InputError(next(iter(attempt.failed.values())))
    sizes_ah = {each.name: each.capacity_ah for each in teachers(settings, alone)}
    capacity_ah = float(np.quantile([*sizes_ah.values()], 0.5, method="higher"))
    cells = [each for each in cells if each[0] in sizes_ah]
    return [h for each in cells for h in attempt(each[0], gather_logs, *each, capacity_ah)]


def diagnose(
    sources: Mapping[str, Source], reading: Reading, options: Options, out: Path | None = None
) -> Life:
    """With `out`, each cell is kept there as it is finished, and a run that was killed goes on."""
    _check(options)
    groups, remarks = (
        group_sources(sources, reading, options),
        diagnosing.remarks_of(sources, options),
    )
    folder = out / UNFINISHED if out and len(groups) > 1 else None
    place = place_among_ranks() if folder else (0, 1)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    most_traces = max(MAX_TRACES // len(groups), LEAST_TRACES)
    method = Fitting(
        options, Electrodes(options.anode, options.cathode), most_traces, folder=folder
    )
    if options.cell_type is not None:
        method = replace(method, cell_type=load_cell_type(options.cell_type))
    elif options.same_type:
        method = replace(method, cell_type=method.shared_type(groups))
    fits, failed = diagnosing.read_cells(groups, method, options.threads, place)
    if method.cell_type is None and _look_alike(fits):
        hint = "Some of these cells look alike. If they are of one make, add same_type=true."
        remarks = replace(remarks, hints=[hint])
    inputs = input_paths(groups, options.reference, options.cells, options.anode, options.cathode)
    return Life([fit.findings for fit in fits], replace(remarks, failed=failed), fits, inputs)


def _check(options: Options) -> None:
    if options.cell_type is not None and (options.anode is not None or options.cathode is not None):
        raise InputError("cell_type= already has its electrodes. Leave out anode= and cathode=.")
    if options.baseline == "type" and options.cell_type is None and not options.same_type:
        raise InputError(
            "baseline=type needs a type to measure from. Add cell_type= or same_type=true."
        )
    options.baseline_for(0, False)


def _look_alike(fits: Sequence[LifeFit]) -> bool:
    """Whether two cells' first slow discharges are about the same."""
    curves = [
        (fit.findings.results["slow_capacity_ah"].iloc[row], fit.slow_voltage_v[row])
        for fit in fits
        for row in fit.findings.ends[:1]
    ]
    return any(
        abs(np.log(one_ah / other_ah)) < ALIKE_CAPACITY and np.abs(one_v - other_v).mean() < ALIKE_V
        for k, (one_ah, one_v) in enumerate(curves)
        for other_ah, other_v in curves[:k]
    )
