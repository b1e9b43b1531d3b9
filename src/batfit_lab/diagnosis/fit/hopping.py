"""From one minimum to a deeper one beside it.

Where the misfit is large, the valley of the losses has a rough floor, with minima a point or two
apart. Which of them a fit stops in hangs on a microvolt. So it is moved some way along the valley,
in each direction, and fitted again, for as long as that finds a deeper one.
"""

import numpy as np

from batfit_lab.celltypes import parameters as at
from batfit_lab.celltypes.parameters import Values
from batfit_lab.diagnosis.fit.optimiser import Fit, minimise
from batfit_lab.diagnosis.fit.problem import Quadratic


def deepened(fit: Fit) -> Fit:
    """Of a fit of one life that has converged."""
    settings = fit.problem.settings.search
    for _ in range(settings.max_hops):
        tried = (
            minimise(Fit.at(fit.problem, fit.values.moved(way), fit.label), settings.hopping)
            for way in _ways(fit)
        )
        deeper = next((each for each in tried if each.score < fit.score - settings.deeper), None)
        if deeper is None:
            break
        fit = minimise(deeper, settings.after_hop)
    return fit


def _ways(fit: Fit) -> list[Values]:
    """The likeliest moves that change an electrode's last loss, by `hop_sd` of its sd."""
    problem, states = fit.problem, fit.values.states
    beliefs = problem.prior.near(states)
    quadratic = Quadratic(problem, fit.jacobian or problem.jacobian(fit.values))
    curvature = quadratic.curvature(beliefs, [each.weights(states) for each in beliefs])
    ways = []
    for electrode in (at.ANODE, at.CATHODE):
        loss = np.zeros_like(states)
        loss[[0, -1], electrode] += 1.0, -1.0
        of_states, of_shared = curvature.solve(loss.ravel(), 0 * fit.values.shared)
        size = problem.settings.search.hop_sd / np.sqrt(loss.ravel() @ of_states)
        ways += [Values(k * of_states.reshape(states.shape), k * of_shared) for k in (size, -size)]
    return ways
