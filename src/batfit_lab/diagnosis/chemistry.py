"""Which electrodes a cell has: those given, or the built-in ones that fit, and their rivals."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from batfit_lab.base.errors import InputError
from batfit_lab.cells import chemistries
from batfit_lab.cells.cell import ELECTRODES, Cell
from batfit_lab.cells.description import build_cell
from batfit_lab.cyclers.half_cells import read_half_cell
from batfit_lab.diagnosis.balancing import Balance, spread
from batfit_lab.diagnosis.fitting import Fit, Variant, improve
from batfit_lab.diagnosis.history import History, half_cell
from batfit_lab.diagnosis.model import Batch, Model, Values

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
OWN_DOUBT_V, BUILT_IN_DOUBT_V = 0.005, 0.012  # how far a potential may be from this cell's
N_TRIED, N_RIVALS = 5, 2
TRIAL_ERROR_V = 0.004
BLEND_COST = 6.0  # what a second material has to gain
CLOSE = 1.35  # a rival's cost, over the best
MAX_FIRST_GUESS_V = 0.12


@dataclass(frozen=True)
class Candidate:
    names: tuple[str, str]
    model: Model
    is_built_in: tuple[bool, bool] = (False, False)

    def __str__(self) -> str:
        return " | ".join(self.names)

    def is_part_of(self, blend: "Candidate") -> bool:
        """As `graphite | lfp` is of `graphite_silicon | lfp`."""
        return blend.names[0].startswith(f"{self.names[0]}_") and blend.names[1] == self.names[1]

    def start(self, history: History, rows: list[int], variant: Variant = Variant()) -> Fit:  # noqa: B008
        """From the potentials alone, at the widest of the early cycles, and then cycle by cycle."""
        model, records = self.model, [history.records[k] for k in rows]
        widths = np.array([np.ptp(each.charge) for each in records])
        anchor = int((widths >= 0.85 * widths.max()).argmax())
        guesses = {anchor: model.balance.search(records[anchor])[0][0]}
        for k in (*range(anchor + 1, len(records)), *range(anchor - 1, -1, -1)):
            guesses[k] = model.balance.follow(records[k], guesses[k - 1 if k > anchor else k + 1])
        own = np.array([model.from_balance(guesses[k], each) for k, each in enumerate(records)])
        return Fit(model, Batch.of(records), variant, Values(own, np.zeros(model.n_shared)))


@dataclass(frozen=True)
class Choice:
    best: Candidate
    rivals: list[Candidate]
    better: Candidate | None = None  # one that fits far better than what was asked for
    stand_ins: tuple[Candidate, ...] = ()  # the rivals that are also what was asked for


def describe(history: History, electrodes: tuple[Any, Any]) -> dict[str, Any]:
    facts = {"capacity_ah": history.capacity_ah, "temperature_k": history.temperature_k}
    return facts | dict(zip(ELECTRODES, electrodes, strict=True))


def _candidate(history: History, electrodes: tuple[Any, Any]) -> Candidate:
    anode, cathode = (
        str(e).lower() in chemistries.names(s) for e, s in zip(electrodes, ELECTRODES, strict=True)
    )
    cell = build_cell(describe(history, electrodes), read_half_cell)
    names = [Path(e).name if isinstance(e, str | Path) else "described" for e in electrodes]
    doubts_v = [BUILT_IN_DOUBT_V if each else OWN_DOUBT_V for each in (anode, cathode)]
    return Candidate(
        (names[0], names[1]), Model(cell, (doubts_v[0], doubts_v[1])), (anode, cathode)
    )


def of_cell(history: History, cell: Cell) -> Choice:
    """A described cell's electrodes, at the size of the measured one."""
    design = cell.design
    area_m2 = design.area_m2 * history.capacity_ah / design.capacity_ah
    sized = design.model_copy(update={"area_m2": area_m2, "capacity_ah": history.capacity_ah})
    model = Model(replace(cell, design=sized), (OWN_DOUBT_V, OWN_DOUBT_V))
    return Choice(Candidate((f"{design.name}'s anode", "its cathode"), model), [])


def choose(history: History, given: tuple[Any, Any], each: Map) -> Choice:
    """A built-in name that was given is used, but its fellows are tried beside it."""
    asked = _candidate(history, (given[0] or "graphite", given[1] or "nmc532"))
    options = [
        chemistries.names(side) if own is None or is_built_in else [own]
        for own, side, is_built_in in zip(given, ELECTRODES, asked.is_built_in, strict=True)
    ]
    rows = [history.sound[k] for k in spread(len(history.sound), 3)]
    record = max((history.records[k] for k in rows), key=lambda each: round(np.ptp(each.charge), 1))
    candidates = list(each(lambda pair: _candidate(history, pair), product(*options)))
    guesses = [one.model.balance.search(record) for one in candidates]
    costs = np.array([found[1][0] for found in guesses])
    _refuse_what_no_pair_explains(history, candidates, guesses, record)
    is_allowed = [
        all(
            own is None or len(listed) == 1 or name == str(own).lower()
            for own, name, listed in zip(given, one.names, options, strict=True)
        )
        for one in candidates
    ]
    if len(candidates) == 1:
        return Choice(asked, [])
    order = costs.argsort()
    tried = list(dict.fromkeys([*order[:N_TRIED], *[k for k in order if is_allowed[k]][:2]]))

    def trial_cost(k: int) -> float:
        fit = improve(replace(candidates[k].start(history, rows), error_v=TRIAL_ERROR_V), 20)
        return fit.cost + BLEND_COST * (len(fit.model.sides) - 2)

    ranked = sorted(zip(each(trial_cost, tried), tried, strict=True))
    own_cost, best = next((cost, k) for cost, k in ranked if is_allowed[k])
    close = [k for cost, k in ranked if k != best and cost < CLOSE * own_cost + 2]
    better = candidates[ranked[0][1]] if ranked[0][0] < own_cost / CLOSE**2 - 2 else None
    # Over three cycles, a second material can pass for whatever else the model lacks.
    plainer = [
        k for k, one in enumerate(candidates) if is_allowed[k] and one.is_part_of(candidates[best])
    ]
    rivals = list(dict.fromkeys([*close[:N_RIVALS], *plainer]))
    stand_ins = tuple(candidates[k] for k in rivals if is_allowed[k])
    return Choice(candidates[best], [candidates[k] for k in rivals], better, stand_ins)


def _refuse_what_no_pair_explains(
    history: History, candidates: list[Candidate], guesses: list[Any], record: Any
) -> None:
    points = np.arange(len(record.charge))

    def error_v(balance: Balance, values: np.ndarray) -> float:
        return float(np.abs(balance.voltage_v(values, record, points) - record.voltage_v).mean())

    least_v = min(
        error_v(c.model.balance, g[0][0]) for c, g in zip(candidates, guesses, strict=True)
    )
    if least_v > MAX_FIRST_GUESS_V:
        raise InputError(
            f"No balance of these electrodes comes within {1e3 * least_v:.0f} mV of "
            f"{history.name}. Check its units, or give half-cell curves as anode= and cathode=."
        )
    if np.ptp(record.voltage_v) < 0.7:
        return  # too little of the window to tell
    bare = {c.names[1]: c.model.balance for c in candidates}.values()
    against_metal = [
        replace(b, potentials_v=b.potentials_v * np.array([0, 1])[:, None]) for b in bare
    ]
    if min(error_v(b, b.search(record)[0][0]) for b in against_metal) < 0.7 * least_v:
        raise half_cell(
            history.name, "cathode", "a cathode alone fits it better than any full cell"
        )
