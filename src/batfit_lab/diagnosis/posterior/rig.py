"""How one life's cell was cooled. That belongs to its rig, so it may differ from its type's."""

from dataclasses import replace

import numpy as np

from batfit_lab.base.arrays import Array
from batfit_lab.celltypes.cell_type import CellType
from batfit_lab.celltypes.parameters import HEAT_SD, OF_HEAT, Values
from batfit_lab.diagnosis.fit import heat
from batfit_lab.diagnosis.fit.settings import HeatSettings
from batfit_lab.diagnosis.history.part import Part
from batfit_lab.diagnosis.posterior.laplace import CovarianceRoot, Source
from batfit_lab.diagnosis.posterior.posterior import Rig


def in_its_rig(
    settings: HeatSettings, cell_type: CellType, studied: Part, states: Array, root: CovarianceRoot
) -> tuple[Rig, CovarianceRoot]:
    """The rig, and the life's root with the uncertainty that a probe leaves in place of the type's.

    With no probe, the cell is taken to be cooled as its type's were, and is as uncertain.
    """
    model, values = cell_type.model, Values(states, cell_type.shared)
    learnt = heat.learn(settings, model, values, studied.records, with_entropy=False)
    if learnt is None:
        is_logged = any(each.course.temperature_k.any() for each in studied.records)
        return Rig(studied.history.temperature_k if is_logged else None), root
    n_cycles, n_values, _ = root.states.shape
    of_type, of_rig = root.shared.copy(), np.zeros((model.n_shared, len(OF_HEAT)))
    of_type[OF_HEAT], of_rig[OF_HEAT] = 0.0, learnt.root / HEAT_SD[:, None]
    still = np.zeros((n_cycles, n_values, len(OF_HEAT)))
    own = CovarianceRoot(still, of_rig, still[0], np.full(len(OF_HEAT), Source.RIG))
    capacity, cooling = (learnt.normals - cell_type.shared[OF_HEAT]).tolist()
    rig = Rig(round(float(np.median(learnt.surroundings_k)), 2), capacity, cooling, learnt.error_k)
    return rig, own.preceded_by(replace(root, shared=of_type))
