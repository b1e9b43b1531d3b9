"""What the commands that read cycler files share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from batfit_lab.base import console
from batfit_lab.base.errors import InputError
from batfit_lab.base.settings import Settings
from batfit_lab.cells.protocol import Protocol
from batfit_lab.cyclers.header import Reading
from batfit_lab.cyclers.log import Log
from batfit_lab.cyclers.matching import CURRENT_TOLERANCE, Matches, count_reasons, match
from batfit_lab.cyclers.ordering import in_natural_order
from batfit_lab.cyclers.reader import read_channels
from batfit_lab.solvers.simulator import Simulator

REASONS_SHOWN = 8
NOT_LOGS = (
    ".md", ".pdf", ".doc", ".docx", ".pptx", ".png", ".jpg", ".jpeg", ".svg", ".html", ".json",
    ".yaml", ".py", ".ini", ".db", ".mps",
)  # fmt: skip


class Matching(Settings):
    current_tolerance: Annotated[float, Field(gt=0, le=0.5)] = CURRENT_TOLERANCE


def files_in(path: Path) -> list[Path]:
    """A folder's own files, but for those that cannot be logs. Anything else stands for itself."""
    if not path.is_dir():
        return [path]
    names = [
        each.name
        for each in path.iterdir()
        if each.is_file() and each.suffix.lower() not in NOT_LOGS and each.name[0] not in ".~"
    ]
    if not names:
        raise InputError(f"{path} is a folder with no cycler file in it. Check the path.")
    return [path / name for name in in_natural_order(names)]


def name_files(files: Sequence[Path]) -> dict[str, Path]:
    """Each file once, by its name; files that share a name keep their paths."""
    if not files:
        raise InputError("No file was given. Name one or more cycler files after the command.")
    distinct = list({each.resolve(): each for file in files for each in files_in(file)}.values())
    by_name = len({file.name for file in distinct}) == len(distinct)
    return {file.name if by_name else str(file): file for file in distinct}


def read_logs(
    files: Mapping[str, Path], reading: Reading, capacity_ah: float | None
) -> dict[str, Log]:
    """By the file's name, and by its channel too where it holds several cells."""
    return {
        f"{name} [{channel}]" if channel else name: log
        for name, file in files.items()
        for channel, log in read_channels(file, reading, capacity_ah).items()
    }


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
            held = (
                "; ".join(f"{n} × {reason}" for reason, n, _ in reasons[:4]) or "no step under load"
            )
            raise InputError(
                f"{name} has no segment that matches the protocol "
                f"({'; '.join(map(str, protocol))}). It has: {held}. "
                "Check the file's units, or train for its current and cut-off."
            )
        console.say(
            f"{name}: {len(each.cycles):,} cycle(s) found, "
            f"{len(each.skipped):,} segment(s) skipped."
        )
        # Those at the protocol's current first: they are the ones that a user will miss.
        reasons.sort(key=lambda reason: "not the protocol's" in reason[0])
        for reason, n, cycles in reasons[:REASONS_SHOWN]:
            console.say(f"  skipped {n:>4} × {reason} (cycle {cycles})")
        if rest := reasons[REASONS_SHOWN:]:
            console.say(f"  skipped {sum(n for _, n, _ in rest):>4} × others")
    return found
