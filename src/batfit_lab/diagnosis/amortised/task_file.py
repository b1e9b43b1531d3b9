"""task.yaml: what it takes to train an estimator for every cell of a diagnosed one's type."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from batfit_lab.base.arrays import Array, spread
from batfit_lab.base.errors import InputError
from batfit_lab.base.files import write_text
from batfit_lab.base.presets import TASK_FORMAT_VERSION
from batfit_lab.cells import stored
from batfit_lab.cells.cell import Cell
from batfit_lab.cells.equilibrium import Equilibrium
from batfit_lab.cells.factors import AMOUNT
from batfit_lab.cells.protocol import build_protocol, starts_charged
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.storage import write_type
from batfit_lab.data.building import complete_task
from batfit_lab.data.noise import JUMP_POINTS
from batfit_lab.data.task import Task
from batfit_lab.diagnosis.history.history import History
from batfit_lab.matching.matches import CURRENT_TOLERANCE, Cycle, as_curves
from batfit_lab.matching.steps import common_protocol, follow, measured_steps

NAME, TABLES, TYPE = "task.yaml", "potentials/tables.safetensors", "potentials/type.safetensors"
MAX_STEPS, N_COMPARED = 12, 40
# Of the first cycle's: other cells start a little larger, and lose more, above all of lithium.
LEAST_LITHIUM, LEAST_MATERIAL, MOST_INVENTORY = 0.6, 0.66, 1.05
ANY_MOST_INVENTORY = 1.15  # cells of unknown history are sorted from many lots
FASTER_LOSS = 1.5  # than this life's
LOSS_MARGIN, GAIN_MARGIN, LEAST_INVENTORY = 0.1, 0.02, 0.05
RATE_MARGINS = {  # by which a rate's range over this life is divided, and multiplied
    **dict.fromkeys(("i0_a", "i0_c"), (2.5, 1.5)),
    **dict.fromkeys(("ds_a", "ds_c"), (2.0, 1.5)),
    **dict.fromkeys(("de", "kappa", "transport"), (1.3, 1.2)),
}
STEADY_TRANSPORT = 0.03  # an electrolyte that changes by less over this life is left fixed
ADDED_LOSS_V, START_MARGIN_V = 0.03, 0.1
# The sizes are for a scale of 1, which gives errors of about UNIT_ERROR_V.
NOISE = {
    "smooth_mv": [[0.3, 0.012], [0.6, 0.04], [0.9, 0.25]],
    "warp": [[0.0005, 0.05], [0.0007, 0.15]],
    "end_time": 0.004,
    "amplitude": [0.6, 2.5],
}
# A piece has no first points, and its end is where its window's is: only the current's gain is off.
ANY_NOISE = {"first_points_mv": 0.0, "end_time": 0.001, "amplitude": [0.4, 2.0]}
ANY_LOGGING = {"sparse_step_mv": 30.0, "sparse_step_share": 0.08}
UNIT_ERROR_V, END_TIME_RANGE = 1e-3, (0.002, 0.3)
# The noise covers this many times the error that this share of the life's cycles stay within.
ERROR_MARGIN, ERROR_QUANTILE = 1.4, 0.8
SETTLING_POINTS, LEAST_FIRST_POINTS_MV = 4, 6.0
LEAST_SPARSE_MV = 15.0  # between rows: other cells may be logged more coarsely than this one
SPARSE_STEP_SHARE = 0.06
HEADING = "# From batfit-lab diagnose. Train with: python train.py data=THIS_FILE\n"


class NoProtocol(Exception):
    """The life repeats no few steady steps that end alike, and that its cell can run."""


def write_task(
    cell_type: CellType,
    fresh: Array,
    groups: dict[str, Any] | str,
    folder: Path,
    inputs: Sequence[Path],
) -> str:
    """`groups` are those of `plan_task`. Returns how to train on it, or why there is none."""
    path = folder / NAME
    if {(folder / name).resolve() for name in (NAME, TABLES, TYPE)} & {
        each.resolve() for each in inputs
    }:
        return "There is no new task, since it would replace an input. Choose another out=."
    if isinstance(groups, str):
        if path.is_file() and path.read_text("utf-8", "replace").startswith(HEADING):
            path.unlink()  # an earlier diagnosis's
        return f"There is no task to train on: {groups}"
    cell = task_cell(cell_type, fresh)
    stored.write_tables(cell, folder / TABLES)
    write_type(cell_type, folder / TYPE)
    described = {"tables": TABLES, "type": TYPE, **cell.design.model_dump(mode="json")}
    content = {"format_version": TASK_FORMAT_VERSION, **groups, "cell": described}
    write_text(path, HEADING + yaml.safe_dump(content, sort_keys=False, default_flow_style=None))
    train = f"To read other cells of this type at once: python train.py data={path}"
    return train + "\nAdd protocol=any to read any part of any cycle." * ("any" in groups)


def merit(groups: dict[str, Any] | str) -> int:
    """A task with a protocol of its own serves both ways, and any task is better than none."""
    return 0 if isinstance(groups, str) else 1 + (groups["protocol"] != "any")


def task_cell(cell_type: CellType, state: Array) -> Cell:
    """The cell in this state, but with no series resistance: a task's prior adds all of that."""
    bare = state.copy()
    bare[at.SERIES_V], bare[at.SLOWNESS] = -1.0, 0.0
    return cell_type.cell(bare)


def plan_task(
    cell_type: CellType,
    history: History,
    states: Array,
    trusted: Array,
    fresh: Array,
    errors_mv: Array,
) -> dict[str, Any] | str:
    """All of a task's groups but its cell, which is `task_cell` of `fresh`; or why not."""
    if not trusted.any():
        return "none of its cycles can be trusted."
    for_any = _for_any_use(cell_type, states[trusted], errors_mv[trusted])
    try:
        groups = _for_its_protocol(cell_type, history, states, np.flatnonzero(trusted), fresh)
    except (NoProtocol, InputError):
        return _plain(
            {"physics": cell_type.model.physics.model_dump(), "protocol": "any"} | for_any
        )
    # These go over the others, in which a null drops a factor.
    for_any["prior"] = dict.fromkeys(groups["prior"]) | for_any["prior"]
    return _plain(groups | {"any": for_any})


def _for_any_use(cell_type: CellType, states: Array, errors_mv: Array) -> dict[str, Any]:
    scale = max(ERROR_MARGIN * np.quantile(errors_mv, ERROR_QUANTILE) * 1e-3 / UNIT_ERROR_V, 1.0)
    model_error = NOISE | ANY_NOISE | {"steps": [[scale, ANY_NOISE["end_time"]]]}
    return {
        "prior": _prior(cell_type.factors(states), cell_type.template, ANY_MOST_INVENTORY),
        "noise": {"white_mv": 1.0, "model_error": model_error} | ANY_LOGGING,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _for_its_protocol(
    cell_type: CellType, history: History, states: Array, trusted: Array, fresh: Array
) -> dict[str, Any]:
    rows = trusted[spread(len(trusted), N_COMPARED)]
    steps = common_protocol([history.cycles[k] for k in rows])
    if not 1 <= len(steps) <= MAX_STEPS:
        raise NoProtocol
    cell, factors = task_cell(cell_type, fresh), cycle_factors(cell_type, states, fresh)
    groups: dict[str, Any] = {
        "physics": cell_type.model.physics.model_dump(),
        "protocol": {"steps": steps},
        "prior": _prior(
            {name: each[trusted] for name, each in factors.items()}, cell, MOST_INVENTORY
        ),
        "noise": {"white_mv": 1.0},
    }
    protocol = build_protocol(groups["protocol"], cell.design)
    task = complete_task(cell, protocol, groups | {"solver": {}})
    matched = {
        k: follow(measured_steps(history.cycles[k]), protocol, CURRENT_TOLERANCE) for k in rows
    }
    cycles = {k: Cycle(0, curves) for k, curves in matched.items() if not isinstance(curves, str)}
    if len(cycles) < 2:
        raise NoProtocol
    factors = {name: factors[name][list(cycles)] for name in task.prior.names}
    factors["ocv0"] = _start_factor(cell_type, task, states[list(cycles)])
    margin = START_MARGIN_V / np.mean(history.voltage_range_v)
    groups["prior"]["ocv0"] = [factors["ocv0"].min() - margin, factors["ocv0"].max() + margin]
    shares = np.array([cell_type.scales.lithium_share, cell_type.scales.material_share])
    mistaken = {"mistaken_shares": cell_type.facts.widening * shares}
    return groups | {"noise": _noise(task, factors, list(cycles.values())) | mistaken}


def cycle_factors(cell_type: CellType, states: Array, fresh: Array) -> dict[str, Array]:
    """Of `task_cell`, in every cycle, but for where the cycle starts."""
    model, reference = cell_type.model, fresh.copy()
    reference[at.SLOWNESS] = 0.0
    own, base = (model.factors(each, cell_type.shared) for each in (states, reference[None]))
    names = ["lithium", *(name for name in own if name.startswith(AMOUNT))]
    names += ["i0_a", "i0_c", "ds_a", "ds_c"]
    names += ["de", "kappa"] * bool(
        np.abs((states - fresh)[:, at.TRANSPORT]).max() > STEADY_TRANSPORT
    )
    return {name: own[name] / base[name] for name in names} | {
        "r_series_ohm_cm2": own["r_series_ohm_cm2"]
    }


def _prior(factors: dict[str, Array], cell: Cell, most: float) -> dict[str, list[Any]]:
    prior: dict[str, list[Any]] = {}
    for name, values in factors.items():
        if name == "r_series_ohm_cm2":
            margin = 1e4 * cell.design.area_m2 * ADDED_LOSS_V / cell.design.capacity_ah
            prior[name] = [max(values.min() - margin, 0.0), 1.5 * values.max() + margin]
        elif name in RATE_MARGINS:
            below, above = RATE_MARGINS[name]
            prior[name] = [values.min() / below, values.max() * above, "log"]
        else:
            least = min(
                LEAST_LITHIUM if name == "lithium" else LEAST_MATERIAL,
                1 - FASTER_LOSS * (1 - values.min()) - LOSS_MARGIN,
            )
            prior[name] = [max(least, LEAST_INVENTORY), max(most, values.max() + GAIN_MARGIN)]
    return prior


def _start_factor(cell_type: CellType, task: Task, states: Array) -> Array:
    """ocv0 of these cycles: their open-circuit voltage at the start, over the described cell's."""
    simulator, materials = task.simulator, task.simulator.cell.design.materials
    charged = 1.0 if starts_charged(simulator.protocol, simulator.protocol[0]) else -1.0
    came_from = np.full(len(states), charged)
    x0 = cell_type.model.draws(cell_type.template, states, cell_type.shared, came_from)["x0"].T
    rest = Equilibrium.of(simulator.cell.tables, [side for side, _ in materials], charged)
    described = np.array([p.x_charged if charged > 0 else p.x_discharged for _, p in materials])
    return np.clip(rest.voltage_v(x0) / rest.voltage_v(described), 0.5, 2.0)


def _covered(errors: Array) -> Array:
    """What the noise must cover, of errors [cycles, ...]."""
    return ERROR_MARGIN * np.quantile(errors, ERROR_QUANTILE, axis=0)


def _noise(task: Task, factors: dict[str, Array], cycles: list[Cycle]) -> dict[str, Any]:
    """From what the calibrated cell leaves unexplained when it runs the protocol itself."""
    simulated = task.as_observed(task.simulator.run(factors, threads=1))
    if simulated.ok.mean() < 0.5:
        raise NoProtocol
    simulated, measured = simulated[simulated.ok], task.as_observed(as_curves(cycles))[simulated.ok]
    errors_v = np.abs(simulated.voltage_v - measured.voltage_v)  # [cycles, steps, points]
    # The median along a curve leaves its steep end to the warp, which scales with it.
    scales = _covered(np.median(errors_v[..., SETTLING_POINTS:], axis=2) / UNIT_ERROR_V).clip(1)
    end_times = _covered(np.abs(np.log(simulated.t_end_s / measured.t_end_s)))
    # A network that trusts a step's first points too much reads the cell's start from them.
    start_mv, second_mv = 1e3 * (_covered(errors_v[..., :2]) / scales[:, None]).max(axis=0)
    measured_error = {
        "start_mv": start_mv,
        "first_points_mv": max(LEAST_FIRST_POINTS_MV, second_mv * np.exp(1 / JUMP_POINTS)),
        "steps": np.column_stack([scales, end_times.clip(*END_TIME_RANGE)]),
    }
    loaded_v = [c.voltage_v for cycle in cycles for c in cycle.curves if c.segment.current_a]
    jumps_v = [np.median(np.abs(np.diff(each))) for each in loaded_v if np.ptp(each)]
    return {
        "white_mv": 1.0,
        "model_error": NOISE | measured_error,
        "sparse_step_mv": max(1e3 * float(_covered(np.array(jumps_v or [0.0]))), LEAST_SPARSE_MV),
        "sparse_step_share": SPARSE_STEP_SHARE,
    }
