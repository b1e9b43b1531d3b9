"""task.yaml: what it takes to train an estimator for every cell of a diagnosed one's type."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import yaml

from batfit_lab.base.arrays import Array
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_csv, write_text
from batfit_lab.base.presets import TASK_FORMAT_VERSION, read_option
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.cells.factors import AMOUNT
from batfit_lab.cells.protocol import starts_charged
from batfit_lab.cyclers.matching import CURRENT_TOLERANCE, Cycle, as_curves
from batfit_lab.cyclers.steps import common_protocol, follow, measured_steps
from batfit_lab.data.task import Task, build_task
from batfit_lab.diagnosis import calibration
from batfit_lab.diagnosis.balancing import spread
from batfit_lab.diagnosis.findings import OK
from batfit_lab.diagnosis.model import PHYSICS
from batfit_lab.diagnosis.whole_life import LifeFit

NAME, POTENTIALS = "task.yaml", "potentials"
MAX_STEPS, N_COMPARED = 12, 60
# Of the first cycle's: other cells start a little larger, and lose more, above all of lithium.
LEAST_LITHIUM, LEAST_MATERIAL, MOST_STOCK = 0.55, 0.66, 1.05
RATE_MARGINS = {"i0": (4.0, 1.6), "ds": (3.5, 1.5)}  # below and above those of this life
ADDED_LOSS_V, START_MARGIN_V = 0.05, 0.12
# The sizes are for a scale of 1, which gives errors of about UNIT_ERROR_V.
NOISE = {
    "smooth_mv": [[0.3, 0.012], [0.6, 0.04], [0.9, 0.25]], "first_points_mv": 6.0,
    "warp": [[0.0005, 0.05], [0.0007, 0.15]], "end_time": 0.004, "amplitude": [0.6, 2.5],
}  # fmt: skip
UNIT_ERROR_V, LEAST_END_TIME = 1e-3, 0.002
LEAST_SPARSE_MV = 15.0  # between rows: other cells may be logged more coarsely than this one
HEADING = "# From batfit-lab diagnose. Train with: python train.py data=THIS_FILE\n"


class NoTask(Exception):
    pass


def write_task(life: LifeFit, folder: Path, inputs: Sequence[Path]) -> str:
    """Returns how to train on it, or why there is none."""
    path = folder / NAME
    if path.resolve() in map(Path.resolve, inputs) or any(
        (folder / POTENTIALS).resolve() in each.resolve().parents for each in inputs
    ):
        return "There is no new task, since it would replace an input. Choose another out=."
    try:
        groups, potentials = _task(life)
    except (NoTask, InputError) as why:
        if path.is_file() and path.read_text("utf-8", "replace").startswith(HEADING):
            path.unlink()  # an earlier diagnosis's
        return f"There is no task to train on: {why}"
    _write(path, groups, potentials)
    return f"To read other cells of this type at once: python train.py data={path}"


def _write(path: Path, groups: dict[str, Any], potentials: dict[str, Array]) -> None:
    for name, potential_v in potentials.items():
        table = pd.DataFrame({"stoichiometry": calibration.X, "potential_v": potential_v.round(6)})
        write_csv(path.parent / POTENTIALS / name, table)
    content = _plain({"format_version": TASK_FORMAT_VERSION, **groups})
    write_text(
        path, HEADING + yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=100)
    )


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            k: f"{POTENTIALS}/{v}" if k.endswith("_csv") else _plain(v) for k, v in value.items()
        }
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _task(life: LifeFit) -> tuple[dict[str, Any], dict[str, Array]]:
    history, trusted = life.history, np.flatnonzero(life.findings.results["verdict"] == OK)
    if not trusted.size:
        raise NoTask("none of its cycles can be trusted.")
    rows = trusted[spread(len(trusted), N_COMPARED)]
    steps = common_protocol([history.cycles[k] for k in rows])
    if not 1 <= len(steps) <= MAX_STEPS:
        raise NoTask(
            f"no protocol of up to {MAX_STEPS} steady currents, holds and rests is repeated."
        )
    cell, potentials = calibration.describe_cell(life)
    own = {name: values[trusted] for name, values in calibration.factors(life).items()}
    groups = {
        "physics": PHYSICS.model_dump(), "cell": cell, "protocol": {"steps": steps},
        "prior": _prior(own, cell), "noise": {"white_mv": 1.0},
    }  # fmt: skip
    with TemporaryDirectory() as scratch:  # what is measured is the task as it will be read
        _write(Path(scratch) / NAME, groups, potentials)
        task = build_task(read_option("data", str(Path(scratch) / NAME)) | {"solver": {}})
    protocol = task.simulator.protocol
    matched = {
        k: follow(measured_steps(history.cycles[k]), protocol, CURRENT_TOLERANCE) for k in rows
    }
    cycles = {k: Cycle(0, curves) for k, curves in matched.items() if not isinstance(curves, str)}
    if len(cycles) < 2:
        raise NoTask("its cycles do not end alike, so they follow no one protocol.")
    factors = {name: values[list(cycles)] for name, values in calibration.factors(life).items()}
    factors["ocv0"] = _start_factor(life, task, list(cycles))
    margin = START_MARGIN_V / np.mean(history.voltage_range_v)
    groups["prior"]["ocv0"] = [factors["ocv0"].min() - margin, factors["ocv0"].max() + margin]
    groups["noise"] = _noise(task, factors, list(cycles.values()))
    return groups, potentials


def _prior(own: dict[str, Array], cell: dict[str, Any]) -> dict[str, list[Any]]:
    prior: dict[str, list[Any]] = {}
    for name, values in own.items():
        if name == "lithium" or name.startswith(AMOUNT):
            least = LEAST_LITHIUM if name == "lithium" else LEAST_MATERIAL
            prior[name] = [
                max(min(least, values.min() - 0.1), 0.05),
                max(MOST_STOCK, values.max() + 0.02),
            ]
        elif name[:2] in RATE_MARGINS:
            below, above = RATE_MARGINS[name[:2]]
            prior[name] = [values.min() / below, values.max() * above, "log"]
        else:
            prior[name] = [
                0.0,
                1.5 * values.max() + 1e4 * ADDED_LOSS_V / cell["capacity_ah"] * cell["area_m2"],
            ]
    return prior


def _start_factor(life: LifeFit, task: Task, rows: list[int]) -> Array:
    """ocv0 of these cycles: their open-circuit voltage at the start, over the described cell's."""
    model, simulator = life.ensemble.main.model, task.simulator
    charged = 1.0 if starts_charged(simulator.protocol, simulator.protocol[0]) else -1.0
    own = life.values.own[rows][:, None]
    x0 = model.draws(own, life.values.shared[None], np.full(len(rows), charged))["x0"][:, 0].T
    rest = Equilibrium.of(simulator.cell.tables, model.sides, charged)
    key = "x_charged" if charged > 0 else "x_discharged"
    described = np.array([getattr(each, key) for _, each in simulator.cell.design.materials])
    return np.clip(rest.voltage_v(x0) / rest.voltage_v(described), 0.7, 1.5)


def _noise(task: Task, factors: dict[str, Array], cycles: list[Cycle]) -> dict[str, Any]:
    """From what the calibrated cell leaves unexplained when it runs the protocol itself."""
    simulated, measured = (
        task.as_observed(task.simulator.run(factors)),
        task.as_observed(as_curves(cycles)),
    )
    if simulated.ok.mean() < 0.5:
        raise NoTask("the calibrated cell cannot run the protocol that was found.")
    simulated, measured = simulated[simulated.ok], measured[simulated.ok]
    error_v = np.abs(simulated.voltage_v - measured.voltage_v)[..., 4:]
    # The median along a curve leaves its steep end to the warp, which scales with it.
    scales = 1.5 * np.quantile(np.median(error_v, axis=2), 0.8, axis=0) / UNIT_ERROR_V
    late = 1.25 * np.quantile(np.abs(np.log(simulated.t_end_s / measured.t_end_s)), 0.7, axis=0)
    logged = [curve for cycle in cycles for curve in cycle.curves if curve.segment.current_a]
    jumps_mv = np.quantile(
        [
            1e3 * np.median(np.abs(np.diff(curve.voltage_v)))
            for curve in logged
            if np.ptp(curve.voltage_v)
        ],
        0.8,
    )
    steps = np.column_stack([np.maximum(scales, 1.0), late.clip(LEAST_END_TIME, 0.3)])
    return {
        "white_mv": 1.0,
        "model_error": NOISE | {"steps": steps},
        "sparse_step_mv": max(1.3 * float(jumps_mv), LEAST_SPARSE_MV),
        "sparse_step_share": 0.06,
    }
