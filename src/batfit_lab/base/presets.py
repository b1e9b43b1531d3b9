"""Where the shipped configuration lives, and how to read one option without Hydra."""

from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from batfit_lab.base.errors import InputError, unknown_name
from batfit_lab.base.files import shipped_folder
from batfit_lab.base.settings import all_in
from batfit_lab.base.textfile import read_text

TASK_FORMAT_VERSION = 4  # of task.yaml. Each version has only added kinds of cell and protocol.
MAX_YAML_BYTES = 2**20
MAX_YAML_ALIASES = 20  # nested aliases expand exponentially


def is_yaml_path(option: str) -> bool:
    return option.lower().endswith((".yaml", ".yml"))


def find_option(folder: Path, kind: str, option: str) -> Path:
    """The file behind a shipped name, or the user's own YAML file."""
    if is_yaml_path(option):
        return Path(option)
    shipped = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    if option not in shipped:
        raise unknown_name(kind, option, [*shipped, "or a path to a .yaml file"])
    return shipped[option]


def read_option(group: str, option: str) -> dict[str, Any]:
    path = find_option(shipped_folder("conf") / group, group, option)
    content = read_yaml(path, "steps" if group == "protocol" else "")
    refuse_code(content, path)
    return _anchor_paths(content, path.parent)


def refuse_code(content: dict[str, Any], path: Path, may_name_targets: bool = False) -> None:
    """`${...}` could read the environment, and Hydra's `defaults` set what lies outside a group."""
    keys = {"defaults"} if may_name_targets else {"defaults", "_target_"}
    for each in all_in(content):
        if isinstance(each, dict) and (found := keys & set(each)):
            raise InputError(f"{path} has '{min(found)}', but it only describes. Remove that.")
        if isinstance(each, str) and "${" in each:
            raise InputError(f"{path} has '{each:.40}', but it only describes. Give a value.")


def read_yaml(path: Path, list_key: str = "") -> dict[str, Any]:
    """With a `list_key`, a file that is one list is taken as that key's value."""
    text = read_text(path, MAX_YAML_BYTES)
    try:
        tokens = list(yaml.scan(text))
        if any(isinstance(token, yaml.TagToken) for token in tokens):
            raise InputError(f"{path} uses YAML tags (!...). Write plain values.")
        if sum(isinstance(token, yaml.AliasToken) for token in tokens) > MAX_YAML_ALIASES:
            raise InputError(f"{path} has over {MAX_YAML_ALIASES} aliases. Write the values out.")
        root = yaml.compose(text, yaml.SafeLoader)
        if list_key and isinstance(root, yaml.SequenceNode):
            return {list_key: yaml.safe_load(text)}
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"{path} must hold 'key: value' lines.")
        content: Any = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    return content


def _anchor_paths(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Files named in a YAML file are relative to it, not to the working directory."""
    for key, value in content.items():
        if isinstance(value, dict):
            _anchor_paths(value, folder)
        elif isinstance(value, str) and _names_a_file(key, value):
            content[key] = str((folder / Path(value).expanduser()).resolve())
    return content


def _names_a_file(key: object, value: str) -> bool:
    is_a_table = key in ("anode", "cathode", "material") and bool(Path(value).suffix)  # or a name
    return is_a_table or key in ("bpx", "tables", "type") or str(key).endswith("_csv")
