"""What a diagnosis found, for one cell or several, and its folder."""

import html
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from batfit_lab.base.errors import InputError, unknown_name
from batfit_lab.base.files import together, write_csv, write_json, write_text
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.cells.electrodes import identifier
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import type_name
from batfit_lab.design.limits import Limits
from batfit_lab.design.next_test import SEARCH, USUAL_HOURS, Planner
from batfit_lab.design.targets import Target
from batfit_lab.diagnosis.amortised import task_file
from batfit_lab.diagnosis.comparison import summary
from batfit_lab.diagnosis.comparison.aligned import Aligned
from batfit_lab.diagnosis.comparison.conditions import Matrix
from batfit_lab.diagnosis.comparison.fading import Fading
from batfit_lab.diagnosis.findings import storage
from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.history.labels import Label, label_of
from batfit_lab.diagnosis.posterior.draws import N_DRAWS, Draws, check_draws
from batfit_lab.diagnosis.quantities.differentials import of_cycles
from batfit_lab.diagnosis.quantities.samples import sample_table
from batfit_lab.reports import cell_plots, figures, matrix_plots, report
from batfit_lab.reports.remarks import Remarks
from batfit_lab.solvers.simulator import default_threads
from batfit_lab.studies.aged_cell import AgedCell
from batfit_lab.studies.replacing import WRITES, own_files, refuse_to_lose_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STORED, INDEX = "stored", "index.json"
FORMAT, FORMAT_VERSION = "batfit-lab diagnosis", 1
MAX_SAMPLED_ROWS = 50_000_000
NOTEBOOK_HEIGHT_PX = 900


class _Test(Settings):
    target: str
    hours: float
    seed: Seed


@dataclass(frozen=True, repr=False, eq=False)
class Life:
    """What `diagnose` or `infer` found. In a notebook it shows its report.

    Example:
        >>> life = bl.diagnose("cell.csv")
        >>> life.results[["cycle", "lli", "lli_low", "lli_high"]]
        >>> life.save("outputs/life")
    """

    cells: list[Findings]
    remarks: Remarks
    fits: list[LifeFit] = field(default_factory=list)  # one for each cell, if they were fitted
    inputs: list[Path] = field(default_factory=list)  # which no output may replace
    write_more: Callable[[Path], None] | None = None

    @property
    def failed(self) -> Mapping[str, str]:
        """The cells that could not be diagnosed, and why."""
        return self.remarks.failed

    @cached_property
    def results(self) -> pd.DataFrame:
        """A row for each cycle."""
        return pd.concat([cell.table for cell in self.cells], ignore_index=True)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each cell: its health, and its modes at an age that all the cells reached."""
        return self.matrix.summary

    @property
    def conditions(self) -> pd.DataFrame:
        """A row for each condition, with its replicates pooled. The fastest to age comes first."""
        return self.matrix.conditions

    @property
    def differences(self) -> pd.DataFrame:
        """A row for each pair of conditions and each quantity.

        `difference` is `a` less `b`, in a band from `low` to `high`. Conditions that are really the
        same have any `differs` in at most 5 % of matrices.
        """
        return self.matrix.differences

    @cached_property
    def matrix(self) -> Matrix:
        remarks, level = self.remarks, self.remarks.end_of_life
        fadings = [Fading(cell, remarks.capacity_ah) for cell in self.cells]
        aligned = Aligned(fadings, self._labels, remarks.compare_at)
        of_cells = summary.of_cells(aligned, level, aligned.drawn(self._draws(N_DRAWS, seed=0)))
        alike = (replace(each, has_own_noise=False) for each in self._draws(N_DRAWS, seed=0))
        return Matrix(aligned, of_cells, level, aligned.drawn(alike))

    @cached_property
    def _labels(self) -> list[Label]:
        return [
            label_of(self.remarks.labels, c.name, c.results["file"].iloc[0]) for c in self.cells
        ]

    @cached_property
    def cycles(self) -> pd.DataFrame:
        """A row for each cycle, as `summarise` gives it. A network's results have none."""
        return pd.concat([cell.measured for cell in self.cells], ignore_index=True)

    @cached_property
    def differentials(self) -> pd.DataFrame:
        """dV/dQ and dQ/dV of a few cycles of each cell, measured and fitted."""
        return pd.concat([of_cycles(c.results, c.traces) for c in self.cells], ignore_index=True)

    @cached_property
    def checks(self) -> pd.DataFrame:
        """A row for each cycle that was hidden from the fit, and whose capacity it then predicted.

        It has no rows if no log has a check-up, or another rate or temperature, to hide.
        """
        tables = [cell.checks for cell in self.cells if len(cell.checks)]
        return pd.concat(tables or [self.cells[0].checks], ignore_index=True)

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Joint draws from the posterior, which every band is from.

        Within a draw, a cell's cycles belong together, and so do the cells of one type. So any
        function of them, such as a rate of loss or a difference between cells, has its own band.

        Args:
            n: the number of draws.
            seed: of those draws.

        Returns:
            A row for each cell, draw and cycle: `draw`, `file`, `cycle`, `lli`, `lam_pe`, `lam_ne`
            and `resistance_ohm`. `results` says which cycles can be trusted.

        Example:
            >>> lli = life.sample(500).pivot(index="draw", columns="cycle", values="lli")
            >>> (lli[400] - lli[200]).quantile([0.025, 0.975])
        """
        check_draws(n, "n", seed)
        if n * sum(len(fit.posterior.states) for fit in self._fitted()) > MAX_SAMPLED_ROWS:
            raise InputError(f"That is over the limit of {MAX_SAMPLED_ROWS:,} rows. Lower n.")
        pairs = zip(self._draws(n, seed), self.cells, strict=True)
        tables = [sample_table(draws, cell.results, cell.first) for draws, cell in pairs]
        return pd.concat(tables, ignore_index=True)

    def _draws(self, n: int, seed: int) -> Iterator[Draws]:
        """Of each fitted cell."""
        names = self._type_names
        for place, (fit, name) in enumerate(zip(self.fits, names, strict=True)):
            yield Draws(fit.posterior, n, seed, names.index(name), place)

    @cached_property
    def _type_names(self) -> list[str]:
        return [type_name(fit.cell_type) for fit in self.fits]

    @property
    def cell_types(self) -> list[CellType]:
        """Those that its cells were read through, before any was updated for one life."""
        types = (fit.cell_type.origin or fit.cell_type for fit in self._fitted())
        return list({type_name(each): each for each in types}.values())

    @cached_property
    def slow_curves(self) -> pd.DataFrame:
        """The C/20 discharge that each cycle's fitted cell would give."""
        voltage_v = np.concatenate([fit.slow_voltage_v for fit in self._fitted()])
        rows = self.results.loc[self.results.index.repeat(voltage_v.shape[1])].reset_index(
            drop=True
        )
        shares = np.tile(np.linspace(0, 1, voltage_v.shape[1]), len(voltage_v))
        return rows[["file", "cycle"]].assign(
            charge_ah=shares * rows["slow_capacity_ah"], voltage_v=voltage_v.ravel().round(5)
        )

    def __repr__(self) -> str:
        return f"Life({len(self.results):,} cycles of {len(self.cells)} cell(s))"

    def _repr_html_(self) -> str:
        page = html.escape(report.page(self.matrix, self.remarks))
        style = f"width: 100%; height: {NOTEBOOK_HEIGHT_PX}px; border: 0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'

    def plot(self, file: str | None = None) -> "Figure":
        """The modes over life, as a Matplotlib figure.

        Args:
            file: the name of one cell. By default all the cells are drawn together.
        """
        if file is None and len(self.cells) > 1:
            return matrix_plots.together(self.matrix.aligned)
        cell = self.cells[self._place(file)]
        return cell_plots.life(
            cell.results,
            self.remarks.reference_for(cell, len(self.cells)),
            self.remarks.reference_label,
        )

    def cell(self, cycle: int | None = None, file: str | None = None) -> AgedCell:
        """The fitted cell as it was in one cycle, to simulate or export.

        Args:
            cycle: its number, as in `results`. By default the last whole one.
            file: where there are several cells, one's name in cells.csv, or a file of it.

        Example:
            >>> life.cell(400).simulate(["Charge at 2C until 4.2 V"]).anode_v.min()
        """
        return AgedCell.of(self._fitted()[self._place(file)], cycle, file, self.remarks.capacity_ah)

    def next_test(
        self, target: str = "lam_ne", hours: float = USUAL_HOURS, *, file: str | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:  # fmt: skip
        """Tests that an ordinary cycler can run on the cell as it is now, the best first.

        Each is one cycle from the discharged cell, within the voltages, rates and temperatures that
        its life has shown to be safe.

        Args:
            target: a mode such as "lam_ne", "resistance" or "plating", in the last whole cycle.
            hours: that a test may take.
            file: as for `cell`.
            seed: of the search.

        Returns:
            A row for the best of each kind of `test`: its `steps`, `temperature_k` and `hours`; the
            band's `width_now` and the `width_after` to expect, in the units of results.csv; whether
            it `helps`, by a tenth; and `width_with_half_cells`. `attrs["advice"]` sums them up.

        Example:
            >>> life.next_test("lam_ne", hours=24).iloc[0]["steps"]
        """
        life = self._fitted()[self._place(file)]
        asked = _Test.parse({"target": target, "hours": hours, "seed": seed})
        planner = Planner(life, Limits.of(life), asked.hours)
        aimed_at = Target.named(life, asked.target, life.findings.ends[1])
        with threadpool_limits(1):
            return planner.ranked(aimed_at, SEARCH._replace(threads=default_threads()), asked.seed)

    def _fitted(self) -> list[LifeFit]:
        if not self.fits:
            raise InputError("These results hold no fitted cell. Use diagnose, or protocol=any.")
        return self.fits

    def _place(self, file: str | None) -> int:
        names = [each.name for each in self._labels]
        if file is None and len(names) > 1:
            raise InputError(f"There are several cells. Choose one, as in file={names[0]!r}.")
        for place, cell in enumerate(self.cells):
            if file in (None, cell.name) or (cell.results["file"] == file).any():
                return place
        if names.count(file or "") > 1:
            raise InputError(f"Several cells are called {file}. Give the file of one.")
        if file in names:
            return names.index(file)
        raise unknown_name("cell", file, names)

    def save(self, out: str | os.PathLike[str], overwrite: bool = False) -> dict[str, str]:
        """Write all that the command writes.

        Args:
            out: a folder, which `load_life` opens again and `cell_type=` takes.
            overwrite: replace the results of other cells there, or of another command.

        Returns:
            For each cell, how to train on its task, or why it has none.
        """
        folder = output_folder({"out": out, "overwrite": overwrite}, WRITES, self.inputs)
        if not overwrite:
            names = [*(cell.name for cell in self.cells), *self.failed]
            refuse_to_lose_results(folder, names, is_infer=bool(self.write_more))
        with together(folder, last="report.html") as scratch:
            write_csv(scratch / "results.csv", self.results)
            write_csv(scratch / "summary.csv", self.summary)
            write_csv(
                scratch / "failed.csv",
                pd.DataFrame(self.failed.items(), columns=["file", "reason"]),
            )
            for name in ("conditions", "differences", "differentials"):
                write_csv(scratch / f"{name}.csv", getattr(self, name))
            if len(self.cycles):
                write_csv(scratch / "cycles.csv", self.cycles)
            if self.fits:
                write_csv(scratch / "slow_curves.csv", self.slow_curves)
                write_csv(scratch / "checks.csv", self.checks)
                self._store(scratch / STORED)
            if self.write_more:
                self.write_more(scratch)
            figures.write(scratch, self.matrix, self.remarks)
            write_text(scratch / "report.html", report.page(self.matrix, self.remarks))
            stale = own_files(folder) - own_files(scratch)
        for file in stale:
            (folder / file).unlink()
        if not self.fits and (folder / STORED / INDEX).exists():
            shutil.rmtree(folder / STORED)  # an earlier diagnosis's, which these results replace
        return {} if self.write_more else self._write_tasks(folder)  # infer learns no task

    def _store(self, folder: Path) -> None:
        names = [f"life_{number}.safetensors" for number in range(1, len(self.fits) + 1)]
        for fit, name in zip(self.fits, names, strict=True):
            storage.write_life(fit, folder / name)
        index = {"format": FORMAT, "format_version": FORMAT_VERSION, "lives": names}
        write_json(folder / INDEX, index | {"remarks": self.remarks.describe()})

    def _write_tasks(self, folder: Path) -> dict[str, str]:
        """Cells of one type have one task: that of the longest life which repeats a protocol."""

        def write(fit: LifeFit, own: Path) -> str:
            return task_file.write_task(fit.cell_type, fit.task_state, fit.task, own, self.inputs)

        def merit(fit: LifeFit) -> tuple[int, ...]:
            return not fit.cell_type.origin, task_file.merit(fit.task), len(fit.posterior.states)

        if len(self.cell_types) == 1:
            best = max(self.fits, key=merit)
            return dict.fromkeys((cell.name for cell in self.cells), write(best, folder))
        return {
            fit.findings.name: write(fit, folder / "cells" / f"{k}_{identifier(fit.findings.name)}")
            for k, fit in enumerate(self.fits, 1)
        }
