"""batfit-lab demo: diagnose a simulated life, train on it, read a second cell, and plan ahead."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from batfit_lab.base import console
from batfit_lab.base.files import write_csv, write_text
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.cells.cell import ELECTRODES
from batfit_lab.cells.description import build_cell
from batfit_lab.cli import diagnose, infer
from batfit_lab.diagnosis.simulated_life import CELL, ageing, simulate_life
from batfit_lab.studies.aged_cell import OpenMarginError
from batfit_lab.studies.config import FILE_GROUPS, TASK_GROUPS, load_config
from batfit_lab.studies.designing import write_charge, write_next_test
from batfit_lab.studies.loading import load_life
from batfit_lab.studies.run import run

CYCLES = np.arange(1, 400, 10)
LOSSES = {"first_cell": (0.15, 0.07, 0.12), "second_cell": (0.11, 0.12, 0.04)}
PART_STARTS, PART_STOPS = (0.02, 0.15), (0.7, 1.0)  # as shares of each charge
HALF_CELL_RANGE_V = (0.01, 4.35)  # against lithium, as far as a coin cell is taken
NOTE = "Simulated data: no real cell was measured. The orange points are the simulation's truth."


class Options(Settings):
    training: list[str]
    seed: Seed


def main(words: Sequence[str]) -> None:
    config = load_config("demo", words)
    options, out = Options.pick(config), output_folder(config, ["report.html"])
    console.say("1. Simulate two cells' lives with the P2D, and write them as cycler files.")
    first = _write_cell(out, "first_cell", options.seed)
    second = _write_cell(out, "second_cell", options.seed, in_parts=True)

    console.say("\n2. Diagnose the first, as you would your own.")
    diagnose.main([*first, f"out={out}"])

    console.say("\n3. Train an estimator for any use of that type of cell.")
    training = out / f"training_seed_{options.seed}"
    how = [w for w in options.training if w.partition("=")[0] not in (*FILE_GROUPS, *TASK_GROUPS)]
    how += [f"data={out / 'task.yaml'}", "protocol=any", f"seed={options.seed}", f"out={training}"]
    run(load_config("train", how), training)

    console.say("\n4. Read the second cell from scattered parts of its charges, each on its own.")
    infer.main(
        [
            *second,
            f"estimator={training}",
            "baseline=type",
            "refine=true",
            f"out={out / 'second_cell'}",
        ]
    )

    console.say("\n5. What would narrow the first cell's band of anode LAM?")
    write_next_test(load_life(out), "lam_ne", out / "design")

    console.say("\n6. Diagnose it again with its half-cell curves. How fast may it now be charged?")
    with_tables = [*_write_half_cells(out), _write_truth_for_tables(out, "first_cell")]
    diagnose.main([*first, *with_tables, f"out={out / 'with_half_cells'}"])
    try:
        write_charge(load_life(out / "with_half_cells"), out / "design")
    except OpenMarginError as refusal:
        console.say(str(refusal))
    console.say(f"\nThe first cell's report is {out / 'report.html'}.")


def _write_cell(out: Path, name: str, seed: int, in_parts: bool = False) -> list[str]:
    """Returns the words that read it with its truth drawn in."""
    life = simulate_life(ageing(len(CYCLES), *LOSSES[name]), seed, numbers=CYCLES)
    file, truth = out / f"{name}.csv", out / f"{name}_truth.csv"
    log = _partial_charges(life.log, np.random.default_rng(seed)) if in_parts else life.log
    write_text(file, "Simulated by batfit-lab demo: not a measurement\n" + log.to_csv(index=False))
    write_csv(truth, life.truth)
    return [
        str(file),
        f"reference={truth}",
        "reference_label=truth",
        f"note={NOTE}",
        f"seed={seed}",
    ]


def _write_half_cells(out: Path) -> list[str]:
    """Returns the words that read them."""
    files = {side: out / f"{side}.csv" for side in ELECTRODES}
    potentials_v = build_cell(CELL).tables.surface[..., 0]
    for file, potential_v in zip(files.values(), potentials_v, strict=True):
        x = np.linspace(0, 1, len(potential_v))
        table = pd.DataFrame({"stoichiometry": x, "potential_v": potential_v})
        write_csv(file, table[table["potential_v"].between(*HALF_CELL_RANGE_V)])
    return [f"{side}={file}" for side, file in files.items()]


def _write_truth_for_tables(out: Path, name: str) -> str:
    """Returns the word that reads it. The tables count all lithium, and not just that to 4.3 V."""
    lithium, file = ageing(len(CYCLES), *LOSSES[name])["lithium"], out / f"{name}_truth_total.csv"
    write_csv(file, pd.read_csv(out / f"{name}_truth.csv").assign(lli=1 - lithium / lithium[0]))
    return f"reference={file}"


def _partial_charges(log: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """As a vehicle's charger would have logged them."""
    parts = []
    for _, rows in log[log["current_a"] > 0].groupby("cycle"):
        passed = (rows["current_a"] * rows["time_s"].diff()).cumsum()
        shares = rng.uniform(*PART_STARTS), rng.uniform(*PART_STOPS)
        parts.append(rows[(passed / passed.max()).between(*shares)])
    return pd.concat(parts)
