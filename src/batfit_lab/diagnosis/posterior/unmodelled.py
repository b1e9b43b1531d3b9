"""Directions of uncertainty for what the model lacks, and which no residual would show."""

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.model import Jacobian, Model
from batfit_lab.celltypes.scales import BLEND_SD
from batfit_lab.diagnosis.history.records import Batch
from batfit_lab.diagnosis.posterior.laplace import CovarianceRoot, Source

CELL_SD = 0.005  # of an inventory, between the fresh cells of a type
UNKNOWN_AGEING_SD = 6e-4  # over a life, so that a cell which seems to lose nothing has a band too
N_STRETCHES = 4  # of a life, in each of which unknown ageing goes its own way
# In logarithms. The model's anode has an error of its own, which grows with its overpotential.
ANODE_RATES_SD = 0.12
# The graphites of eight of PyBaMM's parameter sets have their last plateau 37 mV from ours, as a
# root mean square. The fit's prior and the random lives cover the rest of that.
BUILT_IN_LEVEL_V = 0.03
MOST_UNEVEN = 20.0  # the ratio of the two reactions' overpotentials, as far as it is believed
STORED_SPREAD = ("lli", "lam_ne", "lam_pe")  # in the order of a state


def unseen_root(cell_type: CellType, n_cycles: int) -> CovarianceRoot:
    """Errors that are the same at every age: in the potentials' common level, and in the rates.

    With them comes how far a fresh cell may be from its type's.
    """
    model, n_values = cell_type.model, len(cell_type.fresh)
    level = np.zeros((model.n_shared, 1))
    levels_v = [each.shapes[0, 0] for each in model.corrections]
    level_v = np.hypot(cell_type.scales.level_v, BUILT_IN_LEVEL_V * cell_type.facts.is_built_in[0])
    level[model.edges[:-1], 0] = level_v / np.array(levels_v)
    rates = np.zeros((n_values, 3))
    rates[at.SLOWNESS, 1], rates[[at.I0_A, at.DS_A], 2] = cell_type.scales.rates, ANODE_RATES_SD
    each_inventory = np.eye(n_values)[:, at.is_inventory(n_values)]
    n_inventories = each_inventory.shape[1]
    return CovarianceRoot(
        np.tile(np.pad(rates, [(0, 0), (0, n_inventories)]), (n_cycles, 1, 1)),
        np.pad(level, [(0, 0), (0, 2 + n_inventories)]),
        np.hstack([rates, CELL_SD * each_inventory]),
        np.array([Source.LEVEL, Source.RATES, Source.UNSEEN, *[Source.FRESH_CELL] * n_inventories]),
    )


def size_root(cell_type: CellType, n_cycles: int) -> CovarianceRoot:
    """The whole cell is larger or smaller, at every age. Slow relaxation passes for that."""
    larger = cell_type.scales.size * at.is_inventory(len(cell_type.fresh))[:, None]
    shared = np.zeros((cell_type.model.n_shared, 1))
    states = np.tile(larger, (n_cycles, 1, 1))
    return CovarianceRoot(states, shared, larger, np.array([Source.SIZE]))


def reaction_ratios(voltage_v: Jacobian, batch: Batch) -> Array:
    """[cycles]: how much more the voltage hangs on the cathode's kinetics than on the anode's."""
    anode, cathode = (batch.sums(voltage_v.by_state[:, k] ** 2) for k in (at.I0_A, at.I0_C))
    ratios = np.sqrt(cathode / anode.clip(np.finfo(float).eps))
    return ratios.clip(1 / MOST_UNEVEN, MOST_UNEVEN)


def other_electrode_root(cell_type: CellType, ratios: Array) -> CovarianceRoot:
    """A share of both reactions' overpotential moves from the cathode to the anode.

    The cell's voltage shows little more than their sum. A fit that gives one electrode nearly all
    of it is sure of the other's, since a fast reaction stays fast over its own small range.

    Args:
        ratios: [cycles], as `reaction_ratios` gives them.
    """
    states = np.zeros((len(ratios), len(cell_type.fresh), 1))
    states[:, at.I0_A, 0], states[:, at.I0_C, 0] = -(1 + ratios), 1 + 1 / ratios
    shared = np.zeros((cell_type.model.n_shared, 1))
    root = CovarianceRoot(states, shared, states[0], np.array([Source.OTHER_ELECTRODE]))
    return root.scaled(cell_type.scales.other_electrode)


def anode_level_v(model: Model) -> Array:
    """[shared values]: the anode's potential by each, as far as `unseen_root` moves them."""
    found = np.zeros(model.n_shared)
    found[model.edges[0]] = model.corrections[0].shapes[0, 0]
    return found


def ageing_root(cell_type: CellType, states: Array, ages: Array) -> CovarianceRoot:
    """Ageing that the model does not know of, and so takes for a loss, or misses one for.

    An error in a potential lets one mode pass for another. So each inventory is off by a share of
    what the cell has lost in all, and by a random walk over age. The walk also lies between the
    type's fresh cell and the first cycle, since the log may have begun late.
    """
    scales, model, each_mode = cell_type.scales, cell_type.model, _each_mode(cell_type)
    lost_in_all = np.sqrt(np.mean((states - cell_type.fresh)[:, at.MAIN_INVENTORIES] ** 2, axis=1))
    lost = lost_in_all[:, None, None] * each_mode
    # A type of the first format kept only the spread of its rivals, at an age of 1.
    spread = np.zeros(each_mode.shape[1])
    spread[: len(STORED_SPREAD)] = [cell_type.facts.rival_sd.get(m, 0.0) for m in STORED_SPREAD]
    stretches = N_STRETCHES * ages[:, None] - np.arange(N_STRETCHES)
    stretches = np.hstack([stretches[:, :-1].clip(0, 1), stretches[:, -1:].clip(0)])
    walks = np.hstack([stretches / np.sqrt(N_STRETCHES), np.ones((len(ages), 1))])
    walked = walks[:, None, :, None] * each_mode[:, None]  # [cycles, values, walks, modes]
    is_blended = np.append(False, np.bincount(model.sides)[model.sides] > 1)
    parts = {
        Source.LITHIUM_SHARE: scales.lithium_share * lost[..., :1],
        Source.MATERIAL_SHARE: scales.material_share * lost[..., 1:],
        Source.UNSEEN: ages[:, None, None] * spread * each_mode,
        Source.UNKNOWN_AGEING: UNKNOWN_AGEING_SD * walked,
        Source.BLEND: BLEND_SD * walked[:, :, :N_STRETCHES, is_blended],
    }
    of_states = [each.reshape(*states.shape, -1) for each in parts.values()]
    sources = np.repeat(list(parts), [each.shape[-1] for each in of_states])
    shared, fresh = (np.zeros((n, len(sources))) for n in (model.n_shared, states.shape[1]))
    return CovarianceRoot(np.concatenate(of_states, axis=-1), shared, fresh, sources)


def _each_mode(cell_type: CellType) -> Array:
    """[values, (lithium, each material)]: how a state changes the logarithm of one mode alone.

    LLI leaves out the lithium that a cathode keeps, so that goes with the cathode.
    """
    fresh, model = cell_type.fresh, cell_type.model
    counted = cell_type.inventories_ah(fresh)["lli"] / model.lithium_ah(fresh)
    found = np.eye(len(fresh))[:, at.is_inventory(len(fresh))]
    found[at.LITHIUM, [0, 1 + at.CATHODE - at.SIZES]] = counted, 1 - counted
    return found
