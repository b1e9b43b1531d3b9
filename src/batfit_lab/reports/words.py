"""A diagnosis in sentences."""

from typing import Any

from batfit_lab.diagnosis.findings.findings import Findings
from batfit_lab.diagnosis.findings.verdicts import USABLE
from batfit_lab.diagnosis.quantities.modes import modes_in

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
    return f"{100 * row[mode]:.1f} ± {100 * row[f'{mode}_sd']:.1f} %"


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
    text += f", and {since}the cell lost {_listed(lost)}." if lost else "."
    return " ".join([text, *filter(None, cell.story[:1]), *remarks])


def _losses(cell: Findings, row: Any) -> tuple[list[str], list[str]]:
    """Each loss that was found, and sentences on the other modes."""
    lost, gained, none, open_modes = [], [], [], []
    for mode, title in modes_in(cell.results).items():
        inventory = INVENTORIES.get(mode, mode.removeprefix("lam_"))
        value, low, high = (100 * row[mode + end] for end in ("", "_low", "_high"))
        if row[f"{mode}_status"] != "resolved":
            open_modes.append(title)
        elif mode == "lli_ch":
            continue
        elif is_loss(row, mode):
            lost.append(f"{value:.1f} % ({low:.1f} to {high:.1f}) of its {inventory}")
        elif high < 0:
            gained.append(f"{-value:.1f} % more {inventory}")
        else:
            none.append(f"{inventory} (under {high:.1f} %)")
    remarks = {
        f"Loss of {_listed(none)}: none found.": none,
        f"It has {_listed(gained)}.": gained,
        f"The data do not resolve {'; '.join(open_modes)}.": open_modes,
    }
    return lost, [text for text, parts in remarks.items() if parts]


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def describe_cell(row: Any) -> dict[str, str]:
    """A row of the summary, by the headings of its table."""

    def known(name: str) -> bool:
        return name in row and row[name] == row[name]

    def banded(name: str, scale: float, unit: str) -> str:
        if not known(name):
            return ""
        value, low, high = (scale * row[name + end] for end in ("", "_low", "_high"))
        text = f"{value:.1f} ({low:.1f} to {high:.1f}) {unit}"
        text = text if row[f"{name}_status"] == "resolved" else row[f"{name}_status"]
        if row.get(f"{name}_differs", False):
            text += f", {100 * row[f'{name}_difference']:+.1f} against the others"
        return text

    return {
        "cell": row["name"],
        "condition": row["condition"],
        "verdict": row["verdict"],
        "health": f"{row['soh']:.1%} in cycle {row['last_cycle']:.0f}" if known("soh") else "",
        "80 % at": f"{row['cycle_at_80']:.0f}" if known("cycle_at_80") else "",
        "at cycle": f"{row['at_cycle']:.0f}" if known("at_cycle") else "",
        "LLI": banded("lli", 100, "%"),
        "LAM, cathode": banded("lam_pe", 100, "%"),
        "LAM, anode": banded("lam_ne", 100, "%"),
        "resistance": banded("resistance_ohm", 1e3, "mΩ"),
    }
