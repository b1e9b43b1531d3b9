"""The files that a user names."""

from collections.abc import Sequence
from pathlib import Path

from natsort import natsorted

from batfit_lab.base.errors import InputError

NOT_LOGS = (
    ".md", ".pdf", ".doc", ".docx", ".pptx", ".png", ".jpg", ".jpeg", ".svg", ".html",
    ".yaml", ".py", ".ini", ".db", ".mps",
)  # fmt: skip


def files_in(path: Path) -> list[Path]:
    """A folder's own files, but for those that cannot be logs. Anything else stands for itself."""
    if not path.is_dir():
        return [path]
    files = (each for each in path.iterdir() if each.is_file() and each.name[0] not in ".~")
    names = [each.name for each in files if each.suffix.lower() not in NOT_LOGS]
    # Beside other logs, a JSON file is a description.
    names = [name for name in names if not name.lower().endswith(".json")] or names
    if not names:
        raise InputError(f"{path} is a folder with no cycler file in it. Check the path.")
    return [path / name for name in natsorted(names)]


def name_files(files: Sequence[Path]) -> dict[str, Path]:
    """Each file once, by its name; files that share a name keep their paths."""
    if not files:
        raise InputError("No file was given. Name one or more cycler files after the command.")
    distinct = list({each.resolve(): each for file in files for each in files_in(file)}.values())
    by_name = len({file.name for file in distinct}) == len(distinct)
    return {file.name if by_name else str(file): file for file in distinct}
