"""From command-line words to plain, resolved configuration."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from batfit_lab.base.errors import InputError, nearest, unknown_name
from batfit_lab.base.files import shipped_folder
from batfit_lab.base.presets import TASK_FORMAT_VERSION, is_yaml_path, read_option
from batfit_lab.cells.protocol import is_any
from batfit_lab.cells.sentences import is_sentence

CONF = shipped_folder("conf")
FILE_GROUPS = ("cell", "protocol", "prior", "noise", "data")
TASK_GROUPS = ("physics", "solver", "cell", "protocol", "prior", "noise")
PRESET_GROUPS = ("model", "model/encoder", "model/head", "data", "regime", *TASK_GROUPS)
WHOLE_GROUPS = ("data", "rerun")  # whose options set values in any other
# Values that are a path or a column's name, and so are taken as typed, not as Hydra's grammar.
LITERAL = re.compile(
    r"out|name|life|file|init_from|estimator|surrogate|mcmc|reference|cell_type|cells|reference_label|note|channel|anode|cathode|cell\.(an|cath)ode\.material|"
    r"cell\.bpx|data\.path|data\.cache_dir|columns\.\w+"
)
INSTEAD = {"ckpt_path": "Give the same out= to resume, or init_from=RUN to start from its weights."}
OVERRIDE = re.compile(r"~[\w./@]+|[+~]{0,2}[\w./@]+=.*", re.DOTALL)


def quoted(text: object) -> str:
    return QuotedString(str(text).replace("${", r"\${"), Quote.single).with_quotes()


def translate(words: Sequence[str], has_model: bool = True) -> list[str]:
    """Hydra overrides, with what Hydra lacks: YAML files as options, and paths as typed."""
    overrides = []
    for word in words:
        key, _, value = word.partition("=")
        if key in ("cell.anode", "cell.cathode"):
            key += ".material"
        if key in ("protocol", "protocol.steps") and (value.startswith("[") or is_sentence(value)):
            key, value = (
                "protocol",
                register("protocol", {"steps": _listed(value)}, "steps", value),
            )
        elif key in FILE_GROUPS and is_yaml_path(value):
            value = ",".join(_register_file(key, option) for option in value.split(","))
        elif key == "estimator" and value.startswith("[") and not Path(value).exists():
            value = f"[{','.join(quoted(Path(each).expanduser()) for each in _listed(value))}]"
        elif LITERAL.fullmatch(key) and value != "null" and not value.startswith(("'", '"')):
            value = quoted(Path(value).expanduser() if value.startswith("~") else value)
        overrides.append(f"{key}={value}" if "=" in word else word)
    keys = {each.partition("=")[0] for each in overrides}
    names_an_encoder = keys & {"model/encoder", "model.encoder._target_"}
    has_encoder = has_model and "model=surrogate" not in overrides
    if has_encoder and not names_an_encoder and _is_any_protocol(words):
        overrides.append("model/encoder=path")
    if "cell.bpx" in keys:
        return [each for each in overrides if not each.startswith("cell=")] + ["cell=bpx"]
    names_an_electrode = {word.partition("=")[0] for word in words} & {"cell.anode", "cell.cathode"}
    return overrides + ["cell=typical"] * bool(names_an_electrode and "cell" not in keys)


def _is_any_protocol(words: Sequence[str]) -> bool:
    given = {key: value for key, _, value in (word.partition("=") for word in words)}
    protocol, data = given.get("protocol"), given.get("data", "")
    if protocol is None and is_yaml_path(data) and "," not in data:
        return read_option("data", str(Path(data).expanduser())).get("protocol") == "any"
    if protocol and is_yaml_path(protocol) and "," not in protocol:
        return is_any(read_option("protocol", str(Path(protocol).expanduser())))
    return protocol == "any"


def _listed(value: str) -> list[str]:
    """From [Charge at 1C until 4.2 V, Rest for 1 hour], with or without quotes."""
    return [part.strip(" '\"") for part in value.strip("[] '\"").split(",") if part.strip()]


def _register_file(group: str, option: str) -> str:
    if not is_yaml_path(option):
        return option
    path = Path(option).expanduser()
    content = read_option(group, str(path))
    if group == "data":
        return _register_task(content, path)
    return register(group, content, path.stem, path.resolve())


def _register_task(content: dict[str, Any], path: Path) -> str:
    """A task's file is a preset: its groups replace the defaults, and options go over them."""
    if content.pop("format_version", TASK_FORMAT_VERSION) not in range(1, TASK_FORMAT_VERSION + 1):
        raise InputError(f"{path} was written by a newer batfit-lab. Upgrade to read it.")
    defaults, for_any = [], content.pop("any", {})
    if not isinstance(for_any, dict) or set(for_any) - {"prior", "noise"}:
        raise InputError(f"In {path}, 'any' may hold a prior and a noise. Remove the rest.")
    for group, values in content.items():
        if group not in TASK_GROUPS:
            raise unknown_name(f"group in {path},", group, TASK_GROUPS)
        if isinstance(values, list):
            values = {"steps": values}
        if isinstance(values, dict):
            values = register(group, values, path.stem, path.resolve())
        if group in for_any:  # see conf/task.yaml
            ConfigStore.instance().store(f"{values}_any", for_any[group], f"{group}_with")
        defaults.append({f"override /{group}": values})
    # A whole cycle makes each step dearer, so fewer of them fit in a regime's time.
    preset = {"defaults": defaults, "regime": {"flow": {"steps": "${regime.flow.cycle_steps}"}}}
    return register("data", preset, path.stem, path.resolve())


def register(group: str, content: dict[str, Any], stem: str, identity: object) -> str:
    """Make it an option of the group, and return the option's name."""
    digest = hashlib.sha256(str(identity).encode()).hexdigest()[:6]
    name = re.sub(r"[^A-Za-z0-9_]", "_", f"{stem}_{digest}")
    ConfigStore.instance().store(
        name, content, group, "_global_" if group in WHOLE_GROUPS else None
    )
    return name


def split_files(words: Sequence[str]) -> tuple[list[Path], list[str]]:
    is_file = [not OVERRIDE.fullmatch(word) or Path(word).is_file() for word in words]
    for word, flag in zip(words, is_file, strict=True):
        if flag and word.startswith("-") and not Path(word).exists():
            raise InputError(f"'{word}' is not an option. Write options as key=value; see --help.")
    files = [Path(word) for word, flag in zip(words, is_file, strict=True) if flag]
    return files, [word for word, flag in zip(words, is_file, strict=True) if not flag]


def load_config(command: str, words: Sequence[str]) -> dict[str, Any]:
    files, overrides = split_files(words)
    if files:
        raise InputError(f"'{files[0]}' is not an option. Write options as key=value; see --help.")
    with hydra_errors(), initialize_config_dir(str(CONF), version_base="1.3"):
        composed = compose(command, translate(overrides, command == "train"), True)
    with open_dict(composed):
        choices = composed.pop("hydra").runtime.choices
    config = resolve(composed)
    check_keys(command, config)
    return config | {"presets": presets_among(choices)} if "presets" in config else config


def presets_among(choices: Mapping[str, Any]) -> dict[str, str]:
    """Of Hydra's choices in every group, those that users make, as in {"data": "xcel"}."""
    return {group: choices[group] for group in PRESET_GROUPS if choices.get(group)}


@cache
def _shipped_keys(command: str) -> frozenset[str]:
    """At the top of a command's configuration: its file's own, and its groups."""
    content = yaml.safe_load((CONF / f"{command}.yaml").read_text("utf-8"))
    defaults = [each for each in content.pop("defaults", []) if each != "_self_"]
    groups = [name for each in defaults if isinstance(each, dict) for name in each]
    included = (_shipped_keys(each) for each in defaults if isinstance(each, str))
    keys = frozenset([*content, *groups]).union(*included)
    return frozenset(key for key in keys if not key.startswith(("hydra", "override ", "optional ")))


def _dotted(values: Any, prefix: str = "") -> Iterator[str]:
    if not isinstance(values, dict):
        yield prefix[:-1]
    for key, each in values.items() if isinstance(values, dict) else ():
        yield from _dotted(each, f"{prefix}{key}.")


@cache
def _every_shipped_key() -> list[str]:
    keys = set[str]()
    for path in CONF.rglob("*.yaml"):
        group = "".join(f"{part}." for part in path.parent.relative_to(CONF).parts)
        keys.update(_dotted(yaml.safe_load(path.read_text("utf-8")), group))
    return sorted(keys)


def check_keys(command: str, config: Mapping[str, Any]) -> None:
    """Refuse what nothing reads. Within each group, its own class of settings does that."""
    known = _shipped_keys(command)
    unknown = [(key, known) for key in config if key not in known]
    if "regime" in config:  # which is only referred to, and so has no class
        in_regime = set(_dotted(yaml.safe_load((CONF / "regime" / "standard.yaml").read_text())))
        own = frozenset(f"regime.{key}" for key in in_regime)
        unknown += [(key, own) for key in _dotted(config["regime"], "regime.") if key not in own]
    if unknown:
        key, options = unknown[0]
        raise InputError(
            f"Nothing reads '{key}'. {INSTEAD.get(key, 'Remove it.')}{nearest(key, options)}"
        )


def load_config_and_files(command: str, words: Sequence[str]) -> tuple[dict[str, Any], list[Path]]:
    files, overrides = split_files(words)
    return load_config(command, overrides), files


def resolve(config: DictConfig) -> dict[str, Any]:
    with hydra_errors():
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise InputError(f"{missing[0]} is required. Add {missing[0]}=...; see --help.")
        resolved: Any = OmegaConf.to_container(config, resolve=True)
    return resolved


@contextmanager
def hydra_errors() -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        choices = ", ".join(error.options or [])
        raise InputError(f"Unknown {group} '{option}'. Choose from: {choices}.") from None
    except (HydraException, OmegaConfBaseException) as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        brief = " ".join(line for line in lines[:3] if not line.startswith(("See http", "object_")))
        if brief.startswith("Could not override"):
            hint = nearest(lines[0].partition("'")[2].partition("'")[0], _every_shipped_key())
            brief = f"{lines[0]} There is no such option.{hint} To add one, use +."
        raise InputError(f"{brief} See --help for the options.") from None
