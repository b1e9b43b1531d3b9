"""The matches in the files that a user names, and what is said of the rest."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from batfit_lab.base import console
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Settings
from batfit_lab.cells.protocol import Protocol
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.reader import read_logs
from batfit_lab.matching.matches import CURRENT_TOLERANCE, Matches, count_reasons, match
from batfit_lab.solvers.simulator import Simulator

REASONS_SHOWN = 8


class Matching(Settings):
    current_tolerance: Annotated[float, Field(gt=0, le=0.5)] = CURRENT_TOLERANCE


def find_cycles(
    files: Sequence[Path], config: Mapping[str, Any], simulator: Simulator
) -> dict[str, Matches]:
    tolerance = Matching.pick(config).current_tolerance
    logs = read_logs(name_files(files), Reading.pick(config), simulator.cell.design.capacity_ah)
    return match_logs(logs, simulator.protocol, tolerance)


def match_logs(logs: Mapping[str, Log], protocol: Protocol, tolerance: float) -> dict[str, Matches]:
    found = {name: match(log, protocol, tolerance) for name, log in logs.items()}
    for name, each in found.items():
        reasons = count_reasons(each.skipped)
        if not each.cycles:
            held = "; ".join(f"{n} × {reason}" for reason, n, _ in reasons[:4])
            raise InputError(
                f"{name} has no segment that matches the protocol "
                f"({'; '.join(map(str, protocol))}). It has: {held or 'no step under load'}. "
                "Check the file's units, or train for its current and cut-off."
            )
        n_found, n_skipped = len(each.cycles), len(each.skipped)
        console.say(f"{name}: {n_found:,} cycle(s) found, {n_skipped:,} segment(s) skipped.")
        # Those at the protocol's current first: they are the ones that a user will miss.
        reasons.sort(key=lambda reason: "not the protocol's" in reason[0])
        for reason, n, cycles in reasons[:REASONS_SHOWN]:
            console.say(f"  skipped {n:>4} × {reason} (cycle {cycles})")
        if rest := reasons[REASONS_SHOWN:]:
            console.say(f"  skipped {sum(n for _, n, _ in rest):>4} × others")
    return found
