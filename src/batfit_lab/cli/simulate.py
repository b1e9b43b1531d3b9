"""batfit-lab simulate: make or resume a data set."""

from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.base.settings import Count, Settings
from batfit_lab.data.building import build_task
from batfit_lab.data.generation import describe, ensure_data_set, launched_ranks
from batfit_lab.data.store import DataSettings
from batfit_lab.studies.config import load_config


class Options(Settings):
    threads: Count | None


def main(words: Sequence[str]) -> None:
    config = load_config("simulate", words)
    task = build_task(config)
    data = DataSettings.parse(
        config["data"] | {"path": config["out"] or config["data"]["path"]}, "data"
    )
    threads = Options.pick(config).threads
    ranks = launched_ranks()
    store = ensure_data_set(task, data, threads, ranks)
    if ranks.rank == 0:
        console.say(describe(store.count_outcomes()))
        console.say(f"The data set is in {store.path}")
