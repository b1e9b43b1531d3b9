"""The fitted cell at one age, to run under any protocol, to charge or to take away."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from batfit_lab.base.errors import InputError, TrustWarning
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.protocol import Protocol, build_protocol
from batfit_lab.cells.stored import at_temperature
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.design import steps
from batfit_lab.design.charging import Charge, ChargeDesign
from batfit_lab.design.limits import Limits
from batfit_lab.design.next_test import NO_SEARCH, Planner
from batfit_lab.design.targets import MARGIN, Target
from batfit_lab.diagnosis.export import Exported, write_bpx
from batfit_lab.diagnosis.findings.results import LifeFit
from batfit_lab.diagnosis.posterior.draws import Draws, check_draws
from batfit_lab.diagnosis.posterior.posterior import Posterior
from batfit_lab.diagnosis.what_if import Profile, WhatIf
from batfit_lab.solvers.compiled import N_POINTS, Outcome
from batfit_lab.solvers.curves import Curves, count_outcomes
from batfit_lab.solvers.profiles import check_kelvin, checked_profile, state_of_charge
from batfit_lab.solvers.simulator import default_threads

MAX_POINTS = 50_000_000  # of all the draws' curves, which is under 2 GB
FAILURES = {
    Outcome.IMPOSSIBLE_CELL: "cannot hold their lithium",
    Outcome.STARTS_PAST_CUTOFF: "had a step that starts past its cut-off",
    Outcome.ELECTROLYTE_OUT_OF_RANGE: "ran their electrolyte out of range",
    Outcome.STOICHIOMETRY_OUT_OF_RANGE: "ran an electrode or their electrolyte empty or full",
    Outcome.SOLVER_FAILURE: "could not be solved",
}
# A protocol is far outside what was measured beyond these.
FAR_RATE, FAR_V, FAR_K = 2.0, 0.1, 15.0
USUAL_MOST_K, ALLOWED_RISE_K = 318.15, 10.0  # most data sheets allow a charge up to the first
SURELY = 0.97  # of a current that just holds: one that still does, however it is rounded


class OpenMarginError(InputError):
    """No charge is advised, since the margin to plating is not known."""


class ChargeOptions(Settings):
    start: Annotated[float, Field(ge=0, lt=1)]
    end: Annotated[float, Field(gt=0, lt=1)]  # no constant current ever fills a cell
    temperature_k: float | None
    max_c_rate: Annotated[float, Field(ge=0.01)] | None
    max_temperature_k: Annotated[float, Field(ge=220, le=400)] | None
    seed: Seed

    @model_validator(mode="after")
    def _charges(self) -> Self:
        if self.end < self.start + 0.01:
            raise ValueError("end must lie at least 0.01 above start. Give both from 0 to 1.")
        return self


@dataclass(frozen=True, eq=False, repr=False)
class AgedCell:
    """From `life.cell`. `bl.simulate` and `bl.replay` take it as their `cell`."""

    life: LifeFit
    row: int  # of its cycle, in the results
    one_c_a: float | None = None  # by default what its widest cycles passed, in an hour

    @classmethod
    def of(
        cls, life: LifeFit, cycle: int | None, file: str | None, one_c_a: float | None
    ) -> "AgedCell":
        results = life.findings.results
        if cycle is None:
            cycle, file = results[["cycle", "file"]].iloc[life.findings.ends[1]]
        in_file = results["file"] == file
        rows = np.flatnonzero((results["cycle"] == cycle) & (in_file | (not in_file.any())))
        if not rows.size:
            nearest = results["cycle"][(results["cycle"] - cycle).abs().idxmin()]
            raise InputError(
                f"{life.findings.name} has no cycle {cycle}. The nearest is {nearest}."
            )
        row = results.iloc[rows[0]]
        if row["lli_status"] == "untrusted":
            warnings.warn(f"Cycle {cycle} cannot be trusted: {row['reason']}.", TrustWarning, 3)
        return cls(life, int(rows[0]), one_c_a)

    def __repr__(self) -> str:
        return f"AgedCell({self.cell_type}, cycle {self.cycle})"

    @property
    def cycle(self) -> int:
        return int(self.life.findings.results["cycle"].iloc[self.row])

    @cached_property
    def posterior(self) -> Posterior:
        """Of that one cycle."""
        return self.life.posterior.at_cycle(self.row)

    @property
    def cell_type(self) -> CellType:
        return self.posterior.cell_type

    @cached_property
    def cell(self) -> Cell:
        """The best fit, in the life's own surroundings."""
        best = self.posterior.rivals[0]
        cell = best.type_in_rig.cell(best.states[0], best.range_v)
        design = cell.design.model_copy(update={"one_c_a": self.one_c_a or cell.design.one_c_a})
        return at_temperature(replace(cell, design=design), best.surroundings_k)

    def simulate(
        self,
        protocol: Any,
        *,
        temperature_k: float | None = None,
        start: str | float | None = None,
        isothermal: bool = False,
        n_samples: int | None = None,
        seed: int = 0,
    ) -> Curves:
        """Run the cell from rest. It warms by its own heat, and is cooled as it was in its life.

        Args:
            protocol: sentences, such as "Charge at 2C until 4.2 V" or "Discharge at 5 W until
                3 V", where 1C is the nominal or fresh capacity. Or a current profile: a table
                of time_s and current_a, positive on charge, whose points the curves then have.
            temperature_k: of the surroundings, and of the cell at first. By default the life's.
            start: a state of charge from 0 to 1, "charged" or "discharged". By default it is
                charged if the first current is a discharge.
            isothermal: hold the cell at `temperature_k`.
            n_samples: for that many draws from the posterior, in place of its best fit.
            seed: of those draws.

        Returns:
            Curves, with `anode_v` and the cell's own `temperature_k`. Where a draw cannot run a
            step they are NaN, its `ok` is false, and a warning says why.

        Example:
            >>> curves = life.cell(400).simulate(["Charge at 2C until 4.2 V"], n_samples=100)
            >>> np.quantile(curves.anode_v.min(axis=(1, 2)), [0.025, 0.975])
        """
        best, use = self.posterior.rivals[0], self._use(protocol)
        surroundings_k = best.surroundings_k if temperature_k is None else temperature_k
        check_kelvin(surroundings_k)
        what_if = WhatIf(use, float(surroundings_k), state_of_charge(start), bool(isothermal))
        if n_samples is not None:
            check_draws(n_samples, "n_samples", seed)
        n_points = len(use.time_s) if isinstance(use, Profile) else N_POINTS * len(use)
        if n_points * (n_samples or 1) > MAX_POINTS:
            raise InputError(
                f"That is over the limit of {MAX_POINTS:,} points. Ask for fewer draws."
            )
        self.warn_if_far(use, temperature_k)
        curves = (
            what_if.of_best_fit(best)
            if n_samples is None
            else what_if.of_draws(Draws(self.posterior, n_samples, seed))
        )
        _warn_of_failures(curves)
        return curves

    def fastest_charge(
        self,
        start: float = 0.1,
        end: float = 0.8,
        temperature_k: float | None = None,
        *,
        max_c_rate: float | None = None,
        max_temperature_k: float | None = None,
        seed: int = 0,
    ) -> Charge:
        """A few stages of constant current, which 95 % of the posterior takes within its limits.

        Those are an anode above 0 V, the life's highest voltage, and `max_temperature_k`. No stage
        is faster than a charge that was measured. It refuses if this cycle's margin to plating is
        unresolved, unless the anode's half-cell curve was given and `max_c_rate` is clear of it.

        Args:
            start, end: states of charge from 0 to 1, as in `simulate`.
            temperature_k: of the surroundings. By default the life's.
            max_c_rate: a lower limit on the current than the measured one.
            max_temperature_k: of the cell. By default 45 °C, or 10 K above the surroundings.
            seed: of the search and the draws.

        Returns:
            Its `steps`, as sentences, their `minutes`, and the `limit` that binds.

        Example:
            >>> print(life.cell(400).fastest_charge(start=0.1, end=0.8))
        """
        asked = ChargeOptions.parse(
            {name: value for name, value in locals().items() if name != "self"}
        )
        limits = Limits.of(self.life)
        kelvin = limits.surroundings_k if temperature_k is None else temperature_k
        check_kelvin(kelvin)
        most_a = min(limits.charge_a, (asked.max_c_rate or np.inf) * self.cell.design.rated_a)
        most_k = asked.max_temperature_k or max(USUAL_MOST_K, kelvin + ALLOWED_RISE_K)
        design = ChargeDesign(
            self.posterior, asked.start, asked.end, kelvin, most_a, self.posterior.range_v[1],
            most_k, asked.seed, default_threads(),
        )  # fmt: skip
        self._refuse_an_open_margin(limits, design)
        charge = design.fastest()
        self.warn_if_far(self._use(charge.steps), temperature_k)
        return charge

    def _refuse_an_open_margin(self, limits: Limits, design: ChargeDesign) -> None:
        """With the anode's own curve, a rate so far below the life's that it holds is not open."""
        row = self.life.findings.results.iloc[self.row]
        if (status := row[f"{MARGIN}_status"]) == "resolved":
            return
        has_anode_curve = not self.cell_type.facts.is_built_in[0]
        if status == "untrusted":
            remedy = f"{row['reason']}. Choose another cycle"
        elif not limits.has_charges:
            remedy = "The log has no charge. Measure a whole cycle, and diagnose again"
        elif self.life.posterior.are_apart:
            remedy = "Diagnose the log, and ask next_test for target=plating"
        elif has_anode_curve and design.most_a < limits.charge_a and design.holds_at_full_rate:
            return
        else:
            tests = Planner(self.life, limits).ranked(
                Target(self.life, MARGIN, self.row), NO_SEARCH
            )
            remedy = tests.attrs["advice"]
            remedy += f". Its steps: {'; '.join(tests['steps'][0])}" if tests["helps"].any() else ""
            if has_anode_curve:
                c_rate = SURELY * design.steady_a() / self.cell.design.rated_a
                c_rate = steps.as_written_a(c_rate)
                remedy += f". A slower charge is clear of 0 V: add max_c_rate={c_rate:g}"
        raise OpenMarginError(
            f"The margin to plating is {status} in cycle {self.cycle}, so no charge is advised. "
            f"{remedy}."
        )

    def _use(self, protocol: Any) -> Protocol | Profile:
        if not hasattr(protocol, "keys"):
            return build_protocol({"steps": protocol}, self.cell.design)
        if missing := [name for name in Profile._fields if name not in protocol]:
            raise InputError(
                f"A current profile needs a column {missing[0]}. Add it, or give sentences."
            )
        time_s, current_a, _ = checked_profile(
            protocol["time_s"], protocol["current_a"], None, self.cell
        )
        return Profile(time_s, current_a)

    def to_bpx(self, path: str | os.PathLike[str]) -> Exported:
        """Write it as BPX, with its resistance, its materials, their hysteresis and its heat.

        Args:
            path: of a JSON file.

        Returns:
            The options that PyBaMM needs for those, and how far the file is from this cell with
            and without them. Printed, it gives the lines that run it.

        Example:
            >>> print(life.cell(400).to_bpx("aged.json"))
        """
        path = Path(path).expanduser()
        if path.suffix.lower() != ".json" or path.is_dir():
            raise InputError(f"{path} is not the name of a JSON file. Give one such as aged.json.")
        about = (
            f"Fitted by batfit-lab as {self.cell_type}, in cycle {self.cycle}. Its dimensions are "
            "typical ones, not measured, so only its behaviour as a whole is this cell's."
        )
        physics, c_rate = self.cell_type.model.physics, self.cell_type.facts.largest_c_rate
        return write_bpx(self.cell, physics, self.posterior.range_v, c_rate, about, path)

    def warn_if_far(self, use: Protocol | Profile, temperature_k: float | None) -> None:
        facts, far = self.cell_type.facts, []
        own = () if isinstance(use, Profile) else use
        currents_a = use.current_a if isinstance(use, Profile) else [s.current_a for s in own]
        c_rate = np.abs(currents_a).max() / self.cell.design.capacity_ah
        if c_rate > FAR_RATE * facts.largest_c_rate:
            far.append(f"{c_rate:.2g}C, where {facts.largest_c_rate:.2g}C was measured")
        low_v, high_v = facts.voltage_range_v
        for limit_v in {each.cutoff_v or each.hold_v or low_v for each in own}:
            if not low_v - FAR_V <= limit_v <= high_v + FAR_V:
                far.append(f"{limit_v:g} V, where {low_v:g} to {high_v:g} V was")
        cold_k, hot_k = facts.temperature_range_k
        if temperature_k is not None and not cold_k - FAR_K <= temperature_k <= hot_k + FAR_K:
            far.append(f"{temperature_k:g} K, where {cold_k:.0f} to {hot_k:.0f} K was")
        if far:
            message = f"This is far outside what the cell was fitted to: {'; '.join(far)}."
            warnings.warn(message, TrustWarning, 3)


def _warn_of_failures(curves: Curves) -> None:
    counts = count_outcomes(np.asarray(curves.outcome))
    failed = [
        f"{counts[each.name.lower()]:,} {why}"
        for each, why in FAILURES.items()
        if counts[each.name.lower()]
    ]
    if failed:
        message = f"Of {len(curves):,} draw(s), {' and '.join(failed)}. Their `ok` is false."
        warnings.warn(message, TrustWarning, 3)
