"""What a run is called on a dashboard, and which runs it stands with."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode

from batfit_lab.studies.config import presets_among, quoted

# Options that say where and how a run is made or shown, and nothing of what it is.
INCIDENTAL = (
    "out", "name", "logger", "trust", "data.cache_dir", "trainer.accelerator", "trainer.devices",
    "trainer.num_nodes",
)  # fmt: skip
INTERNAL = ("trial", "varied", "rerun")
MAX_NAME = 120  # characters; W&B allows a group 128


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def is_among(override: str, keys: Sequence[str]) -> bool:
    """Whether it sets one of these, or a value below one."""
    return f"{key_of(override)}.".startswith(tuple(f"{key}." for key in keys))


def varied(keys: Sequence[str]) -> str:
    """The override that tells each job of a multirun what differs among them."""
    return f"varied=[{','.join(quoted(key_of(each)) for each in keys)}]"


def swept_among(words: Sequence[str]) -> list[str]:
    overrides = [word for word in words if "=" in word and not word.startswith("-")]
    parsed = OverridesParser.create().parse_overrides(overrides)
    return [word for word, each in zip(overrides, parsed, strict=True) if each.is_sweep_override()]


def labelled(config: dict[str, Any], hydra: HydraConf) -> dict[str, Any]:
    """With its presets, its name and its group, and without what only Hydra's job needed."""
    presets = presets_among(hydra.runtime.choices)
    if "rerun" in hydra.runtime.choices:  # whose groups are all called "saved"
        typed = set(map(key_of, hydra.overrides.task))
        presets = config["presets"] | {key: each for key, each in presets.items() if key in typed}
    own = [each for each in hydra.overrides.task if not is_among(each, (*INCIDENTAL, *INTERNAL))]
    differs = [each for each in hydra.overrides.task if key_of(each) in config["varied"]]
    name = " ".join(each.lstrip("+") for each in differs or own) or config["model"]["name"]
    config = {key: each for key, each in config.items() if key not in INTERNAL}
    logger = config["logger"]
    if hydra.mode == RunMode.MULTIRUN and logger.get("group", "") is None:
        parts = [each for each in Path(hydra.sweep.dir).parts[-2:] if each not in ("outputs", "/")]
        logger = logger | {"group": " ".join(parts)[-MAX_NAME:]}
    return config | {
        "presets": presets,
        "name": config["name"] or name[:MAX_NAME],
        "logger": logger,
    }
