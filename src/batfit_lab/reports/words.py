"""A diagnosis in sentences."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from batfit_lab.cells.inventories import MAIN_MODES
from batfit_lab.diagnosis.comparison.fading import CLOCKS, level_column
from batfit_lab.diagnosis.findings.checks import Checks
from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.findings.verdicts import USABLE
from batfit_lab.diagnosis.quantities.modes import MODES, modes_in

INVENTORIES = {"lli": "lithium", "lam_pe": "cathode", "lam_ne": "anode"}
PART = 0.8  # of the slow capacity


def is_loss(row: Any, mode: str) -> bool:
    """Only a loss whose whole band lies above zero has been found."""
    return bool(row[f"{mode}_low"] > 0)


def describe_mode(row: Any, mode: str) -> str:
    """A number only where it is one to believe."""
    if row[f"{mode}_status"] != "resolved":
        return str(row[f"{mode}_status"])
    if row[mode] == row[f"{mode}_sd"] == 0:
        return "first cycle"
    if not is_loss(row, mode) and row[f"{mode}_high"] >= 0:
        return f"none found (under {100 * row[f'{mode}_high']:.1f} %)"
    value, low, high = (100 * row[mode + end] for end in ("", "_low", "_high"))
    return f"{value:z.1f} % ({low:z.1f} to {high:z.1f})"


def finding(cell: Findings) -> str:
    """The diagnosis in a sentence or two."""
    results = cell.results
    start, last = (results.iloc[row] for row in cell.ends)
    base = last if cell.first is None else results.iloc[cell.first]
    if base["verdict"] not in USABLE:
        return f"No loss can be trusted: in cycle {base['cycle']}, {base['reason']}."
    if cell.first is not None and cell.ends[1] == cell.first:
        return (
            f"Cycle {last['cycle']} passes {last['capacity_ah']:.4g} Ah, and is fitted within "
            f"{last['voltage_mae_mv']:.1f} mV. Losses need a second cycle to compare with."
        )
    span = f"From cycle {start['cycle']} to {last['cycle']}"
    if start["file"] != last["file"]:
        span = f"From {start['file']} to {last['file']}"
    # What a part of a cycle passes is no capacity.
    is_part = any(r["capacity_ah"] < PART * r.get("slow_capacity_ah", 0) for r in (start, last))
    name, key = (
        ("fitted C/20 capacity", "slow_capacity_ah") if is_part else ("capacity", "capacity_ah")
    )
    text = f"{span} the {name} went from {start[key]:.4g} to {last[key]:.4g} Ah"
    if cell.ends[0] == cell.ends[1]:
        text = f"Cycle {last['cycle']} passes {last['capacity_ah']:.4g} Ah"
    since = "" if cell.first == cell.ends[0] else f"since cycle {base['cycle']} "
    since = "against its fresh type " if cell.first is None else since
    lost, remarks = _losses(cell, last)
    text += f", and {since}the cell lost {listed(lost)}." if lost else "."
    return " ".join([text, *filter(None, cell.story[:1]), *remarks])


def fading(row: Any, level: float) -> str:
    """From a cell's row of the summary: when it reached that health, and its knee."""
    cycle, throughput_ah, time_h = (row[level_column(clock, level)] for clock in CLOCKS.values())
    found = []
    if np.isfinite(cycle):
        found.append(
            f"Its measured capacity fell to {level:.0%} in cycle {cycle:,.0f}, after "
            f"{rounded(throughput_ah)} Ah and {rounded(time_h)} hours."
        )
    if np.isfinite(row["knee_cycle"]):
        found.append(
            f"Its fade has a knee in cycle {row['knee_cycle']:,.0f}, at {row['knee_health']:.0%}."
        )
    return " ".join(found)


def advice(cell: Findings) -> list[str]:
    """On each mode that is unresolved, with how often it is."""
    found, titles = [], modes_in(cell.results)
    for mode, text in cell.advice.items():
        statuses, why = cell.results[f"{mode}_status"], text.partition(": ")[2]
        where = f"in {(statuses == 'unresolved').sum():,} of {len(statuses):,} cycles"
        found.append(f"{titles[mode]} is unresolved {where}. {why[0].upper()}{why[1:]}.")
    return found


def rounded(value: float) -> str:
    """To four figures, or to a whole number."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def all_checks(cells: Sequence[Findings]) -> str:
    """Of many cells together. A network makes none."""
    if not any(cell.checked for cell in cells):
        return ""
    tables = [cell.checks for cell in cells if len(cell.checks)]
    return (Checks(pd.concat(tables)) if tables else Checks.none()).in_words


def _losses(cell: Findings, row: Any) -> tuple[list[str], list[str]]:
    """Each loss that was found, and sentences on the other modes."""
    lost, gained, none, open_modes = [], [], [], []
    for mode, title in modes_in(cell.results).items():
        inventory = INVENTORIES.get(mode, mode.removeprefix("lam_"))
        value, low, high = (100 * row[mode + end] for end in ("", "_low", "_high"))
        if row[f"{mode}_status"] != "resolved":
            open_modes.append(_unresolved(cell.results, row, mode, title))
        elif mode == "lli_ch":
            continue
        elif is_loss(row, mode):
            lost.append(f"{value:.1f} % ({low:.1f} to {high:.1f}) of its {inventory}")
        elif high < 0:
            gained.append(f"{-value:.1f} % more {inventory}")
        else:
            none.append(f"{inventory} (under {high:.1f} %)")
    remarks = {
        f"Loss of {listed(none)}: none found.": none,
        f"It has {listed(gained)}.": gained,
        " ".join(open_modes): open_modes,
    }
    return lost, [text for text, parts in remarks.items() if parts]


def _unresolved(results: pd.DataFrame, row: Any, mode: str, title: str) -> str:
    """In this row. A mode that was resolved in other cycles is not said to be unknown."""
    is_resolved = (results[f"{mode}_status"] == "resolved") & (results[f"{mode}_sd"] > 0)
    if not is_resolved.any():
        return f"The data do not resolve {title}."
    last = results[is_resolved].iloc[-1]
    return (
        f"{title} is {row[f'{mode}_status']} in cycle {row['cycle']}. It is resolved in "
        f"{is_resolved.sum():,} of {len(results):,} cycles, and last in cycle {last['cycle']}: "
        f"{describe_mode(last, mode)}."
    )


def listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def describe_cell(row: Any, level: float) -> dict[str, str]:
    """A row of the summary, by the headings of its table. `level` ends a life."""

    def known(name: str) -> bool:
        return name in row and row[name] == row[name]

    def banded(name: str, scale: float, unit: str) -> str:
        if not known(name):
            return ""
        value, low, high = (scale * row[name + end] for end in ("", "_low", "_high"))
        text = f"{value:.1f} ({low:.1f} to {high:.1f}) {unit}"
        return text if row[f"{name}_status"] == "resolved" else row[f"{name}_status"]

    def shown(name: str, form: str) -> str:
        return format(row[name], form) if known(name) else ""

    return {
        "cell": row["name"],
        "condition": row["condition"],
        "verdict": row["verdict"],
        "last cycle": shown("last_cycle", ".0f"),
        "measured Ah": shown("last_capacity_ah", ".4g"),
        "health": shown("health", ".1%"),
        f"{level:.0%} in cycle": shown(level_column("cycle", level), ".0f"),
        "knee in cycle": shown("knee_cycle", ".0f"),
        "compared in cycle": shown("at_cycle", ".0f"),
        **{MODES[mode]: banded(mode, 100, "%") for mode in MAIN_MODES},
        "resistance": banded("resistance_ohm", 1e3, "mΩ"),
    }
