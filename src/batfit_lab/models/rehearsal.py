"""One step with a run's outside parts, on a few draws, before its data set is simulated."""

import numpy as np
import torch

from batfit_lab.base.errors import InputError, caution
from batfit_lab.base.outside import Outside
from batfit_lab.data.generation import check_prior_is_viable
from batfit_lab.data.noisy import as_tensors, seeded
from batfit_lab.data.task import Task
from batfit_lab.models.recipe import PosteriorRecipe
from batfit_lab.solvers.curves import Curves

N_SAMPLES = 3


def rehearse(recipe: PosteriorRecipe, task: Task) -> None:
    """Shapes are checked at every call. This checks what would make a GPU wait: the values."""
    draws = check_prior_is_viable(task)
    noisy = task.observe(draws.curves, 0)
    if task.noise.outside:
        _check_noise(task.noise.outside, task, draws.curves, noisy)
    network, inputs = recipe.network(task), as_tensors(noisy)
    network.encoder.fit(*inputs)
    if not torch.isfinite(network.encoder(*inputs)).all():
        raise InputError("The encoder must give finite values (here: NaN or infinity). Mend it.")
    coordinates = torch.tensor(network.coordinates(draws.theta), dtype=torch.float32)
    loss = recipe.module(task, network, 1).loss((*inputs, coordinates))
    whose = recipe.loss.target if recipe.loss else "of the head"
    if not (torch.isfinite(loss) and loss.requires_grad):
        found = "no gradient" if torch.isfinite(loss) else f"{loss:.3g}"
        raise InputError(
            f"The loss {whose} must be finite, and have a gradient (here: {found}). Mend it."
        )
    network.draw(*inputs, N_SAMPLES)


def _check_noise(noise: Outside, task: Task, clean: Curves, noisy: Curves) -> None:
    if not (np.isfinite(noisy.values).all() and (noisy.t_end_s > 0).all()):
        raise noise.breach("noise", "give finite values and positive times", "others")
    if not np.array_equal(noisy.values, task.observe(clean, 0).values):
        raise noise.breach("noise", "draw from the generator that it is given", "from another")
    own, observer = noise.function("noise", "observed", "generator"), task.observer()
    given = own(observer(*as_tensors(noisy)), seeded(0))
    before, read = observer(*as_tensors(noisy)), observer(*observer.stored(given))
    for name, *values in zip(given._fields, before, given, read, strict=True):
        was, became, is_read = (each.float() for each in values)
        if not torch.allclose(was, became) and not torch.allclose(became, is_read, 1e-4, 1e-6):
            message = f"{noise.target} changes {name}, which this protocol's network does not read."
            caution(message)
