"""A saved config.yaml, or a sweep's best.yaml, as the start of another run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from batfit_lab.base.errors import InputError
from batfit_lab.base.outside import check_trusted, targets_in
from batfit_lab.base.presets import is_yaml_path, read_yaml, refuse_code
from batfit_lab.studies.config import TASK_GROUPS, register

GROUPS = ("model", "logger", *TASK_GROUPS)
# Of the earlier run alone. The regime's numbers stand again where they are used.
NOT_REPEATED = ("out", "name", "trial", "varied", "trust", "regime")
NAME_FLAGS, FOLDER_FLAGS = ("--config-name", "-cn"), ("--config-path", "-cp", "--config-dir", "-cd")


def code_in(config: Mapping[str, Any]) -> list[str]:
    """The outside code that it names, whether by _target_ or by a dotted name."""
    parts = (config["model"].get(key) for key in ("optimiser", "schedule"))
    return [*targets_in(config), *(each for each in parts if isinstance(each, str) and "." in each)]


def with_saved_config(words: Sequence[str]) -> list[str]:
    """If a word is a saved file, or Hydra's flags name one, it becomes a preset under the rest."""
    path, others = _saved_file(words)
    if path is None:
        return list(words)
    given = dict(word.lstrip("+~").partition("=")[::2] for word in others)
    if fixed := [key for key in given if key == "data" or key.partition(".")[0] == "regime"]:
        raise InputError(
            f"{path} already holds what {fixed[0]}= would choose. Change the values themselves, "
            "as in model.steps=1000 or physics=p2d."
        )
    saved = {key: each for key, each in read_yaml(path).items() if key not in NOT_REPEATED}
    if not all(isinstance(saved.get(key), dict) for key in (*GROUPS, "data")) or "hydra" in saved:
        raise InputError(
            f"{path} is not a run's config.yaml. For a task's file, write data={path}."
        )
    refuse_code(saved, path, may_name_targets=True)
    trust = [each.strip(" '\"") for each in given.get("trust", "").strip("[]").split(",")]
    check_trusted(code_in(saved), trust, path)
    if saved["data"].get("seed") == saved.get("seed"):
        saved["data"].pop("seed", None)  # so that it follows seed= again
    saved["presets"] = {k: v for k, v in saved.get("presets", {}).items() if k not in given}
    options = {
        group: register(group, saved.pop(group), "saved", path.resolve()) for group in GROUPS
    }
    defaults = [{f"override /{group}": option} for group, option in options.items()]
    return [
        f"+rerun={register('rerun', {'defaults': defaults, **saved}, 'saved', path.resolve())}",
        *others,
    ]


def _saved_file(words: Sequence[str]) -> tuple[Path | None, list[str]]:
    """And the other words."""
    name, folder, others, rest = "", "", [], iter(words)
    for word in rest:
        flag, has_value, value = word.partition("=")
        if flag in NAME_FLAGS:
            name = value if has_value else next(rest, "")
        elif flag in FOLDER_FLAGS:
            folder = value if has_value else next(rest, "")
        else:
            others.append(word)
    path = Path(folder, name.removesuffix(".yaml") + ".yaml")
    if path.is_file() and "defaults" not in read_yaml(path):  # one that has them is left to Hydra
        return path, others
    for word in others:
        if is_yaml_path(word) and ("=" not in word or Path(word).is_file()):
            return Path(word).expanduser(), [each for each in words if each != word]
    return None, []
