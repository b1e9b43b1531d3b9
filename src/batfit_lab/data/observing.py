"""From a task's clean simulations to what a network sees of them."""

import torch

from batfit_lab.data.any_task import AnyTask
from batfit_lab.data.noisy import NoiseSampler, as_tensors, seeded
from batfit_lab.data.task import Task
from batfit_lab.data.windows import WindowSampler
from batfit_lab.solvers.curves import Curves


def sampler_for(task: Task, device: torch.device | str = "cpu") -> NoiseSampler:
    return WindowSampler(task, device) if isinstance(task, AnyTask) else NoiseSampler(task, device)


def observe(task: Task, curves: Curves, *keys: int) -> Curves:
    """The curves with noise that is fixed by `keys`."""
    t_end_s, values = sampler_for(task)(*as_tensors(curves), seeded(*keys))
    return task.as_curves(t_end_s.double().numpy(), values.numpy())
