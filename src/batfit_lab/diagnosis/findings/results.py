"""From a life's posterior to its table and story, whether it is from a fit or a network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.base.arrays import Array, spread
from batfit_lab.cells.equilibrium import electrode_potentials_v
from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Jacobian
from batfit_lab.diagnosis.findings import findings
from batfit_lab.diagnosis.findings.findings import WINDOW_X, Baseline, Findings, Window
from batfit_lab.diagnosis.findings.verdicts import Verdict
from batfit_lab.diagnosis.fit.traces import Trace
from batfit_lab.diagnosis.history.history import History
from batfit_lab.diagnosis.posterior.draws import Draws
from batfit_lab.diagnosis.posterior.posterior import FRESH, Posterior
from batfit_lab.diagnosis.quantities import capacity, fade, plating
from batfit_lab.diagnosis.quantities.modes import Modes, mode_table
from batfit_lab.diagnosis.quantities.resistance import resistance_table

SLOW_POINTS, MAX_LISTED = 52, 20
WHY_EMPTY = {  # a column, and what its being empty means
    "slow_capacity_ah": "the fitted cell cannot run a slow cycle between its voltage limits",
    "soh": "this cycle's fitted cell, or the one that it is compared with, has no slow capacity",
    "resistance_ohm": "the fitted cell cannot run a 1C pulse when half charged",
    "lowest_anode_v": "the fitted cell cannot run this cycle",
    "fade_lithium_ah": "the fitted cell cannot run a discharge at this life's usual rate",
}


@dataclass(frozen=True)
class Evidence:
    """What a fit, or a network, has found of one life."""

    history: History
    posterior: Posterior
    traces: list[Trace]
    verdicts: pd.DataFrame  # each cycle's error, verdict and reason
    lowest_anode_v: Sequence[Jacobian]  # for each rival, with a point for each studied cycle
    # [cycles], of a mode and the first row: false where a narrow band would still resolve nothing.
    is_informed: Callable[[str, int | None], Array]


@dataclass(frozen=True)
class LifeFit:
    """All that is kept of a life that has a cell type."""

    findings: Findings
    posterior: Posterior
    task: dict[str, Any] | str  # as `task_file.plan_task` gives it
    slow_voltage_v: Array  # [cycles, SLOW_POINTS], over equal shares of `slow_capacity_ah`

    @property
    def cell_type(self) -> CellType:
        return self.posterior.cell_type

    @property
    def task_state(self) -> Array:
        """A task's cell is the one that losses are measured from."""
        first = self.findings.first
        return self.posterior.with_fresh[FRESH if first is None else first]


def assemble(evidence: Evidence, baseline: Baseline, seed: int = 0) -> LifeFit:
    """Every band of the table is from the same draws."""
    history, posterior, verdicts = evidence.history, evidence.posterior, evidence.verdicts
    usable, logged = (verdicts["verdict"] == Verdict.OK).to_numpy(), history.table()
    numbers = logged["cycle"].to_numpy()
    first = findings.first_row(history.name, numbers, usable, baseline.first_cycle)
    since = None if baseline.from_type else first
    trusted = usable & (since is None or usable[first])
    draws, modes = Draws(posterior, seed=seed), Modes(posterior, since)
    sister = Draws(posterior, seed=seed, cell_number=1)
    lost = {m: modes.loss(m, draws, evidence.is_informed(m, since)) for m in modes.held_ah}
    slow = capacity.discharges(posterior.cell_type, posterior.with_fresh, posterior.range_v)
    lowest_v = plating.lowest_potential_v(posterior, evidence.traces, evidence.lowest_anode_v)
    columns = [
        logged,
        mode_table(lost, trusted),
        pd.DataFrame({f"{mode}_own_sd": modes.own_sd(mode, draws, sister) for mode in MAIN_MODES}),
        verdicts.assign(first_cycle=np.nan if since is None else numbers[first]),
        capacity.health(draws, slow.capacity_ah, since),
        resistance_table(draws, since, usable),
        plating.margins(draws, lowest_v, usable, history.has_charges),
    ]
    results = pd.concat(columns, axis=1)
    usual = findings.usual_cycles(results, evidence.traces, history.temperatures_k)
    ends = findings.comparable_ends(results, usual, since)
    windows = [w for row in dict.fromkeys(ends) for w in _windows(posterior, history, row)]
    notes = _notes(posterior, history, lost["lli"].first_ah)
    found = Findings(history.name, results, since, ends, usual, evidence.traces, windows, notes)
    if trusted.any():
        found = _explained(found, draws, history)
    return LifeFit(
        replace(found, results=_with_reasons_for_blanks(found.results, posterior)),
        posterior,
        "it was read by an estimator, and not diagnosed.",
        slow.voltage_v[:FRESH, spread(slow.voltage_v.shape[1], SLOW_POINTS)],
    )


def _explained(found: Findings, draws: Draws, history: History) -> Findings:
    """With why the cell fades, and how fast it may be charged."""
    posterior, results, last = draws.posterior, found.results, found.ends[1]
    parts_ah, c_rate = fade.fade_bands(draws, found.first, last, history.discharge_c_rate)
    for cause, band in parts_ah.items():
        results = results.assign(**band.columns(f"fade_{cause}_ah"))
    story = ["", "", plating.margin_in_words(results, history.has_charges)]
    is_aged = any(results[f"{mode}_low"][last] > 0 for mode in MAIN_MODES)
    if is_aged and results["lli_status"][last] == "resolved":
        last_ah = np.array([each.value[last] for each in parts_ah.values()])
        story[0] = fade.cause_in_words(last_ah, posterior.cell_type.model.capacity_ah, c_rate)
    ends = posterior.with_fresh[[FRESH if found.first is None else found.first, last]]
    story[1] = fade.limits_in_words(
        *(fade.limits(posterior.cell_type, each, posterior.range_v) for each in ends)
    )

    def charge_limit(row: int) -> dict[str, Any]:
        c_rates = plating.safe_c_rates(Draws(posterior.at_cycle(row)), measured_c_rate)
        curve = {"soc": plating.CHARGES.round(3).tolist(), "c_rate": c_rates.round(3).tolist()}
        return {"cycle": int(results["cycle"][row]), **rates, **curve}

    measured_c_rate = round(history.fastest_charge_c_rate, 3)
    rates = {"measured_c_rate": measured_c_rate, "one_c_a": history.capacity_ah}
    is_resolved = results["lowest_anode_v_status"] == "resolved"
    is_resolved &= measured_c_rate > 0
    charge_limits = [charge_limit(row) for row in dict.fromkeys(found.ends) if is_resolved[row]]
    return replace(found, results=results, story=story, charge_limits=charge_limits)


def _with_reasons_for_blanks(results: pd.DataFrame, posterior: Posterior) -> pd.DataFrame:
    """A quantity that could not be computed says why, among its cycle's reasons."""
    for name, why in WHY_EMPTY.items():
        # Of many pieces only some have their fade split, which a note says.
        if name in results and not (posterior.are_apart and name.startswith("fade")):
            results = findings.with_reason(results, results[name].isna(), f"{name} is empty: {why}")
    return results


def _windows(posterior: Posterior, history: History, row: int) -> list[Window]:
    cell_type, state, record = posterior.cell_type, posterior.states[row], history.records[row]
    model = cell_type.model
    anode_ah = model.capacity_ah * (state[at.START] + record.points.charge.min())
    return Window.pair(
        record.number,
        electrode_potentials_v(cell_type.template, model.sizes_ah(state), 0, WINDOW_X),
        model.electrodes_ah(state),
        np.array([anode_ah, model.lithium_ah(state) - anode_ah]),
        model.capacity_ah * np.ptp(record.points.charge),
    )


def _heat_in_words(posterior: Posterior, history: History) -> list[str]:
    best, celsius = posterior.rivals[0], posterior.rivals[0].surroundings_k - 273.15
    if (heat := best.type_in_rig.template.design.heat) is None:
        return ["Its type was stored without heat, so it is taken to stay at one temperature."]
    values = (
        f"a heat capacity of {heat.capacity_j_k:,.1f} J/K and cooling of {heat.cooling_w_k:.2g} W/K"
    )
    if best.rig.error_k is not None:
        return [
            f"The temperature logged on the cell gives {values}, to surroundings at "
            f"{celsius:.1f} °C. They explain it within {best.rig.error_k:.1f} K."
        ]
    courses = [each.course for each in history.records]
    if any(each.has_probe for each in courses):  # pieces, which are too short to learn from
        return [f"What-ifs take its type's heat: {values}."]
    why = (
        "The logged temperature does not follow the load, so it is taken as the chamber's"
        if any(each.is_chambers for each in courses)
        else f"No temperature was logged, so its surroundings are taken as {celsius:.0f} °C"
    )
    return [f"{why}. Its warming rests on {values}, which a probe on the cell would pin down."]


def _notes(posterior: Posterior, history: History, lithium_ah: float) -> list[str]:
    facts, (low_v, high_v) = posterior.cell_type.facts, posterior.range_v
    counted = (
        "down to the cathode's 4.3 V"
        if facts.is_built_in[1]
        else "as the cathode's table counts it"
    )
    notes = [f"Electrodes: {posterior.cell_type}.", *facts.notes]
    if facts.rivals:
        rivals = " and ".join(facts.rivals)
        notes[0] += f" The values and bands also weigh in {rivals}, about as good a fit."
    if history.left_out:
        listed = ", ".join(f"{number} of {file}" for file, number in history.left_out[:MAX_LISTED])
        notes.append(
            f"{len(history.left_out)} cycle(s) have too few rows, and are left out: {listed}."
        )
    if posterior.are_apart and len(posterior.states) > fade.MAX_SIMULATED:
        notes.append(f"To save time, the fade is split for about {fade.MAX_SIMULATED} pieces only.")
    return [
        *notes,
        *_heat_in_words(posterior, history),
        f"LLI is a share of {lithium_ah:.4g} Ah of lithium, {counted}. lli_total counts all of it.",
        f"The slow capacity is from {high_v:g} to {low_v:g} V at {history.capacity_ah / 20:.3g} A. "
        "The resistance is over 10 s at 1C, half charged.",
    ]
