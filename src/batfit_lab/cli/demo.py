"""batfit-lab demo: train, write a simulated cell's life as a cycler file, and diagnose it."""

from collections.abc import Sequence

from batfit_lab.base import console
from batfit_lab.base.files import write_csv, write_text
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Seed, Settings
from batfit_lab.cli import infer
from batfit_lab.data.noisy import TEST_STREAM, observe
from batfit_lab.diagnosis import simulated_cell
from batfit_lab.inference.storage import load_posterior
from batfit_lab.studies.config import load_config
from batfit_lab.studies.run import run

N_CYCLES = 40
NOTE = "Simulated data: no real cell was measured. The orange points are the simulation's truth."


class Options(Settings):
    training: list[str]
    seed: Seed


def main(words: Sequence[str]) -> None:
    config = load_config("demo", words)
    options, out = Options.pick(config), output_folder(config, ["report.html"])
    console.say("1. Simulate a prior, and train a network on it.")
    training = out / f"training_seed_{options.seed}"
    run(
        load_config("train", [*options.training, f"seed={options.seed}", f"out={training}"]),
        training,
    )

    console.say("\n2. Simulate an ageing cell, with model error, and write it as a cycler file.")
    task = load_posterior(training).task
    theta = simulated_cell.ageing_factors(task, N_CYCLES)
    curves = observe(task, task.simulate(theta), options.seed, TEST_STREAM)
    table = simulated_cell.as_cycler_table(curves, task.simulator.protocol)
    cell, truth = out / "simulated_cell.csv", out / "simulated_truth.csv"
    write_text(
        cell,
        "Simulated by batfit-lab demo: not a measurement\n" + table.round(6).to_csv(index=False),
    )
    write_csv(truth, simulated_cell.true_modes(task, theta))

    console.say("\n3. Diagnose that file, as you would your own.")
    infer.main(
        [
            str(cell), f"estimator={training}", f"reference={truth}", "reference_label=truth",
            f"note={NOTE}", f"seed={options.seed}", f"out={out}",
        ]
    )  # fmt: skip
