"""batfit-lab summarise: a row for each cycle, with no fit."""

from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.base.files import write_csv
from batfit_lab.base.outputs import output_folder
from batfit_lab.cyclers.finding import name_files
from batfit_lab.cyclers.header import Reading
from batfit_lab.studies.config import load_config_and_files
from batfit_lab.studies.sources import Options
from batfit_lab.studies.summarising import summarise

NAME, FILES_SHOWN = "cycles.csv", 30


def main(words: Sequence[str]) -> None:
    config, files = load_config_and_files("summarise", words)
    sources = name_files(files)
    out = output_folder(config, [NAME], sources.values())
    table = summarise(sources, Reading.pick(config), Options.pick(config))
    write_csv(out / NAME, table)
    rows = []
    for file, own in list(table.groupby("file", sort=False))[:FILES_SHOWN]:
        usual = own.dropna(subset="health")
        ends = (usual if len(usual) else own).iloc[[0, -1]]
        way = "discharge_ah" if ends["discharge_ah"].all() else "charge_ah"
        capacities = [f"{row[way]:.4g} Ah in cycle {row['cycle']}" for _, row in ends.iterrows()]
        health = f"{usual['health'].iloc[-1]:.1%}" if len(usual) else ""
        rows.append((file, len(own), *capacities, health))
    console.table(("file", "cycles", "first", "last", "health"), rows)
    console.say(f"Every cycle is in {out / NAME}.")
