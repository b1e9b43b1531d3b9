import multiprocessing
import os
import signal
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
FAULTS = ROOT / "tests" / "faults"
TINY = (
    "regime=quick", "data.n_train=512", "data.n_val=64", "data.n_test=64", "model.steps=100",
    "model.batch_size=64", "test.n_samples=100", "test.ve_curves=8",
)  # fmt: skip
SMALL = (*TINY, "model/head=correlated", "model.encoder.blocks=1", "model.encoder.width=16")


def cli(*words):
    from batfit_lab.cli.main import main

    return main([str(word) for word in words])


def command(*words):
    return [sys.executable, "-m", "batfit_lab", *map(str, words)]


def without_panels():
    """A panel for each factor takes as long as a tiny training. `flow_run` still draws them."""
    return mock.patch("batfit_lab.reports.calibration_plots.of_training", side_effect=lambda *_: {})


def without_figures():
    """Each takes a third of a second, and is left an empty file. `two_lives` still draws them."""

    def touch(_, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()

    return mock.patch("batfit_lab.reports.drawing.save", touch)


def _command_in(environment, outputs, words, start_method):
    from lightning.pytorch.strategies import StrategyRegistry

    StrategyRegistry["ddp_spawn"]["init_params"]["start_method"] = start_method
    os.environ.clear()
    os.environ.update(environment)
    for stream, output in enumerate(outputs, 1):
        with open(output, "a") as file:
            os.dup2(file.fileno(), stream)
    with without_panels():
        sys.exit(cli(*words))


class Apart:
    """A command in a process of its own, forked from one that has made the slow imports.

    Its ranks are forked too. With "spawn" they start as a user's do, and each imports torch again.
    """

    def __init__(self, *words, ranks_by="fork"):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["batfit_lab.cli.train", "batfit_lab.studies.run"])
        self.outputs = [tempfile.NamedTemporaryFile("r") for _ in range(2)]  # noqa: SIM115
        arguments = dict(os.environ), [each.name for each in self.outputs], words, ranks_by
        self.process = context.Process(target=_command_in, args=arguments)
        self.process.start()

    def wait_until(self, condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert self.process.is_alive(), [each.read() for each in self.outputs]
            assert time.monotonic() < deadline
            time.sleep(0.01)
        assert self.process.is_alive()

    def finish(self, code=0):
        self.process.join(400)
        self.process.kill()
        with self.outputs[0] as stdout, self.outputs[1] as stderr:
            printed = SimpleNamespace(stdout=stdout.read(), stderr=stderr.read())
        assert self.process.exitcode == code, printed
        return printed


def run_apart(*words, **how):
    return Apart(*words, **how).finish().stdout


def kill_when(condition, *words):
    """Start a command, and kill it without warning once the condition holds."""
    apart = Apart(*words)
    apart.wait_until(condition)
    apart.process.kill()
    apart.finish(-signal.SIGKILL)


def make_task(*words):
    from batfit_lab.data.building import build_task
    from batfit_lab.studies.config import load_config

    return build_task(load_config("simulate", words))


def steps_table(*steps):
    """A log from steps of (duration in s, current, first voltage, last voltage, rows, cycle)."""
    pieces, now_s = [], 0.0
    for duration_s, current_a, first_v, last_v, n, cycle in steps:
        piece = {
            "time_s": now_s + np.linspace(0, duration_s, n),
            "current_a": np.geomspace(*current_a, n)
            if isinstance(current_a, tuple)
            else float(current_a),
            "voltage_v": np.linspace(first_v, last_v, n),
            "cycle": cycle,
        }
        pieces.append(pd.DataFrame(piece))
        now_s += duration_s
    return pd.concat(pieces, ignore_index=True)


def host_syncs_in_a_step(*words):
    """Train, and list the operations of some steps for which a GPU would have to wait.

    They read a value back, give a result whose size hangs on values, or copy one from the host.
    """
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    from batfit_lab.data.module import DeviceData
    from batfit_lab.models.vitals import Vitals

    waiting = (
        "_local_scalar_dense",
        "nonzero",
        "masked_select",
        "lift_fresh",
        "is_nonzero",
        "equal",
    )
    found = []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            name = operation.overloadpacket.__name__
            indices = args[1] if name in ("index", "index_put", "index_put_") else ()
            if name in waiting or any(getattr(i, "dtype", None) == torch.bool for i in indices):
                found.append(name)
            return operation(*args, **kwargs or {})

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 10:
            counting.__enter__()
        if trainer.global_step == 22:
            counting.__exit__(None, None, None)

    counting = Counting()
    with (
        mock.patch.object(Vitals, "on_train_batch_end", on_train_batch_end),
        mock.patch.object(DeviceData, "_take", lambda self, k: self.training_batch(k, 0, 1)),
        without_figures(),
    ):
        assert cli("train", *words, "model.steps=25") == 0
    return found
