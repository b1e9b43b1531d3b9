"""What a diagnosis may replace in its folder, and what it must not leave behind there."""

from collections.abc import Collection, Iterable
from pathlib import Path

import pandas as pd

from batfit_lab.base.errors import InputError

WRITES = (
    "results.csv", "summary.csv", "cycles.csv", "checks.csv", "conditions.csv", "differences.csv",
    "differentials.csv", "slow_curves.csv", "failed.csv", "skipped.csv", "samples.npz",
    "samples.nc", "report.html",
)  # fmt: skip
FIGURES = ("fits", "modes", "capacity", "checks", "differentials", "by")  # how their names begin


def refuse_to_lose_results(folder: Path, names: Collection[str], is_infer: bool) -> None:
    """A folder's results may be replaced by those of the same command, for the same cells or more.

    Args:
        names: of the new cells, or of their files. A cell's name begins with its first file's.
    """
    if not (folder / "report.html").exists() or not (folder / "summary.csv").exists():
        return
    remedy = "Choose another out=, or add overwrite=true."
    if (folder / "skipped.csv").exists() != is_infer:
        command = "diagnose" if is_infer else "infer"
        raise InputError(f"{folder} holds the results of {command}, which would be lost. {remedy}")
    try:
        earlier = pd.read_csv(folder / "summary.csv", dtype=str)["file"].str.removeprefix("'")
    except (ValueError, KeyError):
        raise InputError(f"{folder} holds results that cannot be read. {remedy}") from None
    starts = tuple(f"{name} " for name in names)
    if lost := [each for each in earlier if not f"{each} ".startswith(starts)]:
        more = f" and {len(lost) - 1} more" * (len(lost) > 1)
        raise InputError(
            f"{folder} holds the results of {lost[0]}{more}, which would be lost. {remedy}"
        )


def own_files(folder: Path) -> set[Path]:
    """Those in it that a diagnosis wrote, relative to it."""
    figures = (folder / "figures").glob("*.png")
    found: Iterable[Path] = (
        *(folder / name for name in WRITES),
        *(each for each in figures if each.stem.partition("_")[0] in FIGURES),
    )
    return {each.relative_to(folder) for each in found if each.exists()}
