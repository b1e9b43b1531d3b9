"""`design`: each kind of design, written to a folder and told in words."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import yaml
from pydantic import Field
from threadpoolctl import threadpool_limits

from batfit_lab.base import console
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_csv, write_text
from batfit_lab.base.outputs import output_folder
from batfit_lab.base.settings import Positive, Seed, Settings
from batfit_lab.data.building import build_task
from batfit_lab.design.for_network import ProtocolDesign, own_hours
from batfit_lab.design.next_test import USUAL_HOURS, in_units
from batfit_lab.design.targets import WORDS
from batfit_lab.reports import design_plots, drawing
from batfit_lab.solvers.simulator import default_threads
from batfit_lab.studies.life import Life
from batfit_lab.studies.loading import load_life

CHARGE = "charge"
CHARGE_OPTIONS = ("start", "end", "temperature_k", "max_c_rate", "max_temperature_k")
USUAL_MOST_C_RATE = 2.0


class Options(Settings):
    life: str | None
    file: str | None
    cycle: int | None
    target: str | list[str] | None
    hours: Annotated[float, Field(ge=0.01, le=2000)] | None
    max_c_rate: Annotated[float, Field(ge=0.01, le=100)] | None
    start: float | None
    end: float | None
    temperature_k: Positive | None
    max_temperature_k: Positive | None
    seed: Seed

    def only(self, kind: str, *read: str) -> dict[str, Any]:
        """Those of `read` that were given. Any other would be ignored, and so is refused."""
        given = self.model_dump(exclude_none=True, exclude={"life", "target", "seed"})
        if unread := given.keys() - read:
            raise InputError(f"{min(unread)}= has no bearing on {kind}. Leave it out.")
        return given


def design(config: dict[str, Any]) -> None:
    options, out = Options.pick(config), output_folder(config, ())
    if options.life is None:
        _protocol(options, config, out)
    elif isinstance(options.target, list):
        raise InputError("For a life, give one target: a mode, resistance, plating or charge.")
    elif options.target == CHARGE:
        given = options.only("a charge", "file", "cycle", *CHARGE_OPTIONS)
        write_charge(load_life(options.life), out, seed=options.seed, **given)
    else:
        given = options.only("the next test", "file", "hours")
        write_next_test(
            load_life(options.life), options.target or "lam_ne", out, seed=options.seed, **given
        )
    console.say(f"The results are in {out}")


def write_next_test(
    life: Life, target: str, out: Path, hours: float = USUAL_HOURS, **how: Any
) -> None:
    table, column = life.next_test(target, hours, **how), WORDS.get(target, target)
    write_csv(out / "next_test.csv", table.assign(steps=table["steps"].map("; ".join)))
    drawing.save(design_plots.next_tests(table, column), out / "next_test.png")
    console.table(
        ("test", "hours", "°C", f"band of {column} now", "to expect"),
        (
            (r.test, f"{r.hours:.1f}", f"{r.temperature_k - 273.15:.0f}",
             in_units(column, r.width_now), in_units(column, r.width_after))
            for r in table.itertuples()
        ),
    )  # fmt: skip
    console.say(f"{table.attrs['advice']}.")
    if table["helps"].any():
        console.say("\n  ".join(["From the discharged cell:", *table["steps"][0]]))


def write_charge(
    life: Life, out: Path, cycle: int | None = None, file: str | None = None, **asked: Any
) -> None:
    charge = life.cell(cycle, file).fastest_charge(**asked)
    write_text(out / "charge.yaml", yaml.safe_dump({"steps": charge.steps}))
    drawing.save(design_plots.charge(charge), out / "charge.png")
    console.say(str(charge))


def _protocol(options: Options, config: dict[str, Any], out: Path) -> None:
    options.only(
        "a protocol for a network; add life= for a cell's own design", "hours", "max_c_rate"
    )
    task = build_task(config)
    own_steps, names = task.simulator.protocol, list(task.prior.names)
    targets = [options.target] if isinstance(options.target, str) else options.target or names
    own_c_rate = max(abs(s.current_a) for s in own_steps) / task.simulator.cell.design.rated_a
    design = ProtocolDesign(
        task, targets, options.hours or own_hours(task),
        options.max_c_rate or max(own_c_rate, USUAL_MOST_C_RATE), options.seed, default_threads(),
    )  # fmt: skip
    with threadpool_limits(1):
        own, best = design.own(), design.best()
    heading = (
        f"# For {', '.join(targets)}, within {design.hours:.3g} h and {design.max_c_rate:g}C.\n"
    )
    write_text(out / "protocol.yaml", heading + yaml.safe_dump(best.description, sort_keys=False))
    errors = {"factor": names, "own": 100 * own.errors, "designed": 100 * best.errors}
    write_csv(out / "expected_errors.csv", pd.DataFrame(errors))
    figure = design_plots.protocols({"the task's own": own, "designed": best}, targets)
    drawing.save(figure, out / "protocol.png")
    console.say("\n  ".join(["The protocol:", *best.task.step_titles]))
    console.table(
        ("expected PE, %", "the task's own", "designed"),
        (
            (name, f"{one:.2f}", f"{other:.2f}")
            for name, one, other in zip(*errors.values(), strict=True)
        ),
    )
    console.say(
        f"{best.usable_share:.1%} of the prior's draws can run it, and {own.usable_share:.1%} the "
        f"task's own. To confirm it, train with and without protocol={out / 'protocol.yaml'}"
    )
